//! Tiny WKB: coordinates as whole numbers of some precision, each as the step from the last in a varint.

use prost::encoding::{decode_varint, encode_varint};

use super::Srid;
use super::ewkb::walk::{MAX_DEPTH, too_deep};
use super::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::{Error, Result};

const HAS_BOX: u8 = 1;
const HAS_SIZE: u8 = 2;
const HAS_IDS: u8 = 4;
const HAS_AXES: u8 = 8;
const IS_EMPTY: u8 = 16;

pub(super) fn zigzag(number: i64) -> u64 {
    (number << 1 ^ number >> 63) as u64
}

pub(super) fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

#[derive(Clone, Copy)]
pub(crate) struct Options {
    /// The decimals that are kept of x and y, of Z and of M.
    pub decimals: [i64; 3],
    pub has_sizes: bool,
    pub has_boxes: bool,
}

/// What each ordinate is multiplied by.
fn scales([xy, z, m]: [i64; 3]) -> Vertex {
    let [xy, z, m] = [xy, z, m].map(|decimals| 10_f64.powi(decimals as i32));
    Vertex {
        xy: (xy, xy).into(),
        z,
        m,
    }
}

/// `ids` has one for each member, or none.
pub(crate) fn write(shape: &Geometry, ids: &[i64], options: Options) -> Result<Vec<u8>> {
    let [xy, z, m] = options.decimals;
    if xy.abs() > 7 || !(0..=7).contains(&z) || !(0..=7).contains(&m) {
        return Err(Error::invalid(
            "TWKB keeps from -7 to 7 decimals of x and y, and from 0 to 7 of Z and M",
        ));
    }
    Ok(Writer {
        axes: shape.axes,
        options,
        last: [0; 4],
        out: Vec::new(),
    }
    .shape(&shape.root, ids))
}

struct Writer {
    axes: Axes,
    options: Options,
    last: [i64; 4],
    out: Vec<u8>,
}

impl Writer {
    fn whole(&self, vertex: Vertex) -> [i64; 4] {
        let mut scaled = vertex
            .ordinates(self.axes)
            .zip(scales(self.options.decimals).ordinates(self.axes));
        [(); 4].map(|()| {
            scaled
                .next()
                .map_or(0, |(value, scale)| (value * scale).round() as i64)
        })
    }

    fn shape(mut self, part: &Part, ids: &[i64]) -> Vec<u8> {
        let (
            Options {
                decimals: [xy, z, m],
                has_sizes,
                has_boxes,
            },
            is_empty,
        ) = (self.options, part.is_empty());
        let flags = [
            (has_boxes && !is_empty, HAS_BOX),
            (has_sizes, HAS_SIZE),
            (!ids.is_empty() && !is_empty, HAS_IDS),
            (self.axes != Axes::XY, HAS_AXES),
            (is_empty, IS_EMPTY),
        ];
        let mut head = vec![
            part.kind() as u8 | (zigzag(xy) as u8) << 4,
            flags
                .iter()
                .map(|(is_set, flag)| u8::from(*is_set) * flag)
                .sum(),
        ];
        if self.axes != Axes::XY {
            head.push(
                u8::from(self.axes.z)
                    | u8::from(self.axes.m) << 1
                    | (z as u8) << 2
                    | (m as u8) << 5,
            );
        }
        for axis in (0..self.axes.count()).filter(|_| has_boxes && !is_empty) {
            let values = part.vertices().map(|vertex| self.whole(vertex)[axis]);
            let (least, most) = values.fold((i64::MAX, i64::MIN), |(least, most), value| {
                (least.min(value), most.max(value))
            });
            [least, most.wrapping_sub(least)]
                .into_iter()
                .for_each(|number| encode_varint(zigzag(number), &mut self.out));
        }
        if !is_empty {
            self.content(part, ids);
        }
        if has_sizes {
            encode_varint(self.out.len() as u64, &mut head);
        }
        [head, self.out].concat()
    }

    fn content(&mut self, part: &Part, ids: &[i64]) {
        match part {
            Part::Point(point) => self.run(point.as_slice(), None),
            Part::Line(line) => self.run(line, Some(2)),
            Part::Polygon(rings) => {
                encode_varint(rings.len() as u64, &mut self.out);
                rings.iter().for_each(|ring| self.run(ring, Some(4)));
            }
            Part::Many(kind, members) => {
                let is_written = |at: &usize| *kind != Kind::MultiPoint || !members[*at].is_empty();
                let written = (0..members.len()).filter(is_written);
                encode_varint(written.clone().count() as u64, &mut self.out);
                written
                    .clone()
                    .filter_map(|at| ids.get(at))
                    .for_each(|id| encode_varint(zigzag(*id), &mut self.out));
                for member in written.map(|at| &members[at]) {
                    match kind {
                        Kind::Collection => self.out.extend(
                            Self {
                                last: [0; 4],
                                out: Vec::new(),
                                ..*self
                            }
                            .shape(member, &[]),
                        ),
                        _ => self.content(member, &[]),
                    }
                }
            }
        }
    }

    /// A path has its count ahead of it. It drops vertices that repeat, as long as it keeps `least`.
    fn run(&mut self, vertices: &[Vertex], least: Option<usize>) {
        let (mut count, mut steps) = (vertices.len(), Vec::new());
        for (at, vertex) in vertices.iter().enumerate() {
            let whole = self.whole(*vertex);
            if at > 0 && whole == self.last && Some(count) > least {
                count -= 1;
                continue;
            }
            (0..self.axes.count()).for_each(|axis| {
                encode_varint(
                    zigzag(whole[axis].wrapping_sub(self.last[axis])),
                    &mut steps,
                )
            });
            self.last = whole;
        }
        least
            .iter()
            .for_each(|_| encode_varint(count as u64, &mut self.out));
        self.out.extend(steps);
    }
}

pub(crate) fn read(mut bytes: &[u8]) -> Result<Geometry> {
    read_shape(&mut bytes, 0)
}

fn damaged() -> Error {
    Error::invalid("the TWKB is damaged or cut short")
}

fn read_shape(bytes: &mut &[u8], depth: usize) -> Result<Geometry> {
    let mut byte = || bytes.split_off_first().copied().ok_or_else(damaged);
    let (first, flags) = (byte()?, byte()?);
    let extra = if flags & HAS_AXES == 0 { 0 } else { byte()? };
    let (kind, axes) = (
        Kind::from_code((first & 15).into()).ok_or_else(damaged)?,
        Axes {
            z: extra & 1 != 0,
            m: extra & 2 != 0,
        },
    );
    let scales = scales([
        unzigzag((first >> 4).into()),
        (extra >> 2 & 7).into(),
        (extra >> 5).into(),
    ]);
    let mut reader = Reader {
        bytes,
        axes,
        scales,
        last: [0; 4],
        depth,
    };
    reader.skip(usize::from(flags & HAS_SIZE != 0))?;
    let root = match flags & IS_EMPTY {
        0 => reader
            .skip(usize::from(flags & HAS_BOX) * 2 * axes.count())
            .and_then(|()| reader.content(kind, flags & HAS_IDS != 0))?,
        _ => Part::empty(kind),
    };
    Ok(Geometry {
        root,
        axes,
        srid: Srid::UNKNOWN,
    })
}

struct Reader<'a, 'b> {
    bytes: &'a mut &'b [u8],
    axes: Axes,
    scales: Vertex,
    last: [i64; 4],
    depth: usize,
}

impl Reader<'_, '_> {
    fn number(&mut self) -> Result<u64> {
        decode_varint(self.bytes).map_err(|_| damaged())
    }

    fn skip(&mut self, numbers: usize) -> Result<()> {
        (0..numbers).try_for_each(|_| self.number().map(drop))
    }

    fn vertex(&mut self) -> Result<Vertex> {
        for axis in 0..self.axes.count() {
            self.last[axis] = self.last[axis].wrapping_add(unzigzag(self.number()?));
        }
        let ordinates = self
            .last
            .iter()
            .zip(self.scales.ordinates(self.axes))
            .map(|(whole, scale)| *whole as f64 / scale);
        Ok(Vertex::from_ordinates(ordinates, self.axes))
    }

    fn path(&mut self, is_ring: bool) -> Result<Vec<Vertex>> {
        let mut path: Vec<Vertex> = (0..self.number()?)
            .map(|_| self.vertex())
            .collect::<Result<_>>()?;
        path.extend(
            path.first()
                .copied()
                .filter(|first| is_ring && Some(first.xy) != path.last().map(|last| last.xy)),
        );
        match (1..if is_ring { 4 } else { 2 }).contains(&path.len()) {
            true => Err(Error::invalid(
                "a line or ring of the TWKB has too few vertices",
            )),
            false => Ok(path),
        }
    }

    fn content(&mut self, kind: Kind, has_ids: bool) -> Result<Part> {
        Ok(match kind {
            _ if self.depth >= MAX_DEPTH => return Err(too_deep()),
            Kind::Point => Part::point(self.vertex()?),
            Kind::Line => Part::Line(self.path(false)?),
            Kind::Polygon => Part::Polygon(
                (0..self.number()?)
                    .map(|_| self.path(true))
                    .collect::<Result<_>>()?,
            ),
            _ => {
                let count = self.number()?;
                self.skip(if has_ids { count as usize } else { 0 })?;
                let members = (0..count).map(|_| match kind.member() {
                    Some(member) => self.content(member, false),
                    None => read_shape(self.bytes, self.depth + 1).map(|member| member.root),
                });
                Part::Many(kind, members.collect::<Result<_>>()?)
            }
        })
    }
}
