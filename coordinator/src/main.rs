//! The coordinator and its command line.

mod catalog;
mod cli;
mod config;
mod demo;
mod engine;
mod exec;
mod plan;
mod service;
mod site;
mod sql;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    geofed_shared::serving::allocator::keep_while_busy();
    cli::main()
}
