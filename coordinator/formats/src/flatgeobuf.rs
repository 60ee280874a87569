//! FlatGeobuf, with its index. The index orders the features by place, so they wait in a temporary
//! file. The crate's own writer has no NULL shapes, and loses the types of mixed ones.

use std::fs::File;
use std::io::{BufWriter, Read, Seek, SeekFrom, Write};

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};
use flatbuffers::{FlatBufferBuilder, WIPOffset};
use flatgeobuf::packed_r_tree::{NodeItem, PackedRTree, calc_extent, hilbert_sort};
use flatgeobuf::{
    Column, ColumnArgs, ColumnType, Crs, CrsArgs, Feature, FeatureArgs, GeometryArgs, GeometryType,
    Header, HeaderArgs,
};
use geofed_shared::geometry::Srid;
use geofed_shared::geometry::tree::{Axes, Geometry, Kind, Part};
use geofed_shared::{Error, Result, crs};
use itertools::Itertools;

use crate::features::{Features, Value};
use crate::{Bytes, Encoder, Fault, Warn};

pub(crate) struct FlatGeobuf {
    name: String,
    features: Features,
    spool: BufWriter<File>,
    /// The box of each feature, with its number as the offset.
    nodes: Vec<NodeItem>,
    /// Where each feature begins in the spool, and where the last ends.
    starts: Vec<u64>,
    warn: Warn,
}

impl FlatGeobuf {
    pub(crate) fn new(name: &str, schema: &Schema, warn: &Warn) -> Result<Self> {
        Ok(Self {
            warn: warn.clone(),
            name: name.into(),
            features: Features::new(schema, "FlatGeobuf", warn)?,
            spool: BufWriter::new(tempfile::tempfile().map_err(Error::invalid)?),
            nodes: Vec::new(),
            starts: vec![0],
        })
    }

    fn header(&self, extent: Option<&NodeItem>) -> Result<Vec<u8>> {
        let (mut builder, features) = (FlatBufferBuilder::new(), &self.features);
        let [Some(has_z), Some(has_m)] = features.ordinates() else {
            return Err(Error::invalid(
                "FlatGeobuf cannot hold shapes with and without Z or M; use ST_Force2D or ST_Force3D",
            ));
        };
        let described = features.names.iter().zip(&features.types).enumerate();
        let columns = described
            .filter(|(at, _)| features.geometry != Some(*at))
            .map(|(_, (name, of))| {
                let column = ColumnArgs {
                    name: Some(builder.create_string(name)),
                    type_: column_type(of),
                    ..Default::default()
                };
                Column::create(&mut builder, &column)
            });
        let (columns, mut system) = (columns.collect_vec(), None);
        if features.srid != Srid::UNKNOWN {
            let (authority, code) = crs::label(features.srid);
            let crs = CrsArgs {
                org: Some(builder.create_string(authority)),
                code: code as i32,
                wkt: Some(builder.create_string(&crs::to_wkt(features.srid)?)),
                ..Default::default()
            };
            system = Some(Crs::create(&mut builder, &crs));
        }
        let header = HeaderArgs {
            name: Some(builder.create_string(&self.name)),
            envelope: extent
                .map(|own| builder.create_vector(&[own.min_x, own.min_y, own.max_x, own.max_y])),
            geometry_type: GeometryType(features.kind().map_or(0, |kind| kind as u8)),
            has_z,
            has_m,
            columns: Some(builder.create_vector(&columns)),
            features_count: self.nodes.len() as u64,
            index_node_size: extent.map_or(0, |_| PackedRTree::DEFAULT_NODE_SIZE),
            crs: system,
            ..Default::default()
        };
        let header = Header::create(&mut builder, &header);
        builder.finish_size_prefixed(header, None);
        Ok([b"fgb\x03fgb\0", builder.finished_data()].concat())
    }
}

impl Encoder for FlatGeobuf {
    fn write(&mut self, batch: &RecordBatch, _: &mut Bytes) -> Result<(), Fault> {
        let (mut builder, shape_at) = (FlatBufferBuilder::new(), self.features.geometry);
        let types = self.features.types.iter().map(column_type).collect_vec();
        Ok(self.features.each(batch, |values, bbox| {
            builder.reset();
            let (mut properties, mut shape) = (Vec::new(), None);
            for (at, value) in values.into_iter().enumerate() {
                let counted = |bytes: &[u8]| [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
                let bytes = match (value, types[at]) {
                    (Value::Null, _) => continue,
                    (Value::Shape(wkb), _) => {
                        let Geometry { root, axes, .. } = Geometry::read(wkb)?;
                        shape = (!root.is_empty()).then(|| geometry(&root, axes, &mut builder));
                        continue;
                    }
                    (Value::Boolean(value), _) => vec![value.into()],
                    (Value::Integer(value), ColumnType::Long) => value.to_le_bytes().into(),
                    (Value::Integer(value), _) => (value as i32).to_le_bytes().into(),
                    (Value::Real(value), ColumnType::Float) => (value as f32).to_le_bytes().into(),
                    (Value::Real(value), _) => value.to_le_bytes().into(),
                    (Value::Text(text), _) => counted(text.as_bytes()),
                    (Value::Bytes(bytes), _) => counted(bytes),
                };
                let column = at - usize::from(shape_at.is_some_and(|own| own < at));
                properties.extend((column as u16).to_le_bytes().into_iter().chain(bytes));
            }
            let feature = FeatureArgs {
                geometry: shape,
                properties: Some(builder.create_vector(&properties)),
                columns: None,
            };
            let feature = Feature::create(&mut builder, &feature);
            builder.finish_size_prefixed(feature, None);
            let (bytes, number) = (builder.finished_data(), self.nodes.len());
            self.nodes.push(NodeItem {
                offset: number as u64,
                ..NodeItem::bounds(bbox.min_x, bbox.min_y, bbox.max_x, bbox.max_y)
            });
            self.starts.push(self.starts[number] + bytes.len() as u64);
            self.spool.write_all(bytes).map_err(|cause| {
                Error::invalid(format_args!("cannot write a temporary file: {cause}"))
            })
        })?)
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        let has_boxes = self.nodes.iter().all(|node| node.min_x <= node.max_x);
        if !has_boxes && self.features.geometry.is_some() {
            (self.warn)(
                "the file has no index, since a shape is NULL or empty; both are written as NULL",
            );
        }
        let extent = (has_boxes && !self.nodes.is_empty()).then(|| calc_extent(&self.nodes));
        out.write_all(&self.header(extent.as_ref())?)?;
        let span = |node: &NodeItem| {
            self.starts[node.offset as usize]..self.starts[node.offset as usize + 1]
        };
        if let Some(extent) = &extent {
            hilbert_sort(&mut self.nodes, extent);
            let leaves = self.nodes.iter().scan(0, |end, node| {
                let offset = std::mem::replace(end, *end + span(node).end - span(node).start);
                Some(NodeItem {
                    offset,
                    ..node.clone()
                })
            });
            let tree = PackedRTree::build(
                &leaves.collect_vec(),
                extent,
                PackedRTree::DEFAULT_NODE_SIZE,
            );
            tree.map_err(Error::internal)?.stream_write(out)?;
        }
        self.spool.flush()?;
        let (spool, mut feature) = (self.spool.get_mut(), Vec::new());
        for span in self.nodes.iter().map(span) {
            feature.resize((span.end - span.start) as usize, 0);
            spool.seek(SeekFrom::Start(span.start))?;
            spool.read_exact(&mut feature)?;
            out.write_all(&feature)?;
        }
        Ok(())
    }
}

fn column_type(of: &DataType) -> ColumnType {
    match of {
        DataType::Boolean => ColumnType::Bool,
        DataType::Int64 => ColumnType::Long,
        _ if of.is_integer() => ColumnType::Int,
        DataType::Float32 => ColumnType::Float,
        DataType::Float64 => ColumnType::Double,
        DataType::Binary => ColumnType::Binary,
        DataType::Date32 | DataType::Timestamp(..) => ColumnType::DateTime,
        _ => ColumnType::String,
    }
}

fn geometry<'a>(
    part: &Part,
    axes: Axes,
    builder: &mut FlatBufferBuilder<'a>,
) -> WIPOffset<flatgeobuf::Geometry<'a>> {
    let mut own = GeometryArgs {
        type_: GeometryType(part.kind() as u8),
        ..Default::default()
    };
    if let Part::Many(Kind::MultiPolygon | Kind::Collection, members) = part {
        let filled = members.iter().filter(|member| !member.is_empty());
        let parts = filled
            .map(|member| geometry(member, axes, builder))
            .collect_vec();
        own.parts = Some(builder.create_vector(&parts));
    } else {
        let runs = part
            .runs()
            .into_iter()
            .filter(|run| !run.is_empty())
            .collect_vec();
        let vertices = || runs.iter().copied().flatten();
        let ends = runs.iter().scan(0, |end, run| {
            Some(*end + run.len() as u32).inspect(|own| *end = *own)
        });
        own.ends = (runs.len() > 1 && part.kind() != Kind::MultiPoint)
            .then(|| builder.create_vector(&ends.collect_vec()));
        own.xy = Some(
            builder.create_vector(
                &vertices()
                    .flat_map(|own| [own.xy.x, own.xy.y])
                    .collect_vec(),
            ),
        );
        own.z = axes
            .z
            .then(|| builder.create_vector(&vertices().map(|own| own.z).collect_vec()));
        own.m = axes
            .m
            .then(|| builder.create_vector(&vertices().map(|own| own.m).collect_vec()));
    }
    flatgeobuf::Geometry::create(builder, &own)
}
