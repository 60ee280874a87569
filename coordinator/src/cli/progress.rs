//! What a long query has moved so far, a line for each site. Only a terminal is shown it.

use std::time::Duration;

use bytesize::ByteSize;
use geofed_shared::protocol::v1::SiteTraffic;
use geofed_shared::serving::printable;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

/// A query that ends sooner would only flicker.
const QUIET_START: Duration = Duration::from_millis(350);

pub(super) struct Meter(Option<ProgressBar>);

impl Meter {
    pub(super) fn new() -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed}, Ctrl-C cancels{msg}");
        Self(
            style
                .ok()
                .map(|style| ProgressBar::new_spinner().with_style(style)),
        )
    }

    pub(super) fn show(&self, sites: &[SiteTraffic]) {
        let Some(bar) = self.0.as_ref().filter(|bar| bar.elapsed() > QUIET_START) else {
            return;
        };
        let width = sites.iter().map(|site| site.site.len()).max().unwrap_or(0);
        let lines = sites.iter().map(|site| {
            format!(
                "\n  {:width$}  {} rows, {} in, {} out",
                printable(&site.site),
                HumanCount(site.rows_received),
                ByteSize(site.bytes_received).display().si(),
                ByteSize(site.bytes_sent).display().si(),
            )
        });
        bar.set_message(lines.collect::<String>());
        bar.tick();
    }

    /// Clears the lines for good, since rows are about to take their place.
    pub(super) fn retire(&mut self) {
        self.0.take().inspect(|bar| bar.finish_and_clear());
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.retire();
    }
}
