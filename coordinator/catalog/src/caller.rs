//! On whose behalf, and until when, the coordinator asks a site.

use std::time::Instant;

use geofed_shared::serving::Identity;

#[derive(Clone, Debug)]
pub struct Caller {
    /// Marks one query in the logs of the coordinator and of every agent.
    pub query_id: String,
    /// The authenticated client, whom the coordinator vouches for.
    pub analyst: Option<String>,
    pub groups: Vec<String>,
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
            groups: Vec::new(),
            deadline: None,
            traceparent: None,
        }
    }

    /// A client, under a new query id.
    pub fn of(identity: Option<Identity>) -> Self {
        let (analyst, groups) = identity.map(|own| (own.name, own.groups)).unzip();
        Self {
            analyst,
            groups: groups.unwrap_or_default(),
            ..Self::anonymous()
        }
    }

    /// All that a site's policy can tell callers apart by.
    pub(crate) fn identity(&self) -> Option<Identity> {
        Some(Identity {
            name: self.analyst.clone()?,
            groups: self.groups.clone(),
        })
    }
}
