//! Takes the messages of PostgreSQL's clients, and gives calls on the engine. It knows nothing of sites.
//!
//! `pgwire` reads and writes the messages, which `wire` frames. After `startup`, a `connection` keeps
//! the prepared statements and portals, `commands` runs each statement, and a `cursor` sends the `rows`.

mod binary;
mod commands;
mod connection;
mod copy;
mod copy_in;
mod cursor;
mod extended;
mod rows;
mod startup;
mod transaction;
mod wire;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use geofed_engine::Engine;
use geofed_shared::serving::{Port, metrics};
use geofed_shared::{Error, Result, SqlState};
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::Notify;

static CONNECTIONS: LazyLock<Gauge> = LazyLock::new(|| {
    metrics::register(
        "postgres_connections",
        "Sessions of the PostgreSQL port",
        Gauge::default(),
    )
});

/// Serves in the background, until the port's server drains.
pub fn serve(port: Port, engine: Engine) {
    LazyLock::force(&CONNECTIONS);
    let server = Arc::new(Server {
        engine,
        sessions: Mutex::default(),
    });
    port.serve(move |socket, access| startup::converse(socket, access, Arc::clone(&server)));
}

struct Server {
    engine: Engine,
    /// By the number that stands for each one's process: its secret, and what stops its statement.
    sessions: Mutex<HashMap<i32, (i32, Arc<Notify>)>>,
}

/// A session's place at the server, which it leaves when this is dropped.
struct Registration {
    server: Arc<Server>,
    process: i32,
    secret: i32,
    cancelled: Arc<Notify>,
}

impl Server {
    fn register(self: &Arc<Self>) -> Result<Registration> {
        let (mut sessions, most) = (self.sessions.lock(), self.engine.limits().connections);
        if sessions.len() >= most {
            return Err(Error::limit(format!(
                "there are {most} connections already (limits.connections)"
            ))
            .with(SqlState::TOO_MANY_CONNECTIONS));
        }
        let random = || uuid::Uuid::new_v4().as_fields().0 as i32;
        let mut numbers = std::iter::repeat_with(random)
            .filter(|number| *number > 0 && !sessions.contains_key(number));
        let (process, secret, cancelled) = (
            numbers.next().unwrap_or_default(),
            random(),
            Arc::<Notify>::default(),
        );
        sessions.insert(process, (secret, Arc::clone(&cancelled)));
        CONNECTIONS.inc();
        Ok(Registration {
            server: Arc::clone(self),
            process,
            secret,
            cancelled,
        })
    }

    /// It does nothing to a session that is idle.
    fn cancel(&self, process: i32, shown: i32) {
        if let Some((_, cancelled)) = self
            .sessions
            .lock()
            .get(&process)
            .filter(|(secret, _)| *secret == shown)
        {
            cancelled.notify_waiters();
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.server.sessions.lock().remove(&self.process);
        CONNECTIONS.dec();
    }
}

fn violation(cause: impl std::fmt::Display) -> Error {
    SqlState::PROTOCOL_VIOLATION.error(cause)
}
