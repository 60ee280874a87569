//! The grid, its tiles, and their numbers. All of this is the stored format.

use geofed_shared::geometry::Bbox;

/// The root is level 0, and a cell is a tile of this level.
pub(super) const DEPTH: u32 = 28;
const LAST_CELL: u32 = (1 << DEPTH) - 1;

/// A tile's number ends in its level.
const LEVEL_BITS: u32 = 5;

/// Lays the grid over an extent. What lies outside falls into the cells at the edge.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Grid(pub Bbox);

impl Grid {
    /// Each step keeps the order of coordinates, so boxes that meet give cells that meet.
    pub(super) fn cells(&self, bbox: &Bbox) -> Cells {
        let Bbox {
            min_x,
            min_y,
            max_x,
            max_y,
        } = self.0;
        let cell = |value: f64, low: f64, high: f64| {
            let share = (value / 2.0 - low / 2.0) / (high / 2.0 - low / 2.0).max(f64::MIN_POSITIVE);
            ((share * f64::from(LAST_CELL)) as u32).min(LAST_CELL)
        };
        Cells {
            west: cell(bbox.min_x, min_x, max_x),
            south: cell(bbox.min_y, min_y, max_y),
            east: cell(bbox.max_x, min_x, max_x),
            north: cell(bbox.max_y, min_y, max_y),
        }
    }
}

/// A rectangle of cells, with its bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cells {
    pub west: u32,
    pub south: u32,
    pub east: u32,
    pub north: u32,
}

impl Cells {
    pub(super) fn union(self, other: Self) -> Self {
        Self {
            west: self.west.min(other.west),
            south: self.south.min(other.south),
            east: self.east.max(other.east),
            north: self.north.max(other.north),
        }
    }

    pub(super) fn meets(self, other: Self) -> bool {
        self.west <= other.east
            && other.west <= self.east
            && self.south <= other.north
            && other.south <= self.north
    }

    /// The deepest level at which it spans no more than two tiles each way.
    pub(super) fn level(self) -> u32 {
        let span = (self.east - self.west).max(self.north - self.south);
        DEPTH - span.next_power_of_two().ilog2() * u32::from(span > 0)
    }

    /// The one to four tiles of its level that cover it.
    pub(super) fn tiles(self) -> impl Iterator<Item = Tile> {
        let level = self.level();
        let along = move |low: u32, high: u32| low >> (DEPTH - level)..=high >> (DEPTH - level);
        along(self.south, self.north).flat_map(move |row| {
            along(self.west, self.east).map(move |column| Tile { level, column, row })
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tile {
    pub level: u32,
    column: u32,
    row: u32,
}

impl Tile {
    pub(super) const ROOT: Self = Self {
        level: 0,
        column: 0,
        row: 0,
    };

    pub(super) fn cells(self) -> Cells {
        let shift = DEPTH - self.level;
        let (west, south, last) = (self.column << shift, self.row << shift, (1 << shift) - 1);
        Cells {
            west,
            south,
            east: west + last,
            north: south + last,
        }
    }

    /// In the order of their numbers.
    pub(super) fn children(self) -> [Self; 4] {
        [0, 1, 2, 3].map(|child| Self {
            level: self.level + 1,
            column: 2 * self.column + (child & 1),
            row: 2 * self.row + (child >> 1),
        })
    }

    /// Tiles are numbered depth first: each comes just before those within it.
    pub(super) fn number(self) -> i64 {
        let cells = self.cells();
        number(cells.west, cells.south, self.level)
    }

    /// The greatest number of a tile within it.
    pub(super) fn last_number(self) -> i64 {
        let cells = self.cells();
        number(cells.east, cells.north, DEPTH)
    }
}

pub(super) fn level_of(number: i64) -> u32 {
    number as u32 & ((1 << LEVEL_BITS) - 1)
}

/// Whether a range that ends at `last` reaches one that begins at `first`, with no cell between.
pub(super) fn adjoin(last: i64, first: i64) -> bool {
    first >> LEVEL_BITS <= (last >> LEVEL_BITS) + i64::from(level_of(last) == DEPTH)
}

fn number(x: u32, y: u32, level: u32) -> i64 {
    let spread = |value: u32| {
        let steps = [
            (16, 0x0000_ffff_0000_ffff),
            (8, 0x00ff_00ff_00ff_00ff),
            (4, 0x0f0f_0f0f_0f0f_0f0f),
            (2, 0x3333_3333_3333_3333),
            (1, 0x5555_5555_5555_5555),
        ];
        steps
            .into_iter()
            .fold(i64::from(value), |bits, (shift, mask)| {
                (bits | bits << shift) & mask
            })
    };
    (spread(x) | spread(y) << 1) << LEVEL_BITS | i64::from(level)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_those_of_format_1() {
        let [first, second, _, last] = Tile::ROOT.children();
        assert_eq!(
            [Tile::ROOT.number(), first.number(), second.number()],
            [0, 1, (1 << 59) + 1]
        );
        assert_eq!(last.last_number(), Tile::ROOT.last_number());
        let cells = Grid(Bbox::new(0.0, 0.0, 4.0, 2.0)).cells(&Bbox::new(1.0, -5.0, 9.0, 1.0));
        assert_eq!(
            cells,
            Cells {
                west: (1 << 26) - 1,
                south: 0,
                east: LAST_CELL,
                north: (1 << 27) - 1
            }
        );
    }
}
