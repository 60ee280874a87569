//! CSV as people save it. The [`dialect`] finds the rows, and each column's [`values`] give its type.
//! It is read twice: first for the types, and then for the rows. Where two readings are possible,
//! the error names the setting that decides.

mod dates;
mod dialect;
mod shape;
mod values;

use geofed_shared::Result;
use itertools::Itertools;
use serde::Deserialize;

use self::dates::Order;
use self::dialect::Dialect;
use self::shape::Holders;
use self::values::{Decimal, Evidence, Reading};
use super::copy::{OnRecord, Records};
use super::format::FileColumn;
use super::object::Object;
use super::settings::needs;
use super::text::{in_utf8, projection};
use crate::source::config::{TableConfig, ValueType};
use crate::source::database::Cell;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CsvConfig {
    separator: Option<String>,
    decimal: Option<Decimal>,
    dates: Option<Order>,
    /// The line of the column names, or 0 if there is none.
    header: Option<u64>,
    /// The line on which the data begins.
    first_row: Option<u64>,
    /// How many rows at the end are not data.
    footer: Option<usize>,
    short_rows: ShortRows,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ShortRows {
    #[default]
    Refuse,
    Pad,
}

pub(super) struct Csv {
    dialect: Dialect,
    columns: Vec<FileColumn>,
    /// How each column is read.
    origins: Vec<Origin>,
    rows: u64,
}

enum Origin {
    Field(usize, Reading),
    Shape(Holders),
}

impl Csv {
    pub(super) fn open(files: &[Object], config: &TableConfig) -> Result<Self> {
        let dialect =
            Dialect::detect(in_utf8(&files[0], config.encoding.as_deref())?, &config.csv)?;
        let mut evidence = dialect
            .names
            .iter()
            .map(|_| Evidence::default())
            .collect_vec();
        let (mut first, mut rows) = (None::<(u64, Vec<String>)>, 0);
        dialect.each_row(&mut |line, fields| {
            rows += 1;
            match first {
                None => {
                    first = Some((line, fields.iter().map(|field| field.to_string()).collect()))
                }
                Some(_) => evidence
                    .iter_mut()
                    .zip(fields)
                    .for_each(|(own, field)| own.note(field, line)),
            }
            Ok(())
        })?;
        if let Some((line, fields)) = first {
            let is_label = |(own, field): (&Evidence, &String)| own.is_typed() && !field.is_empty();
            let has_labels = evidence
                .iter()
                .zip(&fields)
                .filter(|pair| is_label(*pair))
                .count()
                > 1;
            if has_labels
                && !fields.iter().any(|field| Evidence::is_value(field))
                && config.csv.first_row.is_none()
            {
                let settings = format!(
                    "first_row={} to skip it, or first_row={line} to keep it",
                    line + 1
                );
                return Err(needs(
                    format_args!("line {line} looks like units or a second header"),
                    &settings,
                ));
            }
            evidence
                .iter_mut()
                .zip(&fields)
                .for_each(|(own, field)| own.note(field, line));
        }

        let is_text = |name: &String| config.types.get(name) == Some(&ValueType::Text);
        let mut fields = Vec::new();
        for (at, (name, own)) in dialect.names.iter().zip(&evidence).enumerate() {
            let reading = match is_text(name) {
                true => Reading::Text,
                false => own
                    .reading(&evidence, &config.csv, dialect.separator)
                    .map_err(|error| error.context(format_args!("column {name}")))?,
            };
            match name.as_str() {
                "" if own.is_blank() => {}
                "" => fields.push((format!("field_{}", at + 1), at, reading)),
                _ => fields.push((name.clone(), at, reading)),
            }
        }
        let shapes = shape::find(&fields, &evidence, config, projection(files)?)?;
        // A shape takes the place of the text that holds it. Points from x and y come last.
        let (mut columns, mut origins) = (Vec::new(), Vec::new());
        let (mut spelt, points): (Vec<_>, Vec<_>) = shapes
            .into_iter()
            .partition(|(_, holders)| holders.text().is_some());
        for (name, at, reading) in fields {
            let shape = spelt
                .extract_if(.., |(_, holders)| holders.text() == Some(at))
                .next();
            let plain = || {
                (
                    FileColumn::value(name, reading.data_type()),
                    Origin::Field(at, reading),
                )
            };
            let (column, origin) =
                shape.map_or_else(plain, |(column, holders)| (column, Origin::Shape(holders)));
            columns.push(column);
            origins.push(origin);
        }
        for (column, holders) in points {
            columns.push(column);
            origins.push(Origin::Shape(holders));
        }
        Ok(Self {
            dialect,
            columns,
            origins,
            rows,
        })
    }
}

impl Records for Csv {
    fn columns(&self) -> &[FileColumn] {
        &self.columns
    }

    fn rows(&self) -> u64 {
        self.rows
    }

    fn read(&self, on_record: OnRecord) -> Result<()> {
        self.dialect.each_row(&mut |_, fields| {
            let shapes =
                self.origins
                    .iter()
                    .zip(&self.columns)
                    .map(|(origin, column)| match origin {
                        Origin::Shape(holders) => holders
                            .read(fields)
                            .map_err(|error| error.context(format_args!("column {}", column.name))),
                        Origin::Field(..) => Ok(None),
                    });
            let shapes: Vec<_> = shapes.try_collect()?;
            let cells = self
                .origins
                .iter()
                .zip(&shapes)
                .map(|(origin, shape)| match origin {
                    Origin::Field(at, reading) => reading.cell(fields[*at]),
                    Origin::Shape(_) => shape.as_deref().map_or(Cell::Null, Cell::Bytes),
                });
            on_record(&cells.collect_vec())
        })
    }
}
