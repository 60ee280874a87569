//! Lets the streams of a query's workers join its first stream, by a secret ticket.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use geofed_shared::interrupt::{Interrupt, cancellation};
use geofed_shared::serving::{Call, logs};
use geofed_shared::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::session::Session;

/// Joined streams take no place among the running queries, so this bounds them.
const MOST_JOINED: usize = 1024;

/// The first stream of each query that has given out a ticket.
#[derive(Default)]
pub(crate) struct Tickets(Mutex<HashMap<String, Weak<Session>>>);

/// What the streams of one query know of each other.
pub(super) struct Sharing {
    pub interrupt: Interrupt,
    ticket: OnceLock<String>,
    places: Arc<Semaphore>,
    ended: CancellationToken,
    failure: OnceLock<Error>,
}

/// A stream's right to join a query.
pub(super) struct Admitted {
    pub first: Arc<Session>,
    pub place: OwnedSemaphorePermit,
}

impl Tickets {
    pub(super) fn issue(&self, session: &Arc<Session>) -> String {
        let issue = || {
            let (ticket, mut known) = (Uuid::new_v4().simple().to_string(), self.0.lock());
            known.retain(|_, session| session.strong_count() > 0);
            known.insert(ticket.clone(), Arc::downgrade(session));
            ticket
        };
        session.sharing.ticket.get_or_init(issue).clone()
    }

    /// An unknown ticket is not audited, since a worker offers its own to each replica.
    pub(super) fn admit(&self, ticket: &str, call: &Call) -> Result<Admitted> {
        let first = self.0.lock().get(ticket).and_then(Weak::upgrade);
        let first = first.filter(|first| !first.sharing.ended.is_cancelled());
        let first = first.ok_or_else(|| {
            Error::unavailable(
                "this agent runs no query with that ticket: it has ended, or runs at another replica",
            )
        })?;
        let name = call.identity.as_ref().map(|own| own.name.as_str());
        if name != first.caller.coordinator.as_deref() {
            let error =
                Error::denied("a query can be joined only with its coordinator's credentials");
            logs::audit_refusal(call.peer, name, None, &error);
            return Err(error);
        }
        let place = Arc::clone(&first.sharing.places).try_acquire_owned();
        let place = place.map_err(|_| {
            Error::limit(format_args!(
                "at most {MOST_JOINED} streams may join a query"
            ))
        })?;
        Ok(Admitted { first, place })
    }
}

impl Sharing {
    /// For the query whose work is running.
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            interrupt: Interrupt::current(),
            ticket: OnceLock::new(),
            places: Arc::new(Semaphore::new(MOST_JOINED)),
            ended: CancellationToken::new(),
            failure: OnceLock::new(),
        })
    }

    /// Ends the joined streams, as the first has ended.
    pub(super) fn end(&self, outcome: &Result<()>) {
        if let Err(error) = outcome {
            self.failure.get_or_init(|| error.clone());
        }
        self.ended.cancel();
    }

    /// Waits for the first stream to end, and gives the reason.
    pub(super) async fn ended(&self) -> Error {
        self.ended.cancelled().await;
        self.failure.get().cloned().unwrap_or_else(cancellation)
    }
}
