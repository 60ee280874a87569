//! The coordinator's command line. It takes flags and gives requests, and knows nothing of plans.

mod cli;
mod demo;

use geofed_shared::memory::{HugeFromSystem, Tracking};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Tracking<HugeFromSystem<MiMalloc>> = Tracking(HugeFromSystem(MiMalloc));

fn main() -> std::process::ExitCode {
    geofed_shared::serving::allocator::keep_while_busy();
    cli::main()
}
