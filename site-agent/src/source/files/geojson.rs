//! GeoJSON: a collection, or any number of features or geometries in a row. It is read twice, one
//! feature at a time: first for the columns and their types, and then for the rows.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::io::{self, BufReader, Read};

use arrow::datatypes::{DataType, TimeUnit};
use geofed_shared::geometry::{Srid, ewkb};
use geofed_shared::types::Type;
use geofed_shared::{Error, Result, crs};
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::copy::{OnRecord, Records, cells};
use super::format::FileColumn;
use super::object::{Object, from_io};
use super::text::in_utf8;
use crate::source::config::TableConfig;
use crate::source::database::Cell;
use crate::source::decode::timestamp;
use crate::source::relation::ShapeType;

pub(super) struct GeoJson {
    text: Object,
    /// The properties, and then the geometry.
    columns: Vec<FileColumn>,
    positions: HashMap<String, usize>,
    rows: u64,
}

/// What all the values of a property are.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Null,
    Boolean,
    Integer,
    Float,
    Date,
    Timestamp { has_offset: bool },
    Text,
    Json,
}

impl Kind {
    fn of(value: &str) -> Self {
        match value.as_bytes() {
            [b'n', ..] => Self::Null,
            [b't' | b'f', ..] => Self::Boolean,
            [b'[' | b'{', ..] => Self::Json,
            [b'"', text @ .., b'"'] => match text {
                [_, _, _, _, b'-' | b'/', ..] if timestamp(Cell::Text(text)).is_some() => {
                    match text.get(10..) {
                        Some([_, time @ ..]) => Self::Timestamp {
                            has_offset: time.iter().any(|byte| b"Z+-".contains(byte)),
                        },
                        _ => Self::Date,
                    }
                }
                _ => Self::Text,
            },
            _ if value.parse::<i64>().is_ok() => Self::Integer,
            // A float would lose the last digits of a longer whole number.
            _ if !value.contains(['.', 'e', 'E']) => Self::Text,
            _ => Self::Float,
        }
    }

    fn or(self, other: Self) -> Self {
        match (self, other) {
            (kind, Self::Null) | (Self::Null, kind) => kind,
            _ if self == other => self,
            (Self::Integer, Self::Float) | (Self::Float, Self::Integer) => Self::Float,
            (Self::Date, time @ Self::Timestamp { has_offset: false })
            | (time @ Self::Timestamp { has_offset: false }, Self::Date) => time,
            _ => Self::Text,
        }
    }

    fn column(self, name: String) -> FileColumn {
        let data_type = match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Timestamp { has_offset } => {
                DataType::Timestamp(TimeUnit::Microsecond, has_offset.then(|| "UTC".into()))
            }
            Self::Null | Self::Text | Self::Json => DataType::Utf8,
        };
        FileColumn {
            declared: (self == Self::Json).then(|| Type::Json.into()),
            ..FileColumn::value(name, data_type)
        }
    }
}

impl GeoJson {
    pub(super) fn open(file: &Object, config: &TableConfig) -> Result<Self> {
        let text = in_utf8(file, config.encoding.as_deref())?;
        let (mut kinds, mut positions) = (Vec::<(String, Kind)>::new(), HashMap::new());
        let (mut shape_type, mut rows) = (None::<ShapeType>, 0);
        let crs = each_feature(&text, &mut |feature| {
            for (name, value) in feature.properties {
                let at = *positions.entry(name).or_insert_with_key(|name: &String| {
                    kinds.push((name.clone(), Kind::Null));
                    kinds.len() - 1
                });
                kinds[at].1 = kinds[at].1.or(Kind::of(value.get()));
            }
            if let Some(own) = feature.geometry["type"].as_str().and_then(ShapeType::parse) {
                shape_type = Some(shape_type.map_or(own, |others| others.or(own)));
            }
            rows += 1;
            Ok(())
        })?;
        let is_declared = config.shapes.values().any(|shape| shape.srid.is_some());
        let srid = match &crs["properties"] {
            Value::Null if is_declared => Srid::UNKNOWN,
            Value::Null => Srid::WGS84,
            named => named["name"]
                .as_str()
                .and_then(crs::identify)
                .unwrap_or_default(),
        };
        let is_text = |name: &String| {
            config
                .types
                .get(name)
                .is_some_and(|own| own.data_type() == DataType::Utf8)
        };
        let columns = kinds
            .into_iter()
            .map(|(name, kind)| if is_text(&name) { Kind::Text } else { kind }.column(name));
        let geom = FileColumn::geom(Some(srid), shape_type.unwrap_or(ShapeType::ANY));
        Ok(Self {
            text,
            columns: columns.chain([geom]).collect(),
            positions,
            rows,
        })
    }
}

impl Records for GeoJson {
    fn columns(&self) -> &[FileColumn] {
        &self.columns
    }

    fn rows(&self) -> u64 {
        self.rows
    }

    fn read(&self, on_record: OnRecord) -> Result<()> {
        let mut visit = |Feature {
                             properties,
                             geometry,
                         }| {
            let mut texts = vec![None; self.columns.len() - 1];
            for (name, value) in &properties {
                let text = match value.get() {
                    "null" => None,
                    quoted if quoted.starts_with('"') => {
                        Some(serde_json::from_str(quoted).map_err(Error::bad_data)?)
                    }
                    other => Some(compact(other)),
                };
                if let Some(at) = self.positions.get(name) {
                    texts[*at] = text;
                }
            }
            let shape = (!geometry.is_null())
                .then(|| ewkb::from_geojson(&geometry))
                .transpose()?;
            on_record(&cells(&texts, shape.as_deref()))
        };
        each_feature(&self.text, &mut visit).map(drop)
    }
}

struct Feature {
    /// In their order, each as it is written.
    properties: Vec<(String, Box<RawValue>)>,
    geometry: Value,
}

/// Gives the `crs` member of the file, or null.
fn each_feature(text: &Object, visit: &mut dyn FnMut(Feature) -> Result<()>) -> Result<Value> {
    let state = RefCell::new(State {
        visit,
        crs: Value::Null,
        failure: None,
    });
    let mut parser = serde_json::Deserializer::from_reader(Lenient {
        text: BufReader::new(text.reader()),
        strings: Strings::default(),
        pending: &[],
    });
    let mut outcome = Item(&state).deserialize(&mut parser);
    while outcome.is_ok() && parser.end().is_err() {
        outcome = Item(&state).deserialize(&mut parser);
    }
    let State { crs, failure, .. } = state.into_inner();
    let Err(cause) = outcome else { return Ok(crs) };
    let place = format!("line {}, column {}", cause.line(), cause.column());
    Err(match failure {
        Some(error) => Error::bad_data(error.message).context(place),
        None if cause.is_io() => from_io(cause.into()),
        None if cause.is_eof() => super::object::cut_short().context(place),
        // The message would quote the value.
        None if cause.is_data() => {
            Error::bad_data("what ends here is no object whose \"type\" is Feature, FeatureCollection or a geometry").context(place)
        }
        None => Error::bad_data(format_args!("this is not JSON: {cause}")),
    })
}

/// Tells which bytes of JSON lie outside its strings.
#[derive(Default)]
struct Strings {
    is_within: bool,
    is_escaped: bool,
}

impl Strings {
    fn is_outside(&mut self, byte: u8) -> bool {
        let is_escaped = std::mem::replace(&mut self.is_escaped, false);
        self.is_escaped = self.is_within && !is_escaped && byte == b'\\';
        self.is_within ^= !is_escaped && byte == b'"';
        !self.is_within
    }
}

/// Makes JSON of what GDAL also reads: the record separators of RFC 8142, and Python's `NaN` and `Infinity`.
struct Lenient<R> {
    text: BufReader<R>,
    strings: Strings,
    pending: &'static [u8],
}

impl<R: Read> Read for Lenient<R> {
    /// The parser takes a byte at a time.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        const WORDS: [(&[u8], &[u8]); 3] =
            [(b"\x1e", b" "), (b"NaN", b"null"), (b"Infinity", b"1e999")];
        let (true, Some(first)) = (self.pending.is_empty(), out.get_mut(..1)) else {
            return self.pending.read(out);
        };
        let count = self.text.read(first)?;
        if count == 1
            && self.strings.is_outside(first[0])
            && let Some((word, meaning)) = WORDS.iter().find(|(word, _)| word[0] == first[0])
        {
            let mut rest = vec![0; word.len() - 1];
            self.text.read_exact(&mut rest)?;
            if rest == word[1..] {
                self.pending = meaning;
                return self.pending.read(out);
            }
        }
        Ok(count)
    }
}

/// A list or an object without the blanks and line ends of the file.
fn compact(json: &str) -> String {
    let mut strings = Strings::default();
    let is_kept = |letter: &char| {
        !(strings.is_outside(u8::try_from(*letter).unwrap_or(b'?')) && letter.is_ascii_whitespace())
    };
    json.chars().filter(is_kept).collect()
}

struct State<'a> {
    visit: &'a mut dyn FnMut(Feature) -> Result<()>,
    crs: Value,
    failure: Option<Error>,
}

/// A collection, a list of features, a feature or a geometry.
#[derive(Clone, Copy)]
struct Item<'s, 'a>(&'s RefCell<State<'a>>);

impl<'de> DeserializeSeed<'de> for Item<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Item<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(self)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        let (mut members, mut properties, mut id, mut has_features) =
            (Map::new(), Vec::new(), None, false);
        while let Some(key) = object.next_key::<String>()? {
            match key.as_str() {
                "features" => has_features = object.next_value_seed(self).map(|()| true)?,
                "properties" => properties = object.next_value_seed(Properties)?,
                "id" => id = Some(object.next_value()?),
                "crs" => self.0.borrow_mut().crs = object.next_value()?,
                "type" | "geometry" | "coordinates" | "geometries" => {
                    drop(members.insert(key, object.next_value()?))
                }
                _ => drop(object.next_value::<IgnoredAny>()?),
            }
        }
        let geometry = match members.get("type").and_then(Value::as_str) {
            Some(name) if has_features && name.eq_ignore_ascii_case("FeatureCollection") => {
                return Ok(());
            }
            Some(name) if name.eq_ignore_ascii_case("Feature") => {
                members.remove("geometry").unwrap_or_default()
            }
            Some(name) if ShapeType::parse(name).is_some() => members.into(),
            _ => return Err(de::Error::missing_field("type")),
        };
        if let Some(id) = id.filter(|_| properties.iter().all(|(name, _)| name != "id")) {
            properties.insert(0, ("id".into(), id));
        }
        let state = &mut *self.0.borrow_mut();
        (state.visit)(Feature {
            properties,
            geometry,
        })
        .map_err(|error| de::Error::custom(state.failure.insert(error)))
    }
}

struct Properties;

impl<'de> DeserializeSeed<'de> for Properties {
    type Value = Vec<(String, Box<RawValue>)>;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Properties {
    type Value = Vec<(String, Box<RawValue>)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object or null")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Vec::new())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| object.next_entry().transpose()).collect()
    }
}
