//! A server under test: where it runs, and what it has used.

use std::fs::{self, File};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};

use crate::Fallible;

const PATIENCE: Duration = Duration::from_secs(180);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Keeps the server and the load off each other's cores.
pub struct Cores {
    server: Vec<usize>,
    load: Vec<usize>,
}

/// Killed on drop.
pub struct Process {
    child: Child,
    stderr: PathBuf,
}

impl Cores {
    /// Also moves this thread, and so those that it starts, onto the load's cores.
    pub fn divide(for_server: usize) -> io::Result<Self> {
        let all = affinity::get()?;
        let (server, load) = if all.len() > for_server { all.split_at(for_server) } else { (&all[..], &all[..]) };
        affinity::set(load)?;
        Ok(Self { server: server.to_vec(), load: load.to_vec() })
    }

    pub fn for_load(&self) -> usize {
        self.load.len()
    }
}

impl Process {
    /// Starts it in `folder`, which gets its `stderr`.
    pub fn start(command: &mut Command, folder: &Path, cores: &Cores) -> Fallible<Self> {
        let stderr = folder.join("stderr");
        command.current_dir(folder).stdin(Stdio::null()).stderr(File::create(&stderr)?);
        // A child inherits the cores of the thread that starts it.
        affinity::set(&cores.server)?;
        let started = command.spawn().map(|child| Self { child, stderr });
        affinity::set(&cores.load)?;
        Ok(started.map_err(|error| format!("cannot start {}: {error}", command.get_program().display()))?)
    }

    pub async fn wait_until(&mut self, what: &str, mut holds: impl AsyncFnMut() -> bool) -> Fallible {
        let started = Instant::now();
        while !holds().await {
            if let Some(status) = self.child.try_wait()? {
                return Err(format!("the server ended ({status}) before {what}:\n{}", self.last_words()).into());
            }
            if started.elapsed() > PATIENCE {
                return Err(format!("gave up waiting until {what}:\n{}", self.last_words()).into());
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: Signal) -> Fallible {
        match self.child.try_wait()? {
            Some(status) => Err(format!("the server has ended ({status}):\n{}", self.last_words()).into()),
            None => Ok(kill_process(Pid::from_child(&self.child), signal)?),
        }
    }

    pub async fn exit(&mut self) -> Fallible<ExitStatus> {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            if let Some(status) = self.child.try_wait()? {
                return Ok(status);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Err(format!("the server does not exit:\n{}", self.last_words()).into())
    }

    /// User and system time, of all threads.
    pub fn cpu(&self) -> Fallible<Duration> {
        const FIELDS_BEFORE_UTIME: usize = 11;
        let stat = self.proc_file("stat")?;
        let after_name = stat.rsplit(')').next().unwrap_or_default();
        let times = after_name.split_whitespace().skip(FIELDS_BEFORE_UTIME).take(2);
        let ticks: f64 = times.map(str::parse::<f64>).sum::<Result<_, _>>()?;
        Ok(Duration::from_secs_f64(ticks / rustix::param::clock_ticks_per_second() as f64))
    }

    /// To files and to sockets.
    pub fn bytes_written(&self) -> Fallible<f64> {
        let counts = self.proc_file("io")?;
        Ok(counts
            .lines()
            .find_map(|line| line.strip_prefix("wchar: "))
            .ok_or("there is no count of writes")?
            .parse()?)
    }

    /// Resident bytes.
    pub fn memory(&self) -> Fallible<f64> {
        self.status_bytes("VmRSS:")
    }

    pub fn peak_memory(&self) -> Fallible<f64> {
        self.status_bytes("VmHWM:")
    }

    fn status_bytes(&self, field: &str) -> Fallible<f64> {
        let status = self.proc_file("status")?;
        let kibibytes = status.split_whitespace().skip_while(|&word| word != field).nth(1);
        Ok(kibibytes.ok_or_else(|| format!("the server has ended:\n{}", self.last_words()))?.parse::<f64>()? * 1024.0)
    }

    fn proc_file(&self, name: &str) -> Fallible<String> {
        let path = format!("/proc/{}/{name}", self.id());
        Ok(fs::read_to_string(&path).map_err(|error| format!("cannot read {path} (measuring needs Linux): {error}"))?)
    }

    fn last_words(&self) -> String {
        let text = fs::read_to_string(&self.stderr).unwrap_or_default();
        let lines: Vec<_> = text.lines().collect();
        lines[lines.len().saturating_sub(15)..].join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Different loopback ports that were free a moment ago.
pub fn free_addresses() -> io::Result<[SocketAddr; 2]> {
    let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (first, second) = (bind()?, bind()?);
    Ok([first.local_addr()?, second.local_addr()?])
}

/// Servers inherit the limit.
pub fn raise_file_limit() -> io::Result<()> {
    match getrlimit(Resource::Nofile).maximum {
        None => Ok(()),
        maximum => Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?),
    }
}

pub fn require_files(count: usize) -> Fallible {
    match getrlimit(Resource::Nofile).current {
        Some(limit) if limit < count as u64 => {
            Err(format!("this needs {count} open files, and `ulimit -Hn` allows {limit}").into())
        }
        _ => Ok(()),
    }
}

#[cfg(target_os = "linux")]
mod affinity {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

    pub fn get() -> std::io::Result<Vec<usize>> {
        let set = sched_getaffinity(None)?;
        Ok((0..CpuSet::MAX_CPU).filter(|&core| set.is_set(core)).collect())
    }

    pub fn set(cores: &[usize]) -> std::io::Result<()> {
        let mut set = CpuSet::new();
        cores.iter().for_each(|&core| set.set(core));
        Ok(sched_setaffinity(None, &set)?)
    }
}

/// Other systems place threads as they see fit.
#[cfg(not(target_os = "linux"))]
mod affinity {
    pub fn get() -> std::io::Result<Vec<usize>> {
        Ok((0..std::thread::available_parallelism()?.get()).collect())
    }

    pub fn set(_cores: &[usize]) -> std::io::Result<()> {
        Ok(())
    }
}
