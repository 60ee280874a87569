//! Collations, and how an expression gets one from its operands. Text always compares by its bytes, so
//! they differ only in their [`Letters`].

use datafusion::sql::sqlparser::ast;
use geofed_shared::types::{Letters, Type};
use geofed_shared::{Error, Result, SqlState};

use super::{Binder, Typed};
use crate::syntax::normalized;

/// Of two operands' collations, the later variant wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Collation {
    Default,
    /// That of the type `name`, or of a column that was made with `COLLATE "C"`.
    C,
    /// That of a record's field, if any of its fields is not `Default`.
    Unknown,
    ExplicitDefault,
    ExplicitC,
}

impl Collation {
    pub(super) fn of_type(of: &Type) -> Self {
        if *of.innermost() == Type::Name {
            Self::C
        } else {
            Self::Default
        }
    }

    /// That which a function of `values` works with.
    pub(super) fn among<'a>(values: impl IntoIterator<Item = &'a Typed>) -> Result<Self> {
        let texts = values.into_iter().filter(|value| is_collatable(value.of()));
        texts
            .map(|value| value.typing.collation)
            .try_fold(Self::Default, |a, b| match (a.min(b), a.max(b)) {
                (Self::ExplicitDefault, Self::ExplicitC) => Err(SqlState::COLLATION_MISMATCH
                    .error("collation mismatch between explicit collations \"default\" and \"C\"")),
                (_, strongest) => Ok(strongest),
            })
    }

    /// That of a result of type `of`. Its type decides only if no operand is text.
    pub(super) fn derived<'a>(
        of: &Type,
        operands: impl IntoIterator<Item = &'a Typed>,
    ) -> Result<Self> {
        let is_text = |operand: &&Typed| {
            operand.of().innermost().is_string()
                || operand.typing.collation != Self::Default && is_collatable(operand.of())
        };
        let mut texts = operands.into_iter().filter(is_text).peekable();
        match is_collatable(of) && texts.peek().is_some() {
            true => Self::among(texts),
            false => Ok(Self::of_type(of)),
        }
    }

    /// That of a column which holds the value.
    pub(super) fn implicit(self) -> Self {
        match self {
            Self::ExplicitDefault => Self::Default,
            Self::ExplicitC => Self::C,
            other => other,
        }
    }

    pub(super) fn letters(self) -> Result<Letters> {
        match self.implicit() {
            Self::C => Ok(Letters::Ascii),
            Self::Unknown => Err(SqlState::INDETERMINATE_COLLATION
                .error("the collation of this field of a record is not known; add COLLATE \"C\" or COLLATE \"default\"")),
            _ => Ok(Letters::Unicode),
        }
    }
}

fn is_collatable(of: &Type) -> bool {
    of.innermost().is_string() || *of == Type::Unknown
}

impl Binder<'_> {
    /// `operand COLLATE name`.
    pub(super) fn collate(&mut self, operand: &ast::Expr, name: &ast::ObjectName) -> Result<Typed> {
        let mut value = self.expr(operand)?;
        let last = name.0.last().and_then(|part| part.as_ident());
        value.typing.collation = match last.map(normalized).as_deref() {
            Some("C" | "POSIX" | "ucs_basic") => Collation::ExplicitC,
            Some("default") => Collation::ExplicitDefault,
            _ => {
                return Err(Error::unsupported(format!(
                    "collation {name} is not supported: text compares by its bytes, as with COLLATE \"C\""
                )));
            }
        };
        match is_collatable(value.of()) {
            true => Ok(value),
            false => Err(SqlState::DATATYPE_MISMATCH.error(format!(
                "collations are not supported by type {}",
                value.of()
            ))),
        }
    }
}
