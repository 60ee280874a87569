//! The functions that no signature describes, and those that the session answers.

use geofed_shared::function;
use geofed_shared::types::{Datum, Declared, Modifier, Type};
use geofed_shared::{Result, SqlState};

use super::call::{Arguments, resolutions};
use super::{Binder, Typed};

impl Binder<'_> {
    /// `None` if the call is an ordinary one.
    pub(super) fn special(&mut self, name: &str, values: &[Typed]) -> Result<Option<Typed>> {
        let began = self
            .session
            .transaction_began
            .filter(|_| name != "statement_timestamp");
        let now = || {
            Typed::constant(
                began.unwrap_or(self.environment.now).into(),
                Type::TimestampTz,
            )
        };
        let is_shapes = |a: &Typed, b: &Typed| {
            [a, b].iter().any(|each| each.of().space().is_some())
                || function::named(name).is_empty() && !self.is_engines(name)
        };
        Ok(Some(match (name, values) {
            ("coalesce", _) => self.coalesce(values.to_vec())?,
            ("nullif", [value, other])
                if let Some(of) = super::compare::comparison_type(values) =>
            {
                self.null_if(value.clone(), other.clone(), of)?
            }
            ("row", _) => self.row(values.to_vec())?,
            ("grouping", [_, ..]) => self.grouping(values)?,
            ("pg_typeof", [value]) if value.alias().is_some() => {
                Typed::string(&value.typing.declared().to_string())
            }
            ("pg_typeof", [value]) => Typed::string(&value.of().to_string()),
            (_, [value]) if let Some(alias) = Declared::alias(name) => {
                self.declare(value.clone(), &alias)?
            }
            ("now" | "current_timestamp" | "transaction_timestamp" | "statement_timestamp", []) => {
                now()?
            }
            ("current_date", []) => self.convert(now()?, &Type::Date)?,
            ("localtimestamp", []) => self.convert(now()?, &Type::Timestamp)?,
            ("localtime" | "current_time", []) => self.convert(now()?, &Type::Time)?,
            ("current_timestamp" | "localtimestamp" | "localtime", [decimals])
                if let Some(Datum::Int(decimals @ 0..)) = decimals.datum() =>
            {
                let whole = self.call(name, Vec::new())?;
                let declared = Declared {
                    of: whole.of().clone(),
                    modifier: Some(Modifier::Precision(decimals.min(6) as i32)),
                };
                self.declare(whole, &declared)?
            }
            ("age", [since]) => {
                let today = self.convert(now()?, &Type::Date)?;
                self.call(name, vec![today, since.clone()])?
            }
            (_, [a, b])
                if name != "&&"
                    && !name.starts_with("st_")
                    && is_shapes(a, b)
                    && let Some(predicate) = self.vocabulary.predicate(name) =>
            {
                let arguments = Arguments::from(values.to_vec());
                let found = resolutions(
                    function::named("st_intersects").iter(),
                    &arguments,
                    &function::first_release_converts,
                )
                .pop();
                let found = found.ok_or_else(|| {
                    SqlState::DATATYPE_MISMATCH.error(format!("relation {name} takes two shapes"))
                })?;
                let shapes = self.prepare(found, arguments)?.values;
                self.relate(name, predicate, shapes)?
            }
            // As in PostgreSQL, the name of a type casts to it.
            (_, [value])
                if function::named(name)
                    .iter()
                    .all(|function| function.properties.is_internal)
                    && let Ok(of) = name.parse::<Type>() =>
            {
                self.declare(value.clone(), &of.into())?
            }
            _ => return Ok(None),
        }))
    }
}
