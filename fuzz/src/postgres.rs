//! Sends messages to the PostgreSQL port. It must answer and hang up, and never panic.

#![no_main]

mod engine;

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::sync::LazyLock;

use geofed_shared::serving::Server;
use tokio::net::TcpListener;

use self::engine::{ENGINE, RUNTIME};

const STARTUP: &[u8] = b"\0\x03\0\0user\0fuzz\0database\0geofed\0\0";

static PORT: LazyLock<(u16, Server)> = LazyLock::new(|| {
    RUNTIME.block_on(async {
        let listen = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Server::plain(listen().await);
        let port = server.port_on(listen().await);
        let number = port.number();
        geofed_postgres::serve(port, ENGINE.clone());
        (number, server)
    })
});

fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// Each line is a message: the letter of its kind, and its body. Lengths are added here, since few
/// inputs would have the right ones.
fn session(input: &[u8]) -> Vec<u8> {
    let mut bytes = with_length(STARTUP);
    for line in input.split(|byte| *byte == b'\n').chain([&b"X"[..]]) {
        if let [kind, body @ ..] = line {
            bytes.push(*kind);
            bytes.extend(with_length(body));
        }
    }
    bytes
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut socket = TcpStream::connect(("127.0.0.1", PORT.0)).unwrap();
    // A first byte of 0 begins the length of a startup message, and then the input goes as it is.
    // Writing and reading fail if the server has hung up first.
    let _ = match input {
        [0, ..] => socket
            .write_all(input)
            .and_then(|()| socket.shutdown(Shutdown::Write)),
        _ => socket.write_all(&session(input)),
    };
    let _ = std::io::copy(&mut socket, &mut std::io::sink());
});
