//! End-to-end tests.

mod access;
mod agent;
mod bad_input;
mod command_line;
mod compose;
mod defences;
mod demo;
mod faults;
mod flight;
mod functions;
mod operating;
mod postgres_port;
mod processes;
mod queries;
mod region;
mod servers;
mod service;
mod sources;
mod workers;

/// A number from the environment, for a longer or another run of a seeded test.
fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}
