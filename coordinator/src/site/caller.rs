//! On whose behalf, and until when, the coordinator asks a site.

use std::time::Instant;

#[derive(Clone, Debug)]
pub(crate) struct Caller {
    /// Marks one query in the logs of the coordinator and of every agent.
    pub(crate) query_id: String,
    /// The authenticated client, whom the coordinator vouches for.
    pub(crate) analyst: Option<String>,
    pub(crate) deadline: Option<Instant>,
    pub(crate) traceparent: Option<String>,
}

impl Caller {
    /// The coordinator itself, under a new query id.
    pub(crate) fn anonymous() -> Self {
        let query_id = format!("{:016x}", fastrand::u64(..));
        Self {
            query_id,
            analyst: None,
            deadline: None,
            traceparent: None,
        }
    }
}
