//! The one row that describes an index: its format, its grid, and where its entries lie.

use geofed_shared::geometry::Bbox;
use geofed_shared::protocol::Value;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::side_tables::{Names, Watched};
use super::tile::{Grid, level_of};
use crate::source::database::Connection;
use crate::source::sql::{Dialect, Select, Statement};

/// Of the side tables. An agent uses no index of another.
const VERSION: &str = "1";

/// More follow the data's density more closely, and every search reads them all.
const QUANTILES: u64 = 512;

#[derive(Clone, Debug)]
pub(crate) struct Summary {
    pub(super) grid: Grid,
    /// A bit for each level that holds entries.
    pub levels: u32,
    pub entries: u64,
    /// Tile numbers, from the least to the greatest, with equally many entries between them.
    pub quantiles: Vec<i64>,
}

impl Summary {
    pub(super) fn new(grid: Grid, entries: u64) -> Self {
        Self {
            grid,
            levels: 0,
            entries,
            quantiles: Vec::new(),
        }
    }

    /// Takes the entries' numbers in order.
    pub(crate) fn add(&mut self, number: i64, rank: u64) {
        self.levels |= 1 << level_of(number);
        let last = self.entries.saturating_sub(1);
        if self.quantiles.len() as u64 * last <= rank * QUANTILES.min(last) {
            self.quantiles.push(number);
        }
    }

    /// An estimate.
    pub(crate) fn entries_between(&self, low: i64, high: i64) -> f64 {
        let rank = |number: i64| {
            let below = self
                .quantiles
                .partition_point(|quantile| *quantile < number);
            match below
                .checked_sub(1)
                .and_then(|previous| self.quantiles.get(previous..=below))
            {
                Some(&[from, to]) => below as f64 - (to - number) as f64 / (to - from) as f64,
                _ => below.saturating_sub(1) as f64,
            }
        };
        (rank(high) - rank(low)) * self.entries as f64
            / self.quantiles.len().saturating_sub(1).max(1) as f64
    }

    pub(crate) fn create(names: &Names) -> String {
        format!(
            "CREATE TABLE {} (version INTEGER PRIMARY KEY, indexed_table TEXT, seal TEXT, extent TEXT, levels BIGINT, entries BIGINT, quantiles TEXT)",
            names.summary()
        )
    }

    pub(crate) fn insert(&self, watched: &Watched, seal: &str, select: &mut Select) -> Statement {
        let Self {
            grid: Grid(extent),
            levels,
            entries,
            quantiles,
        } = self;
        let extent = [extent.min_x, extent.min_y, extent.max_x, extent.max_y]
            .map(|bound| format!("{bound:e}"))
            .join(" ");
        let texts = [
            watched.name.clone(),
            seal.into(),
            extent,
            quantiles.iter().join(" "),
        ];
        let [table, seal, extent, quantiles] =
            texts.map(|text| select.bind_value(Value::Text(text)));
        select.statement(&format!("INSERT INTO {} VALUES ({VERSION}, {table}, {seal}, {extent}, {levels}, {entries}, {quantiles})", watched.names.summary()))
    }

    /// Fails unless the index is whole.
    pub(crate) fn read(
        watched: &Watched,
        dialect: &dyn Dialect,
        connection: &mut dyn Connection,
    ) -> Result<Self> {
        let mut statement = dialect.seal(watched);
        statement.text = format!(
            "SELECT ({}), s.* FROM {} s",
            statement.text,
            watched.names.summary()
        );
        let row = connection
            .texts(statement)?
            .pop()
            .ok_or_else(|| Error::invalid("its building has not ended"))?;
        let [seal, version, _, sealed, extent, levels, entries, quantiles] = row;
        if version != VERSION {
            return Err(Error::invalid(format!(
                "it is of format {version}, and this agent knows {VERSION}"
            )));
        }
        if seal != sealed {
            return Err(Error::invalid(
                "its triggers are gone, or have been switched off or bypassed",
            ));
        }
        let parsed = || {
            let [min_x, min_y, max_x, max_y] = extent
                .split(' ')
                .map(|bound| bound.parse().ok())
                .collect_array()?;
            let quantiles: Vec<i64> = quantiles
                .split_whitespace()
                .map(|number| number.parse().ok())
                .collect::<Option<_>>()?;
            let grid = Grid(Bbox::new(min_x?, min_y?, max_x?, max_y?));
            let in_order =
                quantiles.is_sorted() && quantiles.first().is_none_or(|least| *least >= 0);
            in_order.then_some(Self {
                grid,
                levels: levels.parse().ok()?,
                entries: entries.parse().ok()?,
                quantiles,
            })
        };
        parsed().ok_or_else(|| Error::bad_data("its summary is damaged"))
    }
}
