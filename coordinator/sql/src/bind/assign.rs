//! Brings the values of a query to the types of the columns that will store them.

use std::sync::Arc;

use geofed_shared::types::cast::{self, Context};
use geofed_shared::types::{Declared, Modifier, Type};
use geofed_shared::{Result, SqlState};

use super::relation::Relation;
use super::{Binder, Typed};

/// Where the rows of a query are stored.
#[derive(Clone)]
pub enum Destination {
    /// In a new table, whose columns take their types.
    NewTable,
    /// In these columns. Unless they were named, the query may fill only the first of them.
    Columns {
        columns: Arc<[(String, Declared)]>,
        are_named: bool,
    },
}

impl Binder<'_> {
    pub(super) fn store(
        &mut self,
        relation: &mut Relation,
        destination: &Destination,
    ) -> Result<()> {
        let Destination::Columns { columns, are_named } = destination else {
            relation
                .fields
                .iter_mut()
                .for_each(|field| field.value.text = None);
            return Ok(());
        };
        if relation.fields.len() > columns.len() {
            return Err(
                SqlState::SYNTAX_ERROR.error("INSERT has more expressions than target columns")
            );
        } else if *are_named && relation.fields.len() < columns.len() {
            return Err(
                SqlState::SYNTAX_ERROR.error("INSERT has more target columns than expressions")
            );
        }
        let values = relation.values();
        for ((field, value), column) in relation.fields.iter_mut().zip(values).zip(columns.iter()) {
            field.value = self.assign(value, column)?;
        }
        Ok(())
    }

    /// Unlike a cast, it refuses a text that is too long.
    pub(super) fn assign(
        &mut self,
        value: Typed,
        (name, declared): &(String, Declared),
    ) -> Result<Typed> {
        let (from, to) = (value.of().clone(), &declared.of);
        if !matches!(
            cast::context(&from, to),
            Some(Context::Implicit | Context::Assignment)
        ) {
            return Err(SqlState::DATATYPE_MISMATCH.error(format!(
                "column \"{name}\" is of type {to} but expression is of type {from}"
            )));
        }
        let value = match (declared.modifier, to.element()) {
            (Some(Modifier::Length(length)), None) => self.within_length(value, length)?,
            (Some(Modifier::Length(length)), Some(_)) => {
                let texts = self.convert(value, &Type::Text.array())?;
                self.map_elements(texts, |binder, text| binder.within_length(text, length))?
            }
            _ => value,
        };
        let value = self.convert(value, to)?;
        self.declare(value, declared)
    }

    fn within_length(&mut self, value: Typed, length: i32) -> Result<Typed> {
        let text = self.convert(value, &Type::Text)?;
        self.internal("within_length", vec![text, Typed::integer(length)])
    }
}
