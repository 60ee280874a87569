//! What `pg_type` says of each type, and how a modifier is packed into one number.
//!
//! `scripts/system_tables.sh` writes `types.txt`.

use std::sync::LazyLock;

use geofed_shared::function::Formal;
use geofed_shared::types::{Declared, Modifier, ShapeModifier, Type};
use itertools::Itertools;

/// The bytes of a value's header, which the modifiers of some types count.
const HEADER: i32 = 4;
/// The high bits of an interval's modifier, if it keeps all its fields.
const ALL_FIELDS: i32 = 0x7fff << 16;

#[derive(Clone)]
pub struct TypeEntry {
    pub oid: u32,
    pub(crate) name: String,
    /// Of the array of it, and of its element. Either may be 0.
    pub(crate) array: u32,
    pub(crate) element: u32,
    /// In bytes, and -1 if that varies.
    pub length: i16,
    pub(crate) kind: &'static str,
    pub(crate) category: &'static str,
    pub(crate) is_preferred: bool,
    pub(crate) alignment: &'static str,
    pub(crate) storage: &'static str,
    pub(crate) collation: u32,
    pub(crate) delimiter: &'static str,
}

pub(crate) static ALL: LazyLock<Vec<TypeEntry>> = LazyLock::new(|| {
    let read = |line: &'static str| {
        let [
            oid,
            name,
            array,
            length,
            kind,
            category,
            preferred,
            alignment,
            storage,
            collation,
            delimiter,
        ] = line.split('|').collect_array()?;
        Some(TypeEntry {
            oid: oid.parse().ok()?,
            name: name.to_owned(),
            array: array.parse().ok()?,
            element: 0,
            length: length.parse().ok()?,
            kind,
            category,
            is_preferred: preferred == "t",
            alignment,
            storage,
            collation: collation.parse().ok()?,
            delimiter,
        })
    };
    let with_array = |entry: TypeEntry| {
        let array = (entry.array != 0).then(|| TypeEntry {
            oid: entry.array,
            name: format!("_{}", entry.name),
            array: 0,
            element: entry.oid,
            length: -1,
            category: "A",
            is_preferred: false,
            storage: "x",
            ..entry
        });
        [entry].into_iter().chain(array)
    };
    include_str!("types.txt")
        .lines()
        .filter_map(read)
        .flat_map(with_array)
        .collect()
});

impl TypeEntry {
    pub fn numbered(oid: u32) -> Option<&'static Self> {
        ALL.iter().find(|entry| entry.oid == oid)
    }

    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        ALL.iter().find(|entry| entry.name == name)
    }

    /// A site's enumeration, and any type that PostgreSQL lacks, is `text`.
    pub fn of(of: &Type) -> &'static Self {
        let prefix = if of.element().is_some() { "_" } else { "" };
        Self::named(&format!("{prefix}{}", of.short_name().trim_matches('"'))).unwrap_or(&ALL[0])
    }

    pub(crate) fn of_declared(declared: &Declared) -> &'static Self {
        let alias = matches!(declared.modifier, Some(Modifier::Alias(_)))
            .then(|| Self::named(&declared.to_string()));
        alias.flatten().unwrap_or_else(|| Self::of(&declared.of))
    }

    pub(crate) fn of_formal(formal: &Formal) -> &'static Self {
        formal
            .exact()
            .map(Self::of)
            .or_else(|| Self::named(&formal.to_string()))
            .unwrap_or(&ALL[0])
    }

    /// `None` for a pseudo-type, such as `record`.
    pub fn to_type(&self) -> Option<Type> {
        format!("\"{}\"", self.name).parse().ok()
    }

    pub(crate) fn schema(&self) -> &'static str {
        if self.oid < 1 << 14 {
            "pg_catalog"
        } else {
            "public"
        }
    }

    /// The function that reads its text. Clients tell an array by that.
    pub(crate) fn input(&self) -> String {
        if self.element == 0 {
            format!("{}in", self.name)
        } else {
            "array_in".into()
        }
    }

    /// As `format_type` writes it.
    pub(crate) fn format(&self, modifier: Option<i32>) -> String {
        match (self.to_type(), modifier) {
            (None, _) if self.element != 0 => format!("{}[]", &self.name[1..]),
            (None, _) => self.name.clone(),
            (Some(of), None) => of.to_string(),
            (Some(of), Some(packed)) => Declared {
                modifier: unpack(&of, packed),
                of,
            }
            .to_string(),
        }
    }
}

/// It is -1 if there is none.
pub fn packed_modifier(declared: &Declared) -> i32 {
    match declared.modifier {
        None | Some(Modifier::Alias(_)) => -1,
        Some(Modifier::Length(length)) => length + HEADER,
        Some(Modifier::Digits { precision, scale }) => (precision << 16 | scale & 0x7ff) + HEADER,
        Some(Modifier::Precision(decimals)) if *declared.of.innermost() == Type::Interval => {
            ALL_FIELDS | decimals
        }
        Some(Modifier::Precision(decimals)) => decimals,
        Some(Modifier::Shape(shape)) => shape.0,
    }
}

fn unpack(of: &Type, packed: i32) -> Option<Modifier> {
    Some(match of.innermost() {
        _ if packed < 0 => return None,
        Type::Varchar | Type::Bpchar => Modifier::Length(packed - HEADER),
        Type::Numeric => Modifier::Digits {
            precision: (packed - HEADER) >> 16,
            scale: ((packed - HEADER) & 0x7ff ^ 1024) - 1024,
        },
        Type::Geometry | Type::Geography => Modifier::Shape(ShapeModifier(packed)),
        _ => Modifier::Precision(packed & 0xffff),
    })
}
