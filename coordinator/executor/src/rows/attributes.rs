//! Maps an attribute of an input to the expressions that each of its sites is asked for, and puts
//! the attribute's values together from the stores.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, FixedSizeBinaryBuilder, new_null_array};
use arrow::compute::{cast, interleave};
use arrow::datatypes::DataType;
use datafusion::common::HashMap;
use datafusion::logical_expr::{Expr, ExprSchemable};
use geofed_logical::error::recover;
use geofed_planner::graph::{Attribute, AttributeKind, Branch, Inputs, ROW, is_summary, split};
use geofed_planner::settings::Settings;
use geofed_shared::Result;
use geofed_shared::protocol::Expr as SiteExpr;
use itertools::Itertools;
use parking_lot::Mutex;

use super::evaluator::Program;
use super::{RowId, Rows, Stores};

pub(crate) struct Attributes<'a> {
    inputs: &'a Inputs,
    settings: &'a Settings,
    sources: Mutex<HashMap<Attribute, Arc<[Source]>>>,
}

/// How an attribute is had in one branch.
struct Source {
    stored: Vec<(SiteExpr, DataType)>,
    /// Without it, the attribute is the one stored expression.
    finish: Option<Program>,
}

/// Rows of one branch's store that lack the value of an expression.
pub(super) struct Gap {
    pub(super) branch: usize,
    pub(super) expr: SiteExpr,
    pub(super) rows: Vec<u32>,
}

impl<'a> Attributes<'a> {
    pub(crate) fn new(inputs: &'a Inputs, settings: &'a Settings) -> Self {
        Self {
            inputs,
            settings,
            sources: Mutex::default(),
        }
    }

    /// The attributes that some expressions are computed from.
    pub(crate) fn of<'e>(
        &self,
        exprs: impl IntoIterator<Item = &'e Expr>,
    ) -> Result<Vec<Attribute>> {
        self.inputs
            .attributes(exprs, self.settings)
            .map_err(|error| recover(&error))
    }

    /// Adds rows with all their columns to an input that is not remote.
    pub(crate) fn append(
        &self,
        input: usize,
        stores: Stores,
        count: usize,
        columns: &[ArrayRef],
    ) -> Result<Rows> {
        let fields = self.inputs[input].schema.fields().iter();
        let exprs = fields
            .map(|field| SiteExpr::column(0, field.name()))
            .collect_vec();
        let numbers = stores[0].append(count, &exprs, columns)?;
        Ok(Rows::of_branch(input, stores, 0, &numbers))
    }

    /// What a request must ask of a branch for these attributes, as input 0.
    pub(crate) fn site_exprs(
        &self,
        attributes: &[Attribute],
        input: usize,
        branch: usize,
    ) -> Result<Vec<SiteExpr>> {
        let mut exprs = Vec::new();
        for attribute in attributes
            .iter()
            .filter(|own| own.input == input && !own.is_identity())
        {
            for (expr, _) in &self.sources(attribute)?[branch].stored {
                if !exprs.contains(expr) {
                    exprs.push(expr.clone());
                }
            }
        }
        Ok(exprs)
    }

    pub(super) fn gaps(&self, attribute: &Attribute, rows: &Rows) -> Result<Vec<Gap>> {
        if attribute.is_identity() || !self.inputs[attribute.input].is_remote() {
            return Ok(Vec::new());
        }
        let mut gaps = Vec::new();
        for (branch, (source, store)) in self
            .sources(attribute)?
            .iter()
            .zip(&*rows.stores)
            .enumerate()
        {
            for (expr, _) in &source.stored {
                let (expr, rows) = (expr.clone(), store.missing(expr, rows.in_branch(branch)));
                gaps.extend((!rows.is_empty()).then_some(Gap { branch, expr, rows }));
            }
        }
        Ok(gaps)
    }

    /// Whether the rows have all these attributes.
    pub(crate) fn are_held(&self, attributes: &[Attribute], rows: &Rows) -> Result<bool> {
        let is_held = |all, attribute| Ok(all && self.gaps(attribute, rows)?.is_empty());
        attributes.iter().try_fold(true, is_held)
    }

    /// Stores values that were computed here, of an attribute that a site could have given.
    pub(super) fn remember(
        &self,
        attribute: &Attribute,
        rows: &Rows,
        values: &ArrayRef,
    ) -> Result<()> {
        for (branch, (source, store)) in self
            .sources(attribute)?
            .iter()
            .zip(&*rows.stores)
            .enumerate()
        {
            let own =
                BooleanArray::from_iter(rows.ids.iter().map(|id| Some(id.branch() == branch)));
            let (numbers, values) = (
                rows.in_branch(branch).collect_vec(),
                arrow::compute::filter(values, &own)?,
            );
            store.put(&numbers, &[source.stored[0].0.clone()], &[values])?;
        }
        Ok(())
    }

    /// The values of an attribute that the rows have.
    pub(crate) fn gather(&self, attribute: &Attribute, rows: &Rows) -> Result<ArrayRef> {
        let number = |id: &RowId| (*id != RowId::NULL).then(|| id.number());
        if attribute
            .expr
            .try_as_col()
            .is_some_and(|column| column.name == ROW)
        {
            return identities(rows);
        } else if attribute.is_identity() {
            let found = rows.ids.iter().map(|id| number(id).map(|_| true));
            return Ok(Arc::new(BooleanArray::from_iter(found)));
        }
        let sources = self.sources(attribute)?;
        if let (
            [
                Source {
                    stored,
                    finish: None,
                },
            ],
            [store],
        ) = (&sources[..], &rows.stores[..])
        {
            return store.gather(&stored[0].0, rows.ids.iter().map(number), &stored[0].1);
        }
        let data_type = attribute
            .data_type(self.inputs)
            .map_err(|error| recover(&error))?;
        let mut members = vec![Vec::new(); rows.stores.len()];
        let place = |id: &RowId| match members.get_mut(id.branch()) {
            Some(members) => {
                members.push(id.number());
                (id.branch() + 1, members.len() - 1)
            }
            None => (0, 0),
        };
        let places = rows.ids.iter().map(place).collect_vec();
        let mut parts = vec![new_null_array(&data_type, 1)];
        for ((source, store), numbers) in sources.iter().zip(&*rows.stores).zip(members) {
            let gather = |(expr, data_type): &(SiteExpr, DataType)| {
                store.gather(expr, numbers.iter().copied().map(Some), data_type)
            };
            let mut values: Vec<_> = source.stored.iter().map(gather).try_collect()?;
            if let Some(finish) = &source.finish {
                values = finish.evaluate(values, numbers.len())?;
            }
            parts.push(cast(&values[0], &data_type)?);
        }
        Ok(interleave(
            &parts.iter().map(AsRef::as_ref).collect_vec(),
            &places,
        )?)
    }

    /// Adds the size of each row's shapes that are here to its total.
    pub(super) fn weigh(
        &self,
        attribute: &Attribute,
        rows: &Rows,
        totals: &mut [usize],
    ) -> Result<()> {
        for (branch, (source, store)) in self
            .sources(attribute)?
            .iter()
            .zip(&*rows.stores)
            .enumerate()
        {
            for (expr, _) in &source.stored {
                let own = rows
                    .ids
                    .iter()
                    .zip(&mut *totals)
                    .filter(|(id, _)| id.branch() == branch);
                store.weigh(expr, own.map(|(id, total)| (id.number(), total)));
            }
        }
        Ok(())
    }

    fn sources(&self, attribute: &Attribute) -> Result<Arc<[Source]>> {
        if let Some(known) = self.sources.lock().get(attribute) {
            return Ok(Arc::clone(known));
        }
        let sources = || {
            let data_type = attribute.data_type(self.inputs)?;
            match (self.inputs[attribute.input].branches(), &attribute.expr) {
                ([], Expr::Column(column)) => {
                    Ok([Source::whole(SiteExpr::column(0, &column.name), data_type)].into())
                }
                (branches, _) => branches
                    .iter()
                    .map(|branch| self.source(attribute, branch, &data_type))
                    .collect(),
            }
        };
        let sources: Arc<[Source]> = sources().map_err(|error| recover(&error))?;
        self.sources
            .lock()
            .insert(attribute.clone(), Arc::clone(&sources));
        Ok(sources)
    }

    fn source(
        &self,
        attribute: &Attribute,
        branch: &Branch,
        data_type: &DataType,
    ) -> datafusion::common::Result<Source> {
        let expr = self.inputs[attribute.input].in_branch(&attribute.expr, branch)?;
        let is_constant = attribute.kind == AttributeKind::Value && expr.column_refs().is_empty();
        if let Some(whole) = branch.translate(&expr).filter(|_| !is_constant) {
            let stored = match attribute.kind {
                AttributeKind::Value => whole,
                AttributeKind::Box => SiteExpr::Bbox(whole.into()),
                AttributeKind::Size => SiteExpr::Size(whole.into()),
                AttributeKind::InnerBox => SiteExpr::InnerBox(whole.into()),
            };
            return Ok(Source::whole(stored, data_type.clone()));
        }
        let mut stored = Vec::new();
        let finish = split(expr, false, &mut stored, &|part, guarded| {
            let data_type = part.get_type(&branch.schema).ok()?;
            let is_stored = part.try_as_col().is_some() || !guarded && is_summary(part, &data_type);
            Some((branch.translate(part).filter(|_| is_stored)?, data_type))
        })?;
        let types = stored.iter().map(|(_, data_type)| data_type.clone());
        let finish = Some(Program::new(&[finish], types, None)?);
        Ok(Source { stored, finish })
    }
}

impl Source {
    fn whole(expr: SiteExpr, data_type: DataType) -> Self {
        Self {
            stored: vec![(expr, data_type)],
            finish: None,
        }
    }
}

/// Each row's branch and oid, which are the same in every store that the row is read into. A row
/// without a store has its number instead.
pub(crate) fn identities(rows: &Rows) -> Result<ArrayRef> {
    let stores = rows.stores.iter().enumerate();
    let mut oids = stores
        .map(|(branch, store)| store.oids(rows.in_branch(branch)).into_iter())
        .collect_vec();
    let mut identities = FixedSizeBinaryBuilder::with_capacity(rows.len(), 12);
    for id in rows.ids.iter() {
        if *id == RowId::NULL {
            identities.append_null();
            continue;
        }
        let oid = oids.get_mut(id.branch()).and_then(Iterator::next);
        let identity =
            (id.branch() as u128) << 64 | u128::from(oid.map_or(id.number().into(), |oid| oid.0));
        identities.append_value(&identity.to_be_bytes()[4..])?;
    }
    Ok(Arc::new(identities.finish()))
}
