//! One run of the binary: killed on drop, with its output shown if the test fails.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::Value;
use tempfile::NamedTempFile;

use super::eventually_some;

const LINES_SHOWN: usize = 25;

/// With a path in this variable, the tests run that binary in place of the one that was built for them.
const OTHER_BINARY: &str = "ARMGATE_TEST_BINARY";

pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// The binary, with `folder` as its home and nothing of the developer's environment.
pub fn armgate(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(std::env::var_os(OTHER_BINARY).unwrap_or(env!("CARGO_BIN_EXE_armgate").into()));
    command.args(arguments).current_dir(folder).env_clear().env("HOME", folder).stdin(Stdio::null());
    command.envs(std::env::var_os("LLVM_PROFILE_FILE").map(|file| ("LLVM_PROFILE_FILE", file)));
    command
}

/// Runs a command that ends by itself.
pub async fn run(command: &mut Command) -> Finished {
    Process::spawn(command).finish().await
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let stdout = NamedTempFile::new().unwrap();
        Self::start(command.stdout(stdout.reopen().unwrap()), stdout)
    }

    /// Its stdout is a pipe that nobody reads.
    pub fn spawn_with_stuck_stdout(command: &mut Command) -> Self {
        Self::start(command.stdout(Stdio::piped()), NamedTempFile::new().unwrap())
    }

    fn start(command: &mut Command, stdout: NamedTempFile) -> Self {
        let stderr = NamedTempFile::new().unwrap();
        Self { child: command.stderr(stderr.reopen().unwrap()).spawn().unwrap(), stdout, stderr }
    }

    /// Waits until it is ready, and gives its public and admin addresses.
    pub async fn listening(&mut self) -> (SocketAddr, SocketAddr) {
        eventually_some("the gateway listens", async || {
            assert_eq!(self.child.try_wait().unwrap(), None, "the gateway exited");
            let stderr = self.stderr();
            let line = whole_lines(&stderr).find(|line| line.contains("listening") && line.contains("admin="))?;
            let address = |key| line.split_whitespace().find_map(|word| word.strip_prefix(key)?.parse().ok());
            Some((address("address=").expect(line), address("admin=").expect(line)))
        })
        .await
    }

    pub async fn finish(&mut self) -> Finished {
        let status: ExitStatus = eventually_some("the process exits", async || self.child.try_wait().unwrap()).await;
        Finished { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Takes a name such as `TERM` or `HUP`.
    pub fn signal(&mut self, name: &str) {
        assert_eq!(self.child.try_wait().unwrap(), None, "the process has exited, so its id may be another's");
        let kill = format!("kill -s {name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    pub fn access_log(&self) -> Vec<Value> {
        self.records("access")
    }

    pub fn audit_log(&self) -> Vec<Value> {
        self.records("audit")
    }

    fn records(&self, log: &str) -> Vec<Value> {
        let parse = |line: &str| serde_json::from_str::<Value>(line).expect(line);
        whole_lines(&self.stdout()).map(parse).filter(|record| record["log"] == log).collect()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            for (name, text) in [("stdout", self.stdout()), ("stderr", self.stderr())] {
                eprintln!("--- the end of armgate's {name} ---");
                let earlier = text.lines().count().saturating_sub(LINES_SHOWN);
                text.lines().skip(earlier).for_each(|line| eprintln!("{line:.700}"));
            }
        }
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file.path()).unwrap_or_default()).into_owned()
}

/// Leaves out a last line that is still being written.
fn whole_lines(text: &str) -> impl Iterator<Item = &str> {
    text.split_inclusive('\n').filter(|line| line.ends_with('\n'))
}
