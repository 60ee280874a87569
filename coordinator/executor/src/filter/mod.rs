//! The filter: takes tables and tuples, and gives candidates. It looks at attributes, boxes and keys,
//! and never at an exact shape.

mod box_join;
mod key_join;
mod nearest_join;
mod pairs;
mod probe;
mod scan;

pub(crate) use self::box_join::BoxJoin;
pub(crate) use self::key_join::KeyJoin;
pub(crate) use self::nearest_join::NearestJoin;
pub(crate) use self::pairs::extend_pairs;
pub(crate) use self::probe::Probe;
pub(crate) use self::scan::Scan;
