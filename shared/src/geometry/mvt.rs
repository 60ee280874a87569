//! Mapbox Vector Tiles, version 2: a layer of features whose shapes are drawing commands.

use std::collections::HashMap;

use prost::Message;

use super::tree::{Kind, Part, Vertex};
use super::twkb::zigzag;
use crate::{Error, Result};

const MOVE_TO: u32 = 1;
const LINE_TO: u32 = 2;
const CLOSE_PATH: u32 = 7;

#[derive(Message)]
struct Tile {
    #[prost(message, repeated, tag = "3")]
    layers: Vec<Layer>,
}

#[derive(Message)]
struct Layer {
    #[prost(string, required, tag = "1")]
    name: String,
    #[prost(message, repeated, tag = "2")]
    features: Vec<Feature>,
    #[prost(string, repeated, tag = "3")]
    keys: Vec<String>,
    /// Each is an encoded [`Value`].
    #[prost(bytes, repeated, tag = "4")]
    values: Vec<Vec<u8>>,
    #[prost(uint32, required, tag = "5")]
    extent: u32,
    #[prost(uint32, required, tag = "15")]
    version: u32,
}

#[derive(Message)]
struct Feature {
    #[prost(uint64, optional, tag = "1")]
    id: Option<u64>,
    /// The positions of a key and of its value, by turns.
    #[prost(uint32, repeated, tag = "2")]
    tags: Vec<u32>,
    #[prost(uint32, required, tag = "3")]
    kind: u32,
    #[prost(uint32, repeated, tag = "4")]
    commands: Vec<u32>,
}

#[derive(prost::Oneof)]
pub(crate) enum Value {
    #[prost(string, tag = "1")]
    Text(String),
    #[prost(float, tag = "2")]
    Float(f32),
    #[prost(double, tag = "3")]
    Double(f64),
    #[prost(uint64, tag = "5")]
    Unsigned(u64),
    #[prost(sint64, tag = "6")]
    Signed(i64),
    #[prost(bool, tag = "7")]
    Bool(bool),
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        number
            .try_into()
            .map_or(Self::Signed(number), Self::Unsigned)
    }
}

/// A tile of one layer, while its features are added.
pub(crate) struct TileBuilder {
    layer: Layer,
    keys: HashMap<String, u32>,
    values: HashMap<Vec<u8>, u32>,
}

fn intern<T: Clone + Eq + std::hash::Hash>(
    item: T,
    list: &mut Vec<T>,
    positions: &mut HashMap<T, u32>,
) -> u32 {
    *positions.entry(item).or_insert_with_key(|item| {
        list.push(item.clone());
        list.len() as u32 - 1
    })
}

impl TileBuilder {
    pub(crate) fn new(name: &str, extent: u32) -> Self {
        let layer = Layer {
            name: name.to_owned(),
            extent,
            version: 2,
            ..Layer::default()
        };
        Self {
            layer,
            keys: HashMap::new(),
            values: HashMap::new(),
        }
    }

    /// The position of a property's name.
    pub(crate) fn key(&mut self, name: &str) -> u32 {
        intern(name.to_owned(), &mut self.layer.keys, &mut self.keys)
    }

    /// The shape is in the tile's coordinates, and each property has the position of its name.
    pub(crate) fn add(
        &mut self,
        shape: &Part,
        id: Option<u64>,
        properties: Vec<(u32, Value)>,
    ) -> Result<()> {
        if shape.kind() == Kind::Collection {
            return Err(Error::invalid(
                "a tile holds no collections: pass the shapes through ST_AsMVTGeom",
            ));
        }
        let mut tags = Vec::new();
        for (key, value) in properties {
            let mut encoded = Vec::new();
            value.encode(&mut encoded);
            tags.extend([
                key,
                intern(encoded, &mut self.layer.values, &mut self.values),
            ]);
        }
        self.layer.features.push(Feature {
            id,
            tags,
            kind: shape.dimension() as u32 + 1,
            commands: commands(shape),
        });
        Ok(())
    }

    /// A tile with no features has no bytes.
    pub(crate) fn finish(self) -> Vec<u8> {
        Tile {
            layers: Vec::from_iter((!self.layer.features.is_empty()).then_some(self.layer)),
        }
        .encode_to_vec()
    }
}

fn commands(shape: &Part) -> Vec<u32> {
    let (mut out, mut pen) = (Vec::new(), [0_i32; 2]);
    let mut draw = |command: u32, vertices: &[Vertex]| {
        out.push(command | (vertices.len().max(1) as u32) << 3);
        for vertex in vertices {
            let to = [vertex.xy.x as i32, vertex.xy.y as i32];
            out.extend([0, 1].map(|axis| zigzag(to[axis].wrapping_sub(pen[axis]).into()) as u32));
            pen = to;
        }
    };
    let (is_area, runs) = (shape.dimension() == super::Dimension::Area, shape.runs());
    if shape.dimension() == super::Dimension::Point && !shape.is_empty() {
        draw(MOVE_TO, &runs.concat());
    }
    for run in runs
        .into_iter()
        .filter(|run| run.len() > 1 + usize::from(is_area))
    {
        draw(MOVE_TO, &run[..1]);
        draw(LINE_TO, &run[1..run.len() - usize::from(is_area)]);
        if is_area {
            draw(CLOSE_PATH, &[]);
        }
    }
    out
}
