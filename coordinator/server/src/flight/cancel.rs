//! The queries running on this replica, so that a second call can cancel one.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use geofed_catalog::Caller;

/// An analyst and a run: nobody cancels another's query.
type Key = (Option<String>, u64);

#[derive(Default)]
pub(super) struct Cancellable(Mutex<HashMap<Key, CancellationToken>>);

/// Leaves the register when dropped.
pub(super) struct Registered {
    register: Arc<Cancellable>,
    key: Key,
    token: CancellationToken,
}

impl Cancellable {
    pub(super) fn register(self: &Arc<Self>, caller: &Caller, run: u64) -> Registered {
        let key = (caller.analyst.clone(), run);
        let token = self.0.lock().entry(key.clone()).or_default().clone();
        Registered {
            register: self.clone(),
            key,
            token,
        }
    }

    /// Says whether it found the query.
    pub(super) fn cancel(&self, caller: &Caller, run: u64) -> bool {
        let token = self.0.lock().remove(&(caller.analyst.clone(), run));
        token.inspect(CancellationToken::cancel).is_some()
    }
}

impl Registered {
    pub(super) fn token(&self) -> CancellationToken {
        self.token.clone()
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        self.register.0.lock().remove(&self.key);
    }
}
