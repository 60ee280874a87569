//! On whose behalf, and until when, the coordinator asks a site.

use std::time::Instant;

#[derive(Clone, Debug)]
pub struct Caller {
    /// Marks one query in the logs of the coordinator and of every agent.
    pub query_id: String,
    /// The authenticated client, whom the coordinator vouches for.
    pub analyst: Option<String>,
    pub deadline: Option<Instant>,
    pub traceparent: Option<String>,
}

impl Caller {
    /// The coordinator itself, under a new query id.
    pub fn anonymous() -> Self {
        let query_id = format!("{:016x}", fastrand::u64(..));
        Self {
            query_id,
            analyst: None,
            deadline: None,
            traceparent: None,
        }
    }
}
