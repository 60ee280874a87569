//! The attributes of a shapefile, in records of fixed width.
//!
//! The `dbase` crate reads each number as a float and hides its decimals, so a long id would lose
//! its last digits, and no column could be an integer.

use std::io::{Read, Seek, SeekFrom};

use arrow::datatypes::DataType;
use encoding_rs::{Encoding, WINDOWS_1252};
use geofed_shared::{Error, Result};
use shapefile::dbase::yore::{CodePage, code_pages};

use crate::source::files::format::FileColumn;
use crate::source::files::object::{Object, Reader, cut_short, from_io};
use crate::source::files::settings::needs;

/// Of the file's header, and of the description of each field.
const HEADER_BYTES: usize = 32;

/// Each code page, and the marks for it that a header may have.
const MARKS: &[(u16, &[u8])] = &[
    (437, &[1, 11, 13, 15, 17, 21, 24, 25, 27]),
    (737, &[106, 134]),
    (850, &[2, 10, 14, 16, 18, 20, 22, 26, 29, 37, 55]),
    (852, &[31, 34, 35, 64, 100, 135]),
    (857, &[107, 136]),
    (860, &[36]),
    (861, &[103]),
    (863, &[28, 108]),
    (865, &[8, 23, 102]),
    (866, &[38, 101]),
    (874, &[80, 124]),
    (932, &[19, 123]),
    (936, &[77, 122]),
    (949, &[78, 121]),
    (950, &[79, 120]),
    (1250, &[200]),
    (1251, &[201]),
    (1252, &[3, 87, 88, 89]),
    (1253, &[203]),
    (1254, &[202]),
    (1257, &[204]),
];

enum Charset {
    /// UTF-8 where a value is that, and else Windows-1252.
    Unstated,
    Standard(&'static Encoding),
    Dos(&'static (dyn CodePage + Sync)),
}

impl Charset {
    /// A `.cpg` has the name of an encoding, or the number of a code page.
    fn named(label: &str) -> Option<Self> {
        let digits: String = label.chars().filter(char::is_ascii_digit).collect();
        let standard = match digits.as_str() {
            "437" => return Some(Self::Dos(&code_pages::CP437)),
            "737" => return Some(Self::Dos(&code_pages::CP737)),
            "850" => return Some(Self::Dos(&code_pages::CP850)),
            "852" => return Some(Self::Dos(&code_pages::CP852)),
            "857" => return Some(Self::Dos(&code_pages::CP857)),
            "860" => return Some(Self::Dos(&code_pages::CP860)),
            "861" => return Some(Self::Dos(&code_pages::CP861)),
            "863" => return Some(Self::Dos(&code_pages::CP863)),
            "865" => return Some(Self::Dos(&code_pages::CP865)),
            "866" => "ibm866".into(),
            "932" => "shift_jis".into(),
            "936" => "gbk".into(),
            "949" => "euc-kr".into(),
            "950" => "big5".into(),
            "65001" => "utf-8".into(),
            _ if let Some(part) = digits.strip_prefix("8859") => format!("iso-8859-{part}"),
            _ => format!("windows-{digits}"),
        };
        let known = [label, &standard]
            .into_iter()
            .find_map(|name| Encoding::for_label(name.as_bytes()));
        known.map(Self::Standard)
    }

    fn decode(&self, bytes: &[u8]) -> Result<String> {
        let text = match self {
            Self::Unstated => match std::str::from_utf8(bytes) {
                Ok(text) => Some(text.into()),
                Err(_) => Some(WINDOWS_1252.decode_without_bom_handling(bytes).0),
            },
            Self::Dos(page) => page.decode(bytes).ok(),
            // A writer may cut the last character in two, to fit a value into its field.
            Self::Standard(encoding) => {
                let mut text = String::with_capacity(3 * bytes.len() + 4);
                let mut decoder = encoding.new_decoder_without_bom_handling();
                let (outcome, _) =
                    decoder.decode_to_string_without_replacement(bytes, &mut text, false);
                (outcome == encoding_rs::DecoderResult::InputEmpty).then_some(text.into())
            }
        };
        text.map(String::from)
            .ok_or_else(|| needs("a text is not in the file's encoding", "encoding"))
    }
}

struct Field {
    column: FileColumn,
    width: usize,
}

pub(super) struct Dbf {
    file: Object,
    fields: Vec<Field>,
    charset: Charset,
    pub(super) records: u64,
    start: u64,
    record_bytes: usize,
}

impl Dbf {
    pub(super) fn open(file: &Object, encoding: Option<&str>) -> Result<Self> {
        let header = file.read(0..HEADER_BYTES as u64)?;
        let number = |at: usize, width: usize| {
            header[at..at + width]
                .iter()
                .rfold(0, |high, low| high << 8 | u64::from(*low))
        };
        let (records, start, record_bytes) = (number(4, 4), number(8, 2), number(10, 2));
        let marked = MARKS.iter().find(|(_, marks)| marks.contains(&header[29]));
        let charset = match encoding
            .filter(|label| !label.is_empty() && !label.eq_ignore_ascii_case("system"))
        {
            Some(label) => Charset::named(label).ok_or_else(|| {
                needs(
                    format_args!("the encoding {label:.40} is not known"),
                    "encoding",
                )
            })?,
            None => marked
                .and_then(|(page, _)| Charset::named(&page.to_string()))
                .unwrap_or(Charset::Unstated),
        };
        let descriptions = file.read(HEADER_BYTES as u64..start)?;
        let descriptions = descriptions.as_chunks::<HEADER_BYTES>().0.iter();
        let fields = descriptions.take_while(|own| own[0] != b'\r').map(|own| {
            let name = charset.decode(
                own[..11]
                    .split(|byte| *byte == 0)
                    .next()
                    .unwrap_or_default(),
            )?;
            let (width, decimals) = (own[16], own[17]);
            let data_type = match (own[11], width) {
                (b'N' | b'F', _) if decimals > 0 => DataType::Float64,
                (b'N' | b'F', ..10) => DataType::Int32,
                (b'N' | b'F', ..19) => DataType::Int64,
                (b'N' | b'F', ..39) => DataType::Decimal128(width, 0),
                (b'N' | b'F', _) => DataType::Float64,
                (b'D', _) => DataType::Date32,
                (b'L', _) => DataType::Boolean,
                _ => DataType::Utf8,
            };
            Ok(Field {
                column: FileColumn::value(name.trim(), data_type),
                width: width.into(),
            })
        });
        let fields: Vec<_> = fields.collect::<Result<_>>()?;
        if fields.iter().map(|field| field.width as u64).sum::<u64>() >= record_bytes {
            return Err(Error::bad_data("its header is damaged"));
        } else if start + records * record_bytes > file.size() {
            return Err(cut_short().context(format_args!(
                "record {}",
                (file.size() - start) / record_bytes + 1
            )));
        }
        Ok(Self {
            file: file.clone(),
            fields,
            charset,
            records,
            start,
            record_bytes: record_bytes as usize,
        })
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = FileColumn> {
        self.fields.iter().map(|field| field.column.clone())
    }

    pub(super) fn reader(&self) -> Records<'_> {
        Records {
            dbf: self,
            reader: self.file.reader(),
            position: self.start,
        }
    }
}

pub(super) struct Records<'a> {
    dbf: &'a Dbf,
    reader: Reader,
    position: u64,
}

impl Records<'_> {
    /// The text of each value that is not NULL. `None` for a record that is marked as deleted.
    pub(super) fn next(&mut self) -> Result<Option<Vec<Option<String>>>> {
        let mut record = vec![0; self.dbf.record_bytes];
        self.reader
            .seek(SeekFrom::Start(self.position))
            .map_err(from_io)?;
        self.reader.read_exact(&mut record).map_err(from_io)?;
        self.position += record.len() as u64;
        let mut rest = &record[1..];
        let values = self.dbf.fields.iter().map(|Field { column, width }| {
            let bytes = rest.split_off(..*width).unwrap_or_default();
            let bytes = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
            let text = self.dbf.charset.decode(bytes.trim_ascii());
            let text =
                text.map_err(|error| error.context(format_args!("column {}", column.name)))?;
            Ok(match (&column.data_type, text.as_bytes()) {
                (_, []) => None,
                (DataType::Utf8, _) => Some(text),
                (_, [b'*' | b'?', ..]) | (DataType::Date32, b"00000000" | b"0") => None,
                (DataType::Date32, digits) if digits.len() == 8 && digits.is_ascii() => {
                    Some(format!("{}-{}-{}", &text[..4], &text[4..6], &text[6..]))
                }
                _ => Some(text.replace(',', ".")),
            })
        });
        (record[0] != b'*').then(|| values.collect()).transpose()
    }
}
