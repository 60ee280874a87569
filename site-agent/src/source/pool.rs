//! Keeps connections warm between queries.
//!
//! The pool sets no limit of its own, so queries cannot wait for each other in it. The agent's
//! admission bounds how many run.

use std::sync::Arc;
use std::time::{Duration, Instant};

use geofed_shared::{ErrorKind, Result};
use parking_lot::{Condvar, Mutex};

use super::database::{Connection, Database, Purpose};
use super::sql::Dialect;

/// Enough for one query's workers. The connections of a burst are closed after `LINGER`.
const ALWAYS_KEPT: usize = 5;
const LINGER: Duration = Duration::from_secs(60);

/// With this many in use the database is busy enough, and no query takes a second.
const BUSY: usize = 8;

/// How long to wait for a server that has no connection to spare, and how often to ask it again.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(250);

pub(super) struct Pool {
    database: Box<dyn Database>,
    state: Mutex<State>,
    returned: Condvar,
}

#[derive(Default)]
struct State {
    /// The most recently used is last.
    idle: Vec<(Box<dyn Connection>, Instant)>,
    leased: usize,
}

impl Pool {
    pub(super) fn new(database: Box<dyn Database>) -> Self {
        Self {
            database,
            state: Mutex::default(),
            returned: Condvar::new(),
        }
    }

    pub(super) fn dialect(&self) -> &'static dyn Dialect {
        self.database.dialect()
    }

    pub(super) fn is_busy(&self) -> bool {
        self.state.lock().leased >= BUSY
    }

    pub(super) fn lease(self: &Arc<Self>) -> Result<Lease> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.try_lease() {
                Err(error)
                    if error.kind == ErrorKind::LimitExceeded && Instant::now() < deadline =>
                {
                    self.returned.wait_for(&mut self.state.lock(), RETRY);
                }
                outcome => return outcome,
            }
        }
    }

    pub(super) fn try_lease(self: &Arc<Self>) -> Result<Lease> {
        let idle = self.state.lock().idle.pop();
        let usable =
            idle.and_then(|(mut connection, _)| connection.is_usable().then_some(connection));
        let connection = match usable {
            Some(connection) => connection,
            None => {
                // What ended or froze the newest has most likely done so to the others.
                let others = std::mem::take(&mut self.state.lock().idle);
                drop(others);
                self.database.connect(Purpose::Reading)?
            }
        };
        self.state.lock().leased += 1;
        Ok(Lease {
            connection,
            in_use: InUse(Arc::clone(self)),
        })
    }
}

/// Dropping it closes the connection.
pub(super) struct Lease {
    connection: Box<dyn Connection>,
    in_use: InUse,
}

impl Lease {
    pub(super) fn connection(&mut self) -> &mut dyn Connection {
        self.connection.as_mut()
    }

    /// The connection must be in no transaction.
    pub(super) fn give_back(self) {
        let pool = &self.in_use.0;
        let mut state = pool.state.lock();
        state.idle.push((self.connection, Instant::now()));
        let spare = state.idle.len().saturating_sub(ALWAYS_KEPT);
        let stale = state
            .idle
            .partition_point(|(_, since)| since.elapsed() > LINGER);
        state.idle.drain(..stale.min(spare));
        pool.returned.notify_one();
    }
}

struct InUse(Arc<Pool>);

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.state.lock().leased -= 1;
    }
}
