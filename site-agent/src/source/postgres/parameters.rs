//! The parameters of a connection as libpq finds them: in the URL, then in a service file, then in
//! the environment.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use geofed_shared::serving::read_text;
use geofed_shared::{Error, Result};
use itertools::Itertools;
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;

use crate::source::location::{malformed, query_pairs, unknown};

/// Each parameter that has a variable, and that variable without its `PG`.
const VARIABLES: &str = "host:HOST hostaddr:HOSTADDR port:PORT dbname:DATABASE user:USER passfile:PASSFILE \
    options:OPTIONS application_name:APPNAME connect_timeout:CONNECT_TIMEOUT channel_binding:CHANNELBINDING \
    target_session_attrs:TARGETSESSIONATTRS load_balance_hosts:LOADBALANCEHOSTS sslmode:SSLMODE requiressl:REQUIRESSL \
    sslrootcert:SSLROOTCERT sslcert:SSLCERT sslkey:SSLKEY sslnegotiation:SSLNEGOTIATION sslcrl:SSLCRL sslcrldir:SSLCRLDIR \
    sslcertmode:SSLCERTMODE require_auth:REQUIREAUTH requirepeer:REQUIREPEER gssencmode:GSSENCMODE \
    ssl_min_protocol_version:SSLMINPROTOCOLVERSION";

/// The client library takes these as they are.
const PASSED_ON: &str = "host hostaddr port dbname user password options application_name connect_timeout channel_binding \
    target_session_attrs load_balance_hosts sslnegotiation tcp_user_timeout keepalives keepalives_idle keepalives_interval \
    keepalives_retries";

/// These change nothing that geofed does, or ask for no more than it does.
const IGNORED: &str = "fallback_application_name client_encoding sslcompression sslsni krbsrvname gsslib gssdelegation \
    keepalives_count ssl_max_protocol_version passfile service gssencmode=disable gssencmode=prefer sslcertmode=allow requiressl=0 \
    ssl_min_protocol_version=TLSv1 ssl_min_protocol_version=TLSv1.1 ssl_min_protocol_version=TLSv1.2";

/// Where the server puts its socket, as Debian and as PostgreSQL's own build have it.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub(super) type Parameters = BTreeMap<String, String>;

pub(super) fn gather(url: &str) -> Result<Parameters> {
    let mut all = of_url(url);
    // A root in the URL alone implies `verify-full`, which libpq's other ways to name one do not.
    if ["sslrootcert", "ssl-ca"]
        .iter()
        .any(|key| all.contains_key(*key))
        && !all.contains_key("ssl-mode")
    {
        all.entry("sslmode".into()).or_insert("verify-full".into());
    }
    let variable = |name: &str| {
        std::env::var(format!("PG{name}"))
            .ok()
            .filter(|value| !value.is_empty())
    };
    let service = all.get("service").cloned().or(variable("SERVICE"));
    let of_service = service.map(|name| of_service(&name)).transpose()?;
    let variables = VARIABLES.split(' ').filter_map(|pair| pair.split_once(':'));
    let variables = variables.filter_map(|(key, name)| Some((key.to_owned(), variable(name)?)));
    let has_mode = all.contains_key("ssl-mode");
    let usual = [
        ("sslrootcert", "root.crt"),
        ("sslcert", "postgresql.crt"),
        ("sslkey", "postgresql.key"),
    ];
    let usual = usual.into_iter().filter_map(|(key, file)| {
        let path = Some(home(".postgresql").join(file)).filter(|path| path.exists())?;
        Some((key.to_owned(), path.to_string_lossy().into_owned()))
    });
    for (key, value) in of_service
        .into_iter()
        .flatten()
        .chain(variables)
        .chain(usual)
    {
        if !(has_mode && key == "sslmode") {
            all.entry(key).or_insert(value);
        }
    }
    let is_required = all.remove("requiressl").is_some_and(|value| value == "1");
    let mode = match all.get("sslrootcert").map(String::as_str) {
        Some("system") => "verify-full",
        _ if is_required => "require",
        _ => "prefer",
    };
    if !has_mode {
        all.entry("sslmode".into()).or_insert(mode.into());
    }
    if !all.contains_key("host") && !all.contains_key("hostaddr") {
        let folder = SOCKET_FOLDERS
            .into_iter()
            .find(|folder| Path::new(folder).is_dir());
        all.insert("host".into(), folder.unwrap_or("localhost").into());
    }
    Ok(all)
}

fn home(file: &str) -> PathBuf {
    std::env::home_dir().unwrap_or_default().join(file)
}

fn of_url(url: &str) -> Parameters {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (login, rest) = rest.split_once('@').unwrap_or(("", rest));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers
        .split(',')
        .map(|server| {
            server
                .rsplit_once(':')
                .filter(|(_, port)| !port.contains(']'))
                .unwrap_or((server, ""))
        })
        .map(|(host, port)| (host.trim_matches(['[', ']']), port))
        .unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    let given = parts
        .into_iter()
        .filter(|(_, value)| !value.trim_matches(',').is_empty());
    let given = given.map(|(key, value)| {
        (
            key.to_owned(),
            percent_decode_str(value).decode_utf8_lossy().into_owned(),
        )
    });
    given.chain(query_pairs(query)).collect()
}

fn of_service(name: &str) -> Result<Vec<(String, String)>> {
    let own =
        std::env::var_os("PGSERVICEFILE").map_or_else(|| home(".pg_service.conf"), PathBuf::from);
    let folder = std::env::var_os("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
    for path in [own, Path::new(&folder).join("pg_service.conf")]
        .into_iter()
        .filter(|path| path.exists())
    {
        let text = read_text(&path)?;
        let mut lines = text
            .lines()
            .map(str::trim)
            .filter(|line| !line.starts_with('#'));
        if lines.any(|line| line == format!("[{name}]")) {
            let pairs = lines
                .take_while(|line| !line.starts_with('['))
                .filter_map(|line| line.split_once('='));
            return Ok(pairs
                .map(|(key, value)| (key.trim().into(), value.trim().into()))
                .collect());
        }
    }
    Err(Error::invalid(format_args!(
        "no service file defines the service {name}"
    )))
}

/// Takes the parameters that are not about TLS. One that geofed cannot heed is an error, since it
/// may be what keeps the connection safe.
pub(super) fn config(url: &str, parameters: &[(String, String)]) -> Result<Config> {
    let has = |list: &str, item: &str| list.split(' ').any(|known| known == item);
    let mut passed = Vec::new();
    for (key, value) in parameters {
        let term = format!(
            "{key}='{}'",
            value.replace('\\', r"\\").replace('\'', r"\'")
        );
        if has(PASSED_ON, key) {
            let faulty = || match key.as_str() {
                "port" => malformed("postgresql"),
                _ => Error::invalid(format_args!(
                    "the parameter {key} has a value that geofed does not support"
                )),
            };
            passed.push(term.parse::<Config>().map(|_| term).map_err(|_| faulty())?);
        } else if let Some((_, name)) = VARIABLES
            .split(' ')
            .filter_map(|pair| pair.split_once(':'))
            .find(|(own, _)| own == key)
            && !has(IGNORED, key)
            && !has(IGNORED, &format!("{key}={value}"))
        {
            return Err(Error::invalid(format_args!(
                "geofed cannot heed the parameter {key}, which the URL or PG{name} sets"
            )));
        } else if !has(IGNORED, key) && !has(IGNORED, &format!("{key}={value}")) {
            return Err(unknown(key, url));
        }
    }
    passed
        .join(" ")
        .parse()
        .map_err(|_| malformed("postgresql"))
}

/// The password on the first line of `.pgpass` that fits. libpq passes over a file that others may read.
pub(super) fn filed_password(parameters: &Parameters) -> Option<String> {
    let path = parameters
        .get("passfile")
        .map_or_else(|| home(".pgpass"), PathBuf::from);
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&path.metadata().ok()?) & 0o077 != 0 {
        tracing::warn!(path = %path.display(), "the password file is passed over, since others may read it");
        return None;
    }
    let first = |key: &str| {
        parameters
            .get(key)
            .and_then(|all| all.split(',').next())
            .filter(|own| !own.is_empty())
    };
    let host = first("host")
        .or(first("hostaddr"))
        .filter(|host| !SOCKET_FOLDERS.contains(host));
    let user = parameters
        .get("user")
        .cloned()
        .or(std::env::var("USER").ok())
        .unwrap_or_default();
    let database = parameters.get("dbname").unwrap_or(&user);
    let wanted = [
        host.unwrap_or("localhost"),
        first("port").unwrap_or("5432"),
        database,
        &user,
    ];
    read_text(&path).ok()?.lines().find_map(|line| {
        let (mut fields, mut letters) = (vec![String::new()], line.chars());
        while let Some(letter) = letters.next() {
            match letter {
                ':' => fields.push(String::new()),
                '\\' => fields.last_mut()?.extend(letters.next()),
                _ => fields.last_mut()?.push(letter),
            }
        }
        let fits = fields
            .iter()
            .zip(wanted)
            .all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(4).filter(|_| fits)
    })
}

pub(super) fn hosts(parameters: &Parameters) -> Vec<&str> {
    let given = parameters.get("hostaddr").or(parameters.get("host"));
    given
        .into_iter()
        .flat_map(|all| all.split(','))
        .collect_vec()
}
