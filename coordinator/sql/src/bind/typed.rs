//! A bound expression, and what is known of its values.

use arrow::datatypes::{DataType, Field, IntervalUnit, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use geofed_logical::function::LibraryFunction;
use geofed_shared::Result;
use geofed_shared::function::Call;
use geofed_shared::geometry::{Srid, ewkb};
use geofed_shared::types::time::Zone;
use geofed_shared::types::{Column, Datum, Declared, Modifier, Type, to_array};

use super::collation::Collation;
use crate::plan::checked;

/// Arrow's decimals have a fixed scale. A `numeric` whose own cannot be foreseen gets this one.
const DEFAULT_SCALE: i8 = 20;
const MOST_DIGITS: u8 = 38;

#[derive(Clone, Debug, PartialEq)]
pub struct Typing {
    pub of: Type,
    pub modifier: Option<Modifier>,
    /// That of all its shapes, if they are known to share one.
    pub srid: Option<Srid>,
    pub origin: Option<Origin>,
    pub(super) collation: Collation,
    /// The most decimals that one of its numbers has.
    pub(super) scale: Option<i8>,
    /// The type in which the first release gave it to clients, if that can hold its values.
    pub(super) client: Option<DataType>,
}

/// The column of a table that a value is, unchanged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Origin {
    pub table: u32,
    /// Counted from 1.
    pub column: i16,
    /// To a PostgreSQL client, `*` leaves out shapes that must stay at their site, as the catalog does.
    pub(super) is_listed: bool,
}

impl From<Type> for Typing {
    fn from(of: Type) -> Self {
        let scale = match of.innermost() {
            Type::Decimal(_, scale) => Some(*scale),
            other => other.is_integer().then_some(0),
        };
        Self {
            collation: Collation::of_type(&of),
            of,
            modifier: None,
            srid: None,
            origin: None,
            scale,
            client: None,
        }
    }
}

impl Typing {
    pub fn declared(&self) -> Declared {
        Declared {
            of: self.of.clone(),
            modifier: self.modifier.or(Declared::from(self.of.clone()).modifier),
        }
    }

    /// The type in which Arrow's clients get it.
    pub fn client_type(&self) -> DataType {
        match (&self.client, &self.of, self.modifier) {
            (Some(client), ..) => client.clone(),
            (
                _,
                Type::Numeric,
                Some(Modifier::Digits {
                    precision: precision @ ..=38,
                    scale,
                }),
            ) if (0..=precision).contains(&scale) => {
                DataType::Decimal128(precision as u8, scale as i8)
            }
            (_, Type::Numeric, _) => DataType::Decimal128(
                MOST_DIGITS,
                self.scale
                    .unwrap_or(DEFAULT_SCALE)
                    .min(MOST_DIGITS as i8 - 1),
            ),
            (_, Type::Interval, _) => DataType::Interval(IntervalUnit::MonthDayNano),
            (_, Type::Time, _) => DataType::Time64(TimeUnit::Nanosecond),
            (_, Type::Box3d, _) => DataType::Utf8,
            (_, Type::Array(_), _) => DataType::new_list(self.element().client_type(), true),
            (_, Type::Record(fields), _) => {
                let field = |(name, of): &(String, Type)| {
                    Field::new(name, Self::from(of.clone()).client_type(), true)
                };
                DataType::Struct(fields.iter().map(field).collect())
            }
            (_, other, _) => other.data_type(),
        }
    }

    /// That of an array's elements.
    pub(super) fn element(&self) -> Self {
        let client = match &self.client {
            Some(DataType::List(item)) => Some(item.data_type().clone()),
            _ => None,
        };
        Self {
            of: self.of.element().unwrap_or(&self.of).clone(),
            origin: None,
            modifier: self
                .modifier
                .filter(|modifier| !matches!(modifier, Modifier::Alias(_))),
            client,
            ..self.clone()
        }
    }

    /// Whether each of its values is a value of an Arrow type too. Floats stand for `numeric`.
    fn fits(&self, client: &DataType) -> bool {
        let is_whole = self.scale == Some(0);
        match (self.of.base(), client) {
            (Type::Array(_), DataType::List(item)) => self.element().fits(item.data_type()),
            (Type::Int8, DataType::Int32) | (Type::Unknown, _) => false,
            (
                Type::Int2 | Type::Int4 | Type::Int8 | Type::Float4 | Type::Float8 | Type::Numeric,
                DataType::Float64,
            ) => true,
            (_, DataType::Int32 | DataType::Int64 | DataType::UInt64) => {
                is_whole && self.of.element().is_none()
            }
            (Type::Numeric, DataType::Decimal128(_, scale)) => {
                self.scale.is_some_and(|own| own <= *scale)
            }
            (Type::Interval, DataType::Duration(TimeUnit::Microsecond)) => true,
            _ => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Typed {
    /// Its Arrow type is that of `typing.of`.
    pub(super) expr: Expr,
    pub(super) typing: Typing,
    /// A site sends arrays, JSON and the like as text, and `char(n)` without its padding. This is
    /// that column, which is parsed or padded only where the value is used.
    pub(super) text: Option<Expr>,
}

impl Typed {
    pub(super) fn new(expr: Expr, typing: impl Into<Typing>) -> Self {
        Self {
            expr,
            typing: typing.into(),
            text: None,
        }
    }

    pub(super) fn boolean(expr: Expr) -> Self {
        Self::new(expr, Type::Bool)
    }

    pub(super) fn integer(value: i32) -> Self {
        Self::new(lit(value), Type::Int4)
    }

    pub(super) fn string(value: &str) -> Self {
        Self::new(lit(value), Type::Text)
    }

    pub(super) fn constant(datum: Datum, of: Type) -> Result<Self> {
        let array = to_array(&mut [Ok(datum)].into_iter(), &of)?;
        Ok(Self::scalar(
            checked(ScalarValue::try_from_array(&array, 0))?,
            of,
        ))
    }

    pub(super) fn scalar(value: ScalarValue, of: Type) -> Self {
        let mut typing = Typing::from(of);
        match &value {
            ScalarValue::LargeBinary(Some(shape)) | ScalarValue::BinaryView(Some(shape)) => {
                typing.srid = ewkb::srid(shape).ok()
            }
            ScalarValue::Utf8(Some(digits)) if typing.of == Type::Numeric => {
                typing.scale = digits
                    .split_once('.')
                    .map_or(0, |(_, decimals)| decimals.len())
                    .try_into()
                    .ok();
            }
            _ => {}
        }
        Self::new(
            lit(if value == ScalarValue::Null {
                ScalarValue::Utf8(None)
            } else {
                value
            }),
            typing,
        )
    }

    /// A column that holds the text of values of another type.
    pub(super) fn from_text(column: Expr, mut typing: Typing) -> Result<Self> {
        typing.client = Some(DataType::Utf8);
        let expr = match typing.of.data_type() {
            _ if let (Type::Bpchar, Some(Modifier::Length(length))) =
                (&typing.of, typing.modifier) =>
            {
                LibraryFunction::expr(
                    Call::exact("bpchar", &[Type::Bpchar, Type::Int4], Zone::utc())?,
                    vec![column.clone(), lit(length)],
                )
            }
            DataType::Utf8 => column.clone(),
            _ => LibraryFunction::expr(
                Call::cast(&Type::Text, &typing.of, Zone::utc())?,
                vec![column.clone()],
            ),
        };
        Ok(Self {
            expr,
            typing,
            text: Some(column),
        })
    }

    pub(super) fn of(&self) -> &Type {
        &self.typing.of
    }

    /// What a column must hold to keep the value.
    pub(super) fn held(&self) -> &Expr {
        self.text.as_ref().unwrap_or(&self.expr)
    }

    /// The same value, once `column` holds it.
    pub(super) fn held_in(&self, column: Expr) -> Result<Self> {
        let typing = Typing {
            collation: self.typing.collation.implicit(),
            ..self.typing.clone()
        };
        match self.text {
            Some(_) => Self::from_text(column, typing),
            None => Ok(Self::new(column, typing)),
        }
    }

    pub(super) fn with_client_type(mut self, client: Option<DataType>) -> Self {
        if let Some(client) = client.filter(|client| self.typing.fits(client)) {
            self.typing.client = Some(client);
        }
        self
    }

    /// Its value, if it is a literal.
    pub(super) fn datum(&self) -> Option<Datum> {
        Some(
            Column::new(&self.expr.as_literal()?.to_array().ok()?)
                .ok()?
                .get(0),
        )
    }

    pub(super) fn as_str(&self) -> Option<&str> {
        self.expr.as_literal()?.try_as_str()?
    }

    pub(super) fn is_null(&self) -> bool {
        self.expr.as_literal().is_some_and(ScalarValue::is_null)
    }
}
