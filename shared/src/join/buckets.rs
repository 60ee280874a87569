//! The buckets of a partitioned join, which move to a temporary file when they outgrow memory.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use super::{BoxTree, Entry, entries};
use crate::geometry::Bbox;
use crate::{Error, Result};

/// Four coordinates and an index, each as a double.
const ENTRY_BYTES: usize = 5 * size_of::<f64>();

/// What a join wrote to disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spilled {
    pub bytes: u64,
}

pub(super) struct Buckets {
    buckets: Vec<Bucket>,
    /// The entries in memory, and how many may be.
    held: usize,
    capacity: usize,
    file: Option<File>,
    pub(super) spilled: Spilled,
}

#[derive(Clone, Default)]
struct Bucket {
    held: Vec<Entry>,
    /// Its parts of the file.
    runs: Vec<Range<u64>>,
}

impl Buckets {
    pub(super) fn new(count: usize, memory: usize) -> Self {
        Self {
            buckets: vec![Bucket::default(); count],
            held: 0,
            capacity: (memory / ENTRY_BYTES).max(count),
            file: None,
            spilled: Spilled::default(),
        }
    }

    /// Puts each box in every bucket whose extent it meets: perhaps in several, perhaps in none.
    pub(super) fn by_extent(extents: &[Bbox], boxes: &[Bbox], memory: usize) -> Result<Self> {
        let (tree, mut buckets) = (BoxTree::new(extents), Self::new(extents.len(), memory));
        let mut met = Vec::new();
        for entry in entries(boxes) {
            tree.search(&entry.0, |bucket| met.push(bucket as usize));
            met.drain(..)
                .try_for_each(|bucket| buckets.push(bucket, entry))?;
        }
        Ok(buckets)
    }

    pub(super) fn push(&mut self, bucket: usize, entry: Entry) -> Result<()> {
        self.buckets[bucket].held.push(entry);
        self.held += 1;
        if self.held > self.capacity {
            self.spill().map_err(cannot_spill)?;
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        let mut out = BufWriter::new(self.file.insert(file));
        for bucket in self
            .buckets
            .iter_mut()
            .filter(|bucket| !bucket.held.is_empty())
        {
            let start = self.spilled.bytes;
            self.spilled.bytes += (bucket.held.len() * ENTRY_BYTES) as u64;
            bucket.runs.push(start..self.spilled.bytes);
            for (bbox, index) in std::mem::take(&mut bucket.held) {
                let fields = [bbox.min_x, bbox.min_y, bbox.max_x, bbox.max_y, index.into()];
                out.write_all(fields.map(f64::to_ne_bytes).as_flattened())?;
            }
        }
        self.held = 0;
        out.flush()
    }

    /// Empties a bucket. Nothing may be pushed afterwards.
    pub(super) fn take(&mut self, bucket: usize) -> Result<Vec<Entry>> {
        let Bucket { mut held, runs } = std::mem::take(&mut self.buckets[bucket]);
        let Some(file) = &mut self.file else {
            return Ok(held);
        };
        for run in runs {
            let mut bytes = vec![0; (run.end - run.start) as usize];
            file.seek(SeekFrom::Start(run.start))
                .map_err(cannot_spill)?;
            file.read_exact(&mut bytes).map_err(cannot_spill)?;
            held.extend(bytes.as_chunks().0.as_chunks().0.iter().map(|fields| {
                let [min_x, min_y, max_x, max_y, index] = fields.map(f64::from_ne_bytes);
                (
                    Bbox {
                        min_x,
                        min_y,
                        max_x,
                        max_y,
                    },
                    index as u32,
                )
            }));
        }
        Ok(held)
    }
}

fn cannot_spill(error: io::Error) -> Error {
    Error::limit(format_args!(
        "a join is over its memory and cannot use a temporary file: {error}"
    ))
}
