//! What the requests of one stream share, and how each is answered.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use geofed_shared::protocol::v1::{self, session_request, session_response};
use geofed_shared::protocol::wire::{Decoder, Encoder};
use geofed_shared::protocol::{MAX_MESSAGE_BYTES, Opening, Probes, Refine, Request, Summary};
use geofed_shared::serving::{Call, logs};
use geofed_shared::{Error, ErrorKind, Result};
use itertools::Itertools;
use prost::Message;

use super::describe::describe;
use super::footprint::Footprint;
use super::reply::Reply;
use super::sharing::Sharing;
use super::usage::Usage;
use crate::catalog::Visible;
use crate::evaluate::array_bytes;
use crate::memory::{Budget, Reservation};
use crate::policy::inputs::Inputs;
use crate::policy::{Caller, OidMask, Rule, View, listed_tests};
use crate::query::{Context, Counters, Plan, selections};
use crate::source::{Catalog, Snapshot};
use crate::{Site, compute};

const MOST_PADDING: u32 = 16 << 20;

/// A smaller message is decoded or encoded in less time than another thread takes to wake.
const INLINE_BYTES: usize = 8 << 10;

pub(super) struct Session {
    site: Arc<Site>,
    pub opening: Opening,
    pub caller: Caller,
    rule: Arc<Rule>,
    snapshot: Arc<dyn Snapshot>,
    mask: OidMask,
    memory: Reservation,
    pub usage: Arc<Usage>,
    pub sharing: Arc<Sharing>,
}

impl Session {
    pub(super) fn open(site: Arc<Site>, mut opening: Opening, call: &Call) -> Result<Self> {
        let left = call
            .deadline
            .map(|deadline| deadline.saturating_duration_since(Instant::now()));
        opening.timeout = opening.timeout.into_iter().chain(left).min();
        let caller = Caller {
            coordinator: call.identity.clone().map(|identity| identity.name),
            analyst: opening.analyst.clone(),
            groups: opening.groups.clone(),
        };
        let rule = site
            .policy
            .current()
            .rule_for(&caller)
            .inspect_err(|error| {
                logs::audit_refusal(
                    call.peer,
                    caller.coordinator.as_deref(),
                    caller.analyst.as_deref(),
                    error,
                )
            })?;
        Ok(Self {
            snapshot: site.source.snapshot(),
            mask: OidMask::default(),
            memory: Reservation::new(
                Budget::new("limits.query_memory", site.limits.query_memory),
                Arc::clone(&site.memory),
            ),
            usage: Arc::new(Usage::new(
                caller.clone(),
                call.peer,
                Arc::clone(&rule),
                Arc::clone(&site.ledger),
                &opening.query_id,
            )),
            sharing: Sharing::new(),
            site,
            opening,
            caller,
            rule,
        })
    }

    /// The session of a further stream of the same query. Only its link is its own.
    pub(super) fn joined(&self, own: &Opening) -> Result<Self> {
        Ok(Self {
            site: Arc::clone(&self.site),
            opening: Opening {
                bytes_per_second: own.bytes_per_second,
                initial_credit: own.initial_credit,
                reads_coordinates_2: own.reads_coordinates_2,
                ..self.opening.clone()
            },
            caller: self.caller.clone(),
            rule: Arc::clone(&self.rule),
            snapshot: Arc::clone(&self.snapshot),
            mask: self.mask.clone(),
            memory: self.memory.another(0)?,
            usage: Arc::clone(&self.usage),
            sharing: Arc::clone(&self.sharing),
        })
    }

    /// How long the stream may last, and the error that it then ends with.
    pub(super) fn time_limit(&self) -> (Duration, Error) {
        let late = |time, limit: &str| {
            (
                time,
                Error::new(
                    ErrorKind::DeadlineExceeded,
                    format_args!("the query passed {limit} of {time:?}"),
                ),
            )
        };
        let others = [
            (self.rule.max_time, "the custodian's max_time"),
            (self.opening.timeout, "its deadline"),
        ];
        let others = others
            .into_iter()
            .filter_map(|(time, limit)| Some(late(time?, limit)));
        others.fold(
            late(
                self.site.limits.query_timeout,
                "the agent's limits.query_timeout",
            ),
            |a, b| if b.0 < a.0 { b } else { a },
        )
    }

    /// Sends the rows, if there are any, and gives the message that ends the request.
    pub(super) async fn answer(
        self: &Arc<Self>,
        body: Option<session_request::Body>,
        reply: &Reply,
    ) -> Result<session_response::Body> {
        use session_request::Body;
        Ok(match body {
            Some(Body::Ping(v1::Ping { bytes })) if bytes > MOST_PADDING => {
                return Err(Error::limit(format_args!(
                    "a ping may ask for at most {MOST_PADDING} bytes"
                )));
            }
            Some(Body::Ping(v1::Ping { bytes })) => session_response::Body::Pong(v1::Pong {
                padding: vec![0; bytes as usize],
            }),
            Some(Body::Share(_)) => session_response::Body::Ticket(v1::Ticket {
                secret: self.site.tickets.issue(self),
            }),
            Some(Body::Describe(options)) => {
                let catalog = self.site.catalog.fresh().await?;
                session_response::Body::Description(
                    describe(self.visible(&catalog), &self.site.sampler, options).await?,
                )
            }
            Some(body) => session_response::Body::Summary(self.query(body, reply).await?.into()),
            None => {
                return Err(Error::unsupported(
                    "the request is of a kind that this agent lacks",
                ));
            }
        })
    }

    fn visible<'a>(&'a self, catalog: &'a Catalog) -> Visible<'a> {
        Visible {
            catalog,
            rule: &self.rule,
            caller: &self.caller,
        }
    }

    async fn query(&self, body: session_request::Body, reply: &Reply) -> Result<Summary> {
        self.usage.admit(&self.site.occupancy).await?;
        let bytes = body.encoded_len();
        let mut memory = self.memory.another(bytes)?;
        let mut request =
            by_size(bytes, move || Decoder::new(MAX_MESSAGE_BYTES).request(body)).await?;
        memory.resize(bytes.max(decoded_bytes(&request)))?;
        let views = self.views(&request).await?;

        let (tables, site) = (views.clone(), self.opening.site.clone());
        let (footprint, of_joins, plan) = by_size(bytes, move || {
            let inputs = Inputs::new(&request, &tables, &site);
            let (footprint, of_joins) = (Footprint::of(&inputs), Footprint::of_joins(&inputs));
            let plan = listed_tests::check(&mut request, &tables, &site)
                .and_then(|()| Plan::new(request, &tables));
            Ok((footprint, Arc::<[_]>::from(of_joins), plan))
        })
        .await?;
        let counted = self.usage.probe(&footprint, 1).await;
        let plan = plan.map_err(|error| place(error, &views))?;
        counted?;
        let usage = Arc::clone(&self.usage);
        let admit = move |join: usize, tuples: usize| {
            let (usage, of_joins) = (Arc::clone(&usage), Arc::clone(&of_joins));
            async move { usage.probe(&of_joins[join], tuples as u64).await }
        };
        let context = Arc::new(Context {
            source: Arc::clone(&self.site.source),
            snapshot: Arc::clone(&self.snapshot),
            mask: self.mask.clone(),
            memory,
            counters: Counters::default(),
        });

        let encoder = Encoder::for_link(
            self.opening.bytes_per_second,
            self.opening.reads_coordinates_2,
        );
        let encode = move |batch: arrow::array::RecordBatch| {
            by_size(batch.columns().iter().map(array_bytes).sum(), move || {
                encoder.rows(&batch)
            })
        };
        let mut batches = std::pin::pin!(
            plan.run(&context, admit)
                .map_ok(encode)
                .try_buffer_unordered(compute::width())
        );
        while let Some(batch) = batches
            .try_next()
            .await
            .map_err(|error| place(discreet(error, &views), &views))?
        {
            reply.wait_for_credit().await;
            self.usage
                .release(batch.rows.into(), batch.encoded_len() as u64)
                .await?;
            reply.rows(batch).await;
        }

        let mut summary = context.counters.summary();
        if views.iter().any(|view| view.hides_rows_or_shapes()) {
            summary = Summary {
                capped: summary.capped,
                ..Summary::default()
            };
        }
        // The statements are the snapshot's, and may be those of another request.
        if self.opening.report_statements && !self.usage.has_read_hidden() {
            summary.statements = self.snapshot.take_statements();
        }
        Ok(summary)
    }

    /// The tables of a request. The catalog is read again only if they are not as it says.
    async fn views(&self, request: &Request) -> Result<Vec<Arc<View>>> {
        let select = |catalog: &Catalog| -> Result<Vec<View>> {
            selections(request)
                .into_iter()
                .map(|selection| self.visible(catalog).select(selection))
                .collect()
        };
        let views = match self
            .site
            .catalog
            .latest()
            .and_then(|catalog| select(&catalog).ok())
        {
            Some(views) => views,
            None => select(&*self.site.catalog.fresh().await?)?,
        };
        if views.iter().any(View::hides_anything) {
            self.usage.note_hidden();
        }
        let with_statistics = |mut view: View| {
            view.statistics = self.site.sampler.latest(&view);
            Arc::new(view)
        };
        Ok(views.into_iter().map(with_statistics).collect())
    }
}

async fn by_size<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if bytes <= INLINE_BYTES {
        work()
    } else {
        compute::spawn(work).await
    }
}

fn decoded_bytes(request: &Request) -> usize {
    let oids = selections(request)
        .into_iter()
        .filter_map(|selection| selection.oids.as_deref())
        .map(size_of_val);
    let probes = match request {
        Request::Refine(Refine {
            probes: Probes::Rows(batch),
            ..
        }) => {
            batch.columns().iter().map(array_bytes).sum::<usize>()
                + batch.num_rows() * size_of::<u64>()
        }
        Request::Filter(filter) => filter
            .probes
            .as_ref()
            .map_or(0, |probes| size_of_val(&probes.boxes[..])),
        _ => 0,
    };
    probes + oids.sum::<usize>()
}

fn place(error: Error, views: &[Arc<View>]) -> Error {
    match views {
        _ if error.message.starts_with("table ") => error,
        [] => error,
        [view] => error.context(format_args!("table {}", view.table.name)),
        _ => error.context(format_args!(
            "tables {}",
            views
                .iter()
                .map(|view| &view.table.name)
                .unique()
                .join(", ")
        )),
    }
}

/// An error about a value may quote it, or name its row by a hidden key.
fn discreet(error: Error, views: &[Arc<View>]) -> Error {
    let may_tell = match error.kind {
        ErrorKind::BadData | ErrorKind::Internal => views.iter().any(|view| view.hides_anything()),
        ErrorKind::InvalidInput | ErrorKind::Unsupported | ErrorKind::NotFound => {
            views.iter().any(|view| view.hides_rows_or_shapes())
        }
        _ => false,
    };
    if !may_tell {
        return error;
    }
    tracing::warn!(%error, "a request failed, and its caller is not told why");
    Error::new(
        error.kind,
        "the request failed on a row; the policy keeps the cause in the agent's log",
    )
}
