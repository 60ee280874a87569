//! The life of one stream: its opening, its requests, and its end.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use geofed_shared::interrupt::Interrupt;
use geofed_shared::protocol::Opening;
use geofed_shared::protocol::v1::SessionRequest;
use geofed_shared::protocol::v1::session_request::Body;
use geofed_shared::serving::{Call, printable};
use geofed_shared::{Error, ErrorKind, Result};
use tokio::task::{AbortHandle, JoinSet};
use tonic::Streaming;
use tracing::{Instrument, Span};

use super::Outbound;
use super::describe::abilities;
use super::reply::{Credit, Reply};
use super::session::Session;
use super::sharing::Admitted;
use crate::Site;

/// A stream holds a place among the running queries, so it may not stay silent for long.
const OPENING_TIME: Duration = Duration::from_secs(30);

const MOST_OPEN_REQUESTS: usize = 1024;

/// Serves a query's first stream.
pub(super) async fn serve(
    site: Arc<Site>,
    call: Call,
    mut inbound: Streaming<SessionRequest>,
    outbound: &Outbound,
) -> Result<()> {
    let opening = opening(&mut inbound).await?;
    let span = span(&opening, &call);
    let run = async {
        let session = Arc::new(Session::open(site, opening, &call)?);
        let (time, too_late) = session.time_limit();
        let limit = async {
            tokio::time::sleep(time).await;
            session.usage.note_failure(&too_late);
            too_late
        };
        let outcome = serve_until(limit, &session, inbound, outbound).await;
        session.sharing.end(&outcome);
        outcome
    };
    run.instrument(span).await
}

/// Serves a further stream of a query, for no longer than the first lasts.
pub(super) async fn join(
    Admitted { first, place }: Admitted,
    call: Call,
    mut inbound: Streaming<SessionRequest>,
    outbound: &Outbound,
) -> Result<()> {
    let (sharing, _place) = (Arc::clone(&first.sharing), place);
    let opening = tokio::select! {
        opening = opening(&mut inbound) => opening?,
        cause = sharing.ended() => return Err(cause),
    };
    let session = Arc::new(first.joined(&opening)?);
    let serving = serve_until(sharing.ended(), &session, inbound, outbound);
    let serving = serving.instrument(span(&session.opening, &call));
    sharing.interrupt.over(serving).await
}

async fn opening(inbound: &mut Streaming<SessionRequest>) -> Result<Opening> {
    let first = tokio::time::timeout(OPENING_TIME, inbound.message()).await;
    let opening = match first
        .map_err(|_| Error::new(ErrorKind::DeadlineExceeded, "the stream sent no opening"))??
    {
        Some(SessionRequest {
            body: Some(Body::Opening(opening)),
            ..
        }) => Opening::try_from(opening)?,
        _ => return Err(Error::invalid("a stream must begin with an opening")),
    };
    let mut needed = opening.abilities.iter();
    match needed.find(|needed| !abilities().any(|known| known == *needed)) {
        Some(lacking) => Err(Error::unsupported(format_args!(
            "this agent lacks the ability {lacking}"
        ))),
        None => Ok(opening),
    }
}

fn span(opening: &Opening, call: &Call) -> Span {
    tracing::info_span!("query", query_id = %printable(&opening.query_id), traceparent = call.traceparent)
}

/// Answers requests until the caller leaves, or `limit` gives a reason to stop.
async fn serve_until(
    limit: impl Future<Output = Error>,
    session: &Arc<Session>,
    inbound: Streaming<SessionRequest>,
    outbound: &Outbound,
) -> Result<()> {
    let mut requests = Requests {
        session: Arc::clone(session),
        outbound,
        tasks: JoinSet::new(),
        open: HashMap::new(),
    };
    let outcome = tokio::select! {
        outcome = requests.serve(inbound) => {
            outcome.inspect_err(|error| session.usage.note_failure(error))
        }
        () = outbound.closed() => Ok(()),
        cause = limit => Err(cause),
    };
    requests.tasks.shutdown().await;
    outcome
}

struct Requests<'a> {
    session: Arc<Session>,
    outbound: &'a Outbound,
    /// Each gives the id of its request.
    tasks: JoinSet<u32>,
    open: HashMap<u32, (AbortHandle, Arc<Credit>)>,
}

impl Requests<'_> {
    async fn serve(&mut self, mut inbound: Streaming<SessionRequest>) -> Result<()> {
        let mut listening = true;
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.tasks.join_next_with_id() => match ended {
                    Ok((task, id)) if self.open.get(&id).is_some_and(|open| open.0.id() == task) => drop(self.open.remove(&id)),
                    Err(cause) if cause.is_panic() => return Err(Error::internal("a request panicked")),
                    _ => {}
                },
                message = inbound.message(), if listening => match message {
                    Ok(Some(message)) => self.receive(message)?,
                    Ok(None) => {
                        listening = false;
                        self.open.values().for_each(|(_, credit)| credit.grant(u64::MAX));
                    }
                    // A client that has all its replies may leave without a word.
                    Err(_) if self.open.values().all(|(_, credit)| credit.is_closed()) => return Ok(()),
                    Err(status) => return Err(status.into()),
                },
                else => return Ok(()),
            }
        }
    }

    fn receive(&mut self, SessionRequest { id, body }: SessionRequest) -> Result<()> {
        match body {
            Some(Body::Opening(_)) => return Err(Error::invalid("a stream has only one opening")),
            // Either may cross the end of its request on the link.
            Some(Body::Credit(credit)) => self
                .open
                .get(&id)
                .into_iter()
                .for_each(|open| open.1.grant(credit.bytes)),
            Some(Body::Cancel(_)) => self
                .open
                .remove(&id)
                .into_iter()
                .for_each(|open| open.0.abort()),
            _ if self.open.get(&id).is_some_and(|open| !open.1.is_closed()) => {
                return Err(Error::invalid(format_args!("request {id} is open already")));
            }
            _ if self.open.len() >= MOST_OPEN_REQUESTS => {
                return Err(Error::limit(format_args!(
                    "a stream may have at most {MOST_OPEN_REQUESTS} open requests"
                )));
            }
            body => {
                let reply = Reply::new(id, self.outbound.clone(), self.session.opening.credit());
                let (session, credit) = (Arc::clone(&self.session), reply.credit());
                let interrupt = Interrupt::current();
                let task = async move {
                    let last = interrupt.run_task(session.answer(body, &reply)).await;
                    reply
                        .end(last.inspect_err(|error| session.usage.note_failure(error)))
                        .await;
                    id
                };
                self.open
                    .insert(id, (self.tasks.spawn(task.in_current_span()), credit));
            }
        }
        Ok(())
    }
}
