//! One running agent, coordinator or worker: its addresses, its log and its metrics.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use super::binary;

/// Statics are never dropped, so a shell ends the server once the pipe from the test closes.
/// A line on the pipe dismisses it.
const WATCHDOG: &str = r#"exec 3<&0; (read -r _ <&3 || kill -9 $$) >/dev/null 2>&1 & exec "$@""#;

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// Dropping it kills the process, and prints its log if the test has failed.
pub(crate) struct Process {
    /// As in `http://127.0.0.1:40123`.
    pub url: String,
    operations: String,
    /// The address of a coordinator's PostgreSQL port.
    pub postgres: String,
    child: Child,
    log: Arc<(Mutex<String>, Condvar)>,
    config: Option<tempfile::NamedTempFile>,
}

impl Process {
    pub(crate) fn agent(source: &str, arguments: &[&str]) -> Self {
        Self::start("geofed-agent", &[&["--source", source], arguments].concat())
    }

    /// Takes each site's name and URL, and the text of a config file without its version.
    pub(crate) fn coordinator(sites: &[(&str, &str)], config: &str, arguments: &[&str]) -> Self {
        let command = ["serve", "--postgres-listen=127.0.0.1:0"];
        Self::with_sites(&[&command, arguments].concat(), sites, config)
    }

    pub(crate) fn worker(sites: &[(&str, &str)], config: &str, arguments: &[&str]) -> Self {
        let worker = Self::with_sites(&[&["worker"], arguments].concat(), sites, config);
        worker.log_with("ready");
        worker
    }

    fn with_sites(arguments: &[&str], sites: &[(&str, &str)], config: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("version = 1\n{config}")).unwrap();
        let sites: Vec<_> = sites
            .iter()
            .map(|(name, url)| format!("--site={name}={url}"))
            .collect();
        let mut all = [arguments, &["--config", file.path().to_str().unwrap()]].concat();
        all.extend(sites.iter().map(String::as_str));
        let mut process = Self::start("geofed", &all);
        process.config = Some(file);
        process
    }

    /// Returns once it listens: on a free port, unless `arguments` has `--listen`.
    fn start(name: &str, arguments: &[&str]) -> Self {
        let mut command = Command::new("sh");
        command
            .args(["-c", WATCHDOG, "watchdog"])
            .arg(binary(name))
            .args(arguments);
        command.args(["--operations-listen", "127.0.0.1:0"]);
        if !arguments.contains(&"--listen") {
            command.args(["--listen", "127.0.0.1:0"]);
        }
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();

        let log = Arc::<(Mutex<String>, Condvar)>::default();
        let (lines, shared) = (
            BufReader::new(child.stderr.take().unwrap()).lines(),
            log.clone(),
        );
        let logging = std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                shared.0.lock().unwrap().extend([&line, "\n"]);
                shared.1.notify_all();
            }
        });
        let announced = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map_while(Result::ok);
        let urls = announced.filter_map(|line| Some(line.split_once(" on ")?.1.to_owned()));
        let count = if arguments[0] == "serve" { 3 } else { 2 };
        let urls: Vec<_> = urls.take(count).collect();
        let [operations, url, postgres @ ..] = &urls[..] else {
            logging.join().unwrap();
            panic!(
                "{name} ended with {}: {}",
                child.wait().unwrap(),
                log.0.lock().unwrap()
            );
        };
        Self {
            url: url.clone(),
            operations: operations.clone(),
            postgres: postgres.concat().replace("postgresql://", ""),
            child,
            log,
            config: None,
        }
    }

    /// Replaces a coordinator's config file.
    pub(crate) fn configure(&self, config: &str) {
        let draft = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&draft, format!("version = 1\n{config}")).unwrap();
        draft.persist(self.config.as_ref().unwrap()).unwrap();
    }

    /// As `--listen` takes it.
    pub(crate) fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    pub(crate) fn postgres(&self) -> String {
        format!("postgresql://ann@{}/geofed", self.postgres)
    }

    /// The log so far, once it holds `text`.
    #[track_caller]
    pub(crate) fn log_with(&self, text: &str) -> String {
        let (log, grown) = &*self.log;
        let waited =
            grown.wait_timeout_while(log.lock().unwrap(), PATIENCE, |log| !log.contains(text));
        let log = waited.unwrap().0.clone();
        assert!(log.contains(text), "the log never said {text:?}");
        log
    }

    /// The whole response of the operations port, status line first.
    pub(crate) fn get(&self, path: &str) -> String {
        let mut socket = TcpStream::connect(self.operations.trim_start_matches("http://")).unwrap();
        write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        let mut response = String::new();
        socket.read_to_string(&mut response).unwrap();
        response
    }

    /// The value of a metric that has no labels, or 0 if it has none yet.
    pub(crate) fn metric(&self, name: &str) -> u64 {
        let (page, start) = (self.get("/metrics"), format!("geofed_{name} "));
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.map_or(0, |value| value.parse().unwrap())
    }

    /// Waits until it spends a fifth of a second without computing.
    pub(crate) fn until_idle(&self) {
        let ticks = || {
            std::thread::sleep(Duration::from_millis(200));
            let status =
                std::fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
            status.split(' ').nth(13).unwrap().to_owned()
        };
        let began = Instant::now();
        while ticks() != ticks() {
            assert!(began.elapsed() < PATIENCE, "{} goes on computing", self.url);
        }
    }

    /// Takes a name as `kill` does: `TERM`, `STOP`, `CONT`.
    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
    }

    pub(crate) fn kill(&mut self) {
        self.child.kill().unwrap();
        self.wait();
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        if let Some(mut watchdog) = self.child.stdin.take() {
            let _ = writeln!(watchdog);
        }
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!(
                "--- the log of {}\n{}",
                self.url,
                self.log.0.lock().unwrap()
            );
        }
    }
}
