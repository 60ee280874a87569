//! The names of types, with what may follow them in brackets.

use std::fmt;
use std::str::FromStr;

use itertools::Itertools;

use super::Type;
use crate::geometry::Srid;
use crate::geometry::tree::{Axes, Kind};
use crate::serving::suggestion;
use crate::{Error, Result, SqlState};

/// Each type with its name in the catalog, its name in messages, and its other spellings.
const NAMES: &[(Type, &str, &str, &[&str])] = &[
    (Type::Unknown, "unknown", "unknown", &[]),
    (Type::Bool, "bool", "boolean", &[]),
    (Type::Int2, "int2", "smallint", &["tinyint"]),
    (Type::Int4, "int4", "integer", &["int"]),
    (Type::Int8, "int8", "bigint", &[]),
    (Type::Oid, "oid", "oid", &[]),
    (Type::Float4, "float4", "real", &[]),
    (
        Type::Float8,
        "float8",
        "double precision",
        &["float", "double"],
    ),
    (Type::Numeric, "numeric", "numeric", &["decimal", "dec"]),
    (
        Type::Text,
        "text",
        "text",
        &["string", "cstring", "spheroid"],
    ),
    (
        Type::Varchar,
        "varchar",
        "character varying",
        &["char varying"],
    ),
    (Type::Bpchar, "bpchar", "character", &["char"]),
    (Type::Name, "name", "name", &[]),
    (Type::Char, "\"char\"", "\"char\"", &[]),
    (Type::Bytea, "bytea", "bytea", &[]),
    (Type::Date, "date", "date", &[]),
    (Type::Time, "time", "time without time zone", &[]),
    (
        Type::Timestamp,
        "timestamp",
        "timestamp without time zone",
        &[],
    ),
    (
        Type::TimestampTz,
        "timestamptz",
        "timestamp with time zone",
        &[],
    ),
    (Type::Interval, "interval", "interval", &[]),
    (Type::Uuid, "uuid", "uuid", &[]),
    (Type::Json, "json", "json", &[]),
    (Type::Jsonb, "jsonb", "jsonb", &[]),
    (Type::Geometry, "geometry", "geometry", &[]),
    (Type::Geography, "geography", "geography", &[]),
    (Type::Box2d, "box2d", "box2d", &[]),
    (Type::Box3d, "box3d", "box3d", &[]),
];

/// PostgreSQL's limits.
const MOST_DIMENSIONS: usize = 6;
const MOST_CHARACTERS: i32 = 10 << 20;
const MOST_DIGITS: i32 = 1000;

/// What a declaration adds to a type, as in `varchar(20)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Modifier {
    Length(i32),
    Digits {
        precision: i32,
        scale: i32,
    },
    /// The decimals of a second.
    Precision(i32),
    Shape(ShapeModifier),
    Alias(Alias),
}

/// A type of PostgreSQL's catalog that is another one but for its text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Alias {
    /// An `oid` that is written as the name of its object. This is the type's own name, as in `regclass`.
    Reg(&'static str),
    /// An array whose first index is 0, and whose items are parted by blanks.
    Vector,
}

impl Declared {
    /// The alias of this name, if it is one.
    pub fn alias(name: &str) -> Option<Self> {
        const REG: [&str; 5] = ["regclass", "regnamespace", "regproc", "regrole", "regtype"];
        let (of, alias) = match name.trim_start_matches("pg_catalog.") {
            "int2vector" => (Type::Int2.array(), Alias::Vector),
            "oidvector" => (Type::Oid.array(), Alias::Vector),
            name => (
                Type::Oid,
                Alias::Reg(REG.iter().find(|known| **known == name)?),
            ),
        };
        Some(Self {
            of,
            modifier: Some(Modifier::Alias(alias)),
        })
    }
}

/// A type as a column or a cast declares it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Declared {
    pub of: Type,
    pub modifier: Option<Modifier>,
}

impl From<Type> for Declared {
    fn from(of: Type) -> Self {
        let modifier = match of {
            Type::Decimal(precision, scale) => Some(Modifier::Digits {
                precision: precision.into(),
                scale: scale.into(),
            }),
            _ => None,
        };
        Self { of, modifier }
    }
}

/// PostGIS's packing of a shape's type, axes and SRID into one number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ShapeModifier(pub i32);

impl ShapeModifier {
    /// `name` is a type in WKT, perhaps with `Z`, `M` or `ZM` at its end.
    pub fn new(name: &str, srid: Srid) -> Option<Self> {
        let name = name.to_ascii_uppercase();
        let (rest, m) = name.strip_suffix('M').map_or((&*name, 0), |rest| (rest, 1));
        let (rest, z) = rest.strip_suffix('Z').map_or((rest, 0), |rest| (rest, 2));
        let kind = Kind::ALL
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(rest));
        let code = kind
            .map(|kind| kind as i32)
            .or((rest == "GEOMETRY").then_some(0))?;
        (srid <= Srid::GREATEST).then_some(Self((srid.0 as i32) << 8 | code << 2 | z | m))
    }

    /// [`Srid::UNKNOWN`] admits any.
    pub fn srid(self) -> Srid {
        Srid((self.0 >> 8) as u32 & 0xF_FFFF)
    }

    pub(crate) fn kind(self) -> Option<Kind> {
        Kind::from_code((self.0 >> 2) as u32 & 0x3F)
    }

    pub(crate) fn axes(self) -> Axes {
        Axes {
            z: self.0 & 2 != 0,
            m: self.0 & 1 != 0,
        }
    }

    /// As in `PointZ`.
    pub fn type_name(self) -> String {
        let Axes { z, m } = self.axes();
        let name = self.kind().map_or("Geometry", Kind::name);
        format!(
            "{name}{}{}",
            if z { "Z" } else { "" },
            if m { "M" } else { "" }
        )
    }
}

/// Reads a type as a cast writes it, such as `numeric(10, 2)[]`.
impl FromStr for Declared {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (text, brackets) = text.split_at(text.find('[').unwrap_or(text.len()));
        if brackets.matches('[').count() > MOST_DIMENSIONS {
            return Err(Error::limit(format!(
                "an array has over {MOST_DIMENSIONS} dimensions"
            )));
        }
        let (before, rest) = text.split_once('(').unwrap_or((text, ")"));
        let (inside, after) = rest.rsplit_once(')').unwrap_or((rest, ""));
        let words = before.split_whitespace().chain(after.split_whitespace());
        let name = words.map(str::to_ascii_lowercase).join(" ");
        let arguments = inside
            .split(',')
            .map(|each| each.trim().trim_matches(['\'', '"']));
        let arguments = arguments.filter(|each| !each.is_empty()).collect_vec();
        if let Some(alias) =
            Self::alias(&name).filter(|_| brackets.is_empty() && arguments.is_empty())
        {
            return Ok(alias);
        }
        let (base, modifier) = Type::modified(&name, &arguments)?;
        Ok(Self {
            of: if brackets.is_empty() {
                base
            } else {
                base.array()
            },
            modifier,
        })
    }
}

impl Type {
    fn modified(name: &str, arguments: &[&str]) -> Result<(Self, Option<Modifier>)> {
        let base = Self::named(name)?;
        let numbers: Option<Vec<i32>> = arguments.iter().map(|each| each.parse().ok()).collect();
        let modifier = match (&base, numbers.as_deref()) {
            (Self::Bpchar, Some([])) if name != "bpchar" => Some(Modifier::Length(1)),
            (_, Some([])) => return Ok((base, None)),
            (Self::Float8, Some([1..=24])) if name == "float" => return Ok((Self::Float4, None)),
            (Self::Float8, Some([25..=53])) if name == "float" => return Ok((base, None)),
            (Self::Varchar | Self::Bpchar, Some(&[length @ 1..=MOST_CHARACTERS])) => {
                Some(Modifier::Length(length))
            }
            (Self::Numeric, Some(&[precision @ 1..=MOST_DIGITS])) => Some(Modifier::Digits {
                precision,
                scale: 0,
            }),
            (Self::Numeric, Some(&[precision @ 1..=MOST_DIGITS, scale]))
                if scale.unsigned_abs() <= MOST_DIGITS as u32 =>
            {
                Some(Modifier::Digits { precision, scale })
            }
            (
                Self::Time | Self::Timestamp | Self::TimestampTz | Self::Interval,
                Some(&[decimals @ (0..)]),
            ) => Some(Modifier::Precision(decimals.min(6))),
            (Self::Geometry | Self::Geography, None) if arguments.len() <= 2 => {
                let default = if base == Self::Geography {
                    Srid::WGS84
                } else {
                    Srid::UNKNOWN
                };
                let srid = arguments.get(1).map_or(Some(default), |code| {
                    code.parse::<i32>()
                        .ok()
                        .map(|code| Srid(code.max(0) as u32))
                });
                let shape = srid.and_then(|srid| ShapeModifier::new(arguments[0], srid));
                shape.map(Modifier::Shape)
            }
            _ => None,
        };
        let invalid = || {
            let arguments = arguments.join(", ");
            SqlState::INVALID_PARAMETER_VALUE
                .error(format!("({arguments}) is no modifier of type {base}"))
        };
        let modifier = modifier.ok_or_else(invalid)?;
        Ok((base, Some(modifier)))
    }

    fn named(name: &str) -> Result<Self> {
        let bare = ["pg_catalog.", "public."]
            .iter()
            .find_map(|schema| name.strip_prefix(schema));
        let bare = bare.unwrap_or(name);
        let spelt = |name: &str| {
            let is_it = |(_, short, long, others): &&(_, &str, &str, &[&str])| {
                *short == name || *long == name || others.contains(&name)
            };
            NAMES.iter().find(is_it).map(|(found, ..)| found.clone())
        };
        let unquoted = bare.trim_matches('"');
        let array = || Some(spelt(unquoted.strip_prefix('_')?)?.array());
        spelt(bare)
            .or_else(|| spelt(unquoted))
            .or_else(array)
            .ok_or_else(|| {
                let near = suggestion(bare, NAMES.iter().map(|(_, short, ..)| *short));
                Error::unsupported(format!("there is no type {name}{near}"))
                    .with(SqlState::UNDEFINED_OBJECT)
            })
    }

    /// Its name in the catalog, which also names a column that is a cast to it.
    pub fn short_name(&self) -> &'static str {
        match self.base() {
            Self::Array(element) => element.short_name(),
            Self::Record(_) => "record",
            base => NAMES
                .iter()
                .find(|(known, ..)| known == base)
                .map_or("text", |names| names.1),
        }
    }
}

/// As `format_type` writes it.
impl fmt::Display for Declared {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = self.of.innermost().to_string();
        let inside = match self.modifier {
            None if self.of == Type::Bpchar => return f.write_str("bpchar"),
            None => return self.of.fmt(f),
            Some(Modifier::Alias(Alias::Reg(name))) => return f.write_str(name),
            Some(Modifier::Alias(Alias::Vector)) => {
                return write!(f, "{}vector", self.of.short_name());
            }
            Some(Modifier::Length(number) | Modifier::Precision(number)) => number.to_string(),
            Some(Modifier::Digits { precision, scale }) => format!("{precision},{scale}"),
            Some(Modifier::Shape(shape)) if shape.srid() == Srid::UNKNOWN => shape.type_name(),
            Some(Modifier::Shape(shape)) => format!("{},{}", shape.type_name(), shape.srid()),
        };
        let (name, zone) = name.split_at(name.find(" with").unwrap_or(name.len()));
        write!(
            f,
            "{name}({inside}){zone}{}",
            if self.of.element().is_some() {
                "[]"
            } else {
                ""
            }
        )
    }
}

/// As PostgreSQL's messages write it.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.base() {
            Self::Array(element) => write!(f, "{}[]", element.innermost()),
            Self::Arrow(data_type) => data_type.to_string().to_lowercase().fmt(f),
            base => match NAMES.iter().find(|(known, ..)| known == base) {
                Some((_, _, long, _)) => f.write_str(long),
                None => f.write_str(base.short_name()),
            },
        }
    }
}

impl FromStr for Type {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(text.parse::<Declared>()?.of)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_written_as_format_type_writes_it() {
        for (written, expected) in [
            ("INT", "integer"),
            ("pg_catalog.varchar(20)[]", "character varying(20)[]"),
            ("char", "character(1)"),
            ("\"char\"", "\"char\""),
            ("float(10)", "real"),
            ("TIMESTAMP(3) WITH TIME ZONE", "timestamp(3) with time zone"),
            ("decimal(5)", "numeric(5,0)"),
            ("geometry('pointz', 4326)", "geometry(PointZ,4326)"),
            ("geography(MultiPolygon)", "geography(MultiPolygon,4326)"),
        ] {
            assert_eq!(written.parse::<Declared>().unwrap().to_string(), expected);
        }
        for written in ["varchar(0)", "geometry(Circle)", "int(3)", "money"] {
            assert!(written.parse::<Declared>().is_err(), "{written}");
        }
    }
}
