//! `armgate serve` in a folder of its own, in front of four mock providers.

use std::ops::Deref;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::*;

/// Everything but the process.
pub struct Setup {
    pub config: Config,
    pub mocks: Mocks,
    pub environment: Vec<(&'static str, String)>,
    folder: TempDir,
}

pub struct Mocks {
    /// The three endpoints of Contoso.Widgets.
    pub west: Mock,
    pub east: Mock,
    pub global: Mock,
    /// The one endpoint of Fabrikam.Gadgets.
    pub gadgets: Mock,
}

/// A process that listens. It derefs to its client, so `server.get(path)` is a call.
pub struct Server {
    pub process: Process,
    pub client: Client,
    pub admin: Client,
}

pub struct Gate {
    pub server: Server,
    pub west: Mock,
    pub east: Mock,
    pub global: Mock,
    pub gadgets: Mock,
    pub setup: Setup,
}

impl Setup {
    pub fn new() -> Self {
        let mocks = Mocks { west: Mock::http(), east: Mock::http(), global: Mock::http(), gadgets: Mock::http() };
        let setup =
            Self { config: default_config(&mocks), mocks, environment: Vec::new(), folder: TempDir::new().unwrap() };
        setup.write("ca.pem", &PKI.ca);
        setup.write("server.pem", &PKI.cert);
        setup.write("server.key", &PKI.key);
        setup.write("jwks.json", jwks(&[&RSA_KEY, &EC_KEY]).to_string());
        setup
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Replaces a file in one step, so that a running gateway never reads half of it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let draft = self.folder().join("draft");
        std::fs::write(&draft, content).unwrap();
        std::fs::rename(draft, self.folder().join(name)).unwrap();
    }

    pub fn store_url(&self) -> String {
        self.config.get("store.url").as_str().unwrap().to_owned()
    }

    /// Asks the store itself for a number.
    pub fn sql(&self, query: &str) -> i64 {
        let url = self.store_url();
        let Some(file) = url.strip_prefix("sqlite:") else {
            return psql(url.split("?sslmode").next().unwrap(), query).lines().next().unwrap().parse().unwrap();
        };
        rusqlite::Connection::open(self.folder().join(file)).unwrap().query_row(query, [], |row| row.get(0)).unwrap()
    }

    pub fn save_config(&self) {
        self.write("armgate.toml", self.config.to_string());
    }

    /// Saves the configuration, and gives `armgate {subcommand} --config` with it.
    pub fn command(&self, subcommand: &str) -> Command {
        self.save_config();
        let file = self.folder().join("armgate.toml");
        let mut command = armgate(self.folder(), &[subcommand, "--config", file.to_str().unwrap()]);
        command.envs(self.environment.clone());
        command
    }

    /// Starts one more process with this configuration.
    pub async fn serve(&self) -> Server {
        Server::attach(Process::spawn(&mut self.command("serve"))).await
    }

    /// Starts the gateway and creates [`GROUP`].
    pub async fn start(self) -> Gate {
        let gate = self.start_empty().await;
        gate.create(GROUP, "westus").await;
        gate
    }

    pub async fn start_empty(self) -> Gate {
        let Mocks { west, east, global, gadgets } = &self.mocks;
        let [west, east, global, gadgets] = [west, east, global, gadgets].map(Mock::clone);
        Gate { server: self.serve().await, west, east, global, gadgets, setup: self }
    }
}

impl Server {
    /// Waits for the process. Its client trusts the test CA and calls as the owner.
    pub async fn attach(mut process: Process) -> Self {
        let (public, admin) = process.listening().await;
        Self { process, client: Client::https(public, &PKI.ca).with_token(Token::owner()), admin: Client::http(admin) }
    }

    /// Creates a group or a tracked resource.
    pub async fn create(&self, path: impl AsRef<str>, location: &str) -> Reply {
        self.put(path, located(location)).await.assert_status(201)
    }

    /// Polls the `Location` of a 202 to its end.
    pub async fn follow(&self, accepted: Reply) -> Reply {
        let link = accepted.assert_status(202).header("location").to_owned();
        let poll = async || Some(self.get(&link).await).filter(|reply| reply.status != 202);
        eventually_some("the operation ends", poll).await
    }

    /// The final answer to a group's deletion.
    pub async fn delete_group(&self, path: impl AsRef<str>) -> Reply {
        self.follow(self.delete(path).await).await
    }

    /// The value of one series, named as `/metrics` writes it.
    pub async fn metric(&self, series: &str) -> f64 {
        let page = self.admin.get("/metrics").await.assert_status(200).text();
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {page}")).parse().unwrap()
    }

    /// The access-log line of the request that got this reply.
    pub async fn logged(&self, reply: &Reply) -> Value {
        let id = reply.header("x-ms-correlation-request-id");
        let find = async || self.process.access_log().into_iter().find(|line| line["correlation_id"] == id);
        eventually_some("the request is logged", find).await
    }
}

impl Gate {
    pub async fn start() -> Self {
        Setup::new().start().await
    }

    /// Starts with an edited configuration.
    pub async fn with(edit: impl FnOnce(&mut Config) -> &mut Config) -> Self {
        let mut setup = Setup::new();
        edit(&mut setup.config);
        setup.start().await
    }

    /// `kill -9`, then a start with `setup.config` as it is now. The ports change.
    pub async fn restart(&mut self) {
        self.server.process.kill();
        self.server = self.setup.serve().await;
    }

    pub fn open_jobs(&self) -> i64 {
        self.setup.sql("SELECT COUNT(*) FROM jobs")
    }

    /// A dead replica's leases run out one after the other, so only a standstill is a failure.
    pub async fn drain(&self) {
        let mut left = self.open_jobs();
        while left > 0 {
            eventually("the jobs get on", async || self.open_jobs() < left).await;
            left = self.open_jobs();
        }
    }

    /// How many requests have reached any provider, notices aside.
    pub fn forwarded(&self) -> usize {
        [&self.west, &self.east, &self.global, &self.gadgets].iter().map(|mock| mock.requests().len()).sum()
    }
}

impl Deref for Gate {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

fn default_config(mocks: &Mocks) -> Config {
    let registered = ["Contoso.Widgets", "Fabrikam.Gadgets"];
    let subscription = |id, tenant| json!({ "id": name_of(id), "tenant": tenant, "registered": registered });
    let ample = json!({ "burst": 1_000_000, "per_second": 1_000_000 });
    Config::new(json!({
        "server": { "listen": "127.0.0.1:0", "workers": 2, "tls": { "cert": "server.pem", "key": "server.key" } },
        "admin": { "listen": "127.0.0.1:0" },
        "store": { "url": new_store() },
        "auth": { "audiences": [AUDIENCE], "issuers": [{ "issuer": ISSUER, "jwks_file": "jwks.json" }] },
        "throttle": { "reads": ample, "writes": ample, "deletes": ample },
        "subscriptions": [
            subscription(SUBSCRIPTION, TENANT),
            subscription(SECOND_SUBSCRIPTION, TENANT),
            subscription(FOREIGN_SUBSCRIPTION, FOREIGN_TENANT),
        ],
        "role_assignments": [{ "principal": OWNER, "role": "Owner", "scope": "/" }],
        "providers": [
            {
                "namespace": "Contoso.Widgets",
                "first_party": true,
                "api_versions": [VERSION, "2024-06-01-preview"],
                "endpoints": [
                    { "location": "West US", "url": mocks.west.url() },
                    { "location": "East US", "url": mocks.east.url() },
                    { "location": "global", "url": mocks.global.url() },
                ],
                "types": [
                    { "name": "widgets", "kind": "tracked", "movable": true },
                    { "name": "widgets/gears", "kind": "proxy" },
                    { "name": "widgets/parts", "kind": "tracked" },
                    { "name": "settings", "kind": "proxy" },
                    { "name": "labels", "kind": "extension" },
                ],
            },
            { "namespace": "Fabrikam.Gadgets", "endpoints": [{ "location": "global", "url": mocks.gadgets.url() }] },
        ],
    }))
}
