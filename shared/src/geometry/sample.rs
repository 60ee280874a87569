//! Random valid shapes for tests. They lie on a coarse grid, so that contact is common.

use fastrand::Rng;
use geo::Coord;

use super::tree::{Geometry, Kind, Part, Vertex};
use super::{Bbox, Shape, Space, Srid, ewkb, wkt};
use crate::operation::validity::is_valid;

const GRID: u8 = 6;

pub(crate) fn shape(text: &str) -> Shape {
    let bytes = ewkb::from_wkt(text, Srid::UNKNOWN).unwrap();
    Shape::read(&bytes, Space::Plane).unwrap()
}

impl Part {
    pub(crate) fn shape(&self) -> Shape {
        self.to_shape().unwrap()
    }

    pub(crate) fn text(&self) -> String {
        let geometry = Geometry::flat(self.clone(), Srid::UNKNOWN);
        wkt::write(&geometry, wkt::Dialect::Iso, 30)
    }

    pub(crate) fn moved(mut self, mut to: impl FnMut(Coord) -> Coord) -> Self {
        self.vertices_mut()
            .for_each(|vertex| vertex.xy = to(vertex.xy));
        self
    }
}

pub(crate) fn vertex(rng: &mut Rng) -> Vertex {
    Coord::from([(); 2].map(|()| f64::from(rng.u8(..=GRID)))).into()
}

/// A closed path, which may cross or retrace itself.
pub(crate) fn ring(rng: &mut Rng) -> Vec<Vertex> {
    if rng.u8(..3) == 0 {
        let corners = Bbox::around([vertex(rng).xy, vertex(rng).xy]).ring();
        return corners.map(Vertex::from).into();
    }
    let mut ring: Vec<Vertex> = (0..rng.usize(3..7)).map(|_| vertex(rng)).collect();
    ring.push(ring[0]);
    ring
}

/// Any type but a collection. About one in twenty is empty.
pub(crate) fn any(rng: &mut Rng) -> Part {
    let kind = Kind::ALL[rng.usize(..6)];
    match rng.u8(..20) {
        0 => Part::empty(kind),
        _ => of_kind(kind, rng),
    }
}

pub(crate) fn of_kind(kind: Kind, rng: &mut Rng) -> Part {
    let holed = rng.u8(..4) == 0;
    loop {
        let part = match (kind, kind.member()) {
            (_, Some(member)) => Part::Many(kind, vec![of_kind(member, rng), of_kind(member, rng)]),
            (Kind::Point, _) => Part::Point(Some(vertex(rng))),
            (Kind::Line, _) if holed => Part::Line(ring(rng)),
            (Kind::Line, _) => Part::Line((0..rng.usize(2..5)).map(|_| vertex(rng)).collect()),
            _ if holed => {
                let low = Coord::from([(); 2].map(|()| f64::from(rng.u8(..2))));
                let shell = Bbox::around([low, low + (5.0, 5.0).into()]).ring();
                Part::Polygon(vec![shell.map(Vertex::from).into(), ring(rng)])
            }
            _ => Part::Polygon(vec![ring(rng)]),
        };
        if is_valid(&part).unwrap() {
            return part;
        }
    }
}

/// A ragged, star-shaped polygon, large enough to have a deep index.
pub(crate) fn coast(center: Coord, radius: f64, vertices: usize, rng: &mut Rng) -> Part {
    let mut reach: f64 = 0.75;
    let mut ring: Vec<Vertex> = (0..vertices)
        .map(|step| {
            reach = (reach + 0.1 * (rng.f64() - 0.5)).clamp(0.4, 1.0);
            let angle = std::f64::consts::TAU * step as f64 / vertices as f64;
            (center + Coord::from(angle.sin_cos()) * reach * radius).into()
        })
        .collect();
    ring.push(ring[0]);
    Part::Polygon(vec![ring])
}
