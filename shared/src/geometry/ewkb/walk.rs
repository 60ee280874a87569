//! The one reader of WKB, ISO WKB and EWKB. It checks the structure and hands out runs of
//! coordinates in place, so no count in the input decides an allocation.

use geo::Coord;
use itertools::Either;

use crate::geometry::Srid;
use crate::geometry::tree::{Axes, Kind, Vertex};
use crate::{Error, Result};

/// How deep collections may nest, in every format. It bounds the stack of all that recurses.
pub(crate) const MAX_DEPTH: usize = 32;

const Z_FLAG: u32 = 0x8000_0000;
const M_FLAG: u32 = 0x4000_0000;
const SRID_FLAG: u32 = 0x2000_0000;

#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub kind: Kind,
    pub axes: Axes,
    pub srid: Srid,
    pub(super) big_endian: bool,
}

impl Header {
    pub(crate) fn new(kind: Kind, axes: Axes, srid: Srid) -> Self {
        Self {
            kind,
            axes,
            srid,
            big_endian: false,
        }
    }

    #[inline]
    pub(crate) fn write_extended(self, out: &mut Vec<u8>) {
        let has_srid = self.srid != Srid::UNKNOWN;
        let flags = (u32::from(self.axes.z) * Z_FLAG)
            | (u32::from(self.axes.m) * M_FLAG)
            | (u32::from(has_srid) * SRID_FLAG);
        out.push(1);
        out.extend((self.kind as u32 | flags).to_le_bytes());
        if has_srid {
            out.extend(self.srid.0.to_le_bytes());
        }
    }

    pub(super) fn write_iso(self, out: &mut Vec<u8>) {
        let axes = 1000 * u32::from(self.axes.z) + 2000 * u32::from(self.axes.m);
        out.push(1);
        out.extend((self.kind as u32 + axes).to_le_bytes());
    }
}

/// What a run of coordinates is to its shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Point,
    Line,
    Shell,
    Hole,
}

#[derive(Clone, Copy)]
pub(crate) struct Run<'a> {
    pub role: Role,
    /// The ordinates as stored. An empty point has them too, as NaN.
    pub ordinates: &'a [[u8; 8]],
    pub header: Header,
}

impl<'a> Run<'a> {
    #[inline]
    pub(crate) fn number(self, bytes: [u8; 8]) -> f64 {
        if self.header.big_endian {
            f64::from_be_bytes(bytes)
        } else {
            f64::from_le_bytes(bytes)
        }
    }

    #[inline]
    fn rows(self) -> std::slice::ChunksExact<'a, [u8; 8]> {
        let is_nan = |&bytes| self.number(bytes).is_nan();
        let empty = self.role == Role::Point && self.ordinates.iter().take(2).all(is_nan);
        let ordinates = if empty { &[] } else { self.ordinates };
        ordinates.chunks_exact(self.header.axes.count())
    }

    /// Whether it is a flat, little-endian line or ring, as nearly all are. A loop over one has a
    /// fixed stride and byte order, and so vectorises.
    #[inline]
    fn is_plain(self) -> bool {
        !self.header.big_endian && self.header.axes.count() == 2 && self.role != Role::Point
    }

    #[inline]
    pub(crate) fn coords(
        self,
    ) -> Either<
        impl ExactSizeIterator<Item = Coord> + Clone + 'a,
        impl ExactSizeIterator<Item = Coord> + Clone + 'a,
    > {
        if self.is_plain() {
            Either::Left(self.ordinates.as_chunks().0.iter().map(|&[x, y]| Coord {
                x: f64::from_le_bytes(x),
                y: f64::from_le_bytes(y),
            }))
        } else {
            Either::Right(self.rows().map(move |row| Coord {
                x: self.number(row[0]),
                y: self.number(row[1]),
            }))
        }
    }

    pub(crate) fn vertices(self) -> impl ExactSizeIterator<Item = Vertex> + 'a {
        let axes = self.header.axes;
        self.rows()
            .map(move |row| Vertex::from_ordinates(row.iter().map(|&b| self.number(b)), axes))
    }

    /// Refuses an x or y that is NaN or infinite.
    #[inline]
    pub(crate) fn checked(self) -> Result<Self> {
        let finite = if self.is_plain() {
            let numbers = self.ordinates.iter().copied().map(f64::from_le_bytes);
            // Times zero, only a finite number is zero. The others are NaN, which further bits leave NaN.
            f64::from_bits(numbers.fold(0, |bits, number| bits | (number * 0.0).to_bits())) == 0.0
        } else {
            self.coords().all(|c| c.x.is_finite() && c.y.is_finite())
        };
        if finite { Ok(self) } else { Err(not_finite()) }
    }

    #[inline]
    pub(super) fn write(self, out: &mut Vec<u8>) {
        if self.header.big_endian {
            out.extend(
                self.ordinates
                    .iter()
                    .flat_map(|&bytes| self.number(bytes).to_le_bytes()),
            );
        } else {
            out.extend_from_slice(self.ordinates.as_flattened());
        }
    }
}

pub(crate) enum Event<'a> {
    /// A shape or member begins. Polygons and collections give their number of rings or members.
    Begin(Header, Option<u32>),
    Run(Run<'a>),
    End,
}

/// Visits a whole shape in order, and returns its outermost header.
#[inline]
pub(crate) fn walk<'a>(
    bytes: &'a [u8],
    mut visit: impl FnMut(Event<'a>) -> Result<()>,
) -> Result<Header> {
    let mut input = Input(bytes);
    let header = input.header()?;
    input.content(header, 0, &mut visit)?;
    if input.0.is_empty() {
        Ok(header)
    } else {
        Err(damaged("bytes follow its end"))
    }
}

/// Visits the runs alone, each checked to be finite.
#[inline]
pub(crate) fn runs<'a>(bytes: &'a [u8], mut visit: impl FnMut(Run<'a>)) -> Result<Header> {
    walk(bytes, |event| {
        if let Event::Run(run) = event {
            visit(run.checked()?);
        }
        Ok(())
    })
}

/// The header, and the bytes after it.
#[inline]
pub(crate) fn header(bytes: &[u8]) -> Result<(Header, &[u8])> {
    let mut input = Input(bytes);
    Ok((input.header()?, input.0))
}

/// Reads the commonest shape of all without a walk: a finite, flat, little-endian point.
#[inline]
pub(crate) fn plain_point(bytes: &[u8]) -> Option<(Coord, Srid)> {
    let (head, xy) = bytes.split_last_chunk::<16>()?;
    let srid = match *head {
        [1, 1, 0, 0, 0] => 0,
        [1, 1, 0, 0, 0x20, a, b, c, d] if d < 0x80 => u32::from_le_bytes([a, b, c, d]),
        _ => return None,
    };
    let (x, y) = (
        f64::from_le_bytes(*xy.first_chunk()?),
        f64::from_le_bytes(*xy.last_chunk()?),
    );
    (x.is_finite() && y.is_finite()).then_some((Coord { x, y }, Srid(srid)))
}

pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk().ok_or_else(cut_short)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub(super) fn word(&mut self, big_endian: bool) -> Result<u32> {
        self.take().map(if big_endian {
            u32::from_be_bytes
        } else {
            u32::from_le_bytes
        })
    }

    #[inline]
    fn header(&mut self) -> Result<Header> {
        let kind = |code| Kind::from_code(code % 1000).ok_or_else(|| unknown_type(code));
        Ok(self.header_with(kind)?.0)
    }

    /// Also gives the code of its type, from which `kind` tells how to take it.
    #[inline]
    pub(super) fn header_with(
        &mut self,
        kind: impl Fn(u32) -> Result<Kind>,
    ) -> Result<(Header, u32)> {
        let big_endian = match self.take()? {
            [0] => true,
            [1] => false,
            _ => return Err(damaged("its byte order is neither 0 nor 1")),
        };
        let word = self.word(big_endian)?;
        let code = word & !(Z_FLAG | M_FLAG | SRID_FLAG);
        if code >= 4000 {
            return Err(unknown_type(code));
        }
        let kind = kind(code)?;
        let axes = Axes {
            z: word & Z_FLAG != 0 || (code / 1000) & 1 != 0,
            m: word & M_FLAG != 0 || (code / 1000) & 2 != 0,
        };
        let srid = if word & SRID_FLAG == 0 {
            0
        } else {
            self.word(big_endian)?
        };
        // Older writers mark an unknown SRID as -1.
        let srid = if srid.cast_signed() < 0 {
            Srid::UNKNOWN
        } else {
            Srid(srid)
        };
        let header = Header {
            kind,
            axes,
            srid,
            big_endian,
        };
        Ok((header, code))
    }

    #[inline]
    pub(super) fn run(&mut self, header: Header, role: Role) -> Result<Run<'a>> {
        let vertices = if role == Role::Point {
            1
        } else {
            self.word(header.big_endian)?
        };
        let length = (vertices as usize).saturating_mul(8 * header.axes.count());
        let (run, rest) = self.0.split_at_checked(length).ok_or_else(cut_short)?;
        self.0 = rest;
        Ok(Run {
            role,
            ordinates: run.as_chunks().0,
            header,
        })
    }

    fn content(
        &mut self,
        header: Header,
        depth: usize,
        visit: &mut impl FnMut(Event<'a>) -> Result<()>,
    ) -> Result<()> {
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        if let Kind::Point | Kind::Line = header.kind {
            let role = if header.kind == Kind::Point {
                Role::Point
            } else {
                Role::Line
            };
            visit(Event::Begin(header, None))?;
            visit(Event::Run(self.run(header, role)?))?;
            return visit(Event::End);
        }
        let count = self.word(header.big_endian)?;
        visit(Event::Begin(header, Some(count)))?;
        for position in 0..count {
            if header.kind == Kind::Polygon {
                let role = if position == 0 {
                    Role::Shell
                } else {
                    Role::Hole
                };
                visit(Event::Run(self.run(header, role)?))?;
                continue;
            }
            let member = self.header()?;
            if member.axes != header.axes || header.kind.member().is_some_and(|k| k != member.kind)
            {
                return Err(damaged("a member does not fit the type of its collection"));
            }
            self.content(member, depth + 1, visit)?;
        }
        visit(Event::End)
    }
}

#[cold]
pub(super) fn damaged(cause: &str) -> Error {
    Error::invalid(format!("damaged WKB: {cause}"))
}

#[cold]
fn cut_short() -> Error {
    damaged("it ends too soon")
}

#[cold]
pub(crate) fn not_finite() -> Error {
    Error::invalid("a coordinate is NaN or infinite")
}

#[cold]
pub(crate) fn too_deep() -> Error {
    Error::invalid(format!("collections are nested more than {MAX_DEPTH} deep"))
}

#[cold]
pub(super) fn unknown_type(code: u32) -> Error {
    match code % 1000 {
        8..=17 if code < 4000 => Error::unsupported(format!(
            "curves and surfaces are not supported (WKB type {code}): \
             convert them to lines and polygons, as ST_CurveToLine does"
        )),
        _ => damaged(&format!("{code} is no geometry type")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A line of 20 vertices whose ordinates count up, but for one.
    fn line(big_endian: bool, axes: u32, (odd, value): (u32, f64)) -> Vec<u8> {
        let mut bytes = vec![u8::from(!big_endian)];
        let mut write = |little: &mut [u8]| {
            if big_endian {
                little.reverse();
            }
            bytes.extend_from_slice(little);
        };
        write(&mut (2 + 1000 * (axes - 2)).to_le_bytes());
        write(&mut 20_u32.to_le_bytes());
        for at in 0..20 * axes {
            write(&mut if at == odd { value } else { -f64::from(at) }.to_le_bytes());
        }
        bytes
    }

    #[test]
    fn every_layout_gives_its_coordinates_and_refuses_an_x_or_y_that_is_not_finite() {
        let values = [
            f64::MAX,
            f64::MIN,
            5e-324,
            f64::NAN,
            f64::INFINITY,
            f64::NEG_INFINITY,
        ];
        for (big_endian, axes, value) in itertools::iproduct!([false, true], [2, 3], values) {
            for odd in 0..20 * axes {
                let mut found = Vec::new();
                let bytes = line(big_endian, axes, (odd, value));
                let read = runs(&bytes, |run| {
                    found.extend(run.coords().flat_map(|c| [c.x, c.y]))
                });
                if value.is_finite() || odd % axes == 2 {
                    let wanted = (0..20 * axes).filter(|at| at % axes < 2);
                    let wanted = wanted.map(|at| if at == odd { value } else { -f64::from(at) });
                    assert_eq!(found, wanted.collect::<Vec<_>>());
                } else {
                    assert_eq!(read.err().unwrap().message, not_finite().message);
                }
            }
        }
    }
}
