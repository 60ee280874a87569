//! A server process with a folder of its own, both tied to the life of the test process.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use super::Certificates;

/// Database servers refuse to run as root.
const NOBODY: u32 = 65534;

/// Statics are never dropped, so a shell watches a pipe from the test process instead.
const WATCHDOG: &str = r#"
exec 3<&0
"$@" </dev/null &
server=$!
(read -r _ <&3; kill -"$STOP" "$server") >/dev/null 2>&1 &
wait "$server"
rm -rf "$FOLDER"
"#;

pub(crate) fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

/// Looks on the PATH, and where Debian puts servers.
pub(crate) fn program(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let mut folders: Vec<_> = versions
        .map(|entry| entry.unwrap().path().join("bin"))
        .collect();
    folders.sort_by(|a, b| b.cmp(a));
    folders.extend(std::env::split_paths(&path));
    folders.push("/usr/sbin".into());
    let mut candidates = folders.iter().map(|folder| folder.join(name));
    let found = candidates.find(|path| path.exists());
    found.unwrap_or_else(|| panic!("{name} is not installed: see scripts/test"))
}

/// Holds `authority.pem`, `server.pem` and `server.key` from the start.
pub(super) struct Folder {
    path: PathBuf,
    user: Option<u32>,
}

impl Folder {
    pub(super) fn new() -> Self {
        Self::owned_by(Some(NOBODY))
    }

    /// A server in it runs as `unprivileged`, if the tests run as root.
    pub(super) fn owned_by(unprivileged: Option<u32>) -> Self {
        let path = tempfile::Builder::new()
            .prefix("geofed-")
            .tempdir()
            .unwrap()
            .keep();
        let user = unprivileged.filter(|_| path.metadata().unwrap().uid() == 0);
        chown(&path, user, user).unwrap();
        let folder = Self { path, user };
        let certificates = Certificates::new();
        folder.write("authority.pem", &certificates.authority);
        folder.write("server.pem", &certificates.certificate);
        folder.write("server.key", &certificates.key);
        folder
    }

    pub(super) fn path(&self, name: &str) -> String {
        self.path.join(name).display().to_string()
    }

    pub(super) fn write(&self, name: &str, text: &str) {
        let path = self.path(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        chown(&path, self.user, self.user).unwrap();
    }

    fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.path).env("LC_ALL", "C");
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    /// Splits `arguments` at blanks, and runs the program to its end.
    pub(super) fn run(&self, name: &str, arguments: &str) {
        let mut command = self.command(&program(name));
        let output = command.args(arguments.split_whitespace()).output().unwrap();
        let log = [output.stdout, output.stderr].concat();
        assert!(
            output.status.success(),
            "{name}: {}",
            String::from_utf8_lossy(&log)
        );
    }

    /// Returns once the server has logged `ready`. The signal `stop` ends it.
    pub(super) fn start(self, name: &str, arguments: &str, ready: &str, stop: &str) -> Daemon {
        let mut watchdog = self
            .command(Path::new("sh"))
            .args(["-c", WATCHDOG, "watchdog"])
            .arg(program(name))
            .args(arguments.split_whitespace())
            .env("STOP", stop)
            .env("FOLDER", &self.path)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut stderr = BufReader::new(watchdog.stderr.take().unwrap());
        let mut log = String::new();
        while !log.contains(ready) {
            assert!(
                stderr.read_line(&mut log).unwrap() > 0,
                "{name} did not start: {log}"
            );
        }
        std::thread::spawn(move || std::io::copy(&mut stderr, &mut std::io::sink()));
        Daemon {
            folder: self,
            watchdog,
        }
    }
}

pub(super) struct Daemon {
    pub folder: Folder,
    watchdog: Child,
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.watchdog.wait().unwrap();
    }
}
