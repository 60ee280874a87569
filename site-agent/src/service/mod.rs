//! The site service: one stream is one query, with one rule of the policy and one snapshot.
//!
//! The [`stream`] reads the coordinator's messages and gives each request a task. A task has the
//! [`session`] work out its answer, and hands that to its [`reply`], which waits for credit. The
//! [`usage`] counts each request's [`footprint`] and what leaves against the caps and quotas, and
//! writes the audit line. Through [`sharing`], the streams of a query's workers become part of it.

mod describe;
mod footprint;
mod reply;
mod session;
mod sharing;
mod stream;
mod usage;

use geofed_shared::interrupt::Interrupt;
use geofed_shared::protocol::TICKET_HEADER;
use geofed_shared::protocol::v1::site_service_server::SiteService;
use geofed_shared::protocol::v1::{SessionRequest, SessionResponse};
use geofed_shared::serving::{Call, Permit};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

pub(crate) use sharing::Tickets;
pub(crate) use usage::Occupancy;

use crate::Agent;

/// Messages that wait for the link. With more, a short reply would queue behind a long one.
const OUTBOUND_MESSAGES: usize = 4;

type Outbound = mpsc::Sender<Result<SessionResponse, Status>>;

#[tonic::async_trait]
impl SiteService for Agent {
    type SessionStream = ReceiverStream<Result<SessionResponse, Status>>;

    async fn session(
        &self,
        request: Request<Streaming<SessionRequest>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let (call, permit) = (
            Call::of(&request),
            request.extensions().get().map(Permit::take),
        );
        let site = self.0.clone();
        let joins = request.metadata().get(TICKET_HEADER).map(|ticket| {
            let ticket = ticket.to_str().unwrap_or_default();
            site.tickets.admit(ticket, &call)
        });
        let joins = joins.transpose()?;
        let (outbound, responses) = mpsc::channel(OUTBOUND_MESSAGES);
        tokio::spawn(async move {
            let inbound = request.into_inner();
            // The snapshot and the permit go with it, so a caller that has stopped reading holds nothing.
            let outcome = match joins {
                Some(admitted) => stream::join(admitted, call, inbound, &outbound).await,
                None => {
                    let memory = site.tracker.of_query(site.limits.query_memory);
                    let serving = stream::serve(site, call, inbound, &outbound);
                    let serving = Interrupt::holding(permit, memory).over(serving);
                    serving.await
                }
            };
            if let Err(error) = outcome {
                outbound.send(Err(error.into())).await.ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }
}
