//! Between an SRID and the ways in which files name or spell out its CRS.

use std::io::{BufRead, BufReader};

use itertools::Itertools;
use serde_json::Value;

use super::system::{authority, rank};
use super::wkt::Node;
use crate::geometry::Srid;
use crate::{Error, Result};

static WKT: &[u8] = include_bytes!("wkt.txt.zst");
static PROJJSON: &[u8] = include_bytes!("projjson.txt.zst");

/// Two programs print one parameter alike to about this share of it.
const PRECISION: f64 = 1e-9;

/// The authority and its code, as in `("ESRI", 102003)`. A code that is not known is taken as EPSG's.
pub fn label(srid: Srid) -> (&'static str, u32) {
    match authority(srid) {
        Some("ESRI") => ("ESRI", srid.0),
        _ if srid.0 == 900_913 => ("EPSG", 3857),
        _ => ("EPSG", srid.0),
    }
}

/// In OGC's WKT 1, or in WKT 2 if that has no words for it.
pub fn to_wkt(srid: Srid) -> Result<String> {
    let line = entry(WKT, srid)?;
    Ok(line.rsplit('|').next().unwrap_or_default().to_owned())
}

pub fn to_projjson(srid: Srid) -> Result<Value> {
    serde_json::from_str(&entry(PROJJSON, srid)?).map_err(Error::internal)
}

/// A table is unpacked as it is read, since it is seldom needed and takes 17 MB.
fn entries(table: &'static [u8]) -> impl Iterator<Item = (Srid, String)> {
    let text = zstd::Decoder::with_buffer(table).into_iter();
    let lines = text.flat_map(|text| BufReader::new(text).lines().map_while(Result::ok));
    lines.filter_map(|line| {
        let (code, rest) = line.split_once('|')?;
        Some((Srid(code.parse().ok()?), rest.to_owned()))
    })
}

fn entry(table: &'static [u8], srid: Srid) -> Result<String> {
    let found = entries(table).find(|(own, _)| *own == srid);
    found.map(|(_, text)| text).ok_or_else(|| {
        Error::unsupported(format_args!(
            "SRID {srid} is no known EPSG or ESRI code; use ST_SetSRID to give the shapes one that is"
        ))
    })
}

/// The SRID of a code such as `EPSG:4326`, of a URN or URL that holds one, of PROJJSON, or of WKT in
/// OGC's or Esri's words. `None` if it is no system that has a code.
pub fn identify(text: &str) -> Option<Srid> {
    let text = text.trim();
    if text.starts_with('{') {
        return identify_json(&serde_json::from_str(text).ok()?);
    } else if text.contains('[') {
        return identify_wkt(&Node::parse(text)?);
    }
    let mut parts = text.split([':', '/']);
    let code = parts.next_back()?;
    parts.find_map(|authority| coded(authority, code))
}

/// The same for PROJJSON, or for any of the others as a string.
pub fn identify_json(crs: &Value) -> Option<Srid> {
    if let Value::String(text) = crs {
        return identify(text);
    }
    let of_id = |id: &Value| {
        let code = id["code"].to_string();
        coded(id["authority"].as_str()?, code.trim_matches('"'))
    };
    let inner = [&crs["source_crs"], &crs["components"][0]];
    of_id(&crs["id"])
        .or_else(|| of_id(&crs["ids"][0]))
        .or_else(|| identify_json(inner.into_iter().find(|inner| inner.is_object())?))
}

fn coded(authority: &str, code: &str) -> Option<Srid> {
    match (authority.to_ascii_uppercase().as_str(), code) {
        ("EPSG" | "ESRI", code) => Srid::new(code.parse().ok()?).ok(),
        ("OGC" | "CRS", "84" | "CRS84") => Some(Srid::WGS84),
        ("OGC" | "CRS", "CRS84h") => Some(Srid(4979)),
        ("OGC" | "CRS", "83" | "CRS83") => Some(Srid(4269)),
        ("OGC" | "CRS", "27" | "CRS27") => Some(Srid(4267)),
        _ => None,
    }
}

fn identify_wkt(crs: &Node) -> Option<Srid> {
    let mut ids = crs.all("AUTHORITY").chain(crs.all("ID"));
    if let Some(srid) = ids.find_map(|id| coded(id.text(0)?, id.text(1)?)) {
        return Some(srid);
    } else if crs.keyword == "COMPD_CS" {
        return identify_wkt(crs.child("PROJCS").or(crs.child("GEOGCS"))?);
    }
    // Esri's text has no code. Several codes can have its terms, and then its name decides.
    let (terms, name) = (Terms::of(crs)?, simplified(crs.text(0)?));
    let found = entries(WKT).filter_map(|(srid, line)| {
        let spellings = line.split('|').filter(|text| terms.may_be(text));
        let same = spellings
            .filter_map(Node::parse)
            .filter(|known| Terms::of(known).is_some_and(|known| known.equal(&terms)));
        let is_misnamed = same.map(|known| known.text(0).map(simplified).as_ref() != Some(&name));
        Some((is_misnamed.min()?, rank(srid), srid))
    });
    found.min().map(|(.., srid)| srid)
}

/// All of a WKT 1 that decides where a point lies.
struct Terms {
    datum: String,
    projection: String,
    /// By name, without those that are zero.
    numbers: Vec<(String, f64)>,
}

impl Terms {
    fn of(crs: &Node) -> Option<Self> {
        let base = crs.child("GEOGCS").unwrap_or(crs);
        let datum = base.child("DATUM")?;
        let ellipsoid = datum.child("SPHEROID")?;
        let fixed = [
            ("axis", ellipsoid.number(1)?),
            ("flattening", ellipsoid.number(2)?),
            ("meridian", base.child("PRIMEM")?.number(1)?),
            ("angle", base.child("UNIT")?.number(1)?),
            ("unit", crs.child("UNIT")?.number(1)?),
        ];
        let parameters = crs.all("PARAMETER");
        let parameters = parameters.filter_map(|own| own.text(0).zip(own.number(1)));
        let numbers = fixed
            .into_iter()
            .chain(parameters)
            .map(|(name, value)| (simplified(name), value))
            // Esri writes a scale of one, and its two parallels in either order.
            .filter(|(name, value)| *value != f64::from(name == "scalefactor"))
            .map(|(name, value)| (name.trim_end_matches(['1', '2']).to_owned(), value))
            .sorted_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let projection = crs.child("PROJECTION").and_then(|own| own.text(0));
        Some(Self {
            datum: Self::datum(datum.text(0)?),
            projection: simplified(projection.unwrap_or_default())
                .replace("gausskruger", "transversemercator"),
            numbers: numbers.collect(),
        })
    }

    fn datum(name: &str) -> String {
        simplified(name.strip_prefix("D_").unwrap_or(name))
    }

    /// A quick test, which spares the parsing of most definitions.
    fn may_be(&self, text: &str) -> bool {
        let name = text
            .split_once("DATUM[\"")
            .and_then(|(_, rest)| rest.split('"').next());
        name.is_some_and(|name| Self::datum(name) == self.datum)
    }

    fn equal(&self, other: &Self) -> bool {
        let close = |(a, b): (&(String, f64), &(String, f64))| {
            a.0 == b.0 && (a.1 - b.1).abs() <= PRECISION * a.1.abs()
        };
        (&self.datum, &self.projection, self.numbers.len())
            == (&other.datum, &other.projection, other.numbers.len())
            && self.numbers.iter().zip(&other.numbers).all(close)
    }
}

fn simplified(name: &str) -> String {
    let letters = name.chars().filter(char::is_ascii_alphanumeric);
    letters.map(|letter| letter.to_ascii_lowercase()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_code_is_understood() {
        for (text, code) in [
            ("epsg:27700", Some(27700)),
            ("ESRI:102003", Some(102_003)),
            ("urn:ogc:def:crs:EPSG::2263", Some(2263)),
            ("urn:ogc:def:crs:OGC:1.3:CRS84", Some(4326)),
            ("http://www.opengis.net/def/crs/EPSG/0/28992", Some(28992)),
            (
                r#"{"source_crs": {"id": {"authority": "EPSG", "code": 3857}}}"#,
                Some(3857),
            ),
            (r#"{"name": "a grid of our own"}"#, None),
            ("IAU:30100", None),
        ] {
            assert_eq!(identify(text), code.map(Srid), "{text}");
        }
    }

    #[test]
    fn esri_s_text_is_known_by_its_terms_and_not_by_its_name() {
        let line = entry(WKT, Srid(2263)).unwrap();
        let (esri, ogc) = line.split_once('|').unwrap();
        let renamed = esri.replace("Long_Island", "Ours").replace(',', ",\n  ");
        for text in [
            esri,
            ogc,
            &renamed,
            &esri.replace("984250.0", "984250.0000000002"),
        ] {
            assert_eq!(identify(text), Some(Srid(2263)), "{text}");
        }
        assert_eq!(identify(&esri.replace("984250.0", "984251.0")), None);
    }
}
