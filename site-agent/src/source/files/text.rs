//! Brings the text of a file into UTF-8.

use std::io::{Read, Write};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use geofed_shared::geometry::Srid;
use geofed_shared::{Error, Result, crs};

use super::object::{Object, from_io};
use super::settings::needs;

/// No `.prj` or `.cpg` is longer.
const MOST_COMPANION_BYTES: u64 = 1 << 20;

/// The file itself, or else a copy. Text that is neither UTF-8 nor UTF-16 is taken as Windows-1252,
/// unless `label` names its encoding.
pub(super) fn in_utf8(file: &Object, label: Option<&str>) -> Result<Object> {
    let start = file.read(0..file.size().min(4))?;
    let encoding = match (Encoding::for_bom(&start), label, &start[..]) {
        (Some((marked, _)), ..) => marked,
        (_, Some(label), _) => Encoding::for_label(label.as_bytes())
            .ok_or_else(|| Error::invalid(format_args!("there is no encoding {label}")))?,
        (.., [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0]) => {
            return Err(Error::bad_data(
                "it is a workbook or an archive, not text; save it as CSV",
            ));
        }
        (.., [1..=255, 0, ..]) => UTF_16LE,
        (.., [0, 1..=255, ..]) => UTF_16BE,
        _ => match transcode(file, UTF_8, &mut std::io::sink()) {
            Err(error) if error.kind == geofed_shared::ErrorKind::BadData => WINDOWS_1252,
            outcome => return outcome.map(|()| file.clone()),
        },
    };
    Object::temporary(file.path.clone(), |out| transcode(file, encoding, out))
}

fn transcode(file: &Object, encoding: &'static Encoding, out: &mut dyn Write) -> Result<()> {
    let (mut reader, mut decoder) = (file.reader(), encoding.new_decoder_with_bom_removal());
    let (mut bytes, mut line) = (vec![0; 64 << 10], 1);
    // One byte makes at most three.
    let mut text = vec![0; 4 * bytes.len()];
    loop {
        let count = reader.read(&mut bytes).map_err(from_io)?;
        let (outcome, _, written) =
            decoder.decode_to_utf8_without_replacement(&bytes[..count], &mut text, count == 0);
        line += text[..written]
            .iter()
            .filter(|byte| **byte == b'\n')
            .count();
        if outcome != DecoderResult::InputEmpty {
            return Err(needs(
                format_args!("line {line} is not {}", encoding.name()),
                "encoding",
            ));
        }
        out.write_all(&text[..written]).map_err(from_io)?;
        if count == 0 {
            return Ok(());
        }
    }
}

/// The text of the one among `files` that has this extension.
pub(super) fn companion(files: &[Object], extension: &str) -> Result<Option<String>> {
    let Some(file) = files.iter().find(|file| file.extension() == extension) else {
        return Ok(None);
    };
    let (file, mut text) = (in_utf8(file, None)?, String::new());
    let mut reader = file.reader().take(MOST_COMPANION_BYTES);
    reader.read_to_string(&mut text).map_err(from_io)?;
    Ok(Some(
        text.trim_matches(|c: char| c.is_whitespace() || c == '\0')
            .to_owned(),
    ))
}

/// That of the `.prj` among the files, if there is one.
pub(super) fn projection(files: &[Object]) -> Result<Option<Srid>> {
    let text = companion(files, "prj")?.filter(|text| !text.is_empty());
    let identify = |text: String| match text.matches('[').count() == text.matches(']').count() {
        true => Ok(crs::identify(&text).unwrap_or_default()),
        false => Err(Error::bad_data("its .prj is cut short or damaged")),
    };
    text.map(identify).transpose()
}
