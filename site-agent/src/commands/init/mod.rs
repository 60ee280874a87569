//! `geofed-agent init`, which sets a site up from a custodian's answers.

mod files;
mod question;

use std::fs::OpenOptions;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use geofed_shared::protocol::SiteName;
use geofed_shared::serving::{count, printable};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use url::Host;

use self::files::{File, Site};
use self::question::Question;
use crate::config::is_path;
use crate::source::{self, Catalog, Definition};
use crate::{Config, DEFAULT_PORT};

/// Write a config, a cautious policy, a certificate and a token for a new site
///
/// On a terminal it asks for what the flags leave out. It prints the commands that the
/// coordinator's operator must run, and also saves them as for-operator.sh. It writes over no file, and never to the database.
#[derive(Clone, Debug, clap::Args)]
pub struct InitCommand {
    /// Where to write the files
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    folder: PathBuf,

    /// The name by which analysts' SQL will know this site
    #[arg(long, value_name = "NAME")]
    site: Option<String>,

    /// The host name or address at which the coordinator reaches this machine [default: localhost]
    #[arg(long, value_name = "HOST")]
    host: Option<String>,

    /// The port to listen on
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,

    /// The coordinator's name in the policy and the audit log [default: coordinator]
    #[arg(long, value_name = "NAME")]
    coordinator: Option<String>,

    /// The tables to offer, with commas between them, or * for all. Only their shapes show, blurred to about a
    /// kilometre, until you edit the policy [default: none]
    #[arg(long, value_name = "NAMES")]
    tables: Vec<String>,
}

impl InitCommand {
    pub async fn run(&self, flags: &Config, out: &mut impl Write) -> Result<()> {
        let paths = files::NAMES.map(|name| self.folder.join(name));
        if let Some(path) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
            return Err(Error::invalid(format_args!(
                "{} exists already, and init writes over no file: name another --folder",
                path.display()
            )));
        }
        let site = self.ask(flags).await?;
        let files = site.files()?;
        std::fs::create_dir_all(&self.folder)
            .map_err(|cause| Error::cannot_write(&self.folder, cause))?;
        for (at, file) in files.iter().enumerate() {
            if let Err(cause) = create(&paths[at], file) {
                // Half a set of files would be in the way of the next try.
                paths[..at]
                    .iter()
                    .for_each(|path| drop(std::fs::remove_file(path)));
                return Err(Error::cannot_write(&paths[at], cause));
            }
        }
        let [config, policy, .., script] =
            paths.map(|path| printable(&path.to_string_lossy()).into_owned());
        let [.., for_operator] = &files;
        // The files are there, whether or not anyone reads on.
        drop(write!(out, "\n{}", for_operator.text));
        eprintln!(
            "\nSend the commands above to the coordinator's operator. They hold a secret token, and are saved in {script}.\n\
             The policy offers {} of {}. Edit {policy} to offer more.\n\n\
             See what it allows:  geofed-agent check --config {config}\n\
             Start the agent:     geofed-agent --config {config}",
            site.offered.len(),
            count(site.catalog.tables.len(), "table"),
        );
        for Definition { table, .. } in site.offered.iter().map(Arc::as_ref) {
            if table.columns.iter().all(|column| column.shape.is_none()) {
                let name = printable(&table.name.to_string()).into_owned();
                eprintln!(
                    "warning: table {name} has no shapes, so it shows nothing until you list its columns in the policy"
                );
            }
        }
        if site.address().is_loopback() {
            eprintln!(
                "warning: with the host {}, only this machine can reach the agent",
                site.host
            );
        }
        Ok(())
    }

    async fn ask(&self, flags: &Config) -> Result<Site> {
        let has_source = flags.source.is_some() || flags.source_file.is_some();
        let given = has_source.then(|| flags.location()).transpose()?;
        let (source, catalog) = Question::new(
            "--source",
            "The database's URL, or the path of a file or folder",
        )
        .answer(&given, read_catalog)
        .await?;
        let about_tables = format!(
            "It has {}.\nWhich do you offer? Put commas between them, or * for all",
            printable(&table_names(&catalog))
        );
        let offered = Question::new("--tables", &about_tables)
            .or("")
            .answer(
                &(!self.tables.is_empty()).then(|| self.tables.join(",")),
                async |list| find_tables(list, &catalog),
            )
            .await?;
        let name = Question::new(
            "--site",
            "The name by which analysts' SQL will know this site",
        )
        .answer(&self.site, async |name| SiteName::new(name))
        .await?;
        let host = Question::new(
            "--host",
            "The host name at which the coordinator reaches this machine",
        )
        .or("localhost")
        .answer(&self.host, async |host| parse_host(host))
        .await?;
        let coordinator = Question::new("--coordinator", "A name for that coordinator")
            .or("coordinator")
            .answer(&self.coordinator, async |name| parse_name(name))
            .await?;
        let source_file = flags.source_file.as_ref().map(std::path::absolute);
        Ok(Site {
            source,
            source_file: source_file.transpose().map_err(Error::invalid)?,
            catalog,
            offered,
            name,
            host,
            port: self.port,
            coordinator,
        })
    }
}

/// Also gives the source, with a path made absolute.
async fn read_catalog(source: &str) -> Result<(String, Catalog)> {
    // At the prompt, no shell has done this.
    let at_home = source.strip_prefix("~/").zip(std::env::home_dir());
    let path = at_home.map_or_else(|| source.into(), |(rest, home)| home.join(rest));
    let source = match is_path(source) {
        true => std::path::absolute(path)
            .map_err(Error::invalid)?
            .to_string_lossy()
            .into_owned(),
        false => source.to_owned(),
    };
    let catalog = source::open(&source, &Default::default())
        .await?
        .catalog()
        .await?;
    match (&catalog.tables[..], &catalog.unreadable[..]) {
        ([], []) => Err(Error::invalid("it has no table that this login may read")),
        ([], [(_, reason), ..]) => Err(Error::bad_data(reason)),
        _ => Ok((source, catalog)),
    }
}

fn table_names(catalog: &Catalog) -> String {
    let tables = catalog.tables.iter();
    tables.map(|table| &table.table.name).join(", ")
}

fn find_tables(list: &str, catalog: &Catalog) -> Result<Vec<Arc<Definition>>> {
    if list == "*" {
        return Ok(catalog.tables.clone());
    }
    let find = |name: &str| {
        let is_named = |table: &&Arc<Definition>| {
            (table
                .table
                .name
                .spellings(catalog.default_schema.as_deref()))
            .any(|spelling| spelling == name)
        };
        catalog
            .tables
            .iter()
            .find(is_named)
            .cloned()
            .ok_or_else(|| {
                let names = table_names(catalog);
                Error::not_found(format_args!(
                    "there is no table {name}; the source has {names}"
                ))
            })
    };
    let listed = list
        .split(',')
        .map(str::trim)
        .filter(|name| !name.is_empty());
    let tables: Vec<_> = listed.map(find).try_collect()?;
    Ok(tables.into_iter().unique_by(Arc::as_ptr).collect())
}

fn parse_host(text: &str) -> Result<Host> {
    let is_plain = |name: &str| {
        name.chars()
            .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
    };
    match text.parse().map(Host::Ipv6).or_else(|_| Host::parse(text)) {
        Ok(Host::Domain(name)) if is_plain(&name) => Ok(Host::Domain(name)),
        Ok(Host::Ipv4(address)) if !address.is_unspecified() => Ok(Host::Ipv4(address)),
        Ok(Host::Ipv6(address)) if !address.is_unspecified() => Ok(Host::Ipv6(address)),
        _ => Err(Error::invalid(format_args!(
            "`{text}` is no host: give a name such as agent.example.org or this machine's address, without a port"
        ))),
    }
}

/// The name must also do for a line of the token file.
fn parse_name(name: &str) -> Result<String> {
    match !name.is_empty()
        && name
            .chars()
            .all(|c| c.is_alphanumeric() || "-._@".contains(c))
    {
        true => Ok(name.to_owned()),
        false => Err(Error::invalid(format_args!(
            "`{name}` cannot name a coordinator: use letters, digits and any of - . _ @"
        ))),
    }
}

fn create(path: &Path, file: &File) -> std::io::Result<()> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    if file.is_secret {
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    options
        .write(true)
        .create_new(true)
        .open(path)?
        .write_all(file.text.as_bytes())
}
