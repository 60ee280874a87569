//! The blobs in which files store shapes.

use std::borrow::Cow;

use geofed_shared::geometry::{Srid, ewkb};
use geofed_shared::{Error, Result};

/// Gives the shape's WKB. The blob's first bytes tell its format, since converted files mix
/// them. Its own SRID is a number of that file's, and the column's stands for it.
pub(crate) fn unpack(blob: &[u8], srid: Srid) -> Result<(Cow<'_, [u8]>, Srid)> {
    const MBR_END: usize = 38;
    let wkb = match blob {
        [b'G', b'P', _version, flags, _, _, _, _, rest @ ..] => {
            geopackage_wkb(*flags, rest)?.into()
        }
        [
            0,
            order @ (0x80 | 0x81),
            _,
            _,
            _,
            _,
            axes @ 1..=4,
            point @ ..,
            0xfe,
        ] => {
            let mut reader = SpatiaLite::new(point, *order == 0x81);
            reader.shape(1 + 1000 * u32::from(axes - 1), false)?;
            reader.finish()?.into()
        }
        [0, order @ (0 | 1), .., 0xfe]
            if blob.get(MBR_END) == Some(&0x7c)
                && (*order == 1 || ewkb::to_iso_wkb(blob).is_err()) =>
        {
            let mut reader = SpatiaLite::new(
                blob.get(MBR_END + 1..blob.len() - 1).unwrap_or_default(),
                *order == 1,
            );
            let class = reader.word()?;
            reader.shape(class, false)?;
            reader.finish()?.into()
        }
        _ => blob.into(),
    };
    Ok((wkb, srid))
}

/// The flag for an empty shape is not needed, and older writers leave it unset.
fn geopackage_wkb(flags: u8, rest: &[u8]) -> Result<&[u8]> {
    if flags & 0x20 != 0 {
        return Err(Error::unsupported(
            "the shape is of an extended GeoPackage type",
        ));
    }
    let envelope = [0, 32, 48, 48, 64].get(usize::from(flags >> 1 & 7));
    envelope
        .and_then(|bytes| rest.get(*bytes..))
        .ok_or_else(damaged)
}

fn damaged() -> Error {
    Error::bad_data("the shape's blob is damaged")
}

/// Rewrites the body of a SpatiaLite blob as ISO WKB.
struct SpatiaLite<'a> {
    rest: &'a [u8],
    little_endian: bool,
    wkb: Vec<u8>,
}

impl<'a> SpatiaLite<'a> {
    const COMPRESSED: u32 = 1_000_000;
    const MEMBER: u8 = 0x69;

    fn new(rest: &'a [u8], little_endian: bool) -> Self {
        Self {
            rest,
            little_endian,
            wkb: Vec::with_capacity(rest.len()),
        }
    }

    fn finish(self) -> Result<Vec<u8>> {
        self.rest.is_empty().then_some(self.wkb).ok_or_else(damaged)
    }

    /// In little-endian order.
    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (&(mut bytes), rest) = self.rest.split_first_chunk().ok_or_else(damaged)?;
        self.rest = rest;
        if !self.little_endian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    fn word(&mut self) -> Result<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn count(&mut self) -> Result<u32> {
        self.word()
            .inspect(|count| self.wkb.extend(count.to_le_bytes()))
    }

    fn shape(&mut self, class: u32, is_member: bool) -> Result<()> {
        let code = class % Self::COMPRESSED;
        self.wkb.push(1);
        self.wkb.extend(code.to_le_bytes());
        match code % 1000 {
            1 => self.vertices(1, code),
            2 => self.path(class),
            3 => (0..self.count()?).try_for_each(|_| self.path(class)),
            4..=7 if !is_member => {
                (0..self.count()?).try_for_each(|_| match (self.take()?, self.word()?) {
                    ([Self::MEMBER], class) => self.shape(class, true),
                    _ => Err(damaged()),
                })
            }
            _ => Err(damaged()),
        }
    }

    fn path(&mut self, class: u32) -> Result<()> {
        let count = self.count()?;
        self.vertices(count, class)
    }

    /// Compressed, all but the first and last are 32-bit steps from the one before. M never is.
    fn vertices(&mut self, count: u32, class: u32) -> Result<()> {
        let axes = class % Self::COMPRESSED / 1000;
        let (spatial, has_m) = (2 + (axes & 1) as usize, axes & 2 != 0);
        let mut vertex = [0.0; 3];
        for position in 0..count {
            let is_step = class >= Self::COMPRESSED && position != 0 && position != count - 1;
            for ordinate in &mut vertex[..spatial] {
                *ordinate = match is_step {
                    true => *ordinate + f64::from(f32::from_le_bytes(self.take()?)),
                    false => f64::from_le_bytes(self.take()?),
                };
                self.wkb.extend(ordinate.to_le_bytes());
            }
            if has_m {
                let m = self.take::<8>()?;
                self.wkb.extend(m);
            }
        }
        Ok(())
    }
}
