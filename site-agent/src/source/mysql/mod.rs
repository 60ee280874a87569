//! MySQL 8 and MariaDB.

mod catalog;
mod column;
mod connection;
mod dialect;
mod spatial;

use base64::prelude::{BASE64_STANDARD, Engine};
use geofed_shared::{Error, ErrorKind, Result};
use sqlx::ConnectOptions;
use sqlx::mysql::{MySqlConnectOptions, MySqlDatabaseError, MySqlSslMode};
use url::Url;

use super::database::{Connection, Database, Purpose};
use super::driver::{CONNECT_TIMEOUT, Driver, no_answer, with_causes};
use super::location::{Location, malformed, query_pairs, unknown};
use super::sql::Dialect;
use super::tls::{TlsMode, pem_text};

/// Whatever the server's defaults are, none may change a value or shorten an answer. It also has to
/// wait for a slow reader. MySQL 8 would give the row counts of a day ago; MariaDB skips that comment.
const SETTINGS: &str = "SET NAMES utf8mb4, time_zone = '+00:00', sql_mode = '', sql_auto_is_null = 0, \
                        sql_select_limit = 18446744073709551615, net_write_timeout = 86400, autocommit = 1 \
                        /*!80003 , information_schema_stats_expiry = 0 */";

/// Parameters of a URL that are accepted and have no effect, since the agent sets these itself.
const IGNORED_PARAMETERS: &str = "abs_conn_ttl abs_conn_ttl_jitter built_in_roots client_found_rows compression conn_ttl \
    inactive_connection_ttl max_allowed_packet pool_max pool_min prefer_socket require_ssl reset_connection secure_auth \
    stmt_cache_size tcp_keepalive tcp_nodelay ttl_check_interval verify_ca verify_identity wait_timeout";

// sqlx trusts these beside the authorities that it is given. See the crate `no-bundled-roots`.
const _: () = assert!(webpki_roots::TLS_SERVER_ROOTS.is_empty());

pub(super) struct MySql {
    location: Location,
    options: MySqlConnectOptions,
    has_password: bool,
}

impl MySql {
    pub(super) fn new(url: &str) -> Result<Self> {
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let mut location = Location::new(query_pairs(query), "MYSQL_PWD")?;
        let parsed = Url::parse(base).map_err(|_| malformed("mysql"))?;
        let mut options = MySqlConnectOptions::from_url(&parsed).map_err(|_| malformed("mysql"))?;
        for (key, value) in &location.parameters {
            match key.as_str() {
                "socket" => options = options.socket(value),
                "enable_cleartext_plugin" => {
                    options = options.enable_cleartext_plugin(value == "true")
                }
                key if IGNORED_PARAMETERS.split(' ').any(|ignored| ignored == key) => {}
                _ => return Err(unknown(key, url)),
            }
        }
        // MySQL's own client takes a socket as safe, and the server then often offers no TLS.
        if options.get_socket().is_some() && location.tls.mode == TlsMode::Prefer {
            location.tls.mode = TlsMode::Disable;
        }
        if options.get_database().is_none() {
            return Err(Error::invalid(
                "the source's URL names no database: write mysql://user@host/database",
            ));
        }
        // The session's settings are all made by `SETTINGS`.
        let options = options
            .pipes_as_concat(false)
            .no_engine_substitution(false)
            .timezone(None)
            .set_names(false)
            .disable_statement_logging();
        Ok(Self {
            location,
            options,
            has_password: parsed.password().is_some(),
        })
    }

    /// The password and the certificates are read at each login, so they can be renewed.
    fn login(&self) -> Result<MySqlConnectOptions> {
        let tls = &self.location.tls;
        let authorities = tls.authorities()?.into_iter().map(|authority| {
            let encoded = BASE64_STANDARD.encode(authority);
            format!("-----BEGIN CERTIFICATE-----\n{encoded}\n-----END CERTIFICATE-----\n")
        });
        let mut options = self.options.clone();
        options = options.ssl_ca_from_pem(authorities.collect::<String>().into());
        options = options.ssl_mode(match tls.mode {
            TlsMode::Disable => MySqlSslMode::Disabled,
            TlsMode::Prefer => MySqlSslMode::Preferred,
            TlsMode::Require => MySqlSslMode::Required,
            TlsMode::VerifyAuthority => MySqlSslMode::VerifyCa,
            TlsMode::VerifyFull => MySqlSslMode::VerifyIdentity,
        });
        if let (Some(certificate), Some(key)) = (&tls.certificate, &tls.key) {
            options = options
                .ssl_client_cert_from_pem(pem_text(certificate)?)
                .ssl_client_key_from_pem(pem_text(key)?);
        }
        if !self.has_password
            && let Some(password) = self.location.password()?
        {
            options = options.password(&password);
        }
        Ok(options)
    }
}

impl Database for MySql {
    fn dialect(&self) -> &'static dyn Dialect {
        &dialect::MySqlDialect
    }

    fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>> {
        let (options, driver) = (self.login()?, Driver::new()?);
        let login =
            driver.run(async { tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await });
        let connection = login
            .map_err(|_| no_answer())?
            .map_err(|error| match failure(error) {
                error @ Error {
                    kind: ErrorKind::LimitExceeded | ErrorKind::Unauthenticated,
                    ..
                } => error,
                error => Error::unavailable(error),
            })?;
        let mut session = connection::Session::new(connection, options, driver)?;
        // At REPEATABLE READ, copying keys from a table would lock its rows.
        let isolation = match purpose {
            Purpose::Reading => "REPEATABLE READ",
            Purpose::Writing => "READ COMMITTED",
        };
        session.execute(SETTINGS)?;
        session.execute(&format!(
            "SET SESSION TRANSACTION ISOLATION LEVEL {isolation}"
        ))?;
        Ok(Box::new(session))
    }
}

fn failure(error: sqlx::Error) -> Error {
    let refusal = error.as_database_error();
    let Some(refusal) =
        refusal.and_then(|refusal| refusal.try_downcast_ref::<MySqlDatabaseError>())
    else {
        return Error::unavailable(format!("MySQL: {}", with_causes(&error)));
    };
    let class = refusal.code().and_then(|state| state.get(..2));
    let kind = match (refusal.number(), class.unwrap_or_default()) {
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
    let hint = match refusal.number() {
        1419 => ". The quadtree's triggers need SUPER, or log_bin_trust_function_creators = 1",
        _ => "",
    };
    Error::new(kind, format!("MySQL: {}{hint}", refusal.message()))
}
