//! Takes SQL from text to plan. It may be refused, but not by a panic or an internal error.

#![no_main]

mod engine;

use std::time::Instant;

use futures::TryStreamExt;
use geofed_catalog::Caller;
use geofed_engine::Query;
use geofed_shared::{ErrorKind, Result};

use self::engine::{ENGINE, RUNTIME};

async fn explain(sql: &str) -> Result<()> {
    let query = Query {
        sql: format!("EXPLAIN {sql}"),
        parameters: Vec::new(),
        caller: Caller {
            deadline: Some(Instant::now() + ENGINE.limits().query_timeout),
            ..Caller::anonymous()
        },
        session: Default::default(),
    };
    let answer = ENGINE.start(query, Default::default()).await?;
    answer.batches.try_for_each(async |_| Ok(())).await
}

libfuzzer_sys::fuzz_target!(|sql: &str| {
    if let Err(error) = RUNTIME.block_on(explain(sql)) {
        assert!(error.kind != ErrorKind::Internal, "{error}");
    }
});
