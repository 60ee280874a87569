//! Takes the messages of geofed's own gRPC service and of Arrow Flight SQL, on one port, and gives calls
//! on the engine. Both only translate, and know nothing of sites.

mod datum;
mod flight;
mod grpc;
mod listing;
mod upload;

use std::sync::Arc;

use arrow_flight::flight_service_server::FlightServiceServer;
use geofed_shared::Result;
use geofed_shared::protocol::FILE_DESCRIPTOR_SET;
use geofed_shared::protocol::v1::coordinator_service_server::{self, CoordinatorServiceServer};
use geofed_shared::serving::{Call, Services};
use tonic::service::Routes;

use geofed_catalog::{Caller, Catalog};
use geofed_engine::config::Config;
use geofed_engine::{Engine, column};

#[derive(Clone)]
pub struct Coordinator {
    engine: Engine,
}

impl Coordinator {
    pub fn new(config: &Config) -> Result<Self> {
        Engine::new(config).map(|engine| Self { engine })
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.engine.catalog()
    }

    /// The other ports share it.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn services(self) -> Services {
        let largest = self.engine.limits().request_bytes();
        let own = CoordinatorServiceServer::new(self.clone()).max_decoding_message_size(largest);
        let flight = FlightServiceServer::new(flight::FlightSql::new(self))
            .max_decoding_message_size(largest);
        Services {
            routes: Routes::new(own).add_service(flight),
            names: &[coordinator_service_server::SERVICE_NAME],
            descriptors: FILE_DESCRIPTOR_SET,
            gate: None,
        }
    }

    fn caller<T>(&self, request: &tonic::Request<T>) -> Caller {
        self.engine.caller(Call::of(request))
    }
}
