//! Real agents and coordinators, each on a free port of loopback.
//!
//! ```ignore
//! let federation = Federation::start(&[("hydro", &database.url())]);
//! let rows = federation.client().rows("SELECT count(*) FROM hydro.lakes").await;
//! ```

mod client;
mod process;

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub(crate) use client::Client;
pub(crate) use process::Process;

/// An agent for each site, and a coordinator over them. Dropping it ends them all.
pub(crate) struct Federation {
    pub coordinator: Process,
    pub agents: Vec<Process>,
    pub workers: Vec<Process>,
}

impl Federation {
    /// Takes each site's name and source.
    pub(crate) fn start(sites: &[(&str, &str)]) -> Self {
        let agents = sites
            .iter()
            .map(|(name, source)| (*name, Process::agent(source, &[])));
        Self::over(agents.collect(), "")
    }

    /// `config` is the coordinator's config file, without its version and its sites.
    pub(crate) fn over(agents: Vec<(&str, Process)>, config: &str) -> Self {
        Self::with_workers(agents, config, 0)
    }

    /// The workers have the same config.
    pub(crate) fn with_workers(agents: Vec<(&str, Process)>, config: &str, count: usize) -> Self {
        let sites: Vec<_> = agents
            .iter()
            .map(|(name, agent)| (*name, agent.url.as_str()))
            .collect();
        let workers: Vec<_> = (0..count)
            .map(|_| Process::worker(&sites, config, &[]))
            .collect();
        let flags = workers.iter().flat_map(|worker| ["--worker", &worker.url]);
        Self {
            coordinator: Process::coordinator(&sites, config, &flags.collect::<Vec<_>>()),
            workers,
            agents: agents.into_iter().map(|(_, agent)| agent).collect(),
        }
    }

    pub(crate) fn client(&self) -> Client {
        Client::new(&self.coordinator.url)
    }
}

/// A binary of this build, or of the folder that `GEOFED_BIN` names.
pub(crate) fn binary(name: &str) -> PathBuf {
    let this_build = || {
        std::env::current_exe()
            .unwrap()
            .ancestors()
            .nth(2)
            .map(Path::to_owned)
    };
    let folder = std::env::var_os("GEOFED_BIN")
        .map(PathBuf::from)
        .or_else(this_build);
    let path = folder.unwrap().join(name);
    assert!(
        path.exists(),
        "{} is missing: run `cargo build --workspace`",
        path.display()
    );
    path
}

/// What a command left when it ended.
#[derive(Debug)]
pub(crate) struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Its output, given that it succeeded.
    #[track_caller]
    pub(crate) fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    /// Its message, given that it failed, and not by a panic.
    #[track_caller]
    pub(crate) fn failure(self) -> String {
        assert!(
            matches!(self.code, Some(1 | 2)) && !self.stderr.contains("panicked"),
            "{self:?}"
        );
        self.stderr
    }
}

/// Runs one of the two binaries to its end, with `input` on its standard input.
pub(crate) fn run(name: &str, arguments: &[impl AsRef<OsStr>], input: &[u8]) -> Finished {
    let mut command = Command::new(binary(name));
    command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Finished {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}
