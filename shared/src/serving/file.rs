//! Reads the files that people type, as any editor on any system saves them.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use toml::de::{DeTable, Deserializer};

use super::text::{nearest, without_passwords};
use crate::{Error, Result};

/// The version of the config and policy formats.
const FORMAT_VERSION: &str = "1";

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => Error::not_found(format_args!("{}: no such file", path.display())),
        _ => Error::invalid(format_args!("{}: {cause}", path.display())),
    })
}

/// The text of a file, as [`decode_text`] gives it.
pub fn read_text(path: &Path) -> Result<String> {
    decode_text(&read_bytes(path)?).map_err(|error| error.context(path.display()))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends each line with `\n`.
/// A legacy code page is refused, since nothing says which one it is.
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        // Without a mark, UTF-16 shows by the zero half of an ASCII first character.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(cause) => {
                let line = line_at(bytes, cause.valid_up_to());
                return Err(Error::invalid(format_args!(
                    "line {line} is not UTF-8; save the file as UTF-8"
                )));
            }
        },
    };
    if text.contains('\0') {
        return Err(Error::invalid("this is not text; save the file as UTF-8"));
    }
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| Error::invalid("damaged UTF-16; save the file as UTF-8"))
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&b| b == b'\n').count()
}

/// The settings in a TOML file, as [`parse_toml`] gives them.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_toml(&read_text(path)?).map_err(|error| error.context(path.display()))
}

/// Checks the document's `version` and reads the rest into `T`, which should deny unknown fields.
/// An error gives the line but does not quote it, for it may hold a password.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    let at = |span: Option<Range<usize>>, message: &str| {
        let error = Error::invalid(without_passwords(message));
        match span {
            Some(span) => error.context(format_args!(
                "line {}",
                line_at(text.as_bytes(), span.start)
            )),
            None => error,
        }
    };
    let explain = |error: toml::de::Error| {
        // That is all that the parser of sizes says of what it wants.
        let message = error
            .message()
            .replace("parsable string", "a size such as \"512 MiB\"");
        at(error.span(), &with_near_name(&message))
    };

    let mut document = DeTable::parse(text).map_err(explain)?;
    // Demanding it also keeps a file that is caught empty, half-way through a save, from loading.
    let Some(version) = document.get_mut().remove("version") else {
        return Err(Error::invalid(format_args!(
            "the file must begin with `version = {FORMAT_VERSION}`"
        )));
    };
    if text.get(version.span()) != Some(FORMAT_VERSION) {
        let message = format!("this release reads only `version = {FORMAT_VERSION}`");
        return Err(at(Some(version.span()), &message));
    }
    T::deserialize(Deserializer::from(document)).map_err(explain)
}

/// Serde says ``unknown field `x`, expected one of `a`, `b` ``.
fn with_near_name(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let what = match message {
        _ if message.starts_with("unknown field") => "key",
        _ if message.starts_with("unknown variant") => "value",
        _ => return message.to_owned(),
    };
    let unknown = quoted.next().unwrap_or_default();
    match nearest(unknown, quoted) {
        Some(known) => format!("unknown {what} `{unknown}`; did you mean `{known}`?"),
        None => message.replacen("field", "key", 1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        memory: u32,
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "SELECT 'Zoë 🌍'\nFROM t\n";
        for saved in [
            text.to_owned(),
            text.replace('\n', "\r\n"),
            text.replace('\n', "\r"),
        ] {
            for saved in [format!("\u{feff}{saved}"), saved] {
                let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.as_bytes(), &little, &big] {
                    assert_eq!(decode_text(bytes).unwrap(), text);
                }
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        let error = decode_text(b"SELECT\n'Zo\xeb'").unwrap_err();
        assert_eq!(error.message, "line 2 is not UTF-8; save the file as UTF-8");
    }

    #[test]
    fn a_faulty_document_is_refused_with_its_line() {
        assert_eq!(
            parse_toml("version = 1\nmemory = 2"),
            Ok(Sample { memory: 2 })
        );
        for (text, message) in [
            (
                "version = 1\n\nmemroy = 2",
                "line 3: unknown key `memroy`; did you mean `memory`?",
            ),
            (
                "version = 2\nbrand_new = 2",
                "line 1: this release reads only `version = 1`",
            ),
            ("", "the file must begin with `version = 1`"),
            (
                "version = 1\nmemory = 'postgres://a:s3cret@b'",
                "line 2: invalid type: string \"postgres://a:***@b\", expected u32",
            ),
        ] {
            assert_eq!(parse_toml::<Sample>(text).unwrap_err().message, message);
        }
    }
}
