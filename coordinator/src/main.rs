//! The coordinator's command line. It takes flags and gives requests, and knows nothing of plans.

mod cli;
mod demo;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    geofed_shared::serving::allocator::keep_while_busy();
    cli::main()
}
