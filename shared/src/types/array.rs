//! The text of arrays and records, as in `{1,"a b",NULL}` and `(1,"a b",)`.

use std::iter::Peekable;
use std::str::Chars;

use itertools::Itertools;

use super::text::{self, is_blank, trim};
use super::time::Zone;
use super::{Datum, Type};
use crate::{Error, Result, SqlState};

pub(super) fn parse(literal: &str, element: &Type, zone: &Zone) -> Result<Datum> {
    let inner = literal.trim_start_matches(|c| c == '{' || is_blank(c));
    let depth = literal[..literal.len() - inner.len()].matches('{').count();
    let dimensions = std::iter::successors(Some(element), |of| of.element()).count();
    if trim(literal).starts_with('[') || depth > dimensions && !inner.starts_with('}') {
        return Err(Error::unsupported(
            "an array with bounds or several dimensions cannot be read from text here: write ARRAY[[…], […]]",
        ));
    }
    let mut reader = Reader {
        literal,
        rest: trim(literal).chars().peekable(),
        zone,
    };
    let array = reader.array(element)?;
    reader
        .rest
        .next()
        .map_or(Ok(array), |_| Err(reader.malformed()))
}

/// PostGIS parts its shapes with colons.
fn separator(element: &Type) -> char {
    if element.space().is_some() { ':' } else { ',' }
}

struct Reader<'a> {
    literal: &'a str,
    rest: Peekable<Chars<'a>>,
    zone: &'a Zone,
}

impl Reader<'_> {
    fn malformed(&self) -> Error {
        SqlState::INVALID_TEXT_REPRESENTATION.error(format!(
            "malformed array literal: \"{:.200}\"",
            self.literal
        ))
    }

    fn eat(&mut self, wanted: char) -> bool {
        while self.rest.next_if(|c| is_blank(*c)).is_some() {}
        self.rest.next_if_eq(&wanted).is_some()
    }

    fn array(&mut self, element: &Type) -> Result<Datum> {
        let mut items = Vec::new();
        if !self.eat('{') {
            return Err(self.malformed());
        }
        while !self.eat('}') {
            if !items.is_empty() && !self.eat(separator(element)) {
                return Err(self.malformed());
            }
            items.push(match element {
                Type::Array(inner) => self.array(inner)?,
                _ => match self
                    .item(separator(element))
                    .ok_or_else(|| self.malformed())?
                {
                    Some(item) => text::parse(&item, element, self.zone)?,
                    None => Datum::Null,
                },
            });
        }
        match items
            .iter()
            .map(|item| item.list().map(<[Datum]>::len))
            .all_equal()
            || element.element().is_none()
        {
            true => Ok(items.into()),
            false => Err(self.malformed()),
        }
    }

    /// `None` if it is malformed, and `Some(None)` for NULL.
    fn item(&mut self, separator: char) -> Option<Option<String>> {
        let (is_quoted, mut item, mut kept) = (self.eat('"'), String::new(), None);
        while let Some(c) = self
            .rest
            .next_if(|c| is_quoted || ![separator, '}'].contains(c))
        {
            match c {
                '\\' => {
                    item.push(self.rest.next()?);
                    kept = Some(item.len());
                }
                '"' if is_quoted => return Some(Some(item)),
                '"' | '{' if !is_quoted => return None,
                other => item.push(other),
            }
        }
        item.truncate(item.trim_end_matches(is_blank).len().max(kept.unwrap_or(0)));
        let is_null = kept.is_none() && item.eq_ignore_ascii_case("null");
        (!is_quoted && !item.is_empty()).then_some((!is_null).then_some(item))
    }
}

pub(super) fn print(items: &[Datum], element: &Type, zone: &Zone) -> Result<String> {
    let item = |item: &Datum| {
        let text = text::print(item, element, zone)?;
        let is_plain = !text.is_empty()
            && !text.eq_ignore_ascii_case("null")
            && !text.contains(|c| is_blank(c) || matches!(c, '{' | '}' | ',' | '"' | '\\'));
        Ok(match item {
            Datum::Null => "NULL".to_owned(),
            _ if is_plain || element.element().is_some() => text,
            _ => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
        })
    };
    let items: Vec<_> = items.iter().map(item).collect::<Result<_>>()?;
    Ok(format!(
        "{{{}}}",
        items.join(&separator(element).to_string())
    ))
}

pub(super) fn parse_record(literal: &str, fields: &[(String, Type)], zone: &Zone) -> Result<Datum> {
    let malformed = || {
        SqlState::INVALID_TEXT_REPRESENTATION
            .error(format!("malformed record literal: \"{literal:.200}\""))
    };
    let inside = trim(literal)
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'));
    let mut rest = inside.ok_or_else(malformed)?.chars().peekable();
    let (mut values, mut value, mut is_quoted) = (Vec::new(), None::<String>, false);
    while let Some(c) = rest.next() {
        match c {
            ',' if !is_quoted => values.push(value.take()),
            '\\' => value
                .get_or_insert_default()
                .push(rest.next().ok_or_else(malformed)?),
            '"' if !is_quoted || rest.next_if_eq(&'"').is_none() => {
                is_quoted = !is_quoted;
                value.get_or_insert_default();
            }
            other => value.get_or_insert_default().push(other),
        }
    }
    values.push(value);
    if is_quoted || values.len() != fields.len().max(1) {
        return Err(malformed());
    }
    let field = |(value, (_, of)): (Option<String>, &(String, Type))| {
        value.map_or(Ok(Datum::Null), |value| text::parse(&value, of, zone))
    };
    values.into_iter().zip(fields).map(field).collect()
}

pub(super) fn print_record(
    values: &[Datum],
    fields: &[(String, Type)],
    zone: &Zone,
) -> Result<String> {
    let field = |(value, (_, of)): (&Datum, &(String, Type))| {
        let text = text::print(value, of, zone)?;
        let is_special = |c| is_blank(c) || matches!(c, '(' | ')' | ',' | '"' | '\\');
        Ok(
            match value.is_null() || !text.is_empty() && !text.contains(is_special) {
                true => text,
                false => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\"\"")),
            },
        )
    };
    let fields: Vec<_> = values
        .iter()
        .zip(fields)
        .map(field)
        .collect::<Result<_>>()?;
    Ok(format!("({})", fields.join(",")))
}
