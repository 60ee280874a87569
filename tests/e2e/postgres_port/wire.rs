//! A client that sends single messages of PostgreSQL's protocol, and writes down what comes back.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use itertools::Itertools;

/// PostgreSQL gives the types of extensions whatever numbers are free from here on.
const FIRST_USER_OID: u32 = 16384;

pub(crate) struct Wire(pub TcpStream);

fn text(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0]].concat()
}

fn take<const N: usize>(body: &mut &[u8]) -> [u8; N] {
    body.split_off(..N).unwrap().try_into().unwrap()
}

fn take_text(body: &mut &[u8]) -> String {
    let length = body.iter().position(|byte| *byte == 0).unwrap();
    String::from_utf8_lossy(&body.split_off(..=length).unwrap()[..length]).into_owned()
}

fn take_type(body: &mut &[u8]) -> u32 {
    u32::from_be_bytes(take(body)).min(FIRST_USER_OID)
}

impl Wire {
    pub(crate) fn open(address: &str) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        Self(socket)
    }

    /// Returns once the server is ready. `url` is as in `postgresql://user@host:port/database`.
    pub(crate) fn connect(url: &str) -> Self {
        let (address, database) = url.rsplit_once('@').unwrap().1.split_once('/').unwrap();
        let mut wire = Self::open(address);
        let settings = ["user", "postgres", "database", database, ""]
            .map(text)
            .concat();
        wire.send("", &[&[0, 3, 0, 0], &settings[..]].concat());
        assert!(wire.replies().ends_with("ready I\n"));
        wire
    }

    pub(crate) fn send(&mut self, kind: &str, body: &[u8]) {
        let length = (body.len() as u32 + 4).to_be_bytes();
        self.0
            .write_all(&[kind.as_bytes(), &length, body].concat())
            .unwrap();
    }

    /// Sends one line of `sessions.txt`, and gives the replies that are due.
    pub(crate) fn say(&mut self, line: &str) -> String {
        let Some(message) = line.strip_prefix("> ") else {
            self.send("Q", &text(line));
            return self.replies();
        };
        let number = |word: &str| word.parse::<u32>().unwrap().to_be_bytes();
        let count = |count: usize| (count as u16).to_be_bytes().to_vec();
        let words = message.split('|').collect_vec();
        let (kind, parts) = match words[..] {
            ["parse", name, sql, ref types @ ..] => (
                "P",
                vec![
                    text(name),
                    text(sql),
                    count(types.len()),
                    types.iter().flat_map(|oid| number(oid)).collect(),
                ],
            ),
            ["bind", portal, name, format, ref values @ ..] => {
                let value =
                    |value: &&str| [&(value.len() as u32).to_be_bytes(), value.as_bytes()].concat();
                let formats = [count(1), count(usize::from(format == "binary"))].concat();
                (
                    "B",
                    vec![
                        text(portal),
                        text(name),
                        count(0),
                        count(values.len()),
                        values.iter().flat_map(value).collect(),
                        formats,
                    ],
                )
            }
            ["describe", target, name] => ("D", vec![target.into(), text(name)]),
            ["close", target, name] => ("C", vec![target.into(), text(name)]),
            ["execute", portal, rows] => ("E", vec![text(portal), number(rows).into()]),
            ["sync"] => ("S", Vec::new()),
            _ => panic!("no such message: {line}"),
        };
        self.send(kind, &parts.concat());
        if kind == "S" {
            self.replies()
        } else {
            String::new()
        }
    }

    /// A line for each message, until the server is ready or has closed the connection.
    pub(crate) fn replies(&mut self) -> String {
        let (mut lines, mut head, mut copied) = (String::new(), [0; 5], Vec::new());
        while head[0] != b'Z' && self.0.read_exact(&mut head).is_ok() {
            let mut body = vec![0; u32::from_be_bytes(take(&mut &head[1..])) as usize - 4];
            self.0.read_exact(&mut body).unwrap();
            let line = match head[0] {
                b'd' => {
                    copied.extend(body);
                    None
                }
                b'c' => Some(format!(
                    "copied {}",
                    std::mem::take(&mut copied).escape_ascii()
                )),
                b'K' | b'S' => None,
                kind => Some(describe(kind, &body)),
            };
            lines.extend(line.map(|line| line + "\n"));
        }
        lines
    }
}

fn describe(kind: u8, mut body: &[u8]) -> String {
    let body = &mut body;
    let mut each = |item: fn(&mut &[u8]) -> String| {
        (0..u16::from_be_bytes(take(body)))
            .map(|_| item(body))
            .join(" | ")
    };
    match kind {
        b'T' => format!(
            "columns {}",
            each(|body| {
                let (name, _table_and_column) = (take_text(body), take::<6>(body));
                format!("{name} {} {:?}", take_type(body), take::<8>(body))
            })
        ),
        b't' => format!("parameters {}", each(|body| take_type(body).to_string())),
        b'D' => format!(
            "row {}",
            each(
                |body| match usize::try_from(i32::from_be_bytes(take(body))) {
                    Ok(length) => body.split_off(..length).unwrap().escape_ascii().to_string(),
                    Err(_) => "NULL".into(),
                }
            )
        ),
        b'E' | b'N' => {
            let fields =
                std::iter::from_fn(|| Some(take_text(body)).filter(|field| !field.is_empty()));
            fields
                .filter(|field| field.starts_with(['S', 'C']))
                .map(|field| field[1..].to_owned())
                .join(" ")
        }
        b'Z' => format!("ready {}", body.escape_ascii()),
        _ => format!("{} {}", kind as char, body.escape_ascii()),
    }
}
