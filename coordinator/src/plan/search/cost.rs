//! The cost model. Everything is in seconds, and a byte on a link costs more than the time it takes.

use std::iter::Sum;
use std::ops::Add;

use crate::engine::{JoinMethod, RefineAt, Settings};
use crate::plan::body::{Edge, Test};
use crate::plan::graph::Inputs;

/// A request's own cost beside the link's latency: two hops and a statement.
const REQUEST: f64 = 1.5e-3;
/// Bytes on the wire for each byte in memory.
const COMPRESSION: f64 = 0.45;
/// Links are shared and paid for, so a second of one counts as this many.
const LINK_WEIGHT: f64 = 1.25;
/// To encode, carry over loopback and decode a byte.
const CODEC_BYTE: f64 = 4e-9;
/// To read a byte of a shape from a database, and to parse and index it.
pub(super) const READ_BYTE: f64 = 3e-9;
/// For a database to look at a row in a scan, which runs in several lanes, and to return one.
pub(super) const SCAN_ROW: f64 = 6e-8;
pub(super) const RETURN_ROW: f64 = 6e-7;
/// For a database to search its index once, and to look at a row that it finds there.
pub(crate) const PROBE: f64 = 2e-5;
pub(super) const INDEXED_ROW: f64 = 8e-7;
/// For a database to unpack a shape for its box and size.
pub(super) const BOX_ROW: f64 = 2e-6;
/// To gather a shape or box for a site, and for the site to take it in as a probe, whatever its size.
const SHIPPED_ROW: f64 = 1.5e-6;
/// For the coordinator to take a row into a store, where a delivered one would only pass through.
pub(super) const HELD_ROW: f64 = 6e-7;
/// To make or move a tuple at the coordinator.
pub(super) const TUPLE: f64 = 1.5e-7;
pub(super) const EXACT_TEST: f64 = 5e-7;
pub(super) const OID_BYTES: f64 = 6.0;
pub(super) const BOX_BYTES: f64 = 32.0;
/// Added to a step that a setting rules out, so that it is taken only where nothing else will do.
pub(super) const FORBIDDEN: Cost = Cost::work(1e9);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cost {
    /// Latency, which independent steps share.
    wait: f64,
    work: f64,
}

impl Cost {
    pub(super) const IMPOSSIBLE: Self = Self::work(f64::INFINITY);

    pub(crate) const fn work(work: f64) -> Self {
        Self { wait: 0.0, work }
    }

    pub(crate) fn total(self) -> f64 {
        self.wait + self.work
    }

    /// Of two steps that run at the same time.
    pub(crate) fn beside(self, other: Self) -> Self {
        Self {
            wait: self.wait.max(other.wait),
            work: self.work + other.work,
        }
    }

    pub(super) fn min(self, other: Self) -> Self {
        if other.total() < self.total() {
            other
        } else {
            self
        }
    }

    /// A share of the work. What is forbidden stays so.
    pub(super) fn scaled(self, share: f64) -> Self {
        if self.work < FORBIDDEN.work {
            Self {
                work: self.work * share,
                ..self
            }
        } else {
            self
        }
    }

    pub(super) fn only_if(self, applies: bool) -> Self {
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
pub(crate) struct Price {
    round_trip: f64,
    byte: f64,
}

impl Price {
    pub(crate) fn round_trip(self) -> Cost {
        Cost {
            wait: self.round_trip,
            work: 0.0,
        }
    }

    pub(crate) fn carry(self, bytes: f64) -> Cost {
        Cost::work(bytes * self.byte)
    }

    /// To read values at the site and bring them here.
    pub(crate) fn bring(self, bytes: f64) -> Cost {
        self.carry(bytes) + Cost::work(bytes * READ_BYTE)
    }

    /// To send the site so many shapes, boxes or keys, of so many bytes in all.
    pub(super) fn ship(self, rows: f64, bytes: f64) -> Cost {
        self.carry(bytes) + Cost::work(rows * SHIPPED_ROW)
    }

    pub(crate) fn ship_boxes(self, boxes: f64) -> Cost {
        self.ship(boxes, boxes * BOX_BYTES)
    }

    /// To bring so many rows into a store, each with so many bytes beside its oid.
    pub(crate) fn candidates(self, rows: f64, bytes: f64) -> Cost {
        self.carry(rows * (OID_BYTES + bytes)) + Cost::work(rows * (RETURN_ROW + HELD_ROW))
    }

    /// Whether a shape costs far more to carry than to read.
    pub(crate) fn is_slower_than_reading(self) -> bool {
        self.byte > 32.0 * READ_BYTE
    }

    /// To name rows to the site and have it find them.
    pub(crate) fn name(self, rows: f64) -> Cost {
        self.round_trip()
            + self.carry(rows * OID_BYTES)
            + Cost::work(rows * (INDEXED_ROW + RETURN_ROW))
    }
}

/// Where the exact tests of an edge run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    Coordinator,
    /// At the site of this side. The other side's shapes travel.
    Site(usize),
}

/// The candidates of an edge, by side.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub(crate) pairs: f64,
    pub(crate) rows: [f64; 2],
    pub(crate) bytes: [f64; 2],
    /// To get those of the shapes that the coordinator does not hold yet.
    pub(crate) fetch: [Cost; 2],
}

pub(crate) struct Costs<'a> {
    inputs: &'a Inputs,
    settings: &'a Settings,
    pub(crate) prices: Vec<Price>,
}

impl<'a> Costs<'a> {
    pub(crate) fn new(inputs: &'a Inputs, settings: &'a Settings) -> Self {
        let price = |input: &crate::plan::graph::Input| {
            let links = input
                .branches()
                .iter()
                .map(|branch| settings.link(&branch.table.site));
            links.fold(Price::default(), |worst, link| Price {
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
            prices: inputs.iter().map(price).collect(),
        }
    }

    /// Whether both sides of an edge are tables of one site, which can then test them by itself.
    pub(crate) fn is_within_site(&self, edge: &Edge) -> bool {
        let [a, b] = edge
            .sides
            .each_ref()
            .map(|side| self.inputs[side.input].table().filter(|_| side.at_site));
        a.zip(b).is_some_and(|(a, b)| a.shares_site(b))
    }

    /// Infinite where a policy or a site's abilities rule the placement out.
    pub(crate) fn refinement(&self, edge: &Edge, load: &Load, placement: Placement) -> Cost {
        let tests = Cost::work(load.pairs * EXACT_TEST);
        let Placement::Site(at) = placement else {
            let stays = edge.sides.iter().any(|side| side.restriction.stays_at_site);
            let forced = FORBIDDEN.only_if(self.settings.refine_at == Some(RefineAt::Site));
            return tests
                + load.fetch[0].beside(load.fetch[1])
                + forced
                + Cost::IMPOSSIBLE.only_if(stays);
        };
        let (host, guest, price) = (
            &edge.sides[at],
            &edge.sides[1 - at],
            self.prices[edge.sides[at].input],
        );
        let travel = match self.is_within_site(edge) {
            true => {
                price.carry(load.rows[1 - at] * OID_BYTES)
                    + Cost::work(load.bytes[1 - at] * READ_BYTE)
            }
            false => {
                load.fetch[1 - at]
                    + price.ship(load.rows[1 - at], load.bytes[1 - at])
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
        let reply = price.carry(load.pairs * 2.0 * OID_BYTES) + Cost::work(load.pairs * TUPLE);
        let forced = FORBIDDEN.only_if(self.settings.refine_at == Some(RefineAt::Coordinator));
        tests
            + travel
            + price.name(load.rows[at])
            + Cost::work(load.bytes[at] * READ_BYTE)
            + reply
            + forced
            + Cost::IMPOSSIBLE.only_if(!host.at_site || !can_ask || !refines)
    }

    pub(crate) fn place(&self, edge: &Edge, load: &Load) -> (Placement, Cost) {
        let costed = |placement| (placement, self.refinement(edge, load, placement));
        let cheaper = |a: (Placement, Cost), b: (Placement, Cost)| {
            if b.1.total() < a.1.total() { b } else { a }
        };
        [Placement::Site(0), Placement::Site(1)]
            .map(costed)
            .into_iter()
            .fold(costed(Placement::Coordinator), cheaper)
    }

    /// The cheapest algorithm for two lists of boxes, of which the first may have a tree already.
    pub(crate) fn box_join(&self, boxes: [f64; 2], indexed: [bool; 2]) -> (JoinMethod, Cost) {
        /// For each box: to build it into a tree, to walk past it there, to hash it into a slot of a
        /// tree, and to hash it where the buckets must first be found. As measured, the hash join wins.
        const BUILD: f64 = 3e-7;
        const WALK: f64 = 2.5e-7;
        const SLOT: f64 = 2.2e-7;
        const HASH: f64 = 1.8e-7;
        let build = |side: usize| {
            if indexed[side] {
                0.0
            } else {
                boxes[side] * BUILD
            }
        };
        let methods = [
            (
                JoinMethod::RTree,
                build(0) + build(1) + (boxes[0] + boxes[1]) * WALK,
            ),
            (
                JoinMethod::SlotIndex,
                build(0) + boxes[0] * WALK + boxes[1] * SLOT,
            ),
            (JoinMethod::Hash, (boxes[0] + boxes[1]) * HASH),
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
