//! What clients call: geofed's own gRPC service and Arrow Flight SQL, on one port. Both are thin:
//! they translate, and [`Coordinator::start`] runs the query.

pub(crate) mod column;
mod datum;
mod flight;
mod grpc;
mod listing;
mod pieces;
mod query;

use std::sync::Arc;

use arrow_flight::flight_service_server::FlightServiceServer;
use geofed_shared::Result;
use geofed_shared::protocol::FILE_DESCRIPTOR_SET;
use geofed_shared::protocol::v1::coordinator_service_server::{self, CoordinatorServiceServer};
use geofed_shared::serving::{Admission, Call, Seat, Services};
use tonic::service::Routes;

use crate::catalog::Catalog;
use crate::config::{Config, Limits};
use crate::engine::Engine;
use crate::site::Caller;
pub(crate) use listing::quoted;

/// The room that a request has for its parameters, beyond the longest SQL.
const PARAMETER_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub(crate) struct Coordinator {
    engine: Engine,
    catalog: Arc<Catalog>,
    limits: Arc<Limits>,
}

/// What the layers know of a request.
struct Origin {
    caller: Caller,
    seat: Option<Seat>,
}

impl Coordinator {
    pub(crate) fn new(config: &Config) -> Result<Self> {
        let catalog = Catalog::new(config)?;
        let engine = Engine::new(catalog.clone(), config)?;
        Ok(Self {
            engine,
            catalog,
            limits: Arc::new(config.limits.clone()),
        })
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) fn services(self) -> Services {
        let Limits {
            concurrent_queries,
            queued_queries,
            queue_timeout,
            sql_bytes,
            ..
        } = *self.limits;
        let largest = sql_bytes.saturating_add(PARAMETER_BYTES);
        let own = CoordinatorServiceServer::new(self.clone()).max_decoding_message_size(largest);
        let flight = FlightServiceServer::new(flight::FlightSql::new(self))
            .max_decoding_message_size(largest);
        Services {
            routes: Routes::new(own).add_service(flight),
            names: &[coordinator_service_server::SERVICE_NAME],
            descriptors: FILE_DESCRIPTOR_SET,
            admission: Admission {
                methods: &[
                    "/geofed.v1.CoordinatorService/Query",
                    "/geofed.v1.CoordinatorService/Explain",
                    "/arrow.flight.protocol.FlightService/DoGet",
                ],
                concurrent: concurrent_queries,
                queued: queued_queries,
                queue_timeout,
            },
        }
    }

    fn origin<T>(&self, request: &tonic::Request<T>) -> Origin {
        let Call {
            identity,
            deadline,
            traceparent,
        } = Call::of(request);
        let latest = std::time::Instant::now().checked_add(self.limits.query_timeout);
        let deadline = deadline.into_iter().chain(latest).min();
        Origin {
            caller: Caller {
                analyst: identity,
                deadline,
                traceparent,
                ..Caller::anonymous()
            },
            seat: request.extensions().get().cloned(),
        }
    }
}
