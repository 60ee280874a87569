//! A value made from files, and made anew when they change.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use itertools::Itertools;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;

use super::file::{decode_text, read_bytes};
use super::metrics;
use crate::Result;

static FAULTY: LazyLock<Gauge> = LazyLock::new(|| {
    metrics::register(
        "faulty_files",
        "Files whose last good contents are in force",
        Gauge::default(),
    )
});

type Load<T> = Box<dyn Fn(&[String]) -> Result<T> + Send + Sync>;

/// The files are read at each use. For a certificate or a policy that takes microseconds, and it
/// leaves no interval in which a withdrawn token still works.
pub struct Reloading<T> {
    paths: Vec<PathBuf>,
    load: Load<T>,
    latest: Mutex<Latest<T>>,
}

struct Latest<T> {
    contents: Result<Vec<Vec<u8>>>,
    value: Arc<T>,
    is_faulty: bool,
}

impl<T> Latest<T> {
    fn set_faulty(&mut self, is_faulty: bool) {
        FAULTY.inc_by(i64::from(is_faulty) - i64::from(self.is_faulty));
        self.is_faulty = is_faulty;
    }
}

impl<T> Drop for Latest<T> {
    fn drop(&mut self) {
        self.set_faulty(false);
    }
}

impl<T> Reloading<T> {
    /// `load` receives the text of each of `paths`, in order. Only its first failure is an error:
    /// after that the last good value stays, as when a certificate is renewed before its key.
    pub fn new(
        paths: Vec<PathBuf>,
        load: impl Fn(&[String]) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Self> {
        let load: Load<T> = Box::new(load);
        let contents = read_all(&paths);
        let value = make(&paths, &contents, &load)?;
        let latest = Mutex::new(Latest {
            contents,
            value,
            is_faulty: false,
        });
        LazyLock::force(&FAULTY);
        Ok(Self {
            paths,
            load,
            latest,
        })
    }

    pub fn current(&self) -> Arc<T> {
        let mut latest = self.latest.lock();
        let contents = read_all(&self.paths);
        if contents != latest.contents {
            let made = make(&self.paths, &contents, &self.load);
            latest.set_faulty(made.is_err());
            match made {
                Ok(value) => {
                    tracing::info!(files = names(&self.paths), "reloaded");
                    latest.value = value;
                }
                Err(error) => {
                    tracing::error!(%error, "not reloaded; the previous contents stay in force")
                }
            }
            latest.contents = contents;
        }
        latest.value.clone()
    }
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<Vec<u8>>> {
    paths.iter().map(|path| read_bytes(path)).collect()
}

fn make<T>(paths: &[PathBuf], contents: &Result<Vec<Vec<u8>>>, load: &Load<T>) -> Result<Arc<T>> {
    let contents = contents.as_ref().map_err(Clone::clone)?;
    let texts: Result<Vec<String>> = contents.iter().map(|bytes| decode_text(bytes)).collect();
    match texts.and_then(|texts| load(&texts)) {
        Ok(value) => Ok(Arc::new(value)),
        Err(error) if paths.is_empty() => Err(error),
        Err(error) => Err(error.context(names(paths))),
    }
}

fn names(paths: &[PathBuf]) -> String {
    paths.iter().map(|path| path.display()).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    #[test]
    fn a_change_shows_at_once_and_a_fault_keeps_the_last_good_value() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let number = |texts: &[String]| texts[0].parse::<u32>().map_err(Error::invalid);
        assert!(Reloading::new(vec![file.path().into()], number).is_err());

        std::fs::write(&file, "1").unwrap();
        let value = Reloading::new(vec![file.path().into()], number).unwrap();
        for (text, expected) in [("2", 2), ("two", 2), ("3", 3)] {
            std::fs::write(&file, text).unwrap();
            assert_eq!(*value.current(), expected);
        }
    }
}
