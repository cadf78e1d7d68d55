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
    pub port: u16,
    options: Vec<String>,
    process: Option<Process>,
    folder: TempDir,
}

impl Postgres {
    /// It wants TLS, with the test certificate, and a password. Its locale does not sort by bytes.
    pub fn start() -> Self {
        let server = Self { port: free_port(), folder: TempDir::new().unwrap() };
        let folder = server.folder.path();
        hand_over(folder);
        for (name, content) in [("password", DATABASE_PASSWORD), ("server.pem", &PKI.cert), ("server.key", &PKI.key)] {
            server.write(name, content);
        }
        let options =
            "-D data -U armgate --pwfile password -N -E UTF8 --locale C --locale-provider icu --icu-locale en";
        server.run("initdb", &options.split(' ').collect::<Vec<_>>());
        std::fs::write(folder.join("data/pg_hba.conf"), "hostssl all,replication all 127.0.0.1/32 scram-sha-256")
            .unwrap();
        let settings = format!(
            "port = {}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\nshared_buffers = 16MB\n\
             fsync = off\nssl = on\nssl_cert_file = '../server.pem'\nssl_key_file = '../server.key'\n",
            server.port
        );
        std::fs::write(folder.join("data/postgresql.auto.conf"), settings).unwrap();
        server.resume();
        server
    }

    pub fn standby(&self) -> Self {
        let standby = Self { port: free_port(), folder: TempDir::new().unwrap() };
        hand_over(standby.folder.path());
        standby.write("server.pem", &PKI.cert);
        standby.write("server.key", &PKI.key);
        standby.run("pg_basebackup", &["-d", &self.url(), "-D", "data", "-R", "-N", "-c", "fast"]);
        standby.run("pg_ctl", &["-D", "data", "-l", "log", "-o", &format!("-p {}", standby.port), "start"]);
        standby
    }

    /// Waits until this standby has all that the primary has written.
    pub async fn catch_up(&self, primary: &Self) {
        let question =
            format!("SELECT pg_last_wal_replay_lsn() >= '{}'", psql(&primary.url(), "SELECT pg_current_wal_lsn()"));
        eventually("the standby has caught up", async || psql(&self.url(), &question) == "t").await;
    }

    pub fn promote(&self) {
        self.run("pg_ctl", &["-D", "data", "promote"]);
    }

    /// In force after a reload or a restart.
    pub fn set(&self, name: &str, value: &str) {
        psql(&self.url(), &format!("ALTER SYSTEM SET {name} = '{value}'"));
    }

    /// A file of the server's own, beside its folder `data`.
    pub fn write(&self, name: &str, content: &str) {
        let path = self.folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
        hand_over(&path);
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

    pub fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(postgres_program(program));
        command.args(arguments).current_dir(self.folder.path()).env("HOME", self.folder.path());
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
        Self::with("").await
    }

    /// `options` may name `{port}` and the test certificate's files.
    pub async fn with(options: &str) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        for (name, content) in [("ca.pem", &PKI.ca), ("server.pem", &PKI.cert), ("server.key", &PKI.key)] {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        let options = options.replace("{port}", &port.to_string()).split_whitespace().map(str::to_owned).collect();
        let mut redis = Self { port, options, process: None, folder };
        redis.resume().await;
        redis
    }

    pub fn url(&self) -> String {
        format!("redis://:hunter2@127.0.0.1:{}", self.port)
    }

    pub fn ask(&self, command: &str) -> String {
        succeed(
            Command::new("redis-cli").args(["-a", "hunter2", "-p", &self.port.to_string()]).args(command.split(' ')),
        )
    }

    pub fn crash(&mut self) {
        self.process = None;
    }

    pub fn signal(&mut self, name: &str) {
        self.process.as_mut().unwrap().signal(name);
    }

    pub async fn resume(&mut self) {
        let options = ["--bind", "127.0.0.1", "--requirepass", "hunter2", "--save", "", "--port"];
        let mut command = Command::new("redis-server");
        command.args(options).arg(self.port.to_string()).args(&self.options).current_dir(self.folder.path());
        let process = Process::spawn(&mut command);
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
pub fn free_port() -> u16 {
    let candidates = std::iter::repeat_with(|| fastrand::u16(12_000..30_000));
    candidates.take(100).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// Debian puts servers where only root's `PATH` looks.
pub fn program(name: &str) -> PathBuf {
    Some(Path::new("/usr/sbin").join(name)).filter(|path| path.exists()).unwrap_or(name.into())
}

/// Debian keeps the server's programs off the `PATH`.
fn postgres_program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or_else(|| program(name))
}

/// PostgreSQL refuses to run as root.
fn unprivileged_user() -> Option<u32> {
    let id = |arguments: &[&str]| succeed(Command::new("id").args(arguments)).trim().parse::<u32>().unwrap();
    (id(&["-u"]) == 0).then(|| id(&["-u", "nobody"]))
}

fn hand_over(path: &Path) {
    chown(path, unprivileged_user(), None).unwrap();
}

pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
