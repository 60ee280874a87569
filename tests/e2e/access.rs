//! TLS, tokens and certificates, on every service of every main port.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use arrow_flight::sql::client::FlightSqlServiceClient;
use futures::{TryStreamExt, stream};
use geofed_shared::serving::{Credentials, Remote};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd,
};
use tonic::client::Grpc;
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use crate::processes::{Client, Process, run};
use crate::region::REGION;
use crate::servers::program;

const TOKEN: &str = "a-token-of-ann-s-own";
const COUNT: &str = "SELECT count(*) AS n FROM council.schools";

const BOTH: [(&str, &str); 3] = [
    ("grpc.health.v1.Health", "Check Watch"),
    (
        "grpc.reflection.v1.ServerReflection",
        "ServerReflectionInfo",
    ),
    (
        "grpc.reflection.v1alpha.ServerReflection",
        "ServerReflectionInfo",
    ),
];
const AGENT: [(&str, &str); 1] = [("geofed.v1.SiteService", "Session")];
const COORDINATOR: [(&str, &str); 2] = [
    ("geofed.v1.CoordinatorService", "Query Explain ListTables"),
    (
        "arrow.flight.protocol.FlightService",
        "Handshake ListFlights GetFlightInfo PollFlightInfo GetSchema DoGet DoPut DoExchange DoAction ListActions",
    ),
];

/// A folder of tokens, and of certificates for loopback: `NAME.pem` with `NAME.key`.
struct Secrets(tempfile::TempDir);

impl Secrets {
    fn new() -> Self {
        let secrets = Self(tempfile::tempdir().unwrap());
        secrets.issue(
            "authority",
            &[("server", 4000), ("ann", 4000), ("expired", 2001)],
        );
        secrets.issue("other-authority", &[("stranger", 4000)]);
        secrets.write("tokens", &format!("ann:{TOKEN}\n"));
        secrets.write("ann.token", TOKEN);
        secrets.write("wrong.token", "a-token-of-nobody-s-own");
        secrets
    }

    /// Makes an authority, and from it certificates that last until the given years.
    fn issue(&self, name: &str, certificates: &[(&str, i32)]) {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, name);
        let key = KeyPair::generate().unwrap();
        self.write(&format!("{name}.key"), &key.serialize_pem());
        let authority = CertifiedIssuer::self_signed(authority, key).unwrap();
        self.write(&format!("{name}.pem"), &authority.pem());
        for (name, year) in certificates {
            let (mut wanted, key) = (
                CertificateParams::new(["127.0.0.1".into()]).unwrap(),
                KeyPair::generate().unwrap(),
            );
            wanted.distinguished_name.push(DnType::CommonName, *name);
            wanted.not_after = date_time_ymd(*year, 1, 1);
            self.write(
                &format!("{name}.pem"),
                &wanted.signed_by(&key, &authority).unwrap().pem(),
            );
            self.write(&format!("{name}.key"), &key.serialize_pem());
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    fn flag(&self, flag: &str, file: &str) -> String {
        format!("--{flag}={}", self.path(file).display())
    }

    /// A server's flags: it shows this certificate, and takes a token or a client's certificate.
    fn serving(&self, certificate: &str) -> [String; 4] {
        [
            self.flag("tls-certificate", &format!("{certificate}.pem")),
            self.flag("tls-key", &format!("{certificate}.key")),
            self.flag("tls-client-ca", "authority.pem"),
            self.flag("tokens", "tokens"),
        ]
    }

    fn agent(&self, certificate: &str) -> Process {
        Process::agent(
            &REGION.source("council"),
            &self.serving(certificate).each_ref().map(String::as_str),
        )
    }

    /// It proves itself to the agent with its certificate.
    fn coordinator(&self, agent: &Process) -> Process {
        let [ca, certificate, key] =
            ["authority.pem", "server.pem", "server.key"].map(|name| self.path(name));
        let config = format!(
            "[sites.council]\ntls_ca = {ca:?}\ntls_certificate = {certificate:?}\ntls_key = {key:?}"
        );
        Process::coordinator(
            &[("council", &agent.url)],
            &config,
            &self.serving("server").each_ref().map(String::as_str),
        )
    }

    fn channel(&self, server: &Process, token: Option<&str>, certificate: Option<&str>) -> Remote {
        let file = |name: Option<&str>, extension| {
            name.map(|name| self.path(&format!("{name}.{extension}")))
        };
        let credentials = Credentials {
            tls_ca: Some(self.path("authority.pem")),
            tls_certificate: file(certificate, "pem"),
            tls_key: file(certificate, "key"),
            token_file: file(token, "token"),
            token_env: None,
        };
        Remote::new(
            std::slice::from_ref(&server.url),
            &credentials,
            Duration::from_secs(60),
        )
        .unwrap()
    }
}

/// Sends one empty message, which every method can decode.
async fn call(channel: &Remote, path: &str) -> Result<(), Status> {
    let mut grpc = Grpc::new(channel.clone());
    grpc.ready().await?;
    let codec = ProstCodec::<(), ()>::default();
    grpc.streaming(
        Request::new(stream::iter([()])),
        path.parse().unwrap(),
        codec,
    )
    .await
    .map(drop)
}

#[tokio::test]
async fn every_method_refuses_all_but_good_credentials() {
    let secrets = Secrets::new();
    let agent = secrets.agent("server");
    let coordinator = secrets.coordinator(&agent);
    for (server, own) in [(&agent, &AGENT[..]), (&coordinator, &COORDINATOR)] {
        let services = own.iter().chain(&BOTH);
        let paths = services.flat_map(|(service, methods)| {
            methods
                .split(' ')
                .map(move |method| format!("/{service}/{method}"))
        });
        for path in paths {
            for (token, certificate, cause) in [
                (None, None, "a token or a client certificate is required"),
                (Some("wrong"), None, "the token or password is wrong"),
                (Some("wrong"), Some("ann"), "the token or password is wrong"),
                (None, Some("stranger"), "refused our certificate"),
                (None, Some("expired"), "refused our certificate"),
            ] {
                let status = call(&secrets.channel(server, token, certificate), &path)
                    .await
                    .unwrap_err();
                assert!(
                    status.code() == Code::Unauthenticated && status.message().contains(cause),
                    "{path}: {status}"
                );
            }
            for (token, certificate) in [(Some("ann"), None), (None, Some("ann"))] {
                // The method itself may object to an empty message. An unknown path gets no words.
                if let Err(status) = call(&secrets.channel(server, token, certificate), &path).await
                {
                    let reached =
                        [Code::InvalidArgument, Code::Unimplemented].contains(&status.code());
                    assert!(reached && !status.message().is_empty(), "{path}: {status}");
                }
            }
        }
        assert!(!server.log_with("refused a call").contains("a-token-of"));
        let plain = Client::new(&server.url.replace("https", "http"));
        assert!(
            std::error::Error::source(&plain.error("SELECT 1").await).is_some(),
            "it answered without TLS"
        );
    }
}

#[tokio::test]
async fn a_query_crosses_both_hops_and_the_agent_learns_the_analyst() {
    let secrets = Secrets::new();
    let agent = secrets.agent("server");
    let coordinator = secrets.coordinator(&agent);
    let (ca, token) = (
        secrets.flag("tls-ca", "authority.pem"),
        secrets.flag("token-file", "ann.token"),
    );
    let arguments = [
        "query",
        "--server",
        &coordinator.url,
        &ca,
        &token,
        "--format=csv",
        COUNT,
    ];
    assert_eq!(run("geofed", &arguments, b"").success(), "n\n24\n");
    agent.log_with("ann");

    let mut flight = FlightSqlServiceClient::new(secrets.channel(&coordinator, None, None));
    for (user, password) in [("ann", "a-token-of-nobody-s-own"), ("bo", TOKEN)] {
        assert!(
            flight
                .handshake(user, password)
                .await
                .unwrap_err()
                .to_string()
                .contains("password is wrong")
        );
    }
    flight.handshake("ann", TOKEN).await.unwrap();
    let ticket = flight.execute(COUNT.into(), None).await.unwrap().endpoint[0]
        .ticket
        .clone()
        .unwrap();
    let batches: Vec<_> = flight
        .do_get(ticket.clone())
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap();
    assert_eq!(batches[0].num_rows(), 1);
    let mut stranger = FlightSqlServiceClient::new(secrets.channel(&coordinator, None, None));
    assert!(
        stranger
            .do_get(ticket)
            .await
            .err()
            .unwrap()
            .to_string()
            .contains("is required")
    );
}

#[test]
fn the_postgres_port_takes_the_same_credentials() {
    let secrets = Secrets::new();
    let agent = secrets.agent("server");
    let coordinator = secrets.coordinator(&agent);
    for key in ["ann.key", "stranger.key"] {
        std::fs::set_permissions(secrets.path(key), PermissionsExt::from_mode(0o600)).unwrap();
    }
    let psql = |options: &str, commands: &[&str]| {
        let url = format!(
            "{}?sslrootcert=authority.pem&sslmode=verify-full&{options}",
            coordinator.postgres()
        );
        let mut command = Command::new(program("psql"));
        command
            .current_dir(secrets.0.path())
            .args(["-XAtw", &url])
            .args(commands.iter().flat_map(|command| ["-c", command]));
        let output = command.output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    let password = format!("password={TOKEN}");
    for (options, expected) in [
        (&*password, "ann|24"),
        ("user=anyone&sslcert=ann.pem&sslkey=ann.key", "ann|24"),
        ("password=wrong", "password is wrong"),
        (&format!("{password}&user=bo"), "password is wrong"),
        (&format!("{password}&sslmode=disable"), "only TLS"),
        ("application_name=x", "no password supplied"),
        ("sslcert=stranger.pem&sslkey=stranger.key", "psql: error"),
    ] {
        let said = psql(
            options,
            &["SELECT current_user, count(*) FROM council.schools"],
        );
        assert!(said.contains(expected), "{options}: {said}");
    }
    agent.log_with("ann");
    assert!(coordinator.get("/metrics").contains("PostgresStatement"));

    let withdrawn = psql(
        &password,
        &[
            "SELECT 1",
            "\\! echo bo:the-only-token-that-is-left > tokens",
            COUNT,
        ],
    );
    assert!(
        withdrawn.starts_with("1\n") && withdrawn.contains("FATAL"),
        "{withdrawn}"
    );
    let public = [
        "serve",
        "--site",
        &format!("a={}", REGION.source("council")),
        "--postgres-listen=0.0.0.0:0",
    ];
    assert!(
        run("geofed", &public, b"")
            .failure()
            .contains("open to the network")
    );
}

#[tokio::test]
async fn renewed_tokens_and_certificates_hold_without_a_restart() {
    const CHECK: &str = "/grpc.health.v1.Health/Check";
    let secrets = Secrets::new();
    let agent = secrets.agent("server");
    let (by_token, by_certificate) = (
        secrets.channel(&agent, Some("ann"), None),
        secrets.channel(&agent, None, Some("ann")),
    );
    call(&by_token, CHECK).await.unwrap();
    call(&by_certificate, CHECK).await.unwrap();

    secrets.write("tokens", "ann:the-next-token-of-ann");
    assert_eq!(
        call(&by_token, CHECK).await.unwrap_err().code(),
        Code::Unauthenticated
    );
    secrets.write("ann.token", "the-next-token-of-ann\n");
    call(&by_token, CHECK).await.unwrap();

    // The connection that was made under the old authority is still open, and is refused.
    secrets.issue("authority", &[("server", 4000), ("ann", 4000)]);
    assert_eq!(
        call(&by_certificate, CHECK).await.unwrap_err().code(),
        Code::Unauthenticated
    );
    call(&secrets.channel(&agent, None, Some("ann")), CHECK)
        .await
        .unwrap();
}

#[test]
fn check_says_what_stands_between_a_coordinator_and_an_agent() {
    let secrets = Secrets::new();
    let [good, expired, untrusted, authority] = ["server", "expired", "stranger", "authority"]
        .map(|certificate| secrets.agent(certificate));
    let plain = Process::agent(&REGION.source("council"), &[]);
    let sites = [
        (
            "a",
            good.url.clone(),
            "ann",
            "ok       site a: 2 tables, 1 replica",
        ),
        (
            "b",
            good.url.clone(),
            "wrong",
            "the token or password is wrong",
        ),
        ("c", expired.url.clone(), "ann", "expired"),
        ("d", untrusted.url.clone(), "ann", "is not trusted"),
        (
            "e",
            good.url.replace("127.0.0.1", "localhost"),
            "ann",
            "not valid for name",
        ),
        (
            "f",
            plain.url.replace("http", "https"),
            "ann",
            "does not speak TLS",
        ),
        ("g", authority.url.clone(), "ann", "CA:FALSE"),
    ];
    let tables = sites.iter().map(|(site, url, token, _)| {
        format!("[sites.{site}]\nurl = '{url}'\ntls_ca = 'authority.pem'\ntoken_file = '{token}.token'\n")
    });
    secrets.write(
        "geofed.toml",
        &format!("version = 1\n{}", tables.collect::<String>()),
    );
    let report = run(
        "geofed",
        &["check", &secrets.flag("config", "geofed.toml")],
        b"",
    )
    .stdout;
    assert_eq!(report.lines().count(), sites.len(), "{report}");
    for (line, (.., cause)) in report.lines().zip(sites) {
        assert!(line.contains(cause), "{line}");
    }
}

#[test]
fn neither_binary_faces_the_network_unguarded() {
    let (secrets, source) = (Secrets::new(), REGION.source("council"));
    let [certificate, key, _, tokens] = secrets.serving("server");
    let site = format!("--site=council={source}");
    for (program, start) in [
        ("geofed", ["serve", &site]),
        ("geofed-agent", ["--source", &source]),
    ] {
        for half in [&[][..], &[&*tokens], &[&*certificate, &*key]] {
            let message = run(
                program,
                &[&start, &["--listen", "0.0.0.0:0"], half].concat(),
                b"",
            )
            .failure();
            assert!(message.contains("--insecure"), "{message}");
        }
    }
}
