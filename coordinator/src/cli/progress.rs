//! What a long query has moved so far, a line for each site. Only a terminal is shown it.

use std::time::{Duration, Instant};

use bytesize::ByteSize;
use geofed_shared::protocol::v1::SiteTraffic;
use geofed_shared::serving::printable;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

/// A query that ends sooner would only flicker.
const QUIET_START: Duration = Duration::from_millis(350);

pub(super) struct Meter {
    began: Instant,
    bar: Option<ProgressBar>,
}

impl Meter {
    pub(super) fn new() -> Self {
        Self {
            began: Instant::now(),
            bar: None,
        }
    }

    pub(super) fn show(&mut self, sites: &[SiteTraffic]) {
        let elapsed = self.began.elapsed();
        if elapsed < QUIET_START {
            return;
        }
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{spinner} {elapsed}, Ctrl-C cancels{msg}");
            let style = style.unwrap_or_else(|_| ProgressStyle::default_spinner());
            ProgressBar::new_spinner()
                .with_style(style)
                .with_elapsed(elapsed)
                .with_finish(ProgressFinish::AndClear)
        });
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

    /// Makes room for rows, until it is shown again.
    pub(super) fn clear(&mut self) {
        self.bar = None;
    }
}
