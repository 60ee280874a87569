//! Seeded tables and conditions. Shapes lie on a coarse grid, so that contact is common.

use fastrand::Rng;

/// The tables, by site. `points` declares its type, and the others hold any shape.
pub(super) const TABLES: [&str; 5] = ["north.a", "north.b", "south.c", "south.points", "east.d"];

const OGC: [&str; 10] = [
    "Intersects",
    "Intersects",
    "Contains",
    "Within",
    "Covers",
    "CoveredBy",
    "Touches",
    "Overlaps",
    "Crosses",
    "Equals",
];
const PAPER: [&str; 11] = [
    "contains",
    "inside",
    "equals",
    "meet",
    "covers",
    "covered_by",
    "overlap",
    "encloses",
    "enclosed_by",
    "intersect",
    "mbr_intersect",
];

/// geofed and PostGIS spell this mark before a relation of the paper differently.
const PAPER_MARK: &str = "paper.";

pub(super) fn for_geofed(sql: &str) -> String {
    sql.replace(PAPER_MARK, "")
}

pub(super) struct Generator(pub(super) Rng);

impl Generator {
    pub(super) fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.0.usize(..options.len())]
    }

    /// No grid line is a 32-bit float, so stored boxes are rounded; every midpoint is a double.
    fn at(&self, x: i32, y: i32) -> String {
        format!("{} {}", 16_777_217 + 2 * x, 33_554_435 + 2 * y)
    }

    fn ring(&self, x: i32, y: i32, width: i32, height: i32) -> String {
        let corners = [(0, 0), (width, 0), (width, height), (0, height), (0, 0)];
        format!(
            "({})",
            corners.map(|(dx, dy)| self.at(x + dx, y + dy)).join(",")
        )
    }

    pub(super) fn shape(&mut self, kind: u32) -> String {
        let [x, y, w, h] = [
            self.0.i32(0..6),
            self.0.i32(0..6),
            self.0.i32(1..4),
            self.0.i32(1..4),
        ];
        let wkt = match kind {
            0 => format!("POINT({})", self.at(x, y)),
            1 => format!(
                "LINESTRING({},{})",
                self.at(x, y),
                self.at(x + w, y + w * (h - 2))
            ),
            2 => format!(
                "LINESTRING({},{},{})",
                self.at(x, y),
                self.at(x + w, y),
                self.at(x + w, y + h)
            ),
            3 => format!("MULTIPOINT({},{})", self.at(x, y), self.at(x + w, y + h)),
            4 => format!(
                "POLYGON({},{})",
                self.ring(x - 1, y - 1, w + 2, h + 2),
                self.ring(x, y, w, h)
            ),
            5 => format!(
                "MULTIPOLYGON(({}),({}))",
                self.ring(x, y, 1, h),
                self.ring(x + 1 + w, y, 1, 1)
            ),
            6 => format!(
                "POLYGON(({0},{1},{2},{0}))",
                self.at(x, y),
                self.at(x + w, y),
                self.at(x, y + w)
            ),
            7 => format!("POLYGON({})", self.ring(x - 2, y - 2, w + 3, h + 3)),
            _ => format!("POLYGON({})", self.ring(x, y, w, h)),
        };
        format!("'{wkt}'::geometry")
    }

    pub(super) fn tables(&mut self) -> String {
        let (mut sql, mut site_so_far, mut earlier) = (String::new(), "", Vec::<String>::new());
        for (site, table) in TABLES.map(|name| name.split_once('.').unwrap()) {
            if std::mem::replace(&mut site_so_far, site) != site {
                sql += &format!("-- site {site}\n");
            }
            let is_points = table == "points";
            let rows = (0..24).map(|id| {
                let kind = if is_points { 0 } else { self.0.u32(..10) };
                let shape = match id {
                    3 => "NULL".to_owned(),
                    7 => format!(
                        "'{} EMPTY'",
                        if is_points {
                            "POINT"
                        } else {
                            self.pick(&["POINT", "LINESTRING", "POLYGON"])
                        }
                    ),
                    8..12 if !is_points && !earlier.is_empty() => {
                        earlier[self.0.usize(..earlier.len())].clone()
                    }
                    _ => self.shape(kind),
                };
                earlier.push(shape.clone());
                format!("({id}, nullif({}, 0), {shape})", self.0.u8(..6))
            });
            let (rows, column) = (
                rows.collect::<Vec<_>>().join(","),
                if is_points {
                    "geometry(Point)"
                } else {
                    "geometry"
                },
            );
            sql += &format!(
                "CREATE TABLE {table} (id int PRIMARY KEY, k int, geom {column}); INSERT INTO {table} VALUES {rows};"
            );
            sql += &format!("CREATE INDEX ON {table} USING gist (geom);\n");
        }
        sql
    }

    /// A relation that has a filter, between two shapes in either order.
    pub(super) fn relation(&mut self, a: &str, b: &str) -> String {
        let (a, b) = if self.0.bool() { (a, b) } else { (b, a) };
        match self.0.u8(..12) {
            0 => format!("ST_DWithin({a}, {b}, {})", self.pick(&[0.0, 2.0, 3.1])),
            1 => format!("ST_Distance({a}, {b}) {} 2", self.pick(&["<", "<="])),
            2 => format!("{a} && {b}"),
            3..6 => format!("{PAPER_MARK}{}({a}, {b})", self.pick(&PAPER)),
            _ => format!("ST_{}({a}, {b})", self.pick(&OGC)),
        }
    }

    /// A relation that holds for many pairs, so that long joins still have rows.
    pub(super) fn link(&mut self, a: &str, b: &str) -> String {
        let (left, right) = (format!("{a}.geom"), format!("{b}.geom"));
        match self.0.u8(..10) {
            0 => format!("{a}.k = {b}.k"),
            1 => format!("ST_DWithin({left}, {right}, {a}.k * 0.7)"),
            2 => format!(
                "({} OR {})",
                self.relation(&left, &right),
                self.relation(&left, &right)
            ),
            3 => format!("({} OR {a}.id = {b}.k)", self.relation(&left, &right)),
            4 => format!("ST_Intersects(ST_Envelope({left}), {right})"),
            _ => self.relation(&left, &right),
        }
    }

    /// A condition on one or both of two tables that is no relation between them.
    pub(super) fn extra(&mut self, a: &str, b: &str) -> String {
        let one = self.pick(&[a, b]);
        match self.0.u8(..8) {
            0 => format!("{a}.k <= {b}.k"),
            1 => format!("{one}.id % 3 > 0"),
            2 => format!("{one}.k IS NOT NULL"),
            3 => format!("ST_Intersects({one}.geom, {})", self.shape(7)),
            4 => format!("({one}.k IN (1, 2, 3) OR {one}.geom IS NULL)"),
            5 => format!("coalesce({one}.k, 9) > 2"),
            6 => format!("ST_Area({a}.geom) >= ST_Area({b}.geom)"),
            _ => format!("{one}.id < {}", self.pick(&[0, 12, 18, 20, 22])),
        }
    }

    /// AND, OR and NOT of relations among `shapes` and constants.
    pub(super) fn logic(&mut self, shapes: &[&str], depth: u32) -> String {
        match if depth == 0 {
            self.0.u8(5..10)
        } else {
            self.0.u8(..6)
        } {
            0 | 1 => format!(
                "({} AND {})",
                self.logic(shapes, depth - 1),
                self.logic(shapes, depth - 1)
            ),
            2 | 3 => format!(
                "({} OR {})",
                self.logic(shapes, depth - 1),
                self.logic(shapes, depth - 1)
            ),
            4 => format!("NOT ({})", self.logic(shapes, depth - 1)),
            5 => {
                let kind = self.pick(&[0, 4, 7, 7, 8]);
                let constant = self.shape(kind);
                self.relation(shapes[0], &constant)
            }
            kind => {
                let first = self.0.usize(..shapes.len());
                let (a, b) = (shapes[first], shapes[(first + 1) % shapes.len()]);
                if kind == 6 && self.0.bool() {
                    format!("ST_Disjoint({a}, {b})")
                } else {
                    self.relation(a, b)
                }
            }
        }
    }
}
