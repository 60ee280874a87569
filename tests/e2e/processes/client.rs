//! A client of `coordinator.proto`.

use arrow::temporal_conversions::{date32_to_datetime, timestamp_us_to_datetime};
use geofed_shared::geometry::ewkb;
use geofed_shared::protocol::v1::coordinator_service_client::CoordinatorServiceClient;
use geofed_shared::protocol::v1::datum::Kind;
use geofed_shared::protocol::v1::query_response::Part;
use geofed_shared::protocol::v1::{
    ListTablesRequest, ListedTable, QueryRequest, ResultHeader, SiteTraffic,
};
use tonic::transport::{Channel, Endpoint};
use tonic::{IntoRequest, Status};

/// It belongs to the runtime that made it, so tests that share a coordinator each make their own.
#[derive(Clone)]
pub(crate) struct Client {
    pub channel: Channel,
}

#[derive(Debug, Default)]
pub(crate) struct Answer {
    pub header: ResultHeader,
    pub values: Vec<Vec<Option<Kind>>>,
    /// What crossed the link to each site that was asked.
    pub traffic: Vec<SiteTraffic>,
}

impl Client {
    pub(crate) fn new(url: &str) -> Self {
        Self {
            channel: Endpoint::from_shared(url.to_owned())
                .unwrap()
                .connect_lazy(),
        }
    }

    pub(crate) fn service(&self) -> CoordinatorServiceClient<Channel> {
        CoordinatorServiceClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    /// Returns once every site has told the sizes of its tables.
    pub(crate) async fn await_statistics(&self) {
        let is_done = |table: &ListedTable| table.site.is_empty() || table.estimated_rows.is_some();
        // Each listing waits a while for the statistics that are still missing.
        for _ in 0..100 {
            let listing = self
                .service()
                .list_tables(ListTablesRequest::default())
                .await;
            if listing.unwrap().into_inner().tables.iter().all(is_done) {
                return;
            }
        }
        panic!("the statistics never came");
    }

    pub(crate) async fn send(
        &self,
        request: impl IntoRequest<QueryRequest>,
    ) -> Result<Answer, Status> {
        let mut parts = self.service().query(request).await?.into_inner();
        let mut answer = Answer::default();
        while let Some(response) = parts.message().await? {
            match response.part.unwrap() {
                Part::Header(header) => answer.header = header,
                Part::Progress(progress) => answer.traffic = progress.sites,
                Part::Rows(rows) => answer.values.extend(
                    rows.rows
                        .into_iter()
                        .map(|row| row.values.into_iter().map(|value| value.kind).collect()),
                ),
                Part::Arrow(_) => panic!("this client reads no Arrow"),
            }
        }
        Ok(answer)
    }

    pub(crate) async fn query(&self, sql: &str) -> Result<Answer, Status> {
        self.send(QueryRequest {
            sql: sql.into(),
            report_progress: true,
            ..QueryRequest::default()
        })
        .await
    }

    /// As [`Answer::rows`] gives them. A failure ends the test.
    pub(crate) async fn rows(&self, sql: &str) -> Vec<Vec<Option<String>>> {
        self.query(sql)
            .await
            .unwrap_or_else(|error| panic!("{error}\nin {sql:.2000}"))
            .rows()
    }

    /// The one value of the answer.
    pub(crate) async fn value(&self, sql: &str) -> String {
        let [value] = self.rows(sql).await.concat().try_into().unwrap();
        value.unwrap()
    }

    /// The failure that the query must end in.
    pub(crate) async fn error(&self, sql: &str) -> Status {
        match self.query(sql).await {
            Ok(answer) => panic!("{} rows and no error\nin {sql:.2000}", answer.values.len()),
            Err(status) => status,
        }
    }
}

impl Answer {
    /// The values as PostgreSQL prints them, but shapes as WKT, and floats without an exponent.
    pub(crate) fn rows(&self) -> Vec<Vec<Option<String>>> {
        let row = |values: &Vec<Option<Kind>>| {
            values
                .iter()
                .map(|value| value.as_ref().map(text))
                .collect()
        };
        self.values.iter().map(row).collect()
    }
}

fn text(value: &Kind) -> String {
    match value {
        Kind::Boolean(value) => if *value { "t" } else { "f" }.into(),
        Kind::Integer(value) => value.to_string(),
        Kind::Real(value) => value.to_string().replace("inf", "Infinity"),
        Kind::Decimal(text) | Kind::Text(text) => text.clone(),
        Kind::Binary(bytes) => bytes
            .iter()
            .fold(r"\x".to_owned(), |text, byte| text + &format!("{byte:02x}")),
        Kind::Date(days) => date32_to_datetime(*days).unwrap().date().to_string(),
        Kind::Timestamp(micros) => timestamp_us_to_datetime(*micros).unwrap().to_string(),
        Kind::TimestampUtc(micros) => format!("{}+00", timestamp_us_to_datetime(*micros).unwrap()),
        Kind::Geometry(wkb) | Kind::Geography(wkb) => ewkb::to_wkt(wkb).unwrap(),
    }
}
