//! Calls and the types of their arguments on the wire.

use super::value::digits;
use super::{malformed, required};
use crate::function::{Call, Volatility};
use crate::protocol::v1::{self, expression};
use crate::types::time::Zone;
use crate::types::{Letters, Type};
use crate::{Error, Result};

pub(super) fn encode_call(call: &Call) -> Result<expression::Call> {
    let is_open = call.function.signature.returns.exact().is_none();
    Ok(expression::Call {
        name: call.function.name.to_owned(),
        arguments: call
            .arguments
            .iter()
            .map(encode_type)
            .collect::<Result<_>>()?,
        returns: is_open.then(|| encode_type(&call.returns)).transpose()?,
        time_zone: if call.zone == *Zone::utc() {
            ""
        } else {
            call.zone.name()
        }
        .to_owned(),
        c_collation: call.letters == Letters::Ascii,
    })
}

pub(super) fn decode_call(call: expression::Call) -> Result<Call> {
    let arguments: Vec<_> = call
        .arguments
        .into_iter()
        .map(decode_type)
        .collect::<Result<_>>()?;
    let zone = if call.time_zone.is_empty() {
        Zone::utc().clone()
    } else {
        Zone::named(&call.time_zone)?
    };
    let returns = || decode_type(required(call.returns, "a call's result")?);
    let mut found = match (call.name.as_str(), &arguments[..]) {
        ("cast", [from]) => Call::cast(from, &returns()?, &zone)?,
        ("field", [record, Type::Int4]) => Call::field(record.clone(), returns()?)?,
        ("row", _) => Call::row(returns()?.fields().into())?,
        (name, _) => Call::exact(name, &arguments, &zone)?,
    };
    if call.c_collation {
        found.letters = Letters::Ascii;
    }
    match found.arguments == arguments && found.volatility() != Volatility::Volatile {
        true => Ok(found),
        false => Err(Error::unsupported(format!(
            "a site does not run {}",
            found.function
        ))),
    }
}

fn encode_type(of: &Type) -> Result<v1::SqlType> {
    let mut encoded = v1::SqlType::default();
    let name = match of {
        Type::Array(element) => {
            encoded.inner.push(encode_type(element)?);
            "array"
        }
        Type::Record(fields) => {
            encoded.inner = fields
                .iter()
                .map(|(_, of)| encode_type(of))
                .collect::<Result<_>>()?;
            encoded.names = fields.iter().map(|(name, _)| name.clone()).collect();
            "record"
        }
        Type::Enum(labels) => {
            encoded.names = labels.to_vec();
            "enum"
        }
        &Type::Decimal(precision, scale) => {
            (encoded.precision, encoded.scale) = (precision.into(), scale.into());
            "decimal"
        }
        Type::Arrow(_) => {
            return Err(Error::unsupported(format!(
                "sites take no values of type {of}"
            )));
        }
        plain => plain.short_name(),
    };
    Ok(v1::SqlType {
        name: name.to_owned(),
        ..encoded
    })
}

fn decode_type(encoded: v1::SqlType) -> Result<Type> {
    let inner: Vec<_> = encoded
        .inner
        .into_iter()
        .map(decode_type)
        .collect::<Result<_>>()?;
    Ok(match (encoded.name.as_str(), &inner[..]) {
        ("array", [element]) => element.clone().array(),
        ("record", _) if inner.len() == encoded.names.len() => {
            Type::Record(encoded.names.into_iter().zip(inner).collect())
        }
        ("enum", []) => Type::Enum(encoded.names.into()),
        ("decimal", []) => digits(encoded.precision, encoded.scale)
            .map(|(precision, scale)| Type::Decimal(precision, scale))?,
        (name, []) => name.parse()?,
        _ => return Err(malformed("a type")),
    })
}
