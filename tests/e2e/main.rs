//! End-to-end tests.

mod servers;
