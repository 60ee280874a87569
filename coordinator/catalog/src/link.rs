//! Measures a link's latency and bandwidth.

use std::time::{Duration, Instant};

use geofed_shared::Result;
use geofed_shared::protocol::Link;
use geofed_shared::protocol::client::Session;
use tokio::sync::Mutex;

/// The replies that bandwidth is timed with, smallest first, so that a slow link is soon spared.
const SAMPLE_BYTES: [usize; 3] = [64 << 10, 256 << 10, 1 << 20];

/// A transfer this long stands clear of the scheduler's jitter.
const LONG_ENOUGH: Duration = Duration::from_millis(10);

/// Fast links that were timed together would share this machine's cores, and all seem slow. So their
/// transfers take turns. None waits longer than `PATIENCE`, in case the turn is with a silent site.
static TURN: Mutex<()> = Mutex::const_new(());
const PATIENCE: Duration = Duration::from_millis(250);

/// Noise only ever adds time, so each figure is the best of a few tries. The repeat also gives
/// TCP's congestion window time to open.
pub(crate) async fn measure(session: &Session) -> Result<Link> {
    let best_of = async |tries: usize, bytes: usize| -> Result<Duration> {
        let mut best = Duration::MAX;
        for _ in 0..tries {
            let began = Instant::now();
            session.ping(bytes).await?;
            best = best.min(began.elapsed());
        }
        Ok(best)
    };
    let round_trip = best_of(4, 0).await?;
    let _turn = match round_trip < LONG_ENOUGH {
        true => tokio::time::timeout(PATIENCE, TURN.lock()).await.ok(),
        false => None,
    };
    let mut bytes_per_second = 0.0;
    for bytes in SAMPLE_BYTES {
        let transfer = best_of(3, bytes).await?.saturating_sub(round_trip);
        let speed = bytes as f64 / transfer.as_secs_f64();
        bytes_per_second = speed
            .min(Link::IN_PROCESS.bytes_per_second)
            .max(bytes_per_second);
        if transfer >= LONG_ENOUGH {
            break;
        }
    }
    Ok(Link {
        round_trip,
        bytes_per_second,
    })
}
