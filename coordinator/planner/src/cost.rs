//! The cost model. Everything is in seconds, and a byte on a link costs more than the time it takes.

use std::iter::Sum;
use std::ops::Add;

use crate::graph::{Edge, Test};
use crate::graph::{Input, Inputs};
use crate::settings::{JoinMethod, RefineAt, Settings};

/// A request's own cost beside the link's latency: two hops and a statement.
const REQUEST: f64 = 1.5e-3;
/// Bytes on the wire for each byte in memory.
const COMPRESSION: f64 = 0.45;
/// Links are shared and paid for, so a second of one counts as this many.
const LINK_WEIGHT: f64 = 1.6;
/// To encode, carry over loopback and decode a byte.
const CODEC_BYTE: f64 = 4e-9;
/// To read a byte of a shape from a database, and to parse and index it.
pub(crate) const READ_BYTE: f64 = 3e-9;
/// For a database to look at a row in a scan, which runs on several connections, and to return one.
pub(crate) const SCAN_ROW: f64 = 6e-8;
pub(crate) const RETURN_ROW: f64 = 6e-7;
/// For a database to search its index once, and to look at a row that it finds there.
pub(crate) const PROBE: f64 = 2e-5;
pub(crate) const INDEXED_ROW: f64 = 8e-7;
/// For a database to unpack a shape for its box and size.
pub(crate) const BOX_ROW: f64 = 2e-6;
/// To gather a shape or box for a site, and for the site to take it in as a probe, whatever its size.
const SHIPPED_ROW: f64 = 1.5e-6;
/// For the coordinator to take a row into a store, where one of a pushed output would only pass through.
pub(crate) const HELD_ROW: f64 = 6e-7;
/// To make or move a tuple at the coordinator.
pub(crate) const TUPLE: f64 = 1.5e-7;
pub(crate) const EXACT_TEST: f64 = 5e-7;
/// To overlay a byte of a shape with another shape.
pub(crate) const OVERLAY_BYTE: f64 = 1e-8;
pub(crate) const OID_BYTES: f64 = 6.0;
pub(crate) const BOX_BYTES: f64 = 32.0;
/// Added to a step that a setting rules out, so that it is taken only where nothing else will do.
pub(crate) const FORBIDDEN: Cost = Cost::work(1e9);
/// Added to a step that a site will refuse. It outweighs any setting, and if it is taken, the site says why.
pub(crate) const REFUSED: Cost = Cost::work(1e11);

#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// Latency, which independent steps share.
    wait: f64,
    work: f64,
}

impl Cost {
    pub(crate) const IMPOSSIBLE: Self = Self::work(f64::INFINITY);

    pub const fn work(work: f64) -> Self {
        Self { wait: 0.0, work }
    }

    pub fn total(self) -> f64 {
        self.wait + self.work
    }

    /// Of two steps that run at the same time.
    pub fn beside(self, other: Self) -> Self {
        Self {
            wait: self.wait.max(other.wait),
            work: self.work + other.work,
        }
    }

    pub(crate) fn min(self, other: Self) -> Self {
        if other.total() < self.total() {
            other
        } else {
            self
        }
    }

    /// A share of the work. What is forbidden stays so.
    pub(crate) fn scaled(self, share: f64) -> Self {
        if self.work < FORBIDDEN.work {
            Self {
                work: self.work * share,
                ..self
            }
        } else {
            self
        }
    }

    pub(crate) fn only_if(self, applies: bool) -> Self {
        if applies { self } else { Self::default() }
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            wait: self.wait + other.wait,
            work: self.work + other.work,
        }
    }
}

impl Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::default(), Add::add)
    }
}

/// The cost of the slowest link to an input. A local one has none.
#[derive(Clone, Copy, Default)]
pub struct LinkCost {
    round_trip: f64,
    byte: f64,
}

impl LinkCost {
    pub fn round_trip(self) -> Cost {
        Cost {
            wait: self.round_trip,
            work: 0.0,
        }
    }

    pub fn carry(self, bytes: f64) -> Cost {
        Cost::work(bytes * self.byte)
    }

    /// To read values at the site and bring them here.
    pub fn bring(self, bytes: f64) -> Cost {
        self.carry(bytes) + Cost::work(bytes * READ_BYTE)
    }

    /// To send the site so many shapes, boxes or keys, of so many bytes in all.
    pub(crate) fn ship(self, rows: f64, bytes: f64) -> Cost {
        self.carry(bytes) + Cost::work(rows * SHIPPED_ROW)
    }

    pub fn ship_boxes(self, boxes: f64) -> Cost {
        self.ship(boxes, boxes * BOX_BYTES)
    }

    /// To bring so many rows into a store, each with so many bytes beside its oid.
    pub fn candidates(self, rows: f64, bytes: f64) -> Cost {
        self.carry(rows * (OID_BYTES + bytes)) + Cost::work(rows * (RETURN_ROW + HELD_ROW))
    }

    /// Whether a shape costs far more to carry than to read.
    pub fn is_slower_than_reading(self) -> bool {
        self.byte > 32.0 * READ_BYTE
    }

    /// To name rows to the site and have it find them.
    pub fn name(self, rows: f64) -> Cost {
        self.round_trip()
            + self.carry(rows * OID_BYTES)
            + Cost::work(rows * (INDEXED_ROW + RETURN_ROW))
    }
}

/// Where the exact tests of an edge run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    Coordinator,
    /// At the site of this side. The other side's shapes travel.
    Site(usize),
}

/// The candidates of an edge, by side.
#[derive(Clone, Copy, Default)]
pub struct Workload {
    pub pairs: f64,
    pub rows: [f64; 2],
    pub bytes: [f64; 2],
    /// To get those of the shapes that the coordinator does not hold yet.
    pub fetch: [Cost; 2],
}

pub struct CostModel<'a> {
    inputs: &'a Inputs,
    settings: &'a Settings,
    pub links: Vec<LinkCost>,
}

impl<'a> CostModel<'a> {
    pub fn new(inputs: &'a Inputs, settings: &'a Settings) -> Self {
        let link = |input: &Input| {
            let links = input
                .branches()
                .iter()
                .map(|branch| settings.link(branch.table.link));
            links.fold(LinkCost::default(), |worst, link| LinkCost {
                round_trip: worst
                    .round_trip
                    .max(link.round_trip.as_secs_f64() + REQUEST),
                byte: worst
                    .byte
                    .max(COMPRESSION * LINK_WEIGHT / link.bytes_per_second + CODEC_BYTE),
            })
        };
        Self {
            inputs,
            settings,
            links: inputs.iter().map(link).collect(),
        }
    }

    /// Whether both sides of an edge are tables of one site, which can then test them by itself.
    pub fn is_within_site(&self, edge: &Edge) -> bool {
        let [a, b] = edge
            .sides
            .each_ref()
            .map(|side| self.inputs[side.input].table().filter(|_| side.at_site));
        a.zip(b).is_some_and(|(a, b)| a.shares_site(b))
    }

    /// Infinite where a policy or a site's abilities rule the placement out.
    pub fn refinement(&self, edge: &Edge, work: &Workload, placement: Placement) -> Cost {
        let tests = Cost::work(work.pairs * EXACT_TEST);
        let Placement::Site(at) = placement else {
            let stays = edge.sides.iter().any(|side| side.restriction.stays_at_site);
            let forced = FORBIDDEN.only_if(self.settings.refine_at == Some(RefineAt::Site));
            return tests
                + work.fetch[0].beside(work.fetch[1])
                + forced
                + Cost::IMPOSSIBLE.only_if(stays);
        };
        let (host, guest, link) = (
            &edge.sides[at],
            &edge.sides[1 - at],
            self.links[edge.sides[at].input],
        );
        let travel = match self.is_within_site(edge) {
            true => {
                link.carry(work.rows[1 - at] * OID_BYTES)
                    + Cost::work(work.bytes[1 - at] * READ_BYTE)
            }
            false => {
                work.fetch[1 - at]
                    + link.ship(work.rows[1 - at], work.bytes[1 - at])
                    + Cost::IMPOSSIBLE.only_if(guest.restriction.applies())
            }
        };
        let can_ask = match &edge.test {
            Test::Spatial { predicate, filter } => {
                filter.is_some() || predicate.when_apart().is_some()
            }
            _ => true,
        };
        let refines = self.inputs[host.input]
            .branches()
            .iter()
            .all(|branch| branch.table.can("refine"));
        let reply = link.carry(work.pairs * 2.0 * OID_BYTES) + Cost::work(work.pairs * TUPLE);
        let forced = FORBIDDEN.only_if(self.settings.refine_at == Some(RefineAt::Coordinator));
        tests
            + travel
            + link.name(work.rows[at])
            + Cost::work(work.bytes[at] * READ_BYTE)
            + reply
            + forced
            + Cost::IMPOSSIBLE.only_if(!host.at_site || !can_ask || !refines)
    }

    pub fn place(&self, edge: &Edge, work: &Workload) -> (Placement, Cost) {
        let costed = |placement| (placement, self.refinement(edge, work, placement));
        let cheaper = |a: (Placement, Cost), b: (Placement, Cost)| {
            if b.1.total() < a.1.total() { b } else { a }
        };
        [Placement::Site(0), Placement::Site(1)]
            .map(costed)
            .into_iter()
            .fold(costed(Placement::Coordinator), cheaper)
    }

    /// The cheapest algorithm for two lists of boxes.
    pub fn box_join(&self, boxes: [f64; 2]) -> (JoinMethod, Cost) {
        /// For each box: to build it into a tree, to walk past it there, to hash it into a slot of a
        /// tree, and to hash it where the buckets must first be found. As measured, the hash join wins.
        const BUILD: f64 = 3e-7;
        const WALK: f64 = 2.5e-7;
        const SLOT: f64 = 2.2e-7;
        const HASH: f64 = 1.8e-7;
        let both = boxes[0] + boxes[1];
        let methods = [
            (JoinMethod::RTree, both * (BUILD + WALK)),
            (
                JoinMethod::SlotIndex,
                boxes[0] * (BUILD + WALK) + boxes[1] * SLOT,
            ),
            (JoinMethod::Hash, both * HASH),
        ];
        let forced = methods
            .iter()
            .find(|(method, _)| Some(*method) == self.settings.join_method);
        let cheapest = methods.iter().fold(
            &methods[0],
            |best, next| if next.1 < best.1 { next } else { best },
        );
        let (method, work) = forced.unwrap_or(cheapest);
        (*method, Cost::work(*work))
    }
}
