//! Joins what a table's files say and what the config adds, and turns their rows into what a read wants.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use geofed_shared::geometry::{Space, Srid};
use geofed_shared::join::BoxGrid;
use geofed_shared::protocol::{
    Cell as GridCell, Column, ColumnStatistics, Expr, Oid, ShapeColumn, Statistics, Table, Travel,
};
use geofed_shared::serving::suggestion;
use geofed_shared::types::convert;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::copy::Copied;
use super::format::{Chunk, FileColumn, Format, Rows, Search};
use super::listing::{Entry, Kind};
use super::object::{Object, Place};
use super::settings::needs;
use super::{csv, flatgeobuf, geojson, parquet, shapefile};
use crate::source::config::{Curves, ShapeConfig, TableConfig};
use crate::source::database::Cell;
use crate::source::decode::{Output, ShapeBuilder, ShapeDecoder, assemble};
use crate::source::relation::{Encoding, ShapeType};
use crate::source::{Access, Definition, Read, Wanted};

/// A smaller local file is sampled for its statistics, which reads all of it.
const LEAST_OUTLINED_BYTES: u64 = 16 << 20;

pub(super) type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

pub(super) struct Opened {
    pub(super) objects: Vec<Object>,
    pub(super) format: Arc<dyn Format>,
    pub(super) definition: Arc<Definition>,
    /// The format's, as the config has changed them.
    columns: Vec<(FileColumn, Curves)>,
}

impl Opened {
    pub(super) fn new(entry: &Entry, objects: Vec<Object>, config: &TableConfig) -> Result<Self> {
        let main = objects
            .first()
            .ok_or_else(|| Error::not_found("its files are gone"))?;
        let name = main.name();
        let format: Result<Arc<dyn Format>> = match &entry.kind {
            Kind::Parquet => Ok(Arc::new(parquet::open(&objects, config)?)),
            Kind::FlatGeobuf => flatgeobuf::FlatGeobuf::open(main).map(|own| Arc::new(own) as _),
            Kind::Csv => csv::Csv::open(&objects, config).map(|own| Copied::of(&name, own)),
            Kind::GeoJson => geojson::GeoJson::open(main, config).map(|own| Copied::of(&name, own)),
            Kind::Zip(member) => shapefile::unzip(main, member.as_deref())
                .and_then(|files| shapefile::Shapefile::open(&files, config))
                .map(|own| Copied::of(&name, own)),
            Kind::Shapefile => {
                shapefile::Shapefile::open(&objects, config).map(|own| Copied::of(&name, own))
            }
            Kind::Sqlite => Err(Error::internal("a database is read as a file")),
        };
        let format = format.map_err(|error| error.context(&name))?;
        let can_derive = matches!(entry.kind, Kind::Csv | Kind::Parquet);
        let columns = configured(format.columns(), config, can_derive)
            .map_err(|error| error.context("its config does not fit"))?;

        let described = columns
            .iter()
            .map(|(column, _)| describe(column))
            .collect_vec();
        let mut version = DefaultHasher::new();
        format!("{described:?}{config:?}").hash(&mut version);
        let revealing = columns.iter().filter_map(|(column, _)| {
            Some((
                column.name.clone(),
                column.shape.as_ref()?.revealed_by.clone(),
            ))
        });
        let definition = Definition {
            table: Table {
                name: entry.name.clone(),
                version: version.finish(),
                columns: described,
                key: config.key.clone().unwrap_or_default(),
                travel: Travel::Anywhere,
                defences: Default::default(),
                statistics: None,
                is_view: false,
                comment: String::new(),
            },
            finds_by_oid: true,
            revealing: revealing.collect(),
            stored: None,
        };
        Ok(Self {
            objects,
            format,
            definition: Arc::new(definition),
            columns,
        })
    }

    pub(super) fn is_of(&self, objects: &[Object]) -> bool {
        let same = |(a, b): (&Object, &Object)| a.path == b.path && a.edition == b.edition;
        self.objects.len() == objects.len() && self.objects.iter().zip(objects).all(same)
    }

    fn position(&self, name: &str) -> Result<usize> {
        position(&self.columns, name)
    }

    pub(super) fn pieces(self: Arc<Self>, read: Read) -> Result<Vec<Batches>> {
        let (mut columns, mut outputs) = (Vec::new(), Vec::new());
        for wanted in &read.wanted {
            outputs.push(self.output(wanted, &mut columns)?);
        }
        let bounds = read.conjuncts.iter().filter_map(|conjunct| {
            let Expr::Compare(comparison, left, right) = conjunct else {
                return None;
            };
            let (name, comparison, value) = match (&**left, &**right) {
                (Expr::Column { name, .. }, Expr::Literal(value)) => (name, *comparison, value),
                (Expr::Literal(value), Expr::Column { name, .. }) => {
                    (name, comparison.converse(), value)
                }
                _ => return None,
            };
            let at = self.position(name).ok()?;
            let is_as_stored = self.columns[at].0.data_type == self.format.columns()[at].data_type;
            is_as_stored.then(|| (at, comparison, value.clone()))
        });
        let bounds = bounds.collect();
        let (rows, chance) = match read.access {
            Access::Oids(oids) => (Rows::Oids(oids), None),
            Access::Sample(chance) => (Rows::All, Some(chance)),
            Access::Boxes { column, boxes, .. } => {
                let (column, boxes) = (self.position(&column)?, BoxGrid::new(&boxes));
                // A file's boxes are those of the plane.
                match Space::of(&self.columns[column].0.data_type) {
                    Some(Space::Plane) => (
                        Rows::Meeting {
                            column,
                            boxes: boxes.into(),
                        },
                        None,
                    ),
                    _ => (Rows::All, None),
                }
            }
            Access::All | Access::Near { .. } => (Rows::All, None),
        };
        let search = Arc::new(Search {
            columns,
            rows,
            bounds,
        });
        let pieces = Arc::clone(&self.format).pieces(Arc::clone(&search))?;
        let batches = |piece: super::format::Piece| {
            let (opened, search, outputs) =
                (Arc::clone(&self), Arc::clone(&search), outputs.clone());
            Box::new(piece.map(move |chunk| {
                let batch = opened.batch(chunk?, &search.columns, &outputs)?;
                let Some(chance) = chance else {
                    return Ok(batch);
                };
                let drawn = (0..batch.num_rows()).map(|_| Some(fastrand::f64() < chance));
                Ok(filter_record_batch(
                    &batch,
                    &drawn.collect::<BooleanArray>(),
                )?)
            })) as Batches
        };
        Ok(pieces.into_iter().map(batches).collect())
    }

    /// Adds the column that it is made from to `columns`.
    fn output(&self, wanted: &Wanted, columns: &mut Vec<usize>) -> Result<Output> {
        let (Wanted::Column(name)
        | Wanted::Exact(name)
        | Wanted::Box(name)
        | Wanted::Envelope(name)
        | Wanted::Size(name)
        | Wanted::ShapeUpTo(name, _)) = wanted
        else {
            return Ok(Output::Oid);
        };
        let at = self.position(name)?;
        let builder = columns
            .iter()
            .position(|known| *known == at)
            .unwrap_or_else(|| {
                columns.push(at);
                columns.len() - 1
            });
        let shape = |space, up_to| Output::Shape {
            builder,
            space,
            up_to,
        };
        Ok(match (wanted, Space::of(&self.columns[at].0.data_type)) {
            (_, None) => Output::Value(builder),
            (Wanted::Box(_), Some(space)) => Output::Box(builder, space),
            (Wanted::Size(_), _) => Output::Size(builder),
            (Wanted::ShapeUpTo(_, bytes), Some(space)) => shape(space, Some(*bytes)),
            (_, Some(space)) => shape(space, None),
        })
    }

    fn batch(&self, chunk: Chunk, columns: &[usize], outputs: &[Output]) -> Result<RecordBatch> {
        let arrays = chunk.columns.iter().zip(columns).map(|(array, at)| {
            let (column, curves) = &self.columns[*at];
            let blame = |error: Error| {
                Error::bad_data(error.message).context(format_args!("column {}", column.name))
            };
            let Some(shape) = &column.shape else {
                let misfit = |_| {
                    blame(Error::bad_data(
                        "a value is not of the type that `types` gives the column",
                    ))
                };
                return convert(array, &column.data_type).map_err(misfit);
            };
            let mut decoder =
                ShapeDecoder::of_field(0, Encoding::Wkb, shape.srid, shape.shape_type);
            decoder.curves = *curves;
            let mut shapes = ShapeBuilder::new(decoder);
            for (wkb, oid) in array.as_binary::<i64>().iter().zip(&chunk.oids) {
                let pushed = shapes.push(&wkb.map_or(Cell::Null, Cell::Bytes));
                pushed.map_err(|error| blame(error).context(self.format.locate(Oid(*oid))))?;
            }
            shapes.finish()
        });
        let (arrays, rows): (Vec<ArrayRef>, _) = (arrays.try_collect()?, chunk.oids.len());
        assemble(outputs, &arrays, chunk.oids, rows)
    }

    /// Statistics from the boxes that the file lists, where a sample would read much of it.
    pub(super) fn outline(&self) -> Result<Option<Statistics>> {
        let bytes: u64 = self.objects.iter().map(Object::size).sum();
        let is_remote = self
            .objects
            .iter()
            .any(|own| matches!(own.place, Place::Remote(_)));
        let Some(rows) = self
            .format
            .rows()
            .filter(|_| is_remote || bytes >= LEAST_OUTLINED_BYTES)
        else {
            return Ok(None);
        };
        let (rows, mut columns) = (rows as f64, Vec::new());
        for (at, (column, _)) in self.columns.iter().enumerate() {
            let Some(shape) = &column.shape else { continue };
            let is_point = shape.shape_type == ShapeType::POINT;
            let bytes = if is_point {
                25.0
            } else {
                bytes as f64 / rows.max(1.0)
            };
            let cell = |(centers, count): (geofed_shared::geometry::Bbox, f64)| {
                // Other shapes are taken to tile their extent.
                let share = if is_point { 0.0 } else { count.sqrt().recip() };
                GridCell {
                    centers,
                    count,
                    width: centers.width() * share,
                    height: centers.height() * share,
                    bytes,
                }
            };
            let extents = self.format.extents(at)?.into_iter();
            let extents = extents.filter(|(extent, count)| {
                *count > 0.0 && extent.area().is_finite() && !extent.is_empty()
            });
            let grid = extents.map(cell).collect_vec();
            columns.extend((grid.len() > 1).then(|| ColumnStatistics {
                name: column.name.clone(),
                distinct: rows,
                mean_bytes: bytes,
                grid,
                ..ColumnStatistics::default()
            }));
        }
        Ok((is_remote || !columns.is_empty()).then_some(Statistics { rows, columns }))
    }
}

fn position(columns: &[(FileColumn, Curves)], name: &str) -> Result<usize> {
    let mut names = columns.iter().map(|(column, _)| column.name.as_str());
    let hint = suggestion(name, names.clone());
    let found = names.position(|own| own == name);
    found.ok_or_else(|| Error::not_found(format_args!("there is no column {name}{hint}")))
}

/// `can_derive` tells that the format has made the shapes whose columns the config names.
fn configured(
    own: &[FileColumn],
    config: &TableConfig,
    can_derive: bool,
) -> Result<Vec<(FileColumn, Curves)>> {
    let mut columns = own
        .iter()
        .map(|column| (column.clone(), Curves::Refuse))
        .collect_vec();
    // A second column of one name gets a number, and a shape keeps its own.
    let mut taken = Vec::new();
    let in_turn = columns
        .iter_mut()
        .sorted_by_key(|(column, _)| column.shape.is_none());
    for (column, _) in in_turn {
        let numbered = (2..).map(|number| format!("{}_{number}", column.name));
        let numbered = numbered.filter(|name| own.iter().all(|other| other.name != *name));
        let mut names = std::iter::once(column.name.clone()).chain(numbered);
        column.name = names.find(|name| !taken.contains(name)).unwrap_or_default();
        taken.push(column.name.clone());
    }
    for name in config.key.iter().flatten() {
        position(&columns, name)?;
    }
    for (name, value_type) in &config.types {
        let at = position(&columns, name)?;
        let (column, _) = &mut columns[at];
        if column.shape.is_none() {
            (column.data_type, column.declared) = (value_type.data_type(), None);
        }
    }
    for (name, shape) in &config.shapes {
        let ShapeConfig {
            storage,
            srid,
            shape_type,
            curves,
            ..
        } = shape;
        // `geom` also stands for the first shape column of a format that gives it another name.
        let first = columns
            .iter()
            .position(|(column, _)| column.shape.is_some() && name == "geom");
        let at = position(&columns, name).or_else(|error| first.ok_or(error));
        let at = at.map_err(|_| needs("no column holds shapes", "x and y, or wkt"))?;
        let (column, own_curves) = &mut columns[at];
        let own = column
            .shape
            .as_mut()
            .filter(|_| can_derive || storage.is_none());
        let own = own.ok_or_else(|| {
            Error::invalid(format_args!("{name} cannot be made a shape in this format"))
        })?;
        own.srid = match (own.srid, srid.map(Srid)) {
            (Some(own), Some(srid)) if own != Srid::UNKNOWN && own != srid => {
                return Err(Error::invalid(format_args!(
                    "the file declares SRID {own}, not {srid}"
                )));
            }
            (own, srid) => srid.or(own),
        };
        (own.shape_type, *own_curves) = (shape_type.unwrap_or(own.shape_type), *curves);
    }
    Ok(columns)
}

fn describe(column: &FileColumn) -> Column {
    Column {
        name: column.name.clone(),
        data_type: column.data_type.clone(),
        declared: column.declared.clone(),
        nullable: true,
        shape: column.shape.as_ref().map(|shape| ShapeColumn {
            srid: shape.srid,
            dimension: shape.shape_type.dimension(),
            single_point: shape.shape_type == ShapeType::POINT,
            type_name: shape.shape_type.name().into(),
        }),
        indexed: column.shape.as_ref().is_some_and(|shape| shape.is_indexed),
        stays_at_coordinator: false,
        comment: String::new(),
    }
}
