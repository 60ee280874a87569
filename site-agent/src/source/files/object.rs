//! Where files lie, and one file as it was when it was found. Every call blocks.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use geofed_shared::{Error, ErrorKind, Result};
use itertools::Itertools;
use parking_lot::Mutex;

use super::store::Remote;

/// Two ranges with less between them are read as one.
const LEAST_GAP: u64 = 16 << 10;

/// What a reader takes at a time.
const BUFFER_BYTES: u64 = 256 << 10;

/// Folders of partitions nest no deeper, unless links make a loop.
const MOST_LEVELS: usize = 8;

#[derive(Clone)]
pub(super) enum Place {
    Local(PathBuf),
    Remote(Remote),
    Temporary(Arc<Mutex<File>>),
}

/// Differs whenever the file's content does.
#[derive(Clone, Debug, PartialEq, Hash)]
pub(super) struct Edition {
    pub(super) size: u64,
    pub(super) tag: String,
}

impl Edition {
    fn of(metadata: &Metadata) -> Self {
        Self {
            size: metadata.len(),
            tag: format!(
                "{:?}{:?}",
                metadata.modified().ok(),
                metadata.created().ok()
            ),
        }
    }
}

#[derive(Clone)]
pub(super) struct Object {
    /// Its folders below the place that was listed, and then its name.
    pub(super) path: Vec<String>,
    pub(super) place: Place,
    pub(super) edition: Edition,
}

impl Place {
    pub(super) fn name(&self) -> String {
        match self {
            Self::Local(path) => {
                let path = std::path::absolute(path).unwrap_or_default();
                path.file_name()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into()
            }
            Self::Remote(remote) => remote.name.clone(),
            Self::Temporary(_) => String::new(),
        }
    }

    pub(super) fn child(&self, name: &str) -> Self {
        match self {
            Self::Local(path) => Self::Local(path.join(name)),
            Self::Remote(remote) => Self::Remote(remote.child(name)),
            Self::Temporary(_) => self.clone(),
        }
    }

    /// The file, or the files of the folder, its subfolders and their partitions. Also tells
    /// whether it is a folder.
    pub(super) fn contents(&self) -> Result<(Vec<Object>, bool)> {
        let mut found = Vec::new();
        match self {
            Self::Local(path) => walk(path, &mut Vec::new(), &mut found).map_err(unreadable),
            Self::Remote(remote) => remote.contents().map(|all| {
                found.extend(all.into_iter().map(|(path, file, edition)| Object {
                    path,
                    place: Self::Remote(file),
                    edition,
                }));
            }),
            Self::Temporary(_) => Ok(()),
        }
        .map_err(|error| error.context(format_args!("cannot open {}", self.name())))?;
        if let [only] = &mut found[..]
            && only.path.is_empty()
        {
            only.path.push(self.name());
            return Ok((found, false));
        }
        found.retain(|object| !object.path.iter().any(|part| is_hidden(part)));
        found.sort_by(|a, b| a.path.cmp(&b.path));
        Ok((found, true))
    }
}

/// Writers mark their unfinished and their own files so.
pub(super) fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '_', '~'])
}

fn walk(at: &Path, path: &mut Vec<String>, found: &mut Vec<Object>) -> io::Result<()> {
    let metadata = at.metadata()?;
    let is_listed = path.len() < MOST_LEVELS && path.iter().skip(1).all(|part| part.contains('='));
    if metadata.is_file() {
        found.push(Object {
            path: path.clone(),
            place: Place::Local(at.into()),
            edition: Edition::of(&metadata),
        });
    } else if is_listed && !path.iter().any(|part| is_hidden(part)) {
        for entry in at.read_dir()? {
            let entry = entry?;
            path.push(entry.file_name().to_string_lossy().into());
            // Only a table of several files would be the shorter for what cannot be listed.
            match walk(&entry.path(), path, found) {
                Err(error) if path.iter().any(|part| part.contains('=')) => return Err(error),
                _ => path.pop(),
            };
        }
    }
    Ok(())
}

fn unreadable(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::NotFound => Error::not_found("no such file"),
        _ => Error::unavailable(cause),
    }
}

pub(super) fn replaced() -> Error {
    Error::new(
        ErrorKind::SchemaChanged,
        "it was changed or replaced while it was read",
    )
}

/// The error that a [`Reader`] met, or else the fault that a parser found in what it read.
pub(super) fn from_io(cause: io::Error) -> Error {
    match cause.downcast::<Error>() {
        Ok(error) => error,
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => cut_short(),
        Err(cause) => Error::bad_data(cause),
    }
}

pub(super) fn cut_short() -> Error {
    Error::bad_data("the file ends too soon: it is cut short or damaged")
}

impl Object {
    /// A file with no name, which goes when its last clone does. Errors call it by `path`.
    pub(super) fn temporary(
        path: Vec<String>,
        fill: impl FnOnce(&mut (dyn Write + Send)) -> Result<()>,
    ) -> Result<Self> {
        let mut file = Spool(tempfile::tempfile().map_err(no_room)?);
        fill(&mut file)?;
        Ok(Self {
            path,
            edition: Edition::of(&file.0.metadata().map_err(no_room)?),
            place: Place::Temporary(Arc::new(file.0.into())),
        })
    }

    pub(super) fn name(&self) -> String {
        self.path.join("/")
    }

    /// In lower case.
    pub(super) fn extension(&self) -> String {
        let name = self.path.last().and_then(|name| name.rsplit_once('.'));
        name.map_or("", |(_, extension)| extension)
            .to_ascii_lowercase()
    }

    pub(super) fn size(&self) -> u64 {
        self.edition.size
    }

    pub(super) fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.read_all(&[range])?.pop().unwrap_or_default())
    }

    /// The ranges ascend.
    pub(super) fn read_all(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        if ranges
            .iter()
            .any(|range| range.start > range.end || range.end > self.size())
        {
            return Err(cut_short());
        }
        let filled = ranges.iter().filter(|range| !range.is_empty()).cloned();
        let merged =
            filled.coalesce(
                |a, b| match (a.start..a.end + LEAST_GAP).contains(&b.start) {
                    true => Ok(a.start..a.end.max(b.end)),
                    false => Err((a, b)),
                },
            );
        let merged = merged.collect_vec();
        let blocks = match &self.place {
            Place::Remote(remote) => remote.read(&merged, &self.edition)?,
            Place::Temporary(file) => read_ranges(&mut file.lock(), &merged).map_err(unreadable)?,
            Place::Local(path) => {
                let mut file = File::open(path).map_err(unreadable)?;
                let blocks = read_ranges(&mut file, &merged);
                if Edition::of(&file.metadata().map_err(unreadable)?) != self.edition {
                    return Err(replaced());
                }
                blocks.map_err(unreadable)?
            }
        };
        let mut blocks = merged.iter().zip(blocks).peekable();
        let slice = |range: &Range<u64>| {
            if range.is_empty() {
                return Ok(Bytes::new());
            }
            let holds =
                |(all, _): &(&Range<u64>, Bytes)| all.start <= range.start && range.end <= all.end;
            while blocks.next_if(|block| !holds(block)).is_some() {}
            let (all, block) = blocks.peek().ok_or_else(cut_short)?;
            let bytes =
                block.get((range.start - all.start) as usize..(range.end - all.start) as usize);
            bytes
                .map(|bytes| block.slice_ref(bytes))
                .ok_or_else(cut_short)
        };
        ranges.iter().map(slice).collect()
    }

    pub(super) fn reader(&self) -> Reader {
        Reader {
            object: self.clone(),
            position: 0,
            start: 0,
            buffer: Bytes::new(),
        }
    }
}

fn read_ranges(file: &mut File, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
    let read = |range: &Range<u64>| {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.seek(SeekFrom::Start(range.start))?;
        file.read_exact(&mut bytes).map(|()| bytes.into())
    };
    ranges.iter().map(read).collect()
}

/// A temporary file whose failures say where it lies.
struct Spool(File);

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0
            .write(bytes)
            .map_err(|cause| io::Error::other(no_room(cause)))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn no_room(cause: io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::limit(format_args!(
        "cannot write to {}: {cause}",
        folder.display()
    ))
}

/// It keeps its buffer through a seek.
pub(super) struct Reader {
    object: Object,
    position: u64,
    /// Where the buffer begins.
    start: u64,
    buffer: Bytes,
}

impl Read for Reader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.position >= self.object.size() {
            return Ok(0);
        } else if !(self.start..self.start + self.buffer.len() as u64).contains(&self.position) {
            let range = self.position..self.object.size().min(self.position + BUFFER_BYTES);
            self.buffer = self.object.read(range).map_err(io::Error::other)?;
            self.start = self.position;
        }
        let count = (&self.buffer[(self.position - self.start) as usize..]).read(out)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Reader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.object.size().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(self.position)
    }
}
