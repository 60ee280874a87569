//! PostgreSQL, with or without PostGIS.

mod cancel;
mod catalog;
mod column;
mod connection;
mod dialect;
mod parameters;
mod place;
mod postgis;
mod wire;

use geofed_shared::{Error, ErrorKind, Result};
use tokio_postgres::Config;
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::database::{Connection, Database, Purpose};
use super::driver::{CONNECT_TIMEOUT, Driver, KEEPALIVE, no_answer, with_causes};
use super::location::Location;
use super::sql::Dialect;
use super::tls::TlsMode;

pub(super) struct Postgres {
    location: Location,
    parameters: parameters::Parameters,
    config: Config,
}

impl Postgres {
    pub(super) fn new(url: &str) -> Result<Self> {
        let parameters = parameters::gather(url)?;
        let mut location = Location::new(parameters.clone(), "PGPASSWORD")?;
        let mut config = parameters::config(url, &location.parameters)?;
        let hosts = parameters::hosts(&parameters);
        let is_local = hosts
            .iter()
            .all(|host| ["localhost", "127.0.0.1", "::1"].contains(host));
        // The server offers no TLS on its socket, and libpq asks for none.
        if hosts.iter().all(|host| host.starts_with('/')) {
            location.tls.mode = TlsMode::Disable;
        }
        if config.get_application_name().is_none() {
            config.application_name("geofed-agent");
        }
        config
            .keepalives_idle(KEEPALIVE)
            .keepalives_interval(KEEPALIVE / 4)
            .keepalives_retries(4);
        config
            .tcp_user_timeout(KEEPALIVE * 2)
            .ssl_mode(match location.tls.mode {
                TlsMode::Disable => SslMode::Disable,
                // Encrypting what never leaves the machine would only cost time.
                TlsMode::Prefer if is_local => SslMode::Disable,
                TlsMode::Prefer => SslMode::Prefer,
                _ => SslMode::Require,
            });
        Ok(Self {
            location,
            parameters,
            config,
        })
    }
}

impl Database for Postgres {
    fn dialect(&self) -> &'static dyn Dialect {
        &dialect::PostgresDialect
    }

    fn connect(&self, _: Purpose) -> Result<Box<dyn Connection>> {
        let mut config = self.config.clone();
        if config.get_password().is_none()
            && let Some(password) = self
                .location
                .password()?
                .or_else(|| parameters::filed_password(&self.parameters))
        {
            config.password(password);
        }
        let (driver, tls) = (
            Driver::new()?,
            MakeRustlsConnect::new(self.location.tls.client_config()?),
        );
        let client = driver.run(async {
            let mut login = log_in(&config, &tls).await;
            if self.location.tls.mode == TlsMode::Prefer
                && matches!(
                    login,
                    Err(Error {
                        kind: ErrorKind::PermissionDenied,
                        ..
                    })
                )
            {
                // The server may admit this user only with TLS, or only without.
                let plain = config.get_ssl_mode() == SslMode::Disable;
                config.ssl_mode(if plain {
                    SslMode::Require
                } else {
                    SslMode::Disable
                });
                login = log_in(&config, &tls).await.or(login);
            }
            login.map_err(|error| match error.kind {
                ErrorKind::LimitExceeded | ErrorKind::Unauthenticated => error,
                _ => Error::unavailable(error),
            })
        })?;
        let canceller = cancel::Canceller {
            token: client.cancel_token(),
            config,
            tls,
        };
        Ok(Box::new(connection::Session::new(
            client, canceller, driver,
        )))
    }
}

async fn log_in(config: &Config, tls: &MakeRustlsConnect) -> Result<tokio_postgres::Client> {
    let login = tokio::time::timeout(CONNECT_TIMEOUT, config.connect(tls.clone())).await;
    let (client, connection) = login.map_err(|_| no_answer())?.map_err(failure)?;
    tokio::spawn(connection);
    Ok(client)
}

fn failure(error: tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        return Error::unavailable(format!("PostgreSQL: {}", with_causes(&error)));
    };
    let code = refusal.code().code();
    let kind = match (code, code.get(..2).unwrap_or_default()) {
        // A table, a column or a schema is gone, or a column has another type.
        ("42P01" | "42703" | "3F000" | "42883" | "42846", _) => ErrorKind::SchemaChanged,
        ("28P01", _) => ErrorKind::Unauthenticated,
        ("42501" | "28000", _) => ErrorKind::PermissionDenied,
        (_, "53" | "54") => ErrorKind::LimitExceeded,
        (_, "21" | "22" | "XX" | "P0") => ErrorKind::BadData,
        (_, "42" | "0A") => ErrorKind::Unsupported,
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, format!("PostgreSQL: {}", refusal.message()))
}
