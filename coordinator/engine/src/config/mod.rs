//! The coordinator's config file, and the `--site` flags that add to it.

mod limits;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use geofed_catalog::SiteConfig;
use geofed_cluster::ClusterConfig;
use geofed_shared::protocol::SiteName;
use geofed_shared::serving::{parse_toml, read_text};
use geofed_shared::{Error, Result};
use geofed_sql::RelationDefinition;
use serde::Deserialize;

pub use limits::Limits;

/// Relations and views are sorted by name, so one may refer to another that follows it.
#[derive(Clone, Default)]
pub struct Config {
    pub sites: BTreeMap<SiteName, SiteConfig>,
    pub relations: Vec<RelationDefinition>,
    pub views: Vec<ViewConfig>,
    /// The users who may see and cancel every query.
    pub operators: BTreeSet<String>,
    pub limits: Limits,
    pub cluster: ClusterConfig,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ViewConfig {
    #[serde(skip)]
    pub name: String,
    pub sql: String,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    sites: BTreeMap<String, SiteConfig>,
    relations: BTreeMap<String, RelationDefinition>,
    views: BTreeMap<String, ViewConfig>,
    operators: BTreeSet<String>,
    limits: Limits,
    workers: Vec<String>,
    cluster: ClusterConfig,
}

impl Config {
    pub fn load(file: Option<&Path>, sites: &[String]) -> Result<Self> {
        let read = |path: &Path| {
            Self::parse(&read_text(path)?, path).map_err(|error| error.context(path.display()))
        };
        let config = file.map(read).transpose()?;
        config.unwrap_or_default().with_sites(sites)
    }

    /// Each of `sites` is `NAME=URL`. It replaces the URL of the file's site of that name, and
    /// keeps its credentials.
    pub fn with_sites(mut self, sites: &[String]) -> Result<Self> {
        let mut seen = BTreeSet::new();
        for flag in sites {
            let named = flag
                .split_once('=')
                .filter(|(name, _)| !name.contains([':', '/']));
            let (name, url) = named.ok_or_else(|| {
                Error::invalid("--site takes NAME=URL, as in --site hydro=lakes.gpkg")
            })?;
            let name = SiteName::new(name)?;
            if !seen.insert(name.clone()) {
                return Err(Error::invalid(format_args!(
                    "site {name} is given twice; put commas between the URLs of an agent's replicas"
                )));
            }
            self.sites.entry(name).or_default().set_url(url);
        }
        Ok(self)
    }

    /// `text` is that of the file at `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self> {
        let (mut file, folder): (File, _) =
            (parse_toml(text)?, path.parent().unwrap_or(Path::new("")));
        file.limits.check()?;
        file.cluster.anchor(folder);
        file.cluster.workers = file.workers;
        let mut sites = BTreeMap::new();
        for (name, mut site) in file.sites {
            site.anchor(folder);
            if sites.insert(SiteName::new(&name)?, site).is_some() {
                return Err(Error::invalid(format_args!("site {name} is given twice")));
            }
        }
        let (relations, views) = (file.relations.into_iter(), file.views.into_iter());
        Ok(Self {
            sites,
            relations: relations
                .map(|(name, rest)| RelationDefinition { name, ..rest })
                .collect(),
            views: views
                .map(|(name, rest)| ViewConfig { name, ..rest })
                .collect(),
            operators: file.operators,
            limits: file.limits,
            cluster: file.cluster,
        })
    }
}

#[cfg(test)]
mod tests {
    use geofed_catalog::Location;

    use super::*;

    fn load(text: &str, sites: &[&str]) -> Result<(Config, tempfile::TempDir)> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("geofed.toml");
        std::fs::write(&path, format!("version = 1\n{text}")).unwrap();
        let sites: Vec<String> = sites.iter().map(ToString::to_string).collect();
        Ok((Config::load(Some(&path), &sites)?, folder))
    }

    #[test]
    fn paths_start_at_the_file_and_a_flag_keeps_the_credentials() {
        let text = "[sites.a]\nurl = 'a.gpkg'\n[sites.b]\nurl = 'http://old:1'\ntoken_file = 't'";
        let (config, folder) = load(text, &["B=http://one:1,http://two:1"]).unwrap();
        let location = |name| {
            config.sites[&SiteName::new(name).unwrap()]
                .location()
                .unwrap()
        };
        let Location::Source(path) = location("a") else {
            panic!("not a source")
        };
        assert_eq!(Path::new(&path), folder.path().join("a.gpkg"));
        let Location::Agent {
            urls, credentials, ..
        } = location("b")
        else {
            panic!("not an agent")
        };
        assert_eq!(urls, ["http://one:1", "http://two:1"]);
        assert_eq!(credentials.token_file, Some(folder.path().join("t")));
    }

    #[test]
    fn a_fault_is_named() {
        for (text, sites, message) in [
            (
                "[limits]\nmemmory = '1 GiB'",
                &[][..],
                "line 3: unknown key `memmory`; did you mean `memory`?",
            ),
            (
                "[limits]\nconcurrent_queries = 0",
                &[],
                "limits.concurrent_queries must be above 0",
            ),
            (
                "[sites.my-site]\nurl = 'a'",
                &[],
                "letters, digits and underscores",
            ),
            ("", &["a=x", "A=y"], "site a is given twice"),
            (
                "",
                &["postgres://db?password=s3cret"],
                "--site takes NAME=URL",
            ),
        ] {
            let error = load(text, sites).err().unwrap();
            assert!(error.message.contains(message), "{error}");
        }
    }
}
