//! The parts of a snapshot's reads that wait for a worker.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock, OnceLock};
use std::thread::available_parallelism;
use std::time::Duration;

use geofed_shared::Result;
use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;

use super::StoredRead;
use super::pipe::{self, Inlet, Outlet};
use super::task::{Part, Task};
use super::worker::{self, Role};
use crate::source::Access;
use crate::source::database::cancelled;
use crate::source::pool::Pool;

/// A helper leaves after this long without work. Its locks go with it, so the owner never waits
/// behind an ALTER TABLE that waits for the helper.
const HELPER_IDLE: Duration = Duration::from_millis(100);

/// The most that scan for one snapshot. Each takes a core of the database server, which has other work too.
pub(crate) static WORKERS: LazyLock<usize> =
    LazyLock::new(|| available_parallelism().map_or(1, usize::from).clamp(2, 4));

/// Distinct statements are remembered up to this many, whether or not anyone asks for them.
const MOST_STATEMENTS: usize = 64;

pub(super) struct Queue {
    pub pool: Arc<Pool>,
    /// The name under which helpers join the snapshot, once one was wanted and if there can be any.
    pub snapshot_id: OnceLock<Option<String>>,
    runtime: Handle,
    state: Mutex<State>,
    /// Signalled when a part arrives, a reader takes a batch or leaves, or the snapshot closes.
    changed: Condvar,
    statements: Mutex<Vec<String>>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<(Arc<Task>, VecDeque<Part>)>,
    started: bool,
    closed: bool,
    helpers: usize,
    has_fetcher: bool,
    /// The workers that wait for a part.
    idle: usize,
    /// Set once a helper has failed.
    alone: bool,
}

impl State {
    /// The first task that a worker in this role could advance.
    fn ready(&self, role: Role) -> Option<usize> {
        let allowed = |task: &Task| match role {
            Role::Owner => true,
            Role::Fetcher if !matches!(task.read.access, Access::Oids(_)) => false,
            _ => task.suits_helpers() && !self.alone,
        };
        self.waiting
            .iter()
            .position(|(task, _)| allowed(task) && task.outlet.has_room())
    }
}

impl Queue {
    pub(super) fn new(pool: Arc<Pool>, runtime: Handle) -> Self {
        Self {
            pool,
            snapshot_id: OnceLock::new(),
            runtime,
            state: Mutex::default(),
            changed: Condvar::new(),
            statements: Mutex::default(),
        }
    }

    pub(super) fn submit(self: &Arc<Self>, read: Arc<StoredRead>) -> Inlet {
        let parts = Part::of(&read);
        let (outlet, inlet) = pipe::new(Arc::clone(self), parts.len());
        if !parts.is_empty() {
            let mut state = self.state.lock();
            state
                .waiting
                .push_back((Arc::new(Task { read, outlet }), parts));
            if !std::mem::replace(&mut state.started, true) {
                let queue = Arc::clone(self);
                self.runtime.spawn_blocking(move || worker::own(&queue));
            }
            self.changed.notify_all();
            let must_wait = state.idle == 0 && state.ready(Role::Fetcher).is_some();
            drop(state);
            if must_wait && !self.pool.is_busy() {
                self.start_helper(Role::Fetcher);
            }
        }
        inlet
    }

    /// Waits for a part whose reader has room for more. `None` tells the worker to end.
    pub(super) fn take(&self, role: Role) -> Option<(Arc<Task>, Part)> {
        let mut state = self.state.lock();
        while !state.closed {
            state
                .waiting
                .retain(|(task, _)| !task.outlet.stop.is_cancelled());
            if let Some(position) = state.ready(role) {
                // Tasks take turns, so a short read passes a long one.
                let (task, mut parts) = state.waiting.remove(position)?;
                let part = parts.pop_front()?;
                if !parts.is_empty() {
                    state.waiting.push_back((Arc::clone(&task), parts));
                }
                return Some((task, part));
            }
            state.idle += 1;
            let has_waited_enough = match role {
                Role::Owner => {
                    self.changed.wait(&mut state);
                    false
                }
                _ => self.changed.wait_for(&mut state, HELPER_IDLE).timed_out(),
            };
            state.idle -= 1;
            if has_waited_enough {
                break;
            }
        }
        None
    }

    /// Hands a part that a helper could not begin to the owner.
    pub(super) fn put_back(&self, task: Arc<Task>, part: Part) {
        let mut state = self.state.lock();
        state.waiting.push_front((task, [part].into()));
        state.alone = true;
        self.changed.notify_all();
    }

    /// How many more helpers could be kept busy.
    pub(super) fn helpers_wanted(&self) -> usize {
        let state = self.state.lock();
        if state.ready(Role::Helper).is_none() || self.pool.is_busy() {
            return 0;
        }
        let parts: usize = state.waiting.iter().map(|(_, parts)| parts.len()).sum();
        parts.min(*WORKERS - 1).saturating_sub(state.helpers)
    }

    /// Does nothing unless the snapshot is shared. There is one fetcher at most.
    pub(super) fn start_helper(self: &Arc<Self>, role: Role) {
        let Some(Some(snapshot_id)) = self.snapshot_id.get().cloned() else {
            return;
        };
        let mut state = self.state.lock();
        match role {
            Role::Fetcher if std::mem::replace(&mut state.has_fetcher, true) => return,
            Role::Fetcher => {}
            _ => state.helpers += 1,
        }
        let queue = Arc::clone(self);
        self.runtime.spawn_blocking(move || {
            let joined = worker::help(&queue, &snapshot_id, role).is_ok();
            let mut state = queue.state.lock();
            match role {
                Role::Fetcher => state.has_fetcher = false,
                _ => state.helpers -= 1,
            }
            state.alone |= !joined;
        });
    }

    /// Waits until the reader has room for another batch. Returns false at once when that would
    /// keep another read from its turn.
    pub(super) fn wait_for_room(&self, outlet: &Outlet) -> Result<bool> {
        let mut state = self.state.lock();
        loop {
            if outlet.stop.is_cancelled() {
                return Err(cancelled());
            }
            if outlet.has_room() || state.ready(Role::Owner).is_some() {
                return Ok(outlet.has_room());
            }
            self.changed.wait(&mut state);
        }
    }

    pub(super) fn wake(&self) {
        let _state = self.state.lock();
        self.changed.notify_all();
    }

    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.waiting.clear();
        self.changed.notify_all();
    }

    pub(super) fn note(&self, sql: &str) {
        tracing::debug!(sql, "statement");
        let mut statements = self.statements.lock();
        if statements.len() < MOST_STATEMENTS && !statements.iter().any(|known| known == sql) {
            statements.push(sql.into());
        }
    }

    pub(super) fn take_statements(&self) -> Vec<String> {
        std::mem::take(&mut self.statements.lock())
    }
}
