//! Replicas on a private PostgreSQL.

use super::*;

/// Derefs to the first replica.
pub struct Cluster {
    pub gate: Gate,
    pub other: Server,
    pub postgres: Postgres,
}

impl Cluster {
    pub async fn start() -> Self {
        Self::with(|config| config).await
    }

    pub async fn with(edit: impl FnOnce(&mut Config) -> &mut Config) -> Self {
        let postgres = Postgres::start();
        let url = postgres.url() + "?sslmode=verify-full&sslrootcert=ca.pem";
        let gate = Gate::with(|config| edit(config.set("store.url", url))).await;
        Self { other: gate.setup.serve().await, gate, postgres }
    }

    /// Waits until both replicas take writes.
    pub async fn recover(&self) {
        for server in [&self.gate.server, &self.other] {
            eventually("writes work again", async || server.patch(GROUP, json!({})).await.status == 200).await;
        }
    }
}

impl std::ops::Deref for Cluster {
    type Target = Gate;

    fn deref(&self) -> &Gate {
        &self.gate
    }
}

impl Server {
    /// A link that another replica gave out, as this one knows it.
    pub fn local(link: &str) -> &str {
        &link[link.find("/subscriptions/").unwrap()..]
    }
}
