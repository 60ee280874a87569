//! Makes up a town and its countryside, 12 km by 9 km.
//!
//! Parcels, zones and roads all follow one gently bent lattice, so that neighbours share their
//! vertices as in a real cadastre. Positions are in cells of that lattice until they become shapes.

use std::f64::consts::TAU;

use fastrand::Rng;
use itertools::iproduct;

const COLUMNS: i32 = 200;
const ROWS: i32 = 150;
const CELL_METRES: f64 = 60.0;

/// The side of a block, in cells. A block is one zone, and has roads around it.
const BLOCK: i32 = 10;

/// The south-west corner, in UTM zone 56S.
const ORIGIN: Point = [480_000.0, 6_950_000.0];

const CENTRE: Point = [90.0, 70.0];

/// The middle of the developer's parcels.
const ESTATE: Point = [135.0, 45.0];

const NAMES: [&str; 24] = [
    "Acacia",
    "Brolga",
    "Cedar",
    "Curlew",
    "Dingo",
    "Egret",
    "Fig",
    "Galah",
    "Heron",
    "Ibis",
    "Jacaranda",
    "Kestrel",
    "Laurel",
    "Myrtle",
    "Numbat",
    "Osprey",
    "Plover",
    "Quoll",
    "Rosella",
    "Sandalwood",
    "Teal",
    "Wattle",
    "Willow",
    "Wren",
];

pub(super) type Point = [f64; 2];

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Point,
    LineString,
    Polygon,
}

/// A table. Each has the columns `id` and `geom` besides those that it names, which hold text.
pub(super) struct Layer {
    pub(super) site: &'static str,
    pub(super) table: &'static str,
    pub(super) columns: &'static [&'static str],
    pub(super) kind: Kind,
    pub(super) rows: Vec<Row>,
}

pub(super) struct Row {
    pub(super) texts: Vec<String>,
    /// In metres. A polygon's one ring is closed.
    pub(super) vertices: Vec<Point>,
}

impl Layer {
    pub(super) fn sql_name(&self) -> String {
        format!("{}.{}", self.site, self.table)
    }

    /// The size of its values, without any index or framing.
    pub(super) fn bytes(&self) -> u64 {
        let row = |row: &Row| {
            size_of::<i64>() + row.texts.concat().len() + size_of_val(row.vertices.as_slice())
        };
        self.rows.iter().map(row).sum::<usize>() as u64
    }
}

pub(super) fn generate(seed: u64) -> Vec<Layer> {
    let random = &mut Rng::with_seed(seed);
    let mut lakes: Vec<Blob> = Vec::new();
    for _ in 0..60 {
        let lake = Blob::new(anywhere(random), 2.0 + 7.0 * random.f64().powi(2), random);
        let clear_of = |point, room: f64| distance(lake.centre, point) > 1.5 * (lake.radius + room);
        if clear_of(CENTRE, 15.0)
            && clear_of(ESTATE, 5.0)
            && lakes
                .iter()
                .all(|other| clear_of(other.centre, other.radius))
        {
            lakes.push(lake);
        }
    }
    let dry = |point: &Point| !lakes.iter().any(|lake| lake.contains(*point));
    let mut scatter = |count: usize, zones: &[&str]| -> Vec<Point> {
        let points = std::iter::repeat_with(|| anywhere(random)).filter(dry);
        points
            .filter(|point| zones.contains(&zone(*point)))
            .take(count)
            .collect()
    };
    let (works, schools) = (scatter(120, &["industrial"]), scatter(24, &["residential"]));
    let (courses, reserves) = (
        scatter(8, &["residential", "rural"]),
        scatter(40, &["rural", "agriculture A"]),
    );

    let mut around = |centres: &mut dyn Iterator<Item = Point>, radius: f64| -> Vec<Blob> {
        centres
            .map(|centre| Blob::new(centre, radius * (0.7 + 0.6 * random.f64()), random))
            .collect()
    };
    let shores = lakes
        .iter()
        .take(4)
        .map(|lake| [lake.centre[0] + lake.reach(0.0) + 3.5, lake.centre[1]]);
    let courses = around(&mut shores.chain(courses), 5.0);
    let reserves = around(
        &mut reserves
            .into_iter()
            .filter(|centre| distance(*centre, ESTATE) > 15.0),
        6.0,
    );
    let old_tip = [ESTATE[0] + 4.0, ESTATE[1] + 1.0];
    let polluted = around(&mut works.iter().copied().step_by(3).chain([old_tip]), 2.0);

    let species = ["barking owl", "black cockatoo", "square-tailed kite"];
    let nest = |(n, reserve): (usize, &Blob)| {
        let at = reserve
            .centre
            .map(|at| at + reserve.radius * ((n * n % 7) as f64 / 3.0 - 1.0) * 0.7);
        row([species[n * n % 7 % species.len()]], [at])
    };
    let nests = reserves
        .iter()
        .cycle()
        .enumerate()
        .take(100)
        .map(nest)
        .collect();

    let industries = ["chemicals", "food", "metals", "textiles", "timber"];
    let factory = |(n, at)| row([&name(n, "Works"), industries[n % industries.len()]], [at]);
    let factories = works.into_iter().enumerate().map(factory).collect();
    let schools = schools
        .into_iter()
        .enumerate()
        .map(|(n, at)| row([&name(n, "School")], [at]))
        .collect();
    let layer = |site, table, columns, kind, rows| Layer {
        site,
        table,
        columns,
        kind,
        rows,
    };
    vec![
        layer(
            "cadastre",
            "parcels",
            &["owner", "land_use"],
            Kind::Polygon,
            parcels(dry, random),
        ),
        layer(
            "council",
            "golf_courses",
            &["name"],
            Kind::Polygon,
            outlines(&courses, "Golf Club"),
        ),
        layer("council", "schools", &["name"], Kind::Point, schools),
        layer(
            "environment",
            "lakes",
            &["name"],
            Kind::Polygon,
            outlines(&lakes, "Lake"),
        ),
        layer("environment", "nests", &["species"], Kind::Point, nests),
        layer(
            "environment",
            "polluted_land",
            &["name"],
            Kind::Polygon,
            outlines(&polluted, "Tip"),
        ),
        layer(
            "environment",
            "protected_land",
            &["name"],
            Kind::Polygon,
            outlines(&reserves, "Reserve"),
        ),
        layer(
            "planning",
            "factories",
            &["name", "industry"],
            Kind::Point,
            factories,
        ),
        layer("planning", "zoning", &["zone"], Kind::Polygon, zoning()),
        layer(
            "transport",
            "roads",
            &["name", "class"],
            Kind::LineString,
            roads(dry),
        ),
    ]
}

fn parcels(dry: impl Fn(&Point) -> bool, random: &mut Rng) -> Vec<Row> {
    let cells = iproduct!(0..COLUMNS, 0..ROWS)
        .map(|(x, y)| (x, y, [f64::from(x) + 0.5, f64::from(y) + 0.5]));
    let parcel = |(x, y, middle)| {
        let land_use = match zone(middle) {
            _ if distance(middle, ESTATE) < 3.2 => {
                return row(["Banksia Homes", "vacant"], square(x, y, 1));
            }
            _ if random.u8(..100) < 4 => "vacant",
            "commercial" => "shop",
            "residential" => "home",
            "industrial" if random.u8(..100) < 80 => "works",
            "industrial" => "home",
            _ => "farm",
        };
        row(
            [&format!("Owner {}", random.u32(1..20_000)), land_use],
            square(x, y, 1),
        )
    };
    cells
        .filter(|(_, _, middle)| dry(middle))
        .map(parcel)
        .collect()
}

fn zoning() -> Vec<Row> {
    let blocks =
        iproduct!(0..COLUMNS / BLOCK, 0..ROWS / BLOCK).map(|(x, y)| (x * BLOCK, y * BLOCK));
    blocks
        .map(|(x, y)| row([zone([x.into(), y.into()])], square(x, y, BLOCK)))
        .collect()
}

/// A row for each side of a block, unless a lake is in the way.
fn roads(dry: impl Fn(&Point) -> bool) -> Vec<Row> {
    let mut rows = Vec::new();
    for (x, y, north) in iproduct!(0..COLUMNS / BLOCK, 0..ROWS / BLOCK, [false, true]) {
        let (line, suffix, [dx, dy]) = if north {
            (x, "Road", [0.0, 0.25])
        } else {
            (y, "Street", [0.25, 0.0])
        };
        let vertex = |step| {
            [
                f64::from(x * BLOCK) + f64::from(step) * dx,
                f64::from(y * BLOCK) + f64::from(step) * dy,
            ]
        };
        let path: Vec<_> = (0..=4 * BLOCK).map(vertex).collect();
        if path.iter().all(&dry) {
            rows.push(row(
                [
                    &name(line as usize, suffix),
                    if line % 4 == 3 { "main" } else { "local" },
                ],
                path,
            ));
        }
    }
    rows
}

/// Of the block that holds `point`.
fn zone(point: Point) -> &'static str {
    let block = point.map(|cells| ((cells / f64::from(BLOCK)).floor() + 0.5) * f64::from(BLOCK));
    match distance(block, CENTRE) {
        ..12.0 => "commercial",
        _ if distance(block, [50.0, 100.0]) < 22.0 => "industrial",
        ..55.0 => "residential",
        _ if block[1] < 40.0 => "agriculture A",
        _ => "rural",
    }
}

/// A roundish area whose edge is a sum of waves.
struct Blob {
    centre: Point,
    radius: f64,
    phases: [f64; 24],
}

impl Blob {
    fn new(centre: Point, radius: f64, random: &mut Rng) -> Self {
        Self {
            centre,
            radius,
            phases: std::array::from_fn(|_| TAU * random.f64()),
        }
    }

    /// How far the edge is from the centre: between a half and one and a half of the radius.
    fn reach(&self, angle: f64) -> f64 {
        let waves = (2..)
            .map(f64::from)
            .zip(self.phases)
            .map(|(k, phase)| (k * angle + phase).sin() / k.powf(1.5));
        self.radius * (1.0 + 0.4 * waves.sum::<f64>())
    }

    fn contains(&self, point: Point) -> bool {
        let away = distance(point, self.centre);
        away < 1.5 * self.radius
            && away < self.reach((point[1] - self.centre[1]).atan2(point[0] - self.centre[0]))
    }

    /// With a vertex about every two metres, as a survey gives.
    fn ring(&self) -> impl Iterator<Item = Point> {
        let count = (TAU * self.radius * CELL_METRES / 2.0) as u32;
        (0..count).chain([0]).map(move |n| {
            let angle = TAU * f64::from(n) / f64::from(count);
            let reach = self.reach(angle);
            [
                self.centre[0] + reach * angle.cos(),
                self.centre[1] + reach * angle.sin(),
            ]
        })
    }
}

fn outlines(blobs: &[Blob], suffix: &str) -> Vec<Row> {
    blobs
        .iter()
        .enumerate()
        .map(|(n, blob)| row([&name(n, suffix)], blob.ring()))
        .collect()
}

/// A ring through every lattice point on the square's edge.
fn square(x: i32, y: i32, side: i32) -> impl Iterator<Item = Point> {
    let edges = [
        (0, 0, 1, 0),
        (side, 0, 0, 1),
        (side, side, -1, 0),
        (0, side, 0, -1),
    ];
    let offsets =
        iproduct!(edges, 0..side).map(|((x, y, dx, dy), step)| (x + step * dx, y + step * dy));
    offsets
        .chain([(0, 0)])
        .map(move |(dx, dy)| [(x + dx).into(), (y + dy).into()])
}

fn row<const N: usize>(texts: [&str; N], cells: impl IntoIterator<Item = Point>) -> Row {
    Row {
        texts: texts.map(String::from).into(),
        vertices: cells.into_iter().map(in_metres).collect(),
    }
}

/// Bends the lattice, and rounds to a centimetre.
fn in_metres([x, y]: Point) -> Point {
    let bent = [x + 2.5 * (y / 17.0).sin(), y + 2.0 * (x / 23.0).sin()];
    [0, 1].map(|axis| ((ORIGIN[axis] + bent[axis] * CELL_METRES) * 100.0).round() / 100.0)
}

fn name(number: usize, suffix: &str) -> String {
    // Each kind of thing starts elsewhere in the list.
    let first = NAMES[(7 * number + 5 * suffix.len()) % NAMES.len()];
    match number / NAMES.len() {
        0 => format!("{first} {suffix}"),
        round => format!("{first} {suffix} {}", round + 1),
    }
}

fn anywhere(random: &mut Rng) -> Point {
    [COLUMNS, ROWS].map(|cells| random.f64() * f64::from(cells))
}

fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}
