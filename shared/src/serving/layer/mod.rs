//! The tower layers that stand before every service of a main port.

mod admission;
mod authentication;
mod metering;

use std::convert::Infallible;

use tonic::body::Body;
use tonic::service::Routes;
use tonic::{Code, Status};
use tower::util::{BoxCloneService, MapResponse};
use tower::{Layer, ServiceBuilder};

use crate::Error;
pub use admission::{Admission, Gate, Permit};
pub(super) use authentication::Authentication;
pub use metering::Reading;

type Request = http::Request<Body>;
type Response = http::Response<Body>;
pub(super) type Stack = BoxCloneService<Request, Response, Infallible>;

/// Refusals are counted too, and a stranger never takes a place in the queue.
pub(super) fn stack(routes: Routes, authentication: Authentication, gate: Option<Gate>) -> Stack {
    let routes = Stack::new(MapResponse::new(routes.prepare(), explain_unknown_method));
    let layered = ServiceBuilder::new()
        .layer_fn(metering::wrap)
        .layer(authentication)
        .service(gate.iter().fold(routes, |inner, gate| gate.layer(inner)));
    Stack::new(layered)
}

/// The router refuses a method that it lacks without a word.
fn explain_unknown_method(response: Response) -> Response {
    match Status::from_header_map(response.headers()) {
        Some(status) if status.code() == Code::Unimplemented && status.message().is_empty() => {
            refusal(Error::unsupported(
                "this server has no such method; a client connects to a coordinator (geofed serve), \
                 and a site's URL names an agent (geofed-agent)",
            ))
        }
        _ => response,
    }
}

fn refusal(error: Error) -> Response {
    Status::from(error).into_http()
}
