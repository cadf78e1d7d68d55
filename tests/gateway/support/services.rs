//! Private PostgreSQL and Redis servers on loopback, which a test can stop and start.

use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::*;

/// With a server's URL in this variable, every gateway gets a schema there in place of SQLite.
pub const SHARED_POSTGRES: &str = "ARMGATE_TEST_POSTGRES";
pub const DATABASE_PASSWORD: &str = "p@ss/word";

pub struct Postgres {
    pub port: u16,
    folder: TempDir,
}

pub struct Redis {
    port: u16,
    process: Option<Process>,
}

impl Postgres {
    /// It wants TLS, with the test certificate, and a password. Its locale does not sort by bytes.
    pub fn start() -> Self {
        let server = Self { port: free_port(), folder: TempDir::new().unwrap() };
        let folder = server.folder.path();
        hand_over(folder);
        for (name, content) in [("password", DATABASE_PASSWORD), ("server.pem", &PKI.cert), ("server.key", &PKI.key)] {
            std::fs::write(folder.join(name), content).unwrap();
            std::fs::set_permissions(folder.join(name), PermissionsExt::from_mode(0o600)).unwrap();
            hand_over(&folder.join(name));
        }
        let options =
            "-D data -U armgate --pwfile password -N -E UTF8 --locale C --locale-provider icu --icu-locale en";
        server.run("initdb", &options.split(' ').collect::<Vec<_>>());
        std::fs::write(folder.join("data/pg_hba.conf"), "hostssl all all 127.0.0.1/32 scram-sha-256").unwrap();
        let settings = format!(
            "port = {}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\nshared_buffers = 16MB\n\
             fsync = off\nssl = on\nssl_cert_file = '../server.pem'\nssl_key_file = '../server.key'",
            server.port
        );
        std::fs::write(folder.join("data/postgresql.auto.conf"), settings).unwrap();
        server.resume();
        server
    }

    pub fn url(&self) -> String {
        format!("postgres://armgate:p%40ss%2Fword@localhost:{}/postgres", self.port)
    }

    /// As statements, without the news that replicas pass to each other.
    pub fn dump(&self) -> String {
        let options = ["--inserts", "--no-owner", "--exclude-table-data=changes"];
        let dump = succeed(Command::new(postgres_program("pg_dump")).args(options).arg(self.url()));
        let is_statement = |line: &&str| !line.trim().is_empty() && !line.starts_with(['-', '\\']);
        dump.split_inclusive('\n').filter(is_statement).collect()
    }

    /// Stops it as a crash would.
    pub fn crash(&self) {
        self.run("pg_ctl", &["-D", "data", "-m", "immediate", "stop"]);
    }

    pub fn resume(&self) {
        self.run("pg_ctl", &["-D", "data", "-l", "log", "start"]);
    }

    fn run(&self, program: &str, arguments: &[&str]) {
        succeed(&mut self.command(program, arguments));
    }

    fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(postgres_program(program));
        command.args(arguments).current_dir(self.folder.path());
        if let Some(user) = unprivileged_user() {
            command.uid(user).gid(user);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.command("pg_ctl", &["-D", "data", "-m", "immediate", "stop"]).output();
    }
}

impl Redis {
    pub async fn start() -> Self {
        let mut redis = Self { port: free_port(), process: None };
        redis.resume().await;
        redis
    }

    pub fn url(&self) -> String {
        format!("redis://:hunter2@127.0.0.1:{}", self.port)
    }

    pub fn crash(&mut self) {
        self.process = None;
    }

    pub fn signal(&mut self, name: &str) {
        self.process.as_mut().unwrap().signal(name);
    }

    pub async fn resume(&mut self) {
        let options = ["--bind", "127.0.0.1", "--requirepass", "hunter2", "--save", "", "--port"];
        let process = Process::spawn(Command::new("redis-server").args(options).arg(self.port.to_string()));
        eventually("Redis is ready", async || process.stdout().contains("Ready to accept")).await;
        self.process = Some(process);
    }
}

/// The URL of a new, empty store of the kind that the suite is running against.
pub fn new_store() -> String {
    let Ok(server) = std::env::var(SHARED_POSTGRES) else { return "sqlite:state/armgate.db".to_owned() };
    let name = format!("test_{}", uuid::Uuid::new_v4().simple());
    psql(&server, &format!("CREATE SCHEMA {name}"));
    format!("{server}?options=-csearch_path%3D{name}")
}

pub fn psql(url: &str, sql: &str) -> String {
    succeed(Command::new(postgres_program("psql")).args([url, "-XAtc", sql])).trim().to_owned()
}

/// Below the range that the system hands out, so that nothing takes it while its server is stopped.
fn free_port() -> u16 {
    let candidates = std::iter::repeat_with(|| fastrand::u16(12_000..30_000));
    candidates.take(100).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// Debian keeps the server's programs off the `PATH`.
fn postgres_program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

/// PostgreSQL refuses to run as root.
fn unprivileged_user() -> Option<u32> {
    let id = |arguments: &[&str]| succeed(Command::new("id").args(arguments)).trim().parse::<u32>().unwrap();
    (id(&["-u"]) == 0).then(|| id(&["-u", "nobody"]))
}

fn hand_over(path: &Path) {
    chown(path, unprivileged_user(), None).unwrap();
}

fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
