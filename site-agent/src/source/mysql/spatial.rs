//! Geometry columns. They are read as they are stored, an SRID and then WKB with longitude first,
//! which spares us the axis order of MySQL 8's functions.

use std::borrow::Cow;
use std::sync::Arc;

use geofed_shared::geometry::{Bbox, Srid};
use geofed_shared::join::merge_boxes;
use geofed_shared::protocol::Value;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::source::database::Connection;
use crate::source::relation::{BoxFilter, Encoding, ShapeType, StoredShape};
use crate::source::sql::Select;

/// Without an index, the server tests each row against the boxes in turn.
const MOST_BOXES_IN_A_SCAN: usize = 4;

/// The server searches its index for one box at a time. Each is a subquery, which takes time to plan.
const MOST_SUBQUERIES: usize = 256;

/// The server's R-tree computes areas, which must stay finite.
const LARGEST_BOUND: f64 = 1e100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flavor {
    /// Every system is a plane, and SRIDs are not compared.
    MariaDb,
    MySql {
        geographic: bool,
    },
}

#[derive(Debug)]
pub(super) struct SpatialColumn {
    pub sql: String,
    pub flavor: Flavor,
    pub srid: Option<Srid>,
    pub shape_type: ShapeType,
    pub has_index: bool,
}

impl SpatialColumn {
    pub(super) fn stored(self) -> StoredShape {
        StoredShape {
            encoding: Encoding::Native(unpack),
            srid: self.srid,
            shape_type: self.shape_type,
            header: None,
            filters: vec![Arc::new(self)],
        }
    }

    /// `None` if the boxes rule out too little to be worth a test.
    fn condition(&self, boxes: &[Bbox], select: &mut Select) -> Option<String> {
        let merged = |most| {
            // A probe without area is no valid polygon, and an edge that merely touches may not count.
            let widen = |probe: Bbox| probe.grow(1e-9, 1e-9).rounded_outward();
            merge_boxes(boxes, most)
                .into_iter()
                .map(widen)
                .collect::<Vec<_>>()
        };
        let key = select
            .relation
            .key
            .iter()
            .filter(|_| select.relation.key_is_required());
        let key = key
            .filter_map(|name| Some(&select.relation.column(name).ok()?.sql))
            .collect_vec();
        let mut probes = merged(if key.is_empty() { 1 } else { MOST_SUBQUERIES });
        if !probes.iter().all(|probe| {
            Bbox::new(-LARGEST_BOUND, -LARGEST_BOUND, LARGEST_BOUND, LARGEST_BOUND).contains(probe)
        }) {
            return None;
        }
        // On the ellipsoid, edges take the short way round and a latitude beyond 90 is an error.
        let is_local = |probe: &Bbox| {
            probe.width() < 90.0 && Bbox::new(-179.0, -89.0, 179.0, 89.0).contains(probe)
        };
        let (sql, srid) = (&self.sql, self.srid.unwrap_or_default());
        let (column, system) = match self.flavor {
            Flavor::MariaDb => (sql.clone(), String::new()),
            Flavor::MySql { geographic }
                if self.is_index() && (!geographic || probes.iter().all(is_local)) =>
            {
                (sql.clone(), format!(", {srid}, 'axis-order=long-lat'"))
            }
            Flavor::MySql { .. } => (format!("ST_SRID({sql}, 0)"), String::new()),
        };
        let uses_index = self.is_index() && column == *sql;
        if !uses_index {
            probes = merged(MOST_BOXES_IN_A_SCAN);
        }
        let tests = probes.iter().map(|probe| {
            let probe = select.bind_value(Value::Bytes(probe.to_ewkb(Srid::UNKNOWN)));
            format!("MBRIntersects({column}, ST_GeomFromWKB(CAST({probe} AS BINARY){system}))")
        });
        let tests = tests.collect_vec();
        if !uses_index || tests.len() == 1 {
            return Some(format!("({})", tests.join(" OR ")));
        }
        // The server would scan the table for a list of tests with OR between them.
        let (table, key) = (&select.relation.sql, key.iter().zip(1..));
        let fields = key
            .clone()
            .map(|(column, number)| format!("{column} AS k{number}"))
            .join(", ");
        let mut searches = tests
            .iter()
            .map(|test| format!("SELECT {fields} FROM {table} t WHERE {test}"));
        select.from = format!(
            "({}) b STRAIGHT_JOIN {}",
            searches.join(" UNION "),
            select.from
        );
        Some(
            key.map(|(column, number)| format!("{column} = b.k{number}"))
                .join(" AND "),
        )
    }
}

impl BoxFilter for SpatialColumn {
    /// MySQL 8 uses an index only on a column with an SRID. In a geographic system, the boxes in it
    /// are those of the plane only for points.
    fn is_index(&self) -> bool {
        self.has_index
            && match self.flavor {
                Flavor::MariaDb => true,
                Flavor::MySql { geographic } => {
                    self.srid.is_some() && (!geographic || self.shape_type == ShapeType::POINT)
                }
            }
    }

    fn narrow(
        &self,
        boxes: &[Bbox],
        _within: bool,
        select: &mut Select,
        _: &mut dyn Connection,
    ) -> Result<()> {
        let condition = self.condition(boxes, select);
        select.conditions.extend(condition);
        Ok(())
    }
}

fn unpack(blob: &[u8], default: Srid) -> Result<(Cow<'_, [u8]>, Srid)> {
    let (srid, wkb) = blob
        .split_first_chunk()
        .ok_or_else(|| Error::bad_data("the shape's blob is damaged"))?;
    let own = Some(Srid(u32::from_le_bytes(*srid))).filter(|own| *own != Srid::UNKNOWN);
    Ok((wkb.into(), own.unwrap_or(default)))
}

#[cfg(test)]
mod tests {
    use geofed_shared::geometry::{Space, ewkb};
    use geofed_shared::protocol::TableName;

    use super::*;
    use crate::source::mysql::dialect::MySqlDialect;
    use crate::source::relation::{Relation, RelationKind};
    use crate::source::sql::Parameter;

    const GEOGRAPHIC: Flavor = Flavor::MySql { geographic: true };
    const PLANAR: &str = "(MBRIntersects(ST_SRID(t.g, 0), ST_GeomFromWKB(CAST(? AS BINARY))))";

    /// The condition, and the box that it binds.
    fn rendered(
        flavor: Flavor,
        srid: Option<u32>,
        shape_type: ShapeType,
        probe: Bbox,
    ) -> (String, Bbox) {
        let relation = Relation {
            name: TableName::bare("a"),
            qualifier: String::new(),
            sql: "`a`".into(),
            kind: RelationKind::Table,
            columns: Vec::new(),
            key: Vec::new(),
            row_id: None,
            stamp: String::new(),
        };
        let mut select = Select::new(&MySqlDialect, &relation);
        let column = SpatialColumn {
            sql: "t.g".into(),
            flavor,
            srid: srid.map(Srid),
            shape_type,
            has_index: true,
        };
        let condition = column.condition(&[probe], &mut select).unwrap();
        let statement = select.statement(&condition);
        let [Parameter::One(Value::Bytes(wkb))] = statement.parameters.as_slice() else {
            panic!("{statement:?}")
        };
        let bound = ewkb::bbox(wkb, Space::Plane).unwrap();
        (statement.text, bound)
    }

    #[test]
    fn mysql_8_gets_longitude_first_and_a_probe_with_area() {
        let probe = Bbox::point(120.0, 0.0);
        let (sql, bound) = rendered(GEOGRAPHIC, Some(4326), ShapeType::POINT, probe);
        assert_eq!(
            sql,
            "(MBRIntersects(t.g, ST_GeomFromWKB(CAST(? AS BINARY), 4326, 'axis-order=long-lat')))"
        );
        assert!(bound.contains(&probe) && bound.area() > 0.0 && bound.width() < 1e-4);
    }

    #[test]
    fn mysql_8_tests_on_the_plane_where_the_ellipsoid_would_differ() {
        let small = Bbox::new(1.0, 1.0, 2.0, 2.0);
        for probe in [
            Bbox::new(-179.0, -89.0, 179.0, 89.0),
            Bbox::new(0.0, 80.0, 1.0, 91.0),
            Bbox::new(179.5, 0.0, 181.0, 1.0),
        ] {
            assert_eq!(
                rendered(GEOGRAPHIC, Some(4326), ShapeType::POINT, probe).0,
                PLANAR
            );
        }
        assert_eq!(
            rendered(GEOGRAPHIC, Some(4326), ShapeType::ANY, small).0,
            PLANAR
        );
        assert_eq!(
            rendered(
                Flavor::MySql { geographic: false },
                None,
                ShapeType::POINT,
                small
            )
            .0,
            PLANAR
        );
    }

    #[test]
    fn mysql_8_uses_the_index_of_a_projected_column() {
        let (sql, _) = rendered(
            Flavor::MySql { geographic: false },
            Some(27700),
            ShapeType::ANY,
            Bbox::new(0.0, 0.0, 5e5, 5e5),
        );
        assert_eq!(
            sql,
            "(MBRIntersects(t.g, ST_GeomFromWKB(CAST(? AS BINARY), 27700, 'axis-order=long-lat')))"
        );
    }
}
