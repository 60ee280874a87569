//! Functions on `bytea`, its encodings as text, and digests.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use itertools::Itertools;
use md5::{Digest, Md5};
use sha2::{Sha224, Sha256, Sha384, Sha512};

use super::text::span;
use super::{before_search, must_fit};
use crate::function::Library;
use crate::types::text::{from_escapes, from_hex, hex};
use crate::{Error, Result, SqlState};

/// The length of a line of base64.
const LINE: usize = 76;

pub(super) fn define(f: &mut Library) {
    f.section("Bytes");
    f.scalar("||(bytea, bytea) bytea", |a: &[u8], b: &[u8]| {
        must_fit(a.len() + b.len(), 1).map(|()| [a, b].concat())
    });
    f.scalar("length|octet_length(bytea) int4", |bytes: &[u8]| {
        bytes.len()
    })
    .total();
    f.scalar("bit_length(bytea) int4", |bytes: &[u8]| 8 * bytes.len());
    let part = |bytes: &[u8], from, count| {
        span(from, count).map(|span| {
            bytes
                .iter()
                .skip(span.start)
                .take(span.len())
                .copied()
                .collect_vec()
        })
    };
    f.scalar(
        "substr|substring(bytea, int4) bytea",
        move |bytes: &[u8], from: i64| part(bytes, from, None),
    );
    f.scalar(
        "substr|substring(bytea, int4, int4) bytea",
        move |bytes: &[u8], from: i64, count: i64| part(bytes, from, Some(count)),
    );
    f.scalar(
        "position(bytea, bytea) int4",
        |bytes: &[u8], part: &[u8]| {
            (0..=bytes.len())
                .inspect(|_| before_search(part.len()))
                .find(|at| bytes[*at..].starts_with(part))
                .map_or(0, |at| at + 1)
        },
    );
    f.scalar("get_byte(bytea, int4) int4", |bytes: &[u8], at: i64| {
        let byte = bytes.get(at as usize).map(|byte| usize::from(*byte));
        byte.ok_or_else(|| {
            SqlState::ARRAY_SUBSCRIPT_ERROR.error(format!("index {at} out of valid range"))
        })
    });
    f.scalar("md5(text) text", |s: &str| hex(&Md5::digest(s)))
        .total();
    f.scalar("md5(bytea) text", |bytes: &[u8]| hex(&Md5::digest(bytes)))
        .total();
    f.scalar("sha224(bytea) bytea", |bytes: &[u8]| {
        Sha224::digest(bytes).to_vec()
    });
    f.scalar("sha256(bytea) bytea", |bytes: &[u8]| {
        Sha256::digest(bytes).to_vec()
    });
    f.scalar("sha384(bytea) bytea", |bytes: &[u8]| {
        Sha384::digest(bytes).to_vec()
    });
    f.scalar("sha512(bytea) bytea", |bytes: &[u8]| {
        Sha512::digest(bytes).to_vec()
    });
    f.scalar("encode(bytea, text) text", encode);
    f.scalar("decode(text, text) bytea", decode);
    f.scalar("convert_to(text, name) bytea", |s: &str, encoding: &str| {
        must_be_utf8(encoding).map(|()| s.as_bytes().to_vec())
    })
    .stable();
    f.scalar(
        "convert_from(bytea, name) text",
        |bytes: &[u8], encoding: &str| {
            must_be_utf8(encoding)?;
            let text = str::from_utf8(bytes)
                .ok()
                .filter(|text| !text.contains('\0'));
            text.map(str::to_owned).ok_or_else(|| {
                SqlState::INVALID_PARAMETER_VALUE
                    .error("invalid byte sequence for encoding \"UTF8\"")
            })
        },
    )
    .stable();
}

fn must_be_utf8(encoding: &str) -> Result<()> {
    match encoding.replace('-', "").eq_ignore_ascii_case("utf8") {
        true => Ok(()),
        false => Err(Error::unsupported("the only encoding is UTF8")),
    }
}

fn unknown(encoding: &str) -> Error {
    SqlState::INVALID_PARAMETER_VALUE.error(format!("unrecognized encoding: \"{encoding}\""))
}

fn encode(bytes: &[u8], encoding: &str) -> Result<String> {
    must_fit(bytes.len(), 2)?;
    let escaped = |&byte: &u8| match byte {
        b'\\' => "\\\\".into(),
        1..0x80 => char::from(byte).to_string(),
        _ => format!("\\{byte:03o}"),
    };
    let line = |bytes: &[u8]| {
        STANDARD.encode(bytes)
            + if bytes.len() == LINE / 4 * 3 {
                "\n"
            } else {
                ""
            }
    };
    match encoding.to_ascii_lowercase().as_str() {
        "hex" => Ok(hex(bytes)),
        "base64" => Ok(bytes.chunks(LINE / 4 * 3).map(line).collect()),
        "escape" => Ok(bytes.iter().map(escaped).collect()),
        _ => Err(unknown(encoding)),
    }
}

fn decode(text: &str, encoding: &str) -> Result<Vec<u8>> {
    let lenient = base64::engine::GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true);
    let base64 = base64::engine::GeneralPurpose::new(&base64::alphabet::STANDARD, lenient);
    let bytes = match encoding.to_ascii_lowercase().as_str() {
        "hex" => from_hex(text),
        "base64" => base64.decode(text.split_ascii_whitespace().join("")).ok(),
        "escape" => from_escapes(text),
        _ => return Err(unknown(encoding)),
    };
    bytes.ok_or_else(|| {
        SqlState::INVALID_PARAMETER_VALUE
            .error(format!("the text is not in the encoding {encoding}"))
    })
}
