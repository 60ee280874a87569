//! A link to an agent that decodes every message that crosses it.

use std::sync::{Arc, Mutex};

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::Float64Type;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use geofed_shared::geometry::{BOX, Bbox, ShapeArray, Srid, boxes_from_array, ewkb};
use geofed_shared::protocol::v1::site_service_client::SiteServiceClient;
use geofed_shared::protocol::v1::site_service_server::{SiteService, SiteServiceServer};
use geofed_shared::protocol::v1::{
    SessionRequest, SessionResponse, session_request, session_response,
};
use geofed_shared::protocol::wire::Decoder;
use geofed_shared::protocol::{Description, MAX_MESSAGE_BYTES, Probes, Request};
use prost::Message;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Response, Status, Streaming};

#[derive(Clone)]
pub(super) struct Link {
    pub url: String,
    agent: Channel,
    /// Every coordinate and float that was decoded.
    numbers: Arc<Mutex<Vec<f64>>>,
    /// The messages as sent, which is where constants are.
    bytes: Arc<Mutex<Vec<u8>>>,
}

impl Link {
    pub(super) async fn to(agent: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let link = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            agent: Endpoint::from_shared(agent.to_owned())
                .unwrap()
                .connect_lazy(),
            numbers: Arc::default(),
            bytes: Arc::default(),
        };
        tokio::spawn(Server::builder().serve_with_incoming(
            SiteServiceServer::new(link.clone()),
            TcpIncoming::from(listener).with_nodelay(Some(true)),
        ));
        link
    }

    /// Whether any of the coordinates has crossed, exactly or as a database rounds it for a box.
    pub(super) fn carried_any(&self, coordinates: &[f64]) -> bool {
        let mut sorted = coordinates.to_vec();
        sorted.sort_by(f64::total_cmp);
        let is_close = |number: &f64| {
            let next = sorted.partition_point(|coordinate| coordinate < number);
            let around = &sorted[next.saturating_sub(1)..sorted.len().min(next + 1)];
            around
                .iter()
                .any(|coordinate| (number - coordinate).abs() <= coordinate.abs() * 1e-6)
        };
        let is_exact = |bytes: &[u8]| {
            let number = f64::from_le_bytes(bytes.try_into().unwrap());
            sorted
                .binary_search_by(|coordinate| coordinate.total_cmp(&number))
                .is_ok()
        };
        self.numbers.lock().unwrap().iter().any(is_close)
            || self.bytes.lock().unwrap().windows(8).any(is_exact)
    }

    fn note_request(&self, message: &SessionRequest) {
        use session_request::Body::{Fetch, Filter, Refine};
        self.bytes.lock().unwrap().extend(message.encode_to_vec());
        let Some(body @ (Filter(_) | Fetch(_) | Refine(_))) = message.body.clone() else {
            return;
        };
        match Decoder::new(MAX_MESSAGE_BYTES).request(body).unwrap() {
            Request::Filter(filter) => {
                self.note_boxes(filter.probes.into_iter().flat_map(|probes| probes.boxes))
            }
            Request::Refine(refine) => {
                if let Probes::Rows(batch) = refine.probes {
                    self.note_batch(&batch);
                }
            }
            Request::Fetch(_) => {}
        }
    }

    fn note_response(&self, message: &SessionResponse) {
        self.bytes.lock().unwrap().extend(message.encode_to_vec());
        match message.body.clone() {
            Some(session_response::Body::Rows(rows)) => {
                self.note_batch(&Decoder::new(MAX_MESSAGE_BYTES).rows(rows).unwrap())
            }
            Some(session_response::Body::Description(description)) => {
                let tables = Description::try_from(description)
                    .unwrap()
                    .tables
                    .into_iter();
                let columns = tables
                    .filter_map(|table| table.statistics)
                    .flat_map(|statistics| statistics.columns);
                self.note_boxes(
                    columns
                        .flat_map(|column| column.grid)
                        .map(|cell| cell.centers),
                );
            }
            _ => {}
        }
    }

    fn note_batch(&self, batch: &RecordBatch) {
        for column in batch.columns() {
            if *column.data_type() == BOX {
                self.note_boxes(boxes_from_array(column).unwrap().into_iter().flatten());
            } else if let Some(floats) = column.as_primitive_opt::<Float64Type>() {
                self.numbers.lock().unwrap().extend(floats.iter().flatten());
            } else if let Ok(shapes) = ShapeArray::new(column) {
                for shape in shapes.iter().flatten() {
                    let mut plain = Vec::new();
                    ewkb::with_srid(shape, Srid::UNKNOWN, &mut plain).unwrap();
                    self.bytes.lock().unwrap().extend(&plain);
                    self.numbers
                        .lock()
                        .unwrap()
                        .extend(coordinates(&ewkb::to_wkt(&plain).unwrap()));
                }
            }
        }
    }

    fn note_boxes(&self, boxes: impl Iterator<Item = Bbox>) {
        self.numbers
            .lock()
            .unwrap()
            .extend(boxes.flat_map(|bbox| [bbox.min_x, bbox.min_y, bbox.max_x, bbox.max_y]));
    }
}

pub(super) fn coordinates(wkt: &str) -> impl Iterator<Item = f64> {
    wkt.split(['(', ')', ',', ' '])
        .filter_map(|word| word.parse().ok())
}

#[tonic::async_trait]
impl SiteService for Link {
    type SessionStream = BoxStream<'static, Result<SessionResponse, Status>>;

    async fn session(
        &self,
        request: tonic::Request<Streaming<SessionRequest>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let (outward, inward) = (self.clone(), self.clone());
        let requests = request
            .into_inner()
            .filter_map(|message| std::future::ready(message.ok()));
        let requests = requests.inspect(move |message| outward.note_request(message));
        let responses = SiteServiceClient::new(self.agent.clone())
            .session(requests)
            .await?
            .into_inner();
        Ok(Response::new(
            responses
                .inspect_ok(move |message| inward.note_response(message))
                .boxed(),
        ))
    }
}
