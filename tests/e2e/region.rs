//! The demo's region, made once for all the tests that need some data and no database server.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::processes::{Federation, run};

pub(crate) struct Region {
    folder: PathBuf,
    /// What the demo printed.
    pub transcript: String,
}

pub(crate) static REGION: LazyLock<Region> = LazyLock::new(|| {
    let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("region");
    let _ = std::fs::remove_dir_all(&folder);
    let transcript = run(
        "geofed",
        &["demo", "--folder", folder.to_str().unwrap()],
        b"",
    )
    .success();
    Region { folder, transcript }
});

/// Three of its sites, each behind an agent.
pub(crate) static SERVED: LazyLock<Federation> = LazyLock::new(|| {
    let sites = ["cadastre", "council", "environment"].map(|site| (site, REGION.source(site)));
    Federation::start(
        &sites
            .each_ref()
            .map(|(site, source)| (*site, source.as_str())),
    )
});

impl Region {
    pub(crate) fn source(&self, site: &str) -> String {
        self.folder
            .join(format!("{site}.gpkg"))
            .display()
            .to_string()
    }
}
