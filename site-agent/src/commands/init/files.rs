//! The texts that `init` writes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use chrono::Datelike;
use geofed_shared::crs::System;
use geofed_shared::protocol::{Column, SiteName};
use geofed_shared::types::Type;
use geofed_shared::{Error, Result};
use itertools::Itertools;
use rcgen::{CertificateParams, DnType, KeyPair, date_time_ymd};
use url::Host;
use uuid::Uuid;

use crate::source::{Catalog, Definition};

/// In the order of [`Site::files`]. The last has the commands that add the site to a coordinator.
pub(super) const NAMES: [&str; 6] = [
    "agent.toml",
    "policy.toml",
    "agent.pem",
    "agent.key",
    "tokens",
    "for-operator.sh",
];

/// The coordinator trusts this one certificate, and each new one must be sent to its operator.
const CERTIFICATE_YEARS: u32 = 10;

/// The side of the squares that shapes are blurred to. Both are about a kilometre.
const GRID_METRES: f64 = 1000.0;
const GRID_DEGREES: f64 = 0.01;

pub(super) struct File {
    pub text: String,
    pub is_secret: bool,
}

/// The custodian's answers.
pub(super) struct Site {
    pub source: String,
    /// The file that holds the source, if the custodian keeps it apart.
    pub source_file: Option<PathBuf>,
    pub catalog: Catalog,
    pub offered: Vec<Arc<Definition>>,
    pub name: SiteName,
    pub host: Host,
    pub port: u16,
    pub coordinator: String,
}

impl Site {
    pub(super) fn files(&self) -> Result<[File; 6]> {
        let (certificate, key) = self.certificate().map_err(Error::internal)?;
        let token = [(); 2]
            .map(|()| Uuid::new_v4().simple().to_string())
            .concat();
        let for_operator = self.for_operator(&certificate, &token);
        let files = [
            (self.config(), true),
            (self.policy(), false),
            (certificate, false),
            (key, true),
            (format!("{}:{token}\n", self.coordinator), true),
            (for_operator, true),
        ];
        Ok(files.map(|(text, is_secret)| File { text, is_secret }))
    }

    /// The address to listen on, which is loopback if the host is.
    pub(super) fn address(&self) -> IpAddr {
        match self.host {
            Host::Domain(ref name) if name == "localhost" => Ipv4Addr::LOCALHOST.into(),
            Host::Ipv4(address) if address.is_loopback() => address.into(),
            Host::Ipv6(address) if address.is_loopback() => address.into(),
            Host::Ipv6(_) => Ipv6Addr::UNSPECIFIED.into(),
            _ => Ipv4Addr::UNSPECIFIED.into(),
        }
    }

    /// A certificate that signs itself, and its key.
    fn certificate(&self) -> Result<(String, String), rcgen::Error> {
        let host = self.host.to_string().replace(['[', ']'], "");
        let (mut fields, key) = (CertificateParams::new([host])?, KeyPair::generate()?);
        fields
            .distinguished_name
            .push(DnType::CommonName, format!("geofed agent {}", self.name));
        let end = chrono::Utc::now() + chrono::Months::new(12 * CERTIFICATE_YEARS);
        fields.not_after = date_time_ymd(end.year(), end.month() as u8, end.day() as u8);
        Ok((fields.self_signed(&key)?.pem(), key.serialize_pem()))
    }

    fn config(&self) -> String {
        let source = match &self.source_file {
            Some(file) => format!("source_file = {}", quoted(&file.to_string_lossy())),
            None => format!("source = {}", quoted(&self.source)),
        };
        let address = SocketAddr::new(self.address(), self.port);
        let [_, policy, certificate, key, tokens, _] = NAMES;
        format!(
            r#"version = 1
{source}
policy = "{policy}"
audit_log = "audit.jsonl"

listen = "{address}"
tls_certificate = "{certificate}"
tls_key = "{key}"
tokens = "{tokens}"
"#
        )
    }

    /// Each table that is not offered has its entry in comments.
    fn policy(&self) -> String {
        let entries = self.catalog.tables.iter().map(|table| {
            let is_offered = self
                .offered
                .iter()
                .any(|offered| Arc::ptr_eq(offered, table));
            let mark = if is_offered { "" } else { "# " };
            entry(table)
                .iter()
                .map(|line| format!("{mark}{line}\n"))
                .join("")
        });
        format!(
            r#"# Who gets what. A caller that no rule matches gets nothing, and a table with no entry is hidden.
# A change applies from the next query on. `geofed-agent check` says in words what this file allows.
#
# `shapes = "blurred"` gives analysts squares of the side `grid`, in the units of the table's CRS.
# To give them the exact shapes, delete both lines. geofed's docs/security.md has the levels between.
version = 1

[[rule]]
name = {name}
coordinators = [{name}]
max_rows = 1_000_000
max_time = "2m"
rule_quota = {{ queries = 10_000, rows = 20_000_000, period = "1d" }}

{entries}"#,
            name = quoted(&self.coordinator),
            entries = entries.format("\n"),
        )
    }

    fn for_operator(&self, certificate: &str, token: &str) -> String {
        let Self {
            name, host, port, ..
        } = self;
        let key = if name.as_str().is_ascii() {
            name.to_string()
        } else {
            quoted(name.as_str())
        };
        format!(
            r#"# Adds the site {name} to a coordinator. Run this in the folder of its geofed.toml.
if grep -qsxF '[sites.{key}]' geofed.toml; then
echo 'geofed.toml already has the site {name}. To replace it, delete its section first.' >&2 && false
else
cat > {name}.pem <<'END'
{certificate}END
(umask 077 && echo {token} > {name}.token)
test -e geofed.toml || echo 'version = 1' > geofed.toml
cat >> geofed.toml <<'END'

[sites.{key}]
url = "https://{host}:{port}"
tls_ca = "{name}.pem"
token_file = "{name}.token"
END
fi
"#
        )
    }
}

/// The lines of a table's entry. Any other column, even a key, could tell a row's exact place.
fn entry(Definition { table, .. }: &Definition) -> Vec<String> {
    let (shapes, others): (Vec<_>, Vec<_>) = table
        .columns
        .iter()
        .partition(|column| column.shape.is_some());
    let list = |columns: &[&Column]| columns.iter().map(|column| quoted(&column.name)).join(", ");
    let mut lines = vec![
        format!("[rule.tables.{}]", quoted(&table.name.to_string())),
        format!("columns = [{}]", list(&shapes)),
    ];
    if !others.is_empty() {
        lines.push(format!("# It also has {}.", list(&others)));
    }
    if let Some(grid) = shapes.into_iter().map(grid).reduce(f64::max) {
        lines.extend([r#"shapes = "blurred""#.into(), format!("grid = {grid}")]);
    }
    lines
}

/// In the units of the column's CRS. If those are unknown they are taken for metres, since a grid that
/// is too coarse gives nothing away.
fn grid(column: &Column) -> f64 {
    let srid = column.shape.as_ref().and_then(|shape| shape.srid);
    match srid.and_then(|srid| System::new(srid).ok()) {
        Some(system) if system.is_projected() => (GRID_METRES / system.unit()).ceil(),
        None if column.sql_type().of != Type::Geography => GRID_METRES,
        _ => GRID_DEGREES,
    }
}

/// A string of TOML's on one line. JSON's escapes are TOML's too, but JSON leaves DEL as it is.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text)
        .to_string()
        .replace('\x7f', r"\u007f")
}
