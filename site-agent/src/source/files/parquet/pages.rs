//! Hands the Parquet reader its bytes, and reads ahead within the columns that it wants.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use geofed_shared::Result;
use parking_lot::Mutex;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use crate::source::files::object::Object;

/// Pages are seldom larger. More would save round trips, and take that much for each column.
const AHEAD_BYTES: u64 = 2 << 20;

#[derive(Clone)]
pub(super) struct Pages(Arc<(Object, Vec<Window>)>);

/// A column of a row group, and the bytes of it that were read last, after their offset.
struct Window {
    column: Range<u64>,
    held: Mutex<(u64, Bytes)>,
}

impl Pages {
    /// Takes the start and the length of each column.
    pub(super) fn new(file: &Object, columns: impl IntoIterator<Item = (u64, u64)>) -> Self {
        let windows = columns.into_iter().map(|(start, length)| Window {
            column: start..start.saturating_add(length).min(file.size()),
            held: Mutex::default(),
        });
        Self(Arc::new((file.clone(), windows.collect())))
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let (file, windows) = &*self.0;
        let Some(window) = windows
            .iter()
            .find(|window| window.column.contains(&range.start))
        else {
            return file.read(range);
        };
        let (start, bytes) = &mut *window.held.lock();
        let end = *start + bytes.len() as u64;
        if range.start < *start || range.end > end {
            // What is held of the range already is not read again.
            let kept = bytes
                .get(range.start.wrapping_sub(*start) as usize..)
                .unwrap_or_default();
            let from = range.start + kept.len() as u64;
            let more = file.read(from..range.end.max(window.column.end.min(from + AHEAD_BYTES)))?;
            *bytes = if kept.is_empty() {
                more
            } else {
                [kept, &more].concat().into()
            };
            *start = range.start;
        }
        Ok(bytes.slice((range.start - *start) as usize..(range.end - *start) as usize))
    }
}

impl Length for Pages {
    fn len(&self) -> u64 {
        self.0.0.size()
    }
}

impl ChunkReader for Pages {
    type T = Cursor;

    fn get_read(&self, start: u64) -> Result<Cursor, ParquetError> {
        Ok(Cursor(self.clone(), start))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let bytes = self.read(start..start.saturating_add(length as u64));
        bytes.map_err(|error| ParquetError::External(error.into()))
    }
}

pub(super) struct Cursor(Pages, u64);

impl std::io::Read for Cursor {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        let end = self.0.len().min(self.1.saturating_add(out.len() as u64));
        let bytes = self.0.read(self.1..end).map_err(std::io::Error::other)?;
        out[..bytes.len()].copy_from_slice(&bytes);
        self.1 = end;
        Ok(bytes.len())
    }
}
