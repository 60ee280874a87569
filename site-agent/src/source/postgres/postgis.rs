//! PostGIS's columns, and searches by their indexes.

use std::sync::Arc;

use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, Space, Srid, ewkb};
use geofed_shared::join::merge_boxes;
use geofed_shared::protocol::Value;
use itertools::{Itertools, chain};

use crate::source::database::Connection;
use crate::source::relation::{
    Band, BoxFilter, Encoding, Header, NearSearch, ShapeType, StoredShape,
};
use crate::source::sql::{Parameter, Select};

/// Without an index each row is tested against every box.
const MOST_BOXES_IN_A_SCAN: usize = 4;

#[derive(Clone, Debug)]
pub(super) struct SpatialColumn {
    pub sql: String,
    /// The extension's, quoted. It need not be on the search path.
    pub schema: String,
    pub space: Space,
    /// The column's type modifier, which packs its SRID and type.
    pub modifier: i32,
    pub indexed: bool,
    /// The index orders by distance, and a `ctid` names one row.
    pub finds_near: bool,
}

impl SpatialColumn {
    pub(super) fn stored(self) -> StoredShape {
        let Self { sql, schema, .. } = &self;
        // A geography's stored box is not one of longitude and latitude.
        let header = (self.space == Space::Plane).then(|| Header {
            outline: format!("{schema}.st_boundingdiagonal({sql})::bytea"),
            envelope: format!("{schema}.st_envelope({sql})::bytea"),
            size: format!("pg_column_size({sql})"),
        });
        let shape_type = ShapeType::from_code((self.modifier.max(0) as u32 & 0xfc) >> 2);
        StoredShape {
            encoding: if self.holds_flat_points() {
                Encoding::Point(unpack_point)
            } else {
                Encoding::Wkb
            },
            srid: self.srid(),
            shape_type,
            header,
            filters: vec![Arc::new(self)],
        }
    }

    /// What to select for the shape.
    pub(super) fn read(&self) -> String {
        let Self { sql, schema, .. } = self;
        match self.space {
            // The cast copies two numbers, which is a third cheaper than writing EWKB. It turns
            // an empty point into NULL.
            _ if self.holds_flat_points() => format!(
                "coalesce({sql}::point, CASE WHEN {sql} IS NOT NULL THEN point '(NaN,NaN)' END)"
            ),
            Space::Plane => format!("{sql}::bytea"),
            Space::Sphere => format!("{schema}.geography_send({sql})"),
        }
    }

    fn holds_flat_points(&self) -> bool {
        self.space == Space::Plane && self.srid().is_some() && self.modifier & 0xff == 1 << 2
    }

    fn srid(&self) -> Option<Srid> {
        let srid = self.modifier.max(0) << 3 >> 11;
        (srid > 0).then_some(Srid(srid as u32))
    }

    /// Reads EWKB as a value of the column's type.
    fn cast(&self, bytes: &str) -> String {
        let schema = &self.schema;
        match self.space {
            Space::Plane => format!("{bytes}::{schema}.geometry"),
            Space::Sphere => format!("{bytes}::{schema}.geography"),
        }
    }

    /// A shape whose box in PostGIS holds the probe.
    fn probe(&self, probe: &Bbox) -> Value {
        let points = match self.space {
            Space::Plane => vec![(probe.min_x, probe.min_y), (probe.max_x, probe.max_y)],
            Space::Sphere => extremes(probe),
        };
        let code: u32 = if self.space == Space::Plane { 2 } else { 4 };
        let mut wkb = [
            [1].as_slice(),
            &code.to_le_bytes(),
            &(points.len() as u32).to_le_bytes(),
        ]
        .concat();
        for (x, y) in points {
            match self.space {
                Space::Plane => wkb.extend([x.to_le_bytes(), y.to_le_bytes()].as_flattened()),
                Space::Sphere => ewkb::write_point(x, y, Srid::UNKNOWN, &mut wkb),
            }
        }
        Value::Bytes(wkb)
    }
}

/// PostgreSQL's own point is the body of a big-endian WKB point.
fn unpack_point(point: &[u8], srid: Srid, out: &mut Vec<u8>) -> Result<()> {
    if let ([x, y], []) = point.as_chunks()
        && let (x, y) = (f64::from_be_bytes(*x), f64::from_be_bytes(*y))
        && x.is_finite()
        && y.is_finite()
    {
        ewkb::write_point(x, y, srid, out);
        return Ok(());
    }
    ewkb::normalize(&[&[0, 0, 0, 0, 1], point].concat(), srid, out)
}

/// PostGIS boxes a geography in the three axes of the globe. Over a range of longitudes and
/// latitudes each axis is extreme at an edge of the range or at a multiple of 90 degrees.
fn extremes(probe: &Bbox) -> Vec<(f64, f64)> {
    const MARGIN_DEGREES: f64 = 1e-4;
    let probe = probe.grow(MARGIN_DEGREES, MARGIN_DEGREES);
    let stops = |low: f64, high: f64, limit: f64| {
        let (low, high) = (low.clamp(-limit, limit), high.clamp(-limit, limit));
        [-90.0, 0.0, 90.0]
            .into_iter()
            .filter(move |stop| (low..high).contains(stop))
            .chain([low, high])
    };
    stops(probe.min_x, probe.max_x, 180.0)
        .cartesian_product(stops(probe.min_y, probe.max_y, 90.0))
        .collect()
}

impl BoxFilter for SpatialColumn {
    fn is_index(&self) -> bool {
        self.indexed
    }

    fn narrow(
        &self,
        boxes: &[Bbox],
        within: bool,
        select: &mut Select,
        _: &mut dyn Connection,
    ) -> Result<()> {
        let Self { sql, schema, .. } = self;
        // Both boxes are rounded outward alike, which keeps one within the other.
        let operator = if within && self.space == Space::Plane {
            "@"
        } else {
            "&&"
        };
        let test = format!("{sql} OPERATOR({schema}.{operator})");
        if self.indexed && boxes.len() > 1 {
            // One bitmap collects the rows of all the boxes, each row once and in the table's order.
            // The subquery keeps the planner from estimating the boxes one by one.
            let probes = select.bind(Parameter::List(
                boxes.iter().map(|probe| self.probe(probe)).collect(),
            ));
            select.and(format!(
                "{test} ANY(ARRAY(SELECT {} FROM unnest({probes}) b))",
                self.cast("b")
            ));
            select.shuns_scans = true;
        } else {
            let probes = merge_boxes(boxes, MOST_BOXES_IN_A_SCAN);
            let tests = probes.iter().map(|probe| {
                format!(
                    "{test} {}",
                    self.cast(&select.bind_value(self.probe(probe)))
                )
            });
            let tests = { tests }.join(" OR ");
            select.and(format!("({tests})"));
        }
        Ok(())
    }

    /// Only a point is sure to lie in one band. `<<` compares boxes of single precision, so a band
    /// begins one such step before its cut.
    fn bands(&self, boxes: &[Bbox], cuts: &[f32]) -> Vec<Band> {
        let Self { sql, schema, .. } = self;
        if cuts.is_empty() || !self.indexed || !self.holds_flat_points() {
            return Vec::new();
        }
        let left_of = |cut: f32| {
            let cut = f64::from(cut);
            format!("{sql} OPERATOR({schema}.<<) {schema}.st_point({cut:e}, 0)")
        };
        let ends = chain!([None], cuts.iter().copied().map(Some), [None]);
        let bands = ends.tuple_windows().map(|(from, to)| {
            let strip = Bbox {
                min_x: from.map_or(f64::MIN, |from| from.next_down().into()),
                max_x: to.map_or(f64::MAX, f64::from),
                ..Bbox::EVERYTHING
            };
            let inside = boxes.iter().filter(|probe| probe.intersects(&strip));
            let from = from.map(|from| format!("NOT ({})", left_of(from)));
            Band {
                condition: chain(from, to.map(left_of)).join(" AND "),
                boxes: inside.map(|probe| probe.intersection(&strip)).collect(),
            }
        });
        bands.filter(|band| !band.boxes.is_empty()).collect()
    }

    fn near_search(&self) -> Option<&dyn NearSearch> {
        self.finds_near.then_some(self)
    }
}

impl NearSearch for SpatialColumn {
    fn narrow_to_near(&self, points: &[(f64, f64)], count: u32, select: &mut Select) {
        let Self { sql, schema, .. } = self;
        let point = |&(x, y): &(f64, f64)| {
            let mut point = Vec::new();
            ewkb::write_point(x, y, self.srid().unwrap_or_default(), &mut point);
            Value::Bytes(point)
        };
        let points = select.bind(Parameter::List(points.iter().map(point).collect()));
        // The distance between boxes loads no shape, but geography has only the other.
        let operator = if self.space == Space::Plane {
            "<#>"
        } else {
            "<->"
        };
        select.and(format!("{sql} IS NOT NULL"));
        let conditions = std::mem::take(&mut select.conditions).join(" AND ");
        let nearest = format!(
            "SELECT t.ctid FROM {} WHERE {conditions} ORDER BY {sql} OPERATOR({schema}.{operator}) {} LIMIT {count}",
            select.from,
            self.cast("p.p")
        );
        select.and(format!(
            "t.ctid = ANY(ARRAY(SELECT n.ctid FROM unnest({points}) p(p), LATERAL ({nearest}) n))"
        ));
        select.shuns_scans = true;
    }
}
