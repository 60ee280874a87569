//! Lets a function's body be a closure over plain Rust values.
//!
//! Each parameter of the closure takes the next argument, in any type that implements [`FromRow`].
//! NULL gives NULL unless the parameter is an `Option`, a [`Datum`] or [`Rest`]. A `&Call`, a
//! `&Zone` or `Letters` take no argument. A closure over `&mut Row` reads the arguments itself.

use super::Call;
use super::row::Row;
use crate::geometry::tree::Geometry;
use crate::geometry::{Bbox, Space, Srid, ewkb};
use crate::types::json::Jsonb;
use crate::types::numeric::Numeric;
use crate::types::time::{Date, Interval, Time, Timestamp, Zone};
use crate::types::{Column, Datum, Letters};
use crate::{Error, Result};

pub(super) trait FromRow {
    type Value<'a>;
    /// How many arguments it takes, and a bit for each of those that may be NULL.
    const WIDTH: usize = 1;
    const NULLABLE: u64 = 0;

    fn read<'a>(row: &Row<'a>, at: usize) -> Result<Self::Value<'a>>;
}

/// The arguments from here on.
pub(super) struct Rest(pub(super) Vec<Datum>);

/// A float that is neither NaN nor infinite.
#[derive(Clone, Copy)]
pub(super) struct Finite(pub(super) f64);

#[inline]
fn cell<'a, T>(
    row: &Row<'a>,
    at: usize,
    get: impl FnOnce(&'a Column, usize) -> Option<T>,
) -> Result<T> {
    let value = row
        .arguments
        .get(at)
        .and_then(|argument| get(&argument.column, row.position));
    value.ok_or_else(|| Error::internal("a function's code does not fit its signature"))
}

macro_rules! from_row {
    ($($type:ty: $value:ty = $get:expr => $convert:expr;)*) => {$(
        impl FromRow for $type {
            type Value<'a> = $value;

            #[inline]
            fn read<'a>(row: &Row<'a>, at: usize) -> Result<$value> {
                cell(row, at, $get).and_then($convert)
            }
        }
    )*};
}

from_row! {
    i64: i64 = Column::int => Ok;
    f64: f64 = Column::float => Ok;
    &str: &'a str = Column::text => Ok;
    &[u8]: &'a [u8] = Column::bytes => Ok;
    bool: bool = |column, row| Some(column.get(row) == Datum::Bool(true)) => Ok;
    Vec<&str>: Vec<&'a str> = Column::texts => Ok;
    Numeric: Numeric = Column::text => str::parse;
    Jsonb: Jsonb = Column::text => str::parse;
    Geometry: Geometry = Column::bytes => Geometry::read;
    Bbox: Bbox = Column::bytes => |shape| ewkb::bbox(shape, Space::Plane);
    Srid: Srid = Column::int => Srid::new;
    Date: Date = Column::int => |days| Ok(Date(days as i32));
    Time: Time = Column::int => |micros| Ok(Time(micros));
    Timestamp: Timestamp = Column::int => |micros| Ok(Timestamp(micros));
    Finite: Finite = Column::float => |number| match number.is_finite() {
        true => Ok(Finite(number)),
        false => Err(Error::invalid("an argument is NaN or infinite")),
    };
    Interval: Interval = |column, row| match column.get(row) {
        Datum::Interval(interval) => Some(interval),
        _ => None,
    } => Ok;
    Vec<Datum>: Vec<Datum> = |column, row| match column.get(row) {
        Datum::List(items) => Some(items),
        _ => None,
    } => Ok;
}

/// A value of any type that is not NULL.
pub(super) struct Any(pub(super) Datum);

from_row! {
    Any: Any = |column, row| Some(Any(column.get(row))) => Ok;
}

/// The shapes of an array, without its NULLs.
impl FromRow for Vec<Geometry> {
    type Value<'a> = Self;

    fn read(row: &Row, at: usize) -> Result<Self> {
        let shapes = Vec::<Datum>::read(row, at)?;
        shapes
            .iter()
            .filter_map(Datum::bytes)
            .map(Geometry::read)
            .collect()
    }
}

impl FromRow for Datum {
    type Value<'a> = Self;
    const NULLABLE: u64 = 1;

    fn read(row: &Row, at: usize) -> Result<Self> {
        Ok(row
            .arguments
            .get(at)
            .map(|argument| argument.column.get(row.position))
            .into())
    }
}

/// `None` also if the overload has no such parameter.
impl<T: FromRow> FromRow for Option<T> {
    type Value<'a> = Option<T::Value<'a>>;
    const NULLABLE: u64 = 1;

    #[inline]
    fn read<'a>(row: &Row<'a>, at: usize) -> Result<Self::Value<'a>> {
        let given = row
            .arguments
            .get(at)
            .filter(|argument| !argument.column.is_null(row.position));
        given.map(|_| T::read(row, at)).transpose()
    }
}

impl FromRow for Rest {
    type Value<'a> = Self;
    const NULLABLE: u64 = u64::MAX;

    fn read(row: &Row, at: usize) -> Result<Self> {
        (at..row.arguments.len())
            .map(|at| Datum::read(row, at))
            .collect::<Result<_>>()
            .map(Self)
    }
}

impl FromRow for &Call {
    type Value<'a> = &'a Call;
    const WIDTH: usize = 0;

    fn read<'a>(row: &Row<'a>, _: usize) -> Result<&'a Call> {
        Ok(row.call)
    }
}

impl FromRow for &Zone {
    type Value<'a> = &'a Zone;
    const WIDTH: usize = 0;

    fn read<'a>(row: &Row<'a>, _: usize) -> Result<&'a Zone> {
        Ok(&row.call.zone)
    }
}

impl FromRow for Letters {
    type Value<'a> = Self;
    const WIDTH: usize = 0;

    fn read(row: &Row, _: usize) -> Result<Self> {
        Ok(row.call.letters)
    }
}

/// What a body may return.
pub(super) trait IntoResult {
    fn into_result(self) -> Result<Datum>;
}

impl<T: Into<Datum>> IntoResult for T {
    #[inline]
    fn into_result(self) -> Result<Datum> {
        Ok(self.into())
    }
}

impl<T: Into<Datum>> IntoResult for Result<T> {
    #[inline]
    fn into_result(self) -> Result<Datum> {
        self.map(Into::into)
    }
}

/// `Marker` is the closure's signature, which keeps the implementations apart.
pub(super) trait Adapter<Marker>: Send + Sync + 'static {
    const NULLABLE: u64;

    fn run(&self, row: &mut Row) -> Result<Datum>;
}

impl<F: Fn(&mut Row) -> R + Send + Sync + 'static, R: IntoResult> Adapter<[R; 0]> for F {
    const NULLABLE: u64 = 0;

    fn run(&self, row: &mut Row) -> Result<Datum> {
        self(row).into_result()
    }
}

macro_rules! adapters {
    ($(($($parameter:ident)*))*) => {$(
        impl<F, R: IntoResult, $($parameter: FromRow),*> Adapter<fn($($parameter),*) -> R> for F
        where
            // The first bound tells the compiler the parameters' types, and the second lends them.
            F: Fn($($parameter),*) -> R + for<'a> Fn($($parameter::Value<'a>),*) -> R + Send + Sync + 'static,
        {
            const NULLABLE: u64 = nullable(&[$(($parameter::WIDTH, $parameter::NULLABLE)),*]);

            #[allow(non_snake_case, unused, reason = "the parameters are named by their types")]
            fn run(&self, row: &mut Row) -> Result<Datum> {
                let mut at = 0;
                $(let $parameter = $parameter::read(row, at)?; at += $parameter::WIDTH;)*
                let lent: &dyn for<'a> Fn($($parameter::Value<'a>),*) -> R = self;
                lent($($parameter),*).into_result()
            }
        }
    )*};
}

adapters! { () (A) (A B) (A B C) (A B C D) (A B C D E) (A B C D E G) (A B C D E G H) (A B C D E G H I) }

const fn nullable(parameters: &[(usize, u64)]) -> u64 {
    match parameters {
        [] => 0,
        [(width, own), rest @ ..] => *own | nullable(rest) << *width,
    }
}
