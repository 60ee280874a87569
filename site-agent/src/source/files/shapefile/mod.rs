//! A shapefile: its shapes, its attributes in a [`dbf`] file, and its CRS in a `.prj`.

mod dbf;
mod zip;

use geofed_shared::geometry::Srid;
use geofed_shared::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use geofed_shared::{Error, Result};
use shapefile::record::traits::HasXY;
use shapefile::{NO_DATA, Point, PointM, PointZ, PolygonRing, Shape, ShapeReader};

use self::dbf::Dbf;
pub(super) use self::zip::{members, unzip};
use super::copy::{OnRecord, Records, cells};
use super::format::FileColumn;
use super::object::{Object, Reader, from_io};
use super::text::{companion, projection};
use crate::source::config::TableConfig;
use crate::source::relation::ShapeType;

pub(super) struct Shapefile {
    shapes: Object,
    index: Option<Object>,
    attributes: Option<Dbf>,
    /// The attributes, and then the shape.
    columns: Vec<FileColumn>,
}

impl Shapefile {
    pub(super) fn open(files: &[Object], config: &TableConfig) -> Result<Self> {
        let file = |extension| files.iter().find(|file| file.extension() == extension);
        let encoding = config.encoding.clone().or(companion(files, "cpg")?);
        let attributes = file("dbf")
            .map(|file| Dbf::open(file, encoding.as_deref()))
            .transpose();
        let mut opened = Self {
            shapes: file("shp")
                .ok_or_else(|| Error::bad_data("it holds no shapefile"))?
                .clone(),
            index: file("shx").cloned(),
            attributes: attributes.map_err(|error| error.context("its .dbf"))?,
            columns: Vec::new(),
        };
        // One record may have several lines or polygons. Z and M add tens to the code.
        let shape_type = match opened.reader()?.header().shape_type as i32 {
            1 | 11 | 21 => Some(Kind::Point),
            3 | 13 | 23 => Some(Kind::MultiLine),
            5 | 15 | 25 => Some(Kind::MultiPolygon),
            8 | 18 | 28 => Some(Kind::MultiPoint),
            _ => None,
        };
        let shape_type =
            shape_type.map_or(ShapeType::ANY, |kind| ShapeType::from_code(kind as u32));
        let geom = FileColumn::geom(Some(projection(files)?.unwrap_or_default()), shape_type);
        opened.columns = opened
            .attributes
            .iter()
            .flat_map(Dbf::columns)
            .chain([geom])
            .collect();
        Ok(opened)
    }

    fn reader(&self) -> Result<ShapeReader<Reader>> {
        let reader = match &self.index {
            Some(index) => ShapeReader::with_shx(self.shapes.reader(), index.reader()),
            None => ShapeReader::new(self.shapes.reader()),
        };
        reader.map_err(|cause| failure(cause).context("the header of its .shp or .shx"))
    }
}

impl Records for Shapefile {
    fn columns(&self) -> &[FileColumn] {
        &self.columns
    }

    fn rows(&self) -> u64 {
        self.attributes.as_ref().map_or(0, |dbf| dbf.records)
    }

    fn read(&self, on_record: OnRecord) -> Result<()> {
        let mut reader = self.reader()?;
        // An edit moves a record to the end of the file, and only the index knows its place.
        let shapes: Box<dyn Iterator<Item = _>> = match self.index {
            Some(_) => Box::new((0..).map_while(|at| reader.read_nth_shape(at))),
            None => Box::new(reader.iter_shapes()),
        };
        let (mut records, mut count) = (self.attributes.as_ref().map(Dbf::reader), 0);
        let unequal = || Error::bad_data("its .shp and its .dbf have different numbers of records");
        for shape in shapes {
            count += 1;
            let record = || {
                let shape = to_ewkb(shape.map_err(failure)?)?;
                let texts = match &mut records {
                    Some(_) if count > self.rows() => return Err(unequal()),
                    Some(records) => records.next().map_err(|error| error.context("its .dbf"))?,
                    None => Some(Vec::new()),
                };
                let Some(texts) = texts else { return Ok(()) };
                on_record(&cells(&texts, shape.as_deref()))
            };
            record().map_err(|error| error.context(format_args!("record {count}")))?;
        }
        if count < self.rows() {
            Err(unequal())
        } else {
            Ok(())
        }
    }
}

fn failure(cause: shapefile::Error) -> Error {
    match cause {
        shapefile::Error::IoError(cause) => from_io(cause),
        other => Error::bad_data(format_args!("the file is damaged: {other}")),
    }
}

trait Position: HasXY {
    const HAS_Z: bool = false;

    fn z_and_m(&self) -> [f64; 2];

    /// A measure that the file marks as missing is NaN.
    fn vertex(&self) -> Vertex {
        let [z, m] = self.z_and_m();
        let m = if m > NO_DATA { m } else { f64::NAN };
        Vertex::from_ordinates([self.x(), self.y(), z, m], Axes { z: true, m: true })
    }
}

impl Position for Point {
    fn z_and_m(&self) -> [f64; 2] {
        [0.0, NO_DATA]
    }
}

impl Position for PointM {
    fn z_and_m(&self) -> [f64; 2] {
        [0.0, self.m]
    }
}

impl Position for PointZ {
    const HAS_Z: bool = true;

    fn z_and_m(&self) -> [f64; 2] {
        [self.z, self.m]
    }
}

fn to_ewkb(shape: Shape) -> Result<Option<Vec<u8>>> {
    fn run<P: Position>(points: &[P]) -> Vec<Vertex> {
        points.iter().map(P::vertex).collect()
    }
    fn point<P: Position>(point: &P) -> (Part, bool) {
        (Part::Point(Some(point.vertex())), P::HAS_Z)
    }
    fn points<P: Position>(all: &[P]) -> (Part, bool) {
        (
            Part::Many(
                Kind::MultiPoint,
                all.iter().map(|own| point(own).0).collect(),
            ),
            P::HAS_Z,
        )
    }
    fn lines<P: Position>(parts: &[Vec<P>]) -> (Part, bool) {
        let lines = parts.iter().map(|part| Part::Line(run(part)));
        (Part::simplest(lines.collect(), Kind::Line), P::HAS_Z)
    }
    fn polygons<P: Position>(rings: &[PolygonRing<P>]) -> (Part, bool) {
        (
            Part::of_rings(rings.iter().map(|ring| run(ring.points())).collect()),
            P::HAS_Z,
        )
    }
    let (root, z) = match &shape {
        Shape::NullShape => return Ok(None),
        Shape::Point(own) => point(own),
        Shape::PointM(own) => point(own),
        Shape::PointZ(own) => point(own),
        Shape::Multipoint(own) => points(own.points()),
        Shape::MultipointM(own) => points(own.points()),
        Shape::MultipointZ(own) => points(own.points()),
        Shape::Polyline(own) => lines(own.parts()),
        Shape::PolylineM(own) => lines(own.parts()),
        Shape::PolylineZ(own) => lines(own.parts()),
        Shape::Polygon(own) => polygons(own.rings()),
        Shape::PolygonM(own) => polygons(own.rings()),
        Shape::PolygonZ(own) => polygons(own.rings()),
        Shape::Multipatch(_) => return Err(Error::bad_data("a multipatch is not supported")),
    };
    let m = root
        .runs()
        .into_iter()
        .flatten()
        .any(|vertex| !vertex.m.is_nan());
    let (axes, srid) = (Axes { z, m }, Srid::UNKNOWN);
    Ok((!root.is_empty()).then(|| Geometry { root, axes, srid }.to_ewkb()))
}
