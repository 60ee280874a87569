//! An engine over the demo's region, for the targets that need a whole coordinator.

use std::alloc::System;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use geofed_engine::Engine;
use geofed_engine::config::Config;
use geofed_shared::memory::Tracking;
use geofed_shared::serving;
use tokio::runtime::Runtime;

#[global_allocator]
static ALLOCATOR: Tracking<System> = Tracking(System);

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = serving::runtime();
    builder.thread_stack_size(64 << 20).build().unwrap()
});

/// Its limits are small, so that libFuzzer's own catch the work that ignores them.
pub static ENGINE: LazyLock<Engine> = LazyLock::new(|| {
    let region = std::env::var_os("GEOFED_REGION").expect("GEOFED_REGION is not set");
    let mut config = Config::load(Some(&PathBuf::from(region).join("geofed.toml")), &[]).unwrap();
    config.limits.query_memory = "64 MiB".parse().unwrap();
    config.limits.query_timeout = Duration::from_millis(300);
    let _entered = RUNTIME.enter();
    Engine::new(&config).unwrap()
});
