//! `armgate dev` with the built-in registry, on ports of its own.

use std::ops::Deref;
use std::path::PathBuf;

use tempfile::TempDir;

use super::*;

pub const DEV_SUBSCRIPTION: &str = "/subscriptions/11111111-1111-1111-1111-111111111111";
pub const DEV_GROUP: &str = "/subscriptions/11111111-1111-1111-1111-111111111111/resourceGroups/demo";

pub struct Dev {
    pub server: Server,
    folder: TempDir,
}

impl Dev {
    pub async fn start() -> Self {
        Self::with(|config| config).await
    }

    /// Starts with an edited `config/local.toml`, and creates [`DEV_GROUP`].
    pub async fn with(edit: impl FnOnce(&mut Config) -> &mut Config) -> Self {
        let mut config = Config::parse(include_str!("../../../config/local.toml"));
        config.set("server.listen", "127.0.0.1:0").set("admin.listen", "127.0.0.1:0");
        config.remove("server.public_url").remove("server.alias_hosts");
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("local.toml"), edit(&mut config).to_string()).unwrap();
        let server = launch(&folder, &[]).await;
        server.create(DEV_GROUP, "westus").await;
        Self { server, folder }
    }

    /// `kill -9`, then a start with these further flags.
    pub async fn restart(&mut self, flags: &[&str]) {
        self.server.process.kill();
        self.server = launch(&self.folder, flags).await;
    }

    pub fn state_dir(&self) -> PathBuf {
        self.folder.path().join("state")
    }

    /// Runs `token` or `env` on this state folder.
    pub async fn run(&self, arguments: &[&str]) -> Finished {
        run_on_state(&self.folder, arguments).await
    }

    pub async fn token(&self, principal: &str) -> String {
        self.run(&["token", "--principal", principal]).await.stdout.trim().to_owned()
    }
}

impl Deref for Dev {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

async fn launch(folder: &TempDir, flags: &[&str]) -> Server {
    let mut command = armgate(folder.path(), &["dev", "--config", "local.toml", "--state-dir", "state"]);
    let mut server = Server::attach(Process::spawn(command.args(flags))).await;
    let token = run_on_state(folder, &["token"]).await;
    assert_eq!(token.code, Some(0), "{token:?}");
    let ca = std::fs::read_to_string(folder.path().join("state/ca.pem")).unwrap();
    server.client = Client::https(server.address, &ca).with_token(token.stdout.trim());
    server
}

async fn run_on_state(folder: &TempDir, arguments: &[&str]) -> Finished {
    run(armgate(folder.path(), arguments).args(["--state-dir", "state"])).await
}
