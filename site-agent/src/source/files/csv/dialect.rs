//! Finds the separator and the header of a CSV file, and tells its rows from what surrounds them.

use std::collections::VecDeque;
use std::io::Read;

use csv::{ReaderBuilder, StringRecord};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::values::Evidence;
use super::{CsvConfig, ShortRows};
use crate::source::files::object::{Object, from_io};
use crate::source::files::settings::needs;

/// Of two that split a file equally well, the earlier is the less likely to stand within a value.
const SEPARATORS: [u8; 4] = *b"\t;|,";

/// So many rows decide the separator and the header.
const SAMPLED_ROWS: usize = 200;

/// It is read as a last line. If it comes as part of a value, a quote was never closed.
const END: &str = "\u{1}end";

const TOTALS: [&str; 9] = [
    "total",
    "totals",
    "grand total",
    "sum",
    "summe",
    "gesamt",
    "totaal",
    "totale",
    "totalt",
];

pub(super) struct Dialect {
    text: Object,
    pub(super) separator: u8,
    /// Empty for a column that has none.
    pub(super) names: Vec<String>,
    /// How many fields a row must have.
    least: usize,
    /// How many rows that are not blank stand above the data.
    above: usize,
    config: CsvConfig,
}

/// A row that is not blank, and the line on which it begins.
struct Row {
    line: u64,
    record: StringRecord,
}

impl Row {
    fn fields(&self) -> impl DoubleEndedIterator<Item = &str> {
        // Exports of fixed width pad with NUL, and DOS ends a file with Ctrl-Z.
        self.record.iter().map(|field| {
            field.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\0' | '\x1a'))
        })
    }

    fn filled(&self) -> impl Iterator<Item = &str> {
        self.fields().filter(|field| !field.is_empty())
    }

    /// The fields up to the last that is not blank.
    fn width(&self) -> usize {
        self.record.len()
            - self
                .fields()
                .rev()
                .take_while(|field| field.is_empty())
                .count()
    }
}

fn rows(text: &Object, separator: u8) -> impl Iterator<Item = Result<Row>> + use<> {
    let ending = std::io::Cursor::new(format!("\n{END}"));
    let mut builder = ReaderBuilder::new();
    let mut reader = builder
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(Lines::new(text.reader().chain(ending)));
    let all = std::iter::from_fn(move || {
        let mut record = StringRecord::new();
        match reader.read_record(&mut record) {
            Ok(false) => None,
            Ok(true) if record.as_slice() == END => None,
            Ok(true) => {
                // The reader notes where a record ends. Its own start would count the blank lines before it.
                let is_open = record.as_slice().ends_with(END);
                let line = reader.position().line()
                    - record.as_slice().matches('\n').count() as u64
                    - u64::from(!is_open);
                Some(match is_open {
                    true => Err(Error::bad_data(format_args!(
                        "line {line}: a quote is never closed; the file may be cut short"
                    ))),
                    false => Ok(Row { line, record }),
                })
            }
            Err(cause) => Some(Err(match cause.into_kind() {
                csv::ErrorKind::Io(cause) => from_io(cause),
                _ => Error::bad_data("it is not text"),
            })),
        }
    });
    all.filter_ok(|row| row.filled().next().is_some())
}

/// Ends each line with a line feed alone.
struct Lines<R> {
    text: R,
    follows_return: bool,
}

impl<R> Lines<R> {
    fn new(text: R) -> Self {
        Self {
            text,
            follows_return: false,
        }
    }
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let (count, mut kept) = (self.text.read(out)?, 0);
            for at in 0..count {
                let byte = out[at];
                if !(std::mem::replace(&mut self.follows_return, byte == b'\r') && byte == b'\n') {
                    out[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

impl Dialect {
    pub(super) fn detect(text: Object, config: &CsvConfig) -> Result<Self> {
        let sample = |separator| rows(&text, separator).take(SAMPLED_ROWS);
        // Excel takes the separator from a first line such as `sep=;`.
        let opening = text.read(0..text.size().min(6))?;
        let stated = opening
            .strip_prefix(b"sep=")
            .and_then(|rest| rest.first().copied());
        let separator = match config.separator.as_deref() {
            Some("tab" | "\\t") => b'\t',
            Some("space") => b' ',
            Some(one) if let [byte] = one.as_bytes() => *byte,
            Some(_) => {
                return Err(Error::invalid(
                    "the separator is one character, `tab` or `space`",
                ));
            }
            None => stated.unwrap_or_else(|| {
                // The right one gives most rows one and the same number of fields.
                let fit = |separator: &u8| {
                    let counts = sample(*separator)
                        .map_while(Result::ok)
                        .counts_by(|row| row.record.len());
                    let usual = counts
                        .into_iter()
                        .map(|(fields, rows)| (rows, fields))
                        .max();
                    usual
                        .filter(|(_, fields)| *fields > 1)
                        .map(|(rows, _)| rows)
                };
                SEPARATORS
                    .into_iter()
                    .rev()
                    .max_by_key(fit)
                    .filter(|own| fit(own).is_some())
                    .unwrap_or(b',')
            }),
        };
        let sample: Vec<_> = sample(separator).try_collect()?;
        let preamble = usize::from(stated.is_some());
        let header = match config.header {
            Some(0) => None,
            Some(line) => Some(sample.iter().position(|row| row.line == line).ok_or_else(
                || {
                    Error::invalid(format_args!(
                        "no row begins on line {line}, which is to be the header"
                    ))
                },
            )?),
            None => Some(preamble + find_header(sample.get(preamble..).unwrap_or_default())?),
        };
        let names = match header {
            Some(at) => sample[at].fields().map(str::to_owned).collect_vec(),
            None => vec![String::new(); sample.iter().map(Row::width).max().unwrap_or_default()],
        };
        Ok(Self {
            separator,
            least: header.map_or(names.len(), |at| sample[at].width()),
            names,
            above: header.map_or(preamble, |at| at + 1),
            config: config.clone(),
            text,
        })
    }

    /// Gives each row of data with its line, and with a field for each name.
    pub(super) fn each_row(&self, visit: &mut dyn FnMut(u64, &[&str]) -> Result<()>) -> Result<()> {
        let first_line = self.config.first_row.unwrap_or_default();
        let (footer, mut held) = (self.config.footer.unwrap_or(1), VecDeque::new());
        for row in rows(&self.text, self.separator)
            .skip(self.above)
            .filter_ok(|row| row.line >= first_line)
        {
            held.push_back(row?);
            if held.len() > footer
                && let Some(row) = held.pop_front()
            {
                self.visit(&row, visit)?;
            }
        }
        let Some(last) = held.pop_front().filter(|_| self.config.footer.is_none()) else {
            return Ok(());
        };
        let label = last
            .filled()
            .next()
            .unwrap_or_default()
            .trim_end_matches(':')
            .to_lowercase();
        if TOTALS.contains(&label.as_str()) {
            let cause = format_args!("line {} looks like a row of totals", last.line);
            return Err(needs(cause, "footer=1 to skip it, or footer=0 to keep it"));
        }
        self.visit(&last, visit)
    }

    fn visit(&self, row: &Row, visit: &mut dyn FnMut(u64, &[&str]) -> Result<()>) -> Result<()> {
        let (mut fields, least) = (row.fields().collect_vec(), self.least);
        let outcome = if row.width() > self.names.len() {
            let cause = format_args!(
                "it has {} fields, and the header has {}",
                row.width(),
                self.names.len()
            );
            Err(needs(
                cause,
                "separator or header, unless a value lacks its quotes",
            ))
        } else if fields.len() < least && self.config.short_rows == ShortRows::Refuse {
            let cause = format_args!(
                "it has only {} of {least} fields, so the file may be cut short",
                fields.len()
            );
            Err(needs(
                cause,
                "footer=N to skip the last N rows, or short_rows=pad to read the rest as NULL",
            ))
        } else {
            fields.resize(self.names.len(), "");
            visit(row.line, &fields)
        };
        outcome.map_err(|error| error.context(format_args!("line {}", row.line)))
    }
}

/// The position of the first row that names most of the columns in use. Titles and notes name few.
fn find_header(sample: &[Row]) -> Result<usize> {
    let filled = sample
        .iter()
        .flat_map(|row| row.fields().positions(|field| !field.is_empty()));
    let uses = filled.counts();
    let used = uses
        .values()
        .filter(|rows| **rows > 1 || sample.len() == 1)
        .count();
    let is_note = |row: &Row| {
        row.filled()
            .next()
            .is_some_and(|first| first.ends_with(':') || first.starts_with("# "))
    };
    let names_most = |row: &Row| 2 * row.filled().count() > used && !is_note(row);
    let Some(at) = sample
        .iter()
        .position(names_most)
        .or((!sample.is_empty()).then_some(0))
    else {
        return Err(Error::bad_data("the file is empty"));
    };
    // Years may be names, but a row of other numbers is data.
    let is_year = |field: &str| {
        field
            .parse()
            .is_ok_and(|year: u16| (1800..2200).contains(&year))
    };
    let is_data = |row: &Row| {
        row.filled()
            .any(|field| Evidence::is_value(field) && !is_year(field))
    };
    let (header, line) = (&sample[at], sample[at].line);
    if is_data(header) {
        let settings =
            format!("header=0 if no line has the names, or header={line} if this one has");
        return Err(needs(
            format_args!("line {line} looks like data, not like the names of columns"),
            &settings,
        ));
    }
    Ok(at)
}
