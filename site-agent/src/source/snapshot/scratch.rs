//! Byte strings kept for a while: the latest in memory, the rest in a file that has no name.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use geofed_shared::{Error, Result};

/// Most uses stay under this, and never touch the disk.
const IN_MEMORY: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Scratch {
    file: Option<File>,
    in_file: u64,
    latest: Vec<u8>,
}

impl Scratch {
    /// Gives the position at which to [`get`](Self::get) it.
    pub(super) fn append(&mut self, bytes: &[u8]) -> Result<u64> {
        let position = self.in_file + self.latest.len() as u64;
        self.latest.extend(bytes.len().to_ne_bytes());
        self.latest.extend(bytes);
        if self.latest.len() > IN_MEMORY {
            self.write_out().map_err(failed)?;
        }
        Ok(position)
    }

    fn write_out(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        file.seek(SeekFrom::Start(self.in_file))?;
        file.write_all(&self.latest)?;
        self.in_file += self.latest.len() as u64;
        self.latest.clear();
        Ok(())
    }

    pub(super) fn get(&mut self, position: u64) -> Result<Vec<u8>> {
        let read = match (position.checked_sub(self.in_file), &mut self.file) {
            (None, Some(file)) => file
                .seek(SeekFrom::Start(position))
                .and_then(|_| read_one(file)),
            (offset, _) => read_one(
                self.latest
                    .get(offset.unwrap_or(0) as usize..)
                    .unwrap_or_default(),
            ),
        };
        read.map_err(failed)
    }
}

fn read_one(mut from: impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; size_of::<usize>()];
    from.read_exact(&mut length)?;
    let mut bytes = vec![0; usize::from_ne_bytes(length)];
    from.read_exact(&mut bytes)?;
    Ok(bytes)
}

fn failed(cause: io::Error) -> Error {
    Error::limit(format!(
        "the agent cannot keep rows in its temporary folder: {cause}"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_back_what_is_in_the_file_and_in_memory() {
        let mut scratch = Scratch::default();
        let strings: Vec<_> = (0..12).map(|n| vec![n as u8; n * 100_000]).collect();
        let positions: Vec<_> = strings
            .iter()
            .map(|bytes| scratch.append(bytes).unwrap())
            .collect();
        assert!(scratch.in_file > 0 && !scratch.latest.is_empty());
        for (bytes, position) in strings.iter().zip(positions).rev() {
            assert!(scratch.get(position).unwrap() == *bytes);
        }
    }
}
