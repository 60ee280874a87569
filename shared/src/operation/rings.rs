//! From the chosen faces of an arrangement to rings and polygons.

use std::ops::ControlFlow;

use geo::Coord;
use itertools::Itertools;
use rayon::prelude::*;

use super::arrangement::Arrangement;
use super::linework::{Label, Linework, Winding};
use crate::Result;
use crate::geometry::Bbox;
use crate::geometry::ewkb::walk::Role;
use crate::geometry::locate::{Fill, Location};
use crate::geometry::segment::signed_area;
use crate::geometry::shape::{Paths, counterclockwise};
use crate::geometry::tree::{Part, Vertex};
use crate::interrupt::{Interrupt, checkpoint};

/// How many regions are merged at once. More spare passes over edges that survive, and fewer
/// spare crossings among edges that will not.
const MERGED_AT_ONCE: usize = 8;

/// Closed rings, each with the inside on its left.
pub(super) type Region = Vec<Vec<Coord>>;

impl Arrangement {
    /// Simple rings around the faces that `inside` picks.
    pub(super) fn region(&self, inside: impl Fn(Winding) -> bool) -> Region {
        self.outlines(self.bounds(inside))
            .into_iter()
            .flatten()
            .collect()
    }

    /// The faces that `inside` picks, with shells clockwise as PostGIS gives them.
    pub(super) fn polygons(&self, inside: impl Fn(Winding) -> bool) -> Vec<Part> {
        self.polygons_of_rings(inside, |_| true)
    }

    /// As [`Self::polygons`], of those rings alone that `counts` picks.
    pub(super) fn polygons_of_rings(
        &self,
        inside: impl Fn(Winding) -> bool,
        counts: impl Fn(&[Coord]) -> bool,
    ) -> Vec<Part> {
        let mut outlines = self.outlines(self.bounds(inside));
        outlines.retain(|outline| counts(&outline[0]));
        let (mut polygons, loose_holes) = sorted(outlines);
        match &mut polygons[..] {
            [only] => only.extend(loose_holes),
            several => place_holes(several, loose_holes),
        }
        polygons.into_iter().map(polygon).collect()
    }

    /// Each bounded face that `inside` picks, as a polygon of its own.
    pub(super) fn faces(&self, inside: impl Fn(Winding) -> bool) -> Vec<Part> {
        let bounds = (0..self.strands()).flat_map(|strand| self.sides(strand).map(&inside));
        let (mut polygons, loose_holes) = sorted(self.outlines(bounds.collect()));
        place_holes(&mut polygons, loose_holes);
        polygons.into_iter().map(polygon).collect()
    }

    /// For each half, whether it has the inside on its left alone.
    fn bounds(&self, inside: impl Fn(Winding) -> bool) -> Vec<bool> {
        let bounding = |strand| {
            let [left, right] = self.sides(strand).map(&inside);
            [left && !right, right && !left]
        };
        (0..self.strands()).flat_map(bounding).collect()
    }

    /// Each connected piece of each face's edge, cut into simple rings where it touches itself. A
    /// strand with the same face on both sides is in no ring.
    fn outlines(&self, bounds: Vec<bool>) -> Vec<Region> {
        let mut unused = bounds.clone();
        // The halves walked that are in no ring yet, and for each node the one that leaves it.
        let (mut trail, mut leaving) = (vec![], vec![None; self.nodes()]);
        let mut outlines = vec![];
        for start in 0..bounds.len() {
            let mut outline = vec![];
            let mut next = Some(start);
            while let Some(half) = next.filter(|&half| std::mem::take(&mut unused[half])) {
                leaving[self.origin(half)] = Some(trail.len());
                trail.push(half);
                if let Some(since) = leaving[self.origin(half ^ 1)] {
                    outline.extend((trail[since] != half ^ 1).then(|| self.path(&trail[since..])));
                    (trail.drain(since..)).for_each(|half| leaving[self.origin(half)] = None);
                }
                next = self.fan(half ^ 1).find(|&half| bounds[half]);
            }
            (trail.drain(..)).for_each(|half| leaving[self.origin(half)] = None);
            outlines.extend((!outline.is_empty()).then_some(outline));
        }
        outlines
    }
}

/// Each shell with the holes that touch it, and the other holes.
fn sorted(outlines: Vec<Region>) -> (Vec<Region>, Region) {
    let (mut polygons, mut loose_holes) = (vec![], vec![]);
    for outline in outlines {
        let (shells, holes): (Region, Region) =
            outline.into_iter().partition(|ring| counterclockwise(ring));
        let is_loose = shells.is_empty();
        polygons.extend(shells.into_iter().map(|shell| vec![shell]));
        match polygons.last_mut().filter(|_| !is_loose) {
            Some(polygon) => polygon.extend(holes),
            None => loose_holes.extend(holes),
        }
    }
    (polygons, loose_holes)
}

fn polygon(rings: Region) -> Part {
    let reversed = |ring: Vec<Coord>| ring.into_iter().rev().map(Vertex::from).collect();
    Part::Polygon(rings.into_iter().map(reversed).collect())
}

/// Gives each hole to the smallest shell around it. None of them touches that shell.
fn place_holes(polygons: &mut [Region], holes: Region) {
    if holes.is_empty() || polygons.is_empty() {
        return;
    }
    let mut shells = Paths::default();
    for polygon in &*polygons {
        shells.append(Role::Shell, polygon[0].iter().copied());
    }
    let areas = polygons
        .iter()
        .map(|rings| signed_area(&rings[0]))
        .collect_vec();
    for hole in holes {
        checkpoint();
        let mut best: Option<usize> = None;
        let _ = shells.paths_near::<()>(&Bbox::around([hole[0]]), |root, shell| {
            if best.is_none_or(|best| areas[shell] < areas[best])
                && shells.locate_in_ring(root, hole[0], Fill::NonZero) == Location::Interior
            {
                best = Some(shell);
            }
            ControlFlow::Continue(())
        });
        if let Some(shell) = best {
            polygons[shell].push(hole);
        }
    }
}

impl Linework {
    pub(super) fn add_region(&mut self, region: &Region, operand: usize) {
        for ring in region {
            self.add(ring, Label::ring(operand, 1));
        }
    }

    /// Adds the union of many regions. Neighbours merge first, so hidden edges go early.
    pub(super) fn add_union(&mut self, regions: Vec<Region>, operand: usize) -> Result<()> {
        let center = |region: &Region| Bbox::around(region.iter().flatten().copied()).center();
        let placed = regions
            .into_iter()
            .map(|region| (center(&region).into(), region));
        for region in few_regions(&mut placed.collect_vec())? {
            self.add_region(&region, operand);
        }
        Ok(())
    }
}

/// Merges regions until no more than [`MERGED_AT_ONCE`] are left.
fn few_regions(regions: &mut [(Coord, Region)]) -> Result<Vec<Region>> {
    if regions.len() <= MERGED_AT_ONCE {
        return Ok(regions
            .iter_mut()
            .map(|(_, region)| std::mem::take(region))
            .collect());
    }
    let mut size = MERGED_AT_ONCE;
    while size * MERGED_AT_ONCE < regions.len() {
        size *= MERGED_AT_ONCE;
    }
    group(regions, size);
    let merge = |group: &mut [(Coord, Region)]| {
        let mut linework = Linework::default();
        for region in few_regions(group)? {
            linework.add_region(&region, 0);
        }
        Ok(Arrangement::new(linework)?.region(|[winding, _]| winding != 0))
    };
    let interrupt = Interrupt::current();
    let merged = regions
        .par_chunks_mut(size)
        .map(|group| interrupt.within(|| merge(group)));
    interrupt.on_own_threads(|| merged.collect())
}

/// Orders regions so that each run of `size` lies close together.
fn group(regions: &mut [(Coord, Region)], size: usize) {
    if regions.len() <= size {
        return;
    }
    let spread = Bbox::around(regions.iter().map(|(center, _)| *center));
    let key = |center: Coord| {
        if spread.width() >= spread.height() {
            center.x
        } else {
            center.y
        }
    };
    let middle = regions.len().div_ceil(size) / 2 * size;
    regions.select_nth_unstable_by(middle, |a, b| key(a.0).total_cmp(&key(b.0)));
    let (low, high) = regions.split_at_mut(middle);
    group(low, size);
    group(high, size);
}
