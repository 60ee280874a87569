//! MySQL 8 and MariaDB.

mod catalog;
mod column;
mod connection;
mod dialect;
mod spatial;

use geofed_shared::{Error, ErrorKind, Result};
use mysql_async::{ClientIdentity, Conn, DriverError, Opts, OptsBuilder, SslOpts};

use super::database::{Connection, Database, Purpose};
use super::driver::{CONNECT_TIMEOUT, Driver, KEEPALIVE, no_answer, with_causes};
use super::location::{Location, malformed};
use super::sql::Dialect;
use super::tls::TlsMode;

/// Whatever the server's defaults are, none may change a value or shorten an answer. It also has to
/// wait for a slow reader.
const SETTINGS: &str = "SET NAMES utf8mb4, time_zone = '+00:00', sql_mode = '', sql_auto_is_null = 0, \
                        sql_select_limit = 18446744073709551615, net_write_timeout = 86400, autocommit = 1";

/// The protocol's greatest, so that only the server's limit applies.
const LARGEST_PACKET: usize = 1 << 30;

pub(super) struct MySql {
    location: Location,
    options: Opts,
}

impl MySql {
    pub(super) fn new(url: &str) -> Result<Self> {
        let location = Location::parse(url, "MYSQL_PWD")?;
        let rest = location.url.split_once("://").map_or("", |(_, rest)| rest);
        let options = Opts::from_url(&format!("mysql://{rest}")).map_err(|_| malformed("mysql"))?;
        if options.db_name().is_none_or(str::is_empty) {
            return Err(Error::invalid(
                "the source's URL names no database: write mysql://user@host/database",
            ));
        }
        Ok(Self { location, options })
    }

    /// The client library cannot check a certificate without its name, so `verify-ca` checks both.
    fn tls(&self) -> Result<SslOpts> {
        let tls = &self.location.tls;
        let authorities: Vec<_> = tls
            .authorities()?
            .into_iter()
            .map(|authority| authority.to_vec().into())
            .collect();
        let identity = tls.certificate.clone().zip(tls.key.clone());
        Ok(SslOpts::default()
            .with_disable_built_in_roots(tls.mode >= TlsMode::VerifyAuthority)
            .with_root_certs(authorities)
            .with_danger_accept_invalid_certs(tls.mode < TlsMode::VerifyAuthority)
            .with_client_identity(
                identity
                    .map(|(certificate, key)| ClientIdentity::new(certificate.into(), key.into())),
            ))
    }
}

impl Database for MySql {
    fn dialect(&self) -> &'static dyn Dialect {
        &dialect::MySqlDialect
    }

    fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>> {
        // At REPEATABLE READ, copying keys from a table would lock its rows.
        let isolation = if purpose == Purpose::Reading {
            "REPEATABLE READ"
        } else {
            "READ COMMITTED"
        };
        let password = match self.options.pass() {
            Some(password) => Some(password.into()),
            None => self.location.password()?,
        };
        let mode = self.location.tls.mode;
        let plain = OptsBuilder::from_opts(self.options.clone())
            .pass(password)
            .prefer_socket(false)
            .tcp_keepalive(Some(KEEPALIVE))
            .max_allowed_packet(Some(LARGEST_PACKET))
            .init(vec![
                SETTINGS.into(),
                format!("SET SESSION TRANSACTION ISOLATION LEVEL {isolation}"),
            ]);
        let mut options = plain
            .clone()
            .ssl_opts((mode != TlsMode::Disable).then(|| self.tls()).transpose()?);
        let driver = Driver::new()?;
        let login = async {
            match Conn::new(options.clone()).await {
                Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer))
                    if mode == TlsMode::Prefer =>
                {
                    options = plain;
                    Conn::new(options.clone()).await
                }
                login => login,
            }
        };
        let login = driver.run(async { tokio::time::timeout(CONNECT_TIMEOUT, login).await });
        let connection = login
            .map_err(|_| no_answer())?
            .map_err(|error| match failure(error) {
                error @ Error {
                    kind: ErrorKind::LimitExceeded | ErrorKind::Unauthenticated,
                    ..
                } => error,
                error => Error::unavailable(error),
            })?;
        Ok(Box::new(connection::Session::new(
            connection,
            options.into(),
            driver,
        )))
    }
}

fn failure(error: mysql_async::Error) -> Error {
    let mysql_async::Error::Server(refusal) = &error else {
        return Error::unavailable(format!("MySQL: {}", with_causes(&error)));
    };
    let kind = match (refusal.code, refusal.state.get(..2).unwrap_or_default()) {
        // A column or a table is gone, a view is broken, or a table is younger than the snapshot.
        (1054 | 1146 | 1356 | 1412, _) => ErrorKind::SchemaChanged,
        (1045, _) => ErrorKind::Unauthenticated,
        (1044 | 1142 | 1143 | 1227 | 1419, _) => ErrorKind::PermissionDenied,
        // Too many connections, or too large a packet.
        (1040 | 1153 | 1203 | 1226, _) => ErrorKind::LimitExceeded,
        (_, "21" | "22") => ErrorKind::BadData,
        (_, "42") => ErrorKind::Unsupported,
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, format!("MySQL: {}", refusal.message))
}
