#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| geofed_agent::fuzz::shape_text(bytes));
