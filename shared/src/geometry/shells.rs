//! The direction of a polygon's rings, by which some formats tell its shell from its holes.

use geo::coordinate_position::{CoordPos, coord_pos_relative_to_ring};
use geo::{Coord, LineString};

use super::Bbox;
use super::segment::signed_area;
use super::tree::{Kind, Part, Vertex};
use crate::interrupt::checkpoint;
use crate::join::BoxTree;

fn coords(ring: &[Vertex]) -> Vec<Coord> {
    ring.iter().map(|vertex| vertex.xy).collect()
}

impl Part {
    /// The polygons of a shapefile's rings: a clockwise ring is a shell, and any other is a hole of
    /// the smallest shell around it. A ring that no shell holds is a shell too.
    pub fn of_rings(rings: Vec<Vec<Vertex>>) -> Self {
        if rings.len() <= 1 {
            return Self::Polygon(rings);
        }
        let mut outlines: Vec<_> = rings.iter().map(|ring| LineString(coords(ring))).collect();
        outlines.iter_mut().for_each(LineString::close);
        let areas: Vec<_> = outlines.iter().map(|ring| signed_area(&ring.0)).collect();
        let boxes = outlines
            .iter()
            .map(|ring| Bbox::around(ring.0.iter().copied()));
        let boxes: Vec<_> = boxes.collect();
        let index = BoxTree::new(&boxes);
        let shell_of = |hole: usize| {
            checkpoint();
            let mut around = Vec::new();
            index.search(&boxes[hole], |shell| around.push(shell as usize));
            around.retain(|&shell| areas[shell] < 0.0 && boxes[shell].contains(&boxes[hole]));
            around.sort_by(|a, b| areas[*b].total_cmp(&areas[*a]));
            around.into_iter().find(|&shell| {
                let vertices = outlines[hole].coords();
                let mut places =
                    vertices.map(|xy| coord_pos_relative_to_ring(*xy, &outlines[shell]));
                places.find(|place| *place != CoordPos::OnBoundary) != Some(CoordPos::Outside)
            })
        };
        let mut polygons = vec![Vec::new(); rings.len()];
        for (at, ring) in rings.into_iter().enumerate() {
            match (areas[at] >= 0.0).then(|| shell_of(at)).flatten() {
                Some(shell) => polygons[shell].push(ring),
                None => polygons[at].insert(0, ring),
            }
        }
        polygons.retain(|rings| !rings.is_empty());
        Self::simplest(
            polygons.into_iter().map(Self::Polygon).collect(),
            Kind::Polygon,
        )
    }

    /// Has shells run counterclockwise and holes clockwise, as RFC 7946 asks.
    pub fn follow_right_hand_rule(&mut self) {
        match self {
            Self::Polygon(rings) => {
                for (at, ring) in rings.iter_mut().enumerate() {
                    if (signed_area(&coords(ring)) < 0.0) == (at == 0) {
                        ring.reverse();
                    }
                }
            }
            Self::Many(_, members) => members.iter_mut().for_each(Self::follow_right_hand_rule),
            _ => {}
        }
    }
}
