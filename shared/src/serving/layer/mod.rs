//! The tower layers that stand before every service of a main port.

mod admission;
mod authentication;
mod metering;

use std::convert::Infallible;

use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceBuilder;
use tower::util::BoxCloneService;

use crate::Error;
pub use admission::{Admission, Gate, Permit};
pub(super) use authentication::Authentication;
pub use metering::Reading;

type Request = http::Request<Body>;
type Response = http::Response<Body>;
pub(super) type Stack = BoxCloneService<Request, Response, Infallible>;

/// Refusals are counted too, and a stranger never takes a place in the queue.
pub(super) fn stack(routes: Routes, authentication: Authentication, gate: Gate) -> Stack {
    let layered = ServiceBuilder::new()
        .layer_fn(metering::wrap)
        .layer(authentication)
        .layer(gate)
        .service(Stack::new(routes.prepare()));
    Stack::new(layered)
}

fn refusal(error: Error) -> Response {
    tonic::Status::from(error).into_http()
}
