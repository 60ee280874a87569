//! Builds, refreshes and drops an index, while others go on writing the table.
//!
//! Building is refreshing with every row pending. The keys to do are numbered in a temporary table,
//! and only those numbers come to the agent, so a key of any type stays in the database as it is.
//! A change that commits meanwhile has a pending row of its own, which stays.

use geofed_shared::geometry::{Bbox, ewkb};
use geofed_shared::{Error, Result};
use indicatif::ProgressBar;
use itertools::Itertools;

use super::side_tables::{Names, Watched};
use super::summary::Summary;
use super::tile::{Grid, Tile};
use crate::source::ShapeDecoder;
use crate::source::database::{Cell, Connection, Row};
use crate::source::relation::Relation;
use crate::source::sql::{Dialect, Fields, Select, Statement};
use crate::source::stored::ShapeDefinition;

/// The entries of this many rows make a statement of at most a few megabytes.
const ROWS_AT_ONCE: usize = 10_000;

const BOUNDS: &str = "west, south, east, north";

pub(crate) fn drop_index(
    names: &Names,
    dialect: &dyn Dialect,
    connection: &mut dyn Connection,
) -> Result<()> {
    // Searches stop using it first, and writers stop needing the pending table before that goes.
    let drop_table = |table| format!("DROP TABLE IF EXISTS {table}");
    let statements = [drop_table(names.summary())]
        .into_iter()
        .chain(dialect.unwatch(names))
        .chain([names.tiles(), names.pending()].map(drop_table));
    { statements }.try_for_each(|sql| connection.execute(&sql))
}

#[derive(Default)]
pub(crate) struct BuildCounts {
    pub rows: u64,
    /// Rows whose shape cannot be read. Every search finds them, and so reports them as a scan would.
    pub unreadable: u64,
}

pub(crate) struct Builder<'a> {
    pub connection: &'a mut dyn Connection,
    pub dialect: &'static dyn Dialect,
    pub relation: &'a Relation,
    pub shape: &'a ShapeDefinition,
    pub watched: &'a Watched,
    pub progress: &'a ProgressBar,
}

impl Builder<'_> {
    pub(crate) fn build(&mut self) -> Result<BuildCounts> {
        let (dialect, watched, names) = (self.dialect, self.watched, &self.watched.names);
        if let Some([column]) = self
            .ask(dialect.unwatchable(watched))?
            .iter()
            .find(|[column]| watched.columns.contains(column))
        {
            return Err(Error::invalid(format!(
                "a foreign key can change column {column} without firing a trigger"
            )));
        }
        let keys = watched
            .keys
            .iter()
            .zip(1..)
            .map(|(key, number)| format!("t.{key} AS k{number}"))
            .join(", ");
        let keys = format!("{keys} FROM {} t", watched.table);
        self.transaction(|builder| {
            let (tiles, pending) = (names.tiles(), names.pending());
            builder.execute(format!(
                "CREATE TABLE {pending} AS SELECT {keys} WHERE 1 = 0"
            ))?;
            // The first constant makes its column 64 bits wide, and the others 32.
            let numbers = format!(
                "{} AS z, {}",
                i64::MAX,
                BOUNDS
                    .split(", ")
                    .map(|bound| format!("{} AS {bound}", 1 << 28))
                    .join(", ")
            );
            builder.execute(format!(
                "CREATE TABLE {tiles} AS SELECT {numbers}, {keys} WHERE 1 = 0"
            ))?;
            builder.execute(Summary::create(names))?;
            for [reader] in builder.ask(dialect.readers(watched))? {
                builder.execute(format!(
                    "GRANT SELECT ON {tiles}, {pending}, {} TO {reader}",
                    names.summary()
                ))?;
            }
            dialect
                .watch(watched)
                .into_iter()
                .try_for_each(|sql| builder.execute(sql))
        })?;
        let grid = Grid(self.extent()?);
        let columns = format!("z, {BOUNDS}, {}", Names::keys("", watched.keys.len()));
        let index = dialect.create_index(&names.bare("order"), &names.tiles(), &columns);
        self.fold(
            grid,
            &format!("row_number() OVER () AS n, {keys}"),
            Some(index),
        )
    }

    pub(crate) fn refresh(&mut self, summary: &Summary) -> Result<BuildCounts> {
        let keys = Names::keys("", self.watched.keys.len());
        self.fold(
            summary.grid,
            &format!(
                "{} AS n, {keys} FROM {}",
                self.dialect.pending_number(),
                self.watched.names.pending()
            ),
            None,
        )
    }

    /// Renews the entries of the keys that the select list `work` gives. With `new_index`, there
    /// are none yet, and the B-tree is made after them, which is quicker.
    fn fold(&mut self, grid: Grid, work: &str, new_index: Option<String>) -> Result<BuildCounts> {
        let (dialect, names, count) = (self.dialect, &self.watched.names, self.watched.keys.len());
        let (tiles, keys) = (names.tiles(), Names::keys("", count));
        let [todo, found] = ["geofed_todo", "geofed_found"].map(|name| dialect.temporary(name));
        let [seal] = self
            .connection
            .texts(dialect.seal(self.watched))?
            .pop()
            .unwrap_or_default();
        if seal.is_empty() {
            return Err(Error::invalid(
                "the triggers that were just created are not there",
            ));
        }
        let counts = self.transaction(|builder| {
            builder.progress.set_message("listing rows");
            builder.execute(format!("CREATE TEMPORARY TABLE {todo} AS SELECT {work}"))?;
            builder.execute(dialect.create_index("geofed_todo_n", &todo, "n"))?;
            builder.execute(format!("CREATE TEMPORARY TABLE {found} (n BIGINT, z BIGINT, west INTEGER, south INTEGER, east INTEGER, north INTEGER)"))?;
            if new_index.is_none() {
                builder.execute(dialect.create_index("geofed_todo_k", &todo, &keys))?;
            }
            let counts = builder.find_tiles(grid, &todo, &found)?;

            builder.progress.set_message("sorting entries");
            if new_index.is_some() {
                // In some databases it ends the transaction, so it comes while nothing depends on that.
                let insert = format!("INSERT INTO {tiles} SELECT z, {BOUNDS}, {keys} FROM {found} f JOIN {todo} w ON w.n = f.n ORDER BY z");
                builder.execute(insert)?;
                builder.execute(new_index.clone().unwrap_or_default())?;
            } else {
                // Two refreshes at once would each keep the other's entries, so they take turns here.
                builder.execute(format!("UPDATE {} SET entries = entries", names.summary()))?;
                builder.execute(format!("DELETE FROM {tiles} WHERE ({keys}) IN (SELECT {keys} FROM {todo})"))?;
                builder.execute(format!("INSERT INTO {tiles} SELECT DISTINCT z, {BOUNDS}, {keys} FROM {found} f JOIN {todo} w ON w.n = f.n"))?;
                builder.execute(format!("DELETE FROM {} WHERE {} IN (SELECT n FROM {todo})", names.pending(), dialect.pending_number()))?;
            }
            builder.summarize(grid, &seal)?;
            [&todo, &found].into_iter().try_for_each(|table| builder.execute(format!("DROP TABLE {table}")))?;
            Ok(counts)
        })?;
        self.analyze(&tiles)?;
        Ok(counts)
    }

    /// Shapes that are written outside it later are still found, but in crowded tiles.
    fn extent(&mut self) -> Result<Bbox> {
        self.progress.set_message("measuring the extent");
        let (mut fields, mut extent) = (Fields::default(), Bbox::EMPTY);
        let mut boxes = Boxes::new(self.relation, self.shape, &mut fields)?;
        let statement = Select::new(self.dialect, self.relation).finish(&fields.0, None);
        self.connection.for_each(&statement, &mut |row| {
            extent = extent.union(&boxes.of(row).unwrap_or(Bbox::EMPTY));
            self.progress.inc(1);
            Ok(())
        })?;
        Ok(if extent.is_empty() {
            Bbox::new(-180.0, -90.0, 180.0, 90.0)
        } else {
            extent
        })
    }

    /// Fills `found` with the tiles of the rows in `todo`.
    fn find_tiles(&mut self, grid: Grid, todo: &str, found: &str) -> Result<BuildCounts> {
        let [count] = self
            .connection
            .texts(format!("SELECT count(*) FROM {todo}"))?
            .pop()
            .unwrap_or_default();
        self.progress.reset();
        self.progress.set_length(count.parse().unwrap_or(0));
        self.progress.set_message("finding tiles");
        let same_key = self
            .watched
            .keys
            .iter()
            .zip(1..)
            .map(|(key, number)| format!("t.{key} = w.k{number}"))
            .join(" AND ");
        let mut fields = Fields(vec![
            "w.n".into(),
            format!("t.{} IS NOT NULL", self.watched.keys[0]),
        ]);
        let mut boxes = Boxes::new(self.relation, self.shape, &mut fields)?;
        let (mut counts, mut done) = (BuildCounts::default(), 0);
        loop {
            let page = format!(
                "(SELECT * FROM {todo} WHERE n > {done} ORDER BY n LIMIT {ROWS_AT_ONCE}) w"
            );
            let statement = format!(
                "SELECT {} FROM {page} LEFT JOIN {} t ON {same_key}",
                fields.0.join(", "),
                self.watched.table
            );
            let mut columns =
                ["n", "z", "west", "south", "east", "north"].map(|name| (name, Vec::new()));
            let before = done;
            self.connection.for_each(&statement.into(), &mut |row| {
                let number = integer(row.cell(0))?;
                done = done.max(number);
                self.progress.inc(1);
                let bbox = boxes.of(row);
                counts.rows += u64::from(row.cell(1) == Cell::Int(1));
                counts.unreadable += u64::from(bbox.is_err());
                let cells = bbox.map_or(Some(Tile::ROOT.cells()), |bbox| {
                    (!bbox.is_empty()).then(|| grid.cells(&bbox))
                });
                for (tile, cells) in cells
                    .into_iter()
                    .flat_map(|cells| cells.tiles().map(move |tile| (tile, cells)))
                {
                    let entry = [
                        number,
                        tile.number(),
                        cells.west.into(),
                        cells.south.into(),
                        cells.east.into(),
                        cells.north.into(),
                    ];
                    columns
                        .iter_mut()
                        .zip(entry)
                        .for_each(|((_, column), value)| column.push(value));
                }
                Ok(())
            })?;
            if done == before {
                return Ok(counts);
            }
            if !columns[0].1.is_empty() {
                let mut select = Select::new(self.dialect, self.relation);
                let entries = self.dialect.numbers(&columns, &mut select);
                self.connection.texts::<0>(
                    select.statement(&format!("INSERT INTO {found} SELECT * FROM {entries}")),
                )?;
            }
        }
    }

    fn summarize(&mut self, grid: Grid, seal: &str) -> Result<()> {
        self.progress.set_message("summarizing");
        let names = &self.watched.names;
        let [entries] = self
            .connection
            .texts(format!("SELECT count(*) FROM {}", names.tiles()))?
            .pop()
            .unwrap_or_default();
        let (mut summary, mut ranks) = (Summary::new(grid, entries.parse().unwrap_or(0)), 0..);
        self.connection.for_each(
            &format!("SELECT z FROM {} ORDER BY z", names.tiles()).into(),
            &mut |row| {
                summary.add(integer(row.cell(0))?, ranks.next().unwrap_or_default());
                Ok(())
            },
        )?;
        self.execute(format!("DELETE FROM {}", names.summary()))?;
        let insert = summary.insert(
            self.watched,
            seal,
            &mut Select::new(self.dialect, self.relation),
        );
        self.connection.texts::<0>(insert).map(drop)
    }

    /// After a failure the caller drops the connection, which rolls back.
    fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.connection.execute(self.dialect.begin_writing())?;
        let value = work(self)?;
        self.connection.execute("COMMIT").map(|()| value)
    }

    fn analyze(&mut self, table: &str) -> Result<()> {
        self.dialect
            .analyze(table)
            .map_or(Ok(()), |sql| self.execute(sql))
    }

    fn ask(&mut self, statement: Option<Statement>) -> Result<Vec<[String; 1]>> {
        statement.map_or(Ok(Vec::new()), |statement| self.connection.texts(statement))
    }

    fn execute(&mut self, sql: String) -> Result<()> {
        self.connection.execute(&sql)
    }
}

fn integer(cell: Cell) -> Result<i64> {
    match cell {
        Cell::Int(value) => Ok(value as i64),
        _ => Err(Error::bad_data("a side table of the index is damaged")),
    }
}

/// Reads the boxes of a statement's rows.
struct Boxes<'a> {
    shape: &'a ShapeDefinition,
    decoder: ShapeDecoder,
    buffer: Vec<u8>,
}

impl<'a> Boxes<'a> {
    fn new(relation: &Relation, shape: &'a ShapeDefinition, fields: &mut Fields) -> Result<Self> {
        Ok(Self {
            shape,
            decoder: ShapeDecoder::new(relation, shape, fields)?,
            buffer: Vec::new(),
        })
    }

    /// Empty for NULL.
    fn of(&mut self, row: &dyn Row) -> Result<Bbox> {
        self.buffer.clear();
        match self.decoder.decode(row, &mut self.buffer)? {
            true => ewkb::bbox(&self.buffer, self.shape.space),
            false => Ok(Bbox::EMPTY),
        }
    }
}
