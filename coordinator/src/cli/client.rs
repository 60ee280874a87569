//! The command line's way to a coordinator. One that it starts itself is called through the same
//! service as a remote one, so the two cannot differ.

use std::io::Cursor;
use std::path::PathBuf;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use geofed_shared::protocol::v1::coordinator_service_client::CoordinatorServiceClient;
use geofed_shared::protocol::v1::query_response::Part;
use geofed_shared::protocol::v1::{
    InlineTable, ListTablesRequest, ListTablesResponse, QueryProgress, QueryRequest, QueryResponse,
};
use geofed_shared::serving::{Credentials, Remote};
use geofed_shared::{Error, Result};
use http::{Request, Response};
use tonic::body::Body;
use tonic::{Status, Streaming};
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

use super::serve::DEFAULT_PORT;
use super::{Sites, upload};
use geofed_engine::config::Config;
use geofed_server::Coordinator;

const SERVER_VARIABLE: &str = "GEOFED_SERVER";
const TOKEN_VARIABLE: &str = "GEOFED_TOKEN";
const KEEPALIVE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
#[command(mut_group("remote", |group| group.conflicts_with_all(["site", "config"])))]
pub(super) struct Target {
    #[command(flatten)]
    sites: Sites,
    #[command(flatten, next_help_heading = "Or a running coordinator")]
    server: Server,
}

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
#[group(id = "remote")]
pub(super) struct Server {
    /// Its URL [default: GEOFED_SERVER, or else http://127.0.0.1:7470]
    #[arg(long, value_name = "URL")]
    server: Option<String>,

    /// A file with your token. The variable GEOFED_TOKEN can hold it instead
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// The authorities to trust, in place of the system's (PEM)
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,

    /// Your certificate chain (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,

    /// Your private key (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub(super) struct OwnTables {
    /// A file of your own, which queries can then use as the table NAME. Repeat for each
    #[arg(long, value_name = "NAME=FILE")]
    table: Vec<String>,
}

impl OwnTables {
    /// With no site and no server named, they are queried here.
    pub(super) async fn connect(self, target: Target) -> Result<Client> {
        let mut client = match target.is_unnamed() && !self.table.is_empty() {
            true => target
                .connect()
                .await
                .or_else(|_| Client::without_sites())?,
            false => target.connect().await?,
        };
        for argument in &self.table {
            client.add(argument).await?;
        }
        Ok(client)
    }
}

impl Target {
    /// No site and no server is named, by a flag or by the environment.
    pub(super) fn is_unnamed(&self) -> bool {
        !self.has_sites() && self.server.is_unnamed()
    }

    fn has_sites(&self) -> bool {
        !self.sites.site.is_empty() || self.sites.config.is_some()
    }

    pub(super) async fn connect(self) -> Result<Client> {
        if self.has_sites() {
            return Ok(Client::of(Coordinator::new(&self.sites.load()?)?));
        }
        self.server
            .connect("--site NAME=URL, or --server URL")
            .await
    }
}

impl Server {
    fn is_unnamed(&self) -> bool {
        self.server.is_none() && std::env::var_os(SERVER_VARIABLE).is_none()
    }

    /// `flags` are suggested if none was named, and there is none at the default address.
    pub(super) async fn connect(self, flags: &str) -> Result<Client> {
        let unnamed = self.is_unnamed();
        let Server {
            server,
            token_file,
            tls_ca,
            tls_certificate,
            tls_key,
        } = self;
        let url = server.or_else(|| std::env::var(SERVER_VARIABLE).ok());
        let url = url.unwrap_or_else(|| format!("http://127.0.0.1:{DEFAULT_PORT}"));
        let from_variable = token_file.is_none() && std::env::var_os(TOKEN_VARIABLE).is_some();
        let token_env = from_variable.then(|| TOKEN_VARIABLE.to_owned());
        let credentials = Credentials {
            tls_ca,
            tls_certificate,
            tls_key,
            token_file,
            token_env,
        };
        let remote = Remote::new(&[url], &credentials, KEEPALIVE)?;
        remote.connect().await.map_err(|error| match unnamed {
            true => Error::new(error.kind, format_args!("{error}; give {flags}")),
            false => error,
        })?;
        Ok(Client::over(Channel::new(remote)))
    }
}

type Channel = BoxCloneSyncService<Request<Body>, Response<Body>, Status>;

#[derive(Clone)]
pub(crate) struct Client {
    service: CoordinatorServiceClient<Channel>,
    /// Each goes along with the queries that name it.
    own: Vec<InlineTable>,
}

impl Client {
    pub(crate) fn of(coordinator: Coordinator) -> Self {
        let routes = BoxCloneSyncService::<Request<Body>, _, _>::new(coordinator.services().routes);
        Self::over(Channel::new(routes.map_err(|never| match never {})))
    }

    pub(super) fn without_sites() -> Result<Self> {
        Coordinator::new(&Config::default()).map(Self::of)
    }

    fn over(channel: Channel) -> Self {
        // One row, however large, is one message.
        Self {
            service: CoordinatorServiceClient::new(channel).max_decoding_message_size(usize::MAX),
            own: Vec::new(),
        }
    }

    /// Takes `NAME=FILE`, in place of any table of that name.
    pub(super) async fn add(&mut self, argument: &str) -> Result<()> {
        let table = upload::read(argument).await?;
        self.own.retain(|own| own.name != table.name);
        self.own.push(table);
        Ok(())
    }

    pub(super) fn owns(&self, table: &str) -> bool {
        self.own.iter().any(|own| own.name == table)
    }

    pub(super) async fn tables(&self, site: &str) -> Result<ListTablesResponse> {
        let request = ListTablesRequest {
            site: site.to_owned(),
        };
        Ok(self
            .service
            .clone()
            .list_tables(request)
            .await?
            .into_inner())
    }

    pub(super) async fn query(&self, sql: &str, timeout: Option<Duration>) -> Result<Answer> {
        let folded = sql.to_lowercase();
        let named = self
            .own
            .iter()
            .filter(|table| folded.contains(&table.name.to_lowercase()));
        let request = QueryRequest {
            tables: named.cloned().collect(),
            keep_srids: true,
            sql: sql.to_owned(),
            arrow: true,
            report_progress: true,
            parameters: Vec::new(),
        };
        let mut request = tonic::Request::new(request);
        if let Some(timeout) = timeout {
            // The header has room for 11,000 years.
            request.set_timeout(timeout.min(Duration::from_secs(u32::MAX.into())));
        }
        let mut parts = self.service.clone().query(request).await?.into_inner();
        while let Some(response) = parts.message().await? {
            if let Some(Part::Arrow(bytes)) = response.part {
                let schema = StreamReader::try_new(Cursor::new(bytes), None)?.schema();
                return Ok(Answer { schema, parts });
            }
        }
        Err(Error::internal("the coordinator sent no schema"))
    }
}

/// Dropping it cancels the query, at the sites too.
pub(super) struct Answer {
    pub(super) schema: SchemaRef,
    parts: Streaming<QueryResponse>,
}

pub(super) enum Event {
    Rows(Vec<RecordBatch>),
    Progress(QueryProgress),
}

impl Answer {
    pub(super) async fn next(&mut self) -> Result<Option<Event>> {
        while let Some(response) = self.parts.message().await? {
            match response.part {
                Some(Part::Arrow(bytes)) => {
                    let batches = StreamReader::try_new(Cursor::new(bytes), None)?;
                    return Ok(Some(Event::Rows(batches.collect::<Result<_, _>>()?)));
                }
                Some(Part::Progress(progress)) => return Ok(Some(Event::Progress(progress))),
                _ => {}
            }
        }
        Ok(None)
    }
}
