//! End-to-end tests.

mod access;
mod agent;
mod bad_input;
mod command_line;
mod compose;
mod demo;
mod faults;
mod flight;
mod functions;
mod processes;
mod queries;
mod region;
mod servers;
mod service;
mod sources;
