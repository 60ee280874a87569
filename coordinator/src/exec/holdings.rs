//! The terms of a graph's inputs: where each is stored, and the late fetch of those still missing.

use std::ptr;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt64Array, new_null_array,
};
use arrow::compute::{cast, interleave};
use arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::HashMap;
use datafusion::logical_expr::{Expr, ExprSchemable};
use futures::future::try_join_all;
use geofed_shared::protocol::{Expr as SiteExpr, Fetch, Oid, Request};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use parking_lot::Mutex;

use super::Execution;
use super::boxes::Measure;
use super::formula::Program;
use super::sites::Reply;
use super::store::Store;
use super::tuples::Row;
use crate::engine::Technique;
use crate::plan::graph::{Branch, Inputs, ROW};
use crate::plan::term::{Facet, Term, is_summary, split};
use crate::sql::diagnose::recover;

/// Rows are fetched this many at a time, which keeps a request far below the largest message.
const FETCH_ROWS: usize = 1 << 20;

pub(super) struct Holdings<'a> {
    inputs: &'a Inputs,
    execution: &'a Execution,
    /// For each branch of each input. An input that is not remote has one.
    stores: Vec<Vec<Arc<Store>>>,
    recipes: Mutex<HashMap<Term, Arc<[Recipe]>>>,
    /// The boxes that were computed here from shapes.
    pub(super) measures: Mutex<HashMap<Expr, HashMap<Row, Option<Measure>>>>,
}

/// Rows of a store that lack some pieces.
struct Gap<'a, Rows> {
    store: &'a Store,
    branch: &'a Branch,
    pieces: Vec<SiteExpr>,
    rows: Rows,
}

/// How a term is had in one branch.
struct Recipe {
    pieces: Vec<(SiteExpr, DataType)>,
    /// Without it, the term is the one piece.
    finish: Option<Program>,
}

impl<'a> Holdings<'a> {
    pub(super) fn new(inputs: &'a Inputs, execution: &'a Execution) -> Self {
        let of_table = |branch: &Branch| {
            let mut shared = execution.stores.lock();
            match shared
                .iter()
                .find(|store| store.table.as_ref() == Some(&branch.table))
            {
                Some(store) if execution.settings.fire(Technique::ShareSubexpressions) => {
                    Arc::clone(store)
                }
                _ => {
                    let store = Store::new(Some(branch.table.clone()), &execution.pool);
                    shared.push(Arc::clone(&store));
                    store
                }
            }
        };
        let stores = inputs.iter().map(|input| match input.is_remote() {
            true => input.branches().iter().map(of_table).collect(),
            false => vec![Store::new(None, &execution.pool)],
        });
        Self {
            inputs,
            execution,
            stores: stores.collect(),
            recipes: Mutex::default(),
            measures: Mutex::default(),
        }
    }

    pub(super) fn store(&self, input: usize, branch: usize) -> &Store {
        &self.stores[input][branch]
    }

    /// Adds rows to an input that is not remote.
    pub(super) fn append(
        &self,
        input: usize,
        count: usize,
        columns: &[ArrayRef],
    ) -> Result<Vec<Row>> {
        let pieces = self.inputs[input]
            .schema
            .fields()
            .iter()
            .map(|field| SiteExpr::column(0, field.name()))
            .collect_vec();
        let rows = self.store(input, 0).append(count, &pieces, columns)?;
        Ok(rows.into_iter().map(|row| Row::new(0, row)).collect())
    }

    fn recipes(&self, term: &Term) -> Result<Arc<[Recipe]>> {
        if let Some(known) = self.recipes.lock().get(term) {
            return Ok(Arc::clone(known));
        }
        let data_type = term
            .data_type(self.inputs)
            .map_err(|error| recover(&error))?;
        let recipes: Arc<[Recipe]> = match (self.inputs[term.input].branches(), &term.expr) {
            ([], Expr::Column(column)) => [Recipe {
                pieces: vec![(SiteExpr::column(0, &column.name), data_type)],
                finish: None,
            }]
            .into(),
            (branches, _) => branches
                .iter()
                .map(|branch| self.recipe(term, branch, &data_type))
                .try_collect()
                .map_err(|error| recover(&error))?,
        };
        self.recipes
            .lock()
            .insert(term.clone(), Arc::clone(&recipes));
        Ok(recipes)
    }

    fn recipe(
        &self,
        term: &Term,
        branch: &Branch,
        data_type: &DataType,
    ) -> datafusion::common::Result<Recipe> {
        let expr = self.inputs[term.input].in_branch(&term.expr, branch)?;
        if let Some(whole) = branch
            .translate(&expr)
            .filter(|_| term.facet != Facet::Value || !expr.column_refs().is_empty())
        {
            let piece = match term.facet {
                Facet::Value => whole,
                Facet::Box => SiteExpr::Bbox(whole.into()),
                Facet::Size => SiteExpr::Size(whole.into()),
                Facet::InnerBox => SiteExpr::InnerBox(whole.into()),
            };
            return Ok(Recipe {
                pieces: vec![(piece, data_type.clone())],
                finish: None,
            });
        }
        let mut pieces = Vec::new();
        let finish = split(expr, false, &mut pieces, &|part, guarded| {
            let data_type = part.get_type(&branch.schema).ok()?;
            let is_piece = part.try_as_col().is_some() || !guarded && is_summary(part, &data_type);
            Some((branch.translate(part).filter(|_| is_piece)?, data_type))
        })?;
        let finish = Program::new(
            &[finish],
            pieces.iter().map(|(_, data_type)| data_type.clone()),
            None,
        )?;
        Ok(Recipe {
            pieces,
            finish: Some(finish),
        })
    }

    /// What a request must ask of a branch for these terms, as input 0.
    pub(super) fn pieces(
        &self,
        terms: &[Term],
        input: usize,
        branch: usize,
    ) -> Result<Vec<SiteExpr>> {
        let mut pieces = Vec::new();
        for term in terms
            .iter()
            .filter(|term| term.input == input && !term.is_identity())
        {
            for (piece, _) in &self.recipes(term)?[branch].pieces {
                if !pieces.contains(piece) {
                    pieces.push(piece.clone());
                }
            }
        }
        Ok(pieces)
    }

    /// One for each piece of `term` that some rows lack.
    fn gaps(&self, term: &Term, rows: &[Row]) -> Result<Vec<Gap<'_, Vec<u32>>>> {
        let mut gaps = Vec::new();
        for (number, branch) in self.inputs[term.input]
            .branches()
            .iter()
            .enumerate()
            .filter(|_| !term.is_identity())
        {
            let store = &self.stores[term.input][number];
            for (piece, _) in &self.recipes(term)?[number].pieces {
                let missing = store.missing(piece, in_branch(rows, number));
                gaps.extend((!missing.is_empty()).then(|| Gap {
                    store,
                    branch,
                    pieces: vec![piece.clone()],
                    rows: missing,
                }));
            }
        }
        Ok(gaps)
    }

    pub(super) fn has(&self, term: &Term, rows: &[Row]) -> Result<bool> {
        Ok(self.gaps(term, rows)?.is_empty())
    }

    /// Fetches what is missing of these terms, from all sites in one round.
    pub(super) async fn obtain(&self, wanted: &[(&Term, &[Row])]) -> Result<()> {
        let mut by_piece: Vec<Gap<'_, Vec<u32>>> = Vec::new();
        for (term, rows) in wanted {
            for gap in self.gaps(term, rows)? {
                match by_piece
                    .iter_mut()
                    .find(|known| ptr::eq(known.store, gap.store) && known.pieces == gap.pieces)
                {
                    Some(known) => known.rows.extend(gap.rows),
                    None => by_piece.push(gap),
                }
            }
        }
        let mut by_rows: Vec<Gap<'_, Vec<Oid>>> = Vec::new();
        for Gap {
            store,
            branch,
            pieces,
            rows,
        } in by_piece
        {
            let rows = store.oids(rows.into_iter());
            match by_rows
                .iter_mut()
                .find(|known| ptr::eq(known.store, store) && known.rows == rows)
            {
                Some(known) => known.pieces.extend(pieces),
                None => by_rows.push(Gap {
                    store,
                    branch,
                    pieces,
                    rows,
                }),
            }
        }
        let mut fetches = Vec::new();
        for Gap {
            store,
            branch,
            pieces,
            rows,
        } in &by_rows
        {
            for oids in rows.chunks(FETCH_ROWS) {
                let fetch = Fetch {
                    selection: branch.selection(None, Some(oids.to_vec())),
                    columns: with_oid(pieces),
                };
                let reply = self
                    .execution
                    .sites
                    .ask(&branch.table.site, Request::Fetch(fetch))?;
                fetches.push(absorb(store, reply, pieces));
            }
        }
        try_join_all(fetches).await.map(drop)
    }

    /// The values of a term that has been obtained.
    pub(super) fn gather(&self, term: &Term, rows: &[Row]) -> Result<ArrayRef> {
        if term.is_identity() {
            let numbers = rows.iter().map(|row| row.number());
            return Ok(
                match term
                    .expr
                    .try_as_col()
                    .is_some_and(|column| column.name == ROW)
                {
                    true => Arc::new(UInt64Array::from_iter(numbers)),
                    false => Arc::new(BooleanArray::from_iter(
                        numbers.map(|number| number.map(|_| true)),
                    )),
                },
            );
        }
        let (recipes, stores) = (self.recipes(term)?, &self.stores[term.input]);
        if let [
            Recipe {
                pieces,
                finish: None,
            },
        ] = &recipes[..]
        {
            return stores[0].gather(
                &pieces[0].0,
                rows.iter().map(|row| row.number().map(|_| row.index())),
                &pieces[0].1,
            );
        }
        let data_type = term
            .data_type(self.inputs)
            .map_err(|error| recover(&error))?;
        let mut members = vec![Vec::new(); recipes.len()];
        let place = |row: &Row| match members.get_mut(row.branch()) {
            Some(members) => {
                members.push(row.index());
                (row.branch() + 1, members.len() - 1)
            }
            None => (0, 0),
        };
        let places = rows.iter().map(place).collect_vec();
        let mut parts = vec![new_null_array(&data_type, 1)];
        for ((recipe, store), rows) in recipes.iter().zip(stores).zip(members) {
            let gather = |(piece, data_type): &(SiteExpr, DataType)| {
                store.gather(piece, rows.iter().copied().map(Some), data_type)
            };
            let mut values: Vec<_> = recipe.pieces.iter().map(gather).try_collect()?;
            if let Some(finish) = &recipe.finish {
                values = finish.evaluate(values, rows.len())?;
            }
            parts.push(cast(&values[0], &data_type)?);
        }
        Ok(interleave(
            &parts.iter().map(AsRef::as_ref).collect_vec(),
            &places,
        )?)
    }

    /// Adds the size of each row's shapes that are here to its total.
    pub(super) fn weigh(&self, term: &Term, rows: &[Row], totals: &mut [usize]) -> Result<()> {
        for (branch, (recipe, store)) in self
            .recipes(term)?
            .iter()
            .zip(&self.stores[term.input])
            .enumerate()
        {
            for (piece, _) in &recipe.pieces {
                let own = rows
                    .iter()
                    .zip(&mut *totals)
                    .filter(|(row, _)| row.branch() == branch);
                store.weigh(piece, own.map(|(row, total)| (row.index(), total)));
            }
        }
        Ok(())
    }
}

pub(super) fn in_branch(rows: &[Row], branch: usize) -> impl Iterator<Item = u32> {
    rows.iter()
        .filter(move |row| row.branch() == branch)
        .map(|row| row.index())
}

pub(super) fn with_oid(pieces: &[SiteExpr]) -> Vec<SiteExpr> {
    [&[SiteExpr::Oid(0)], pieces].concat()
}

pub(super) fn oids_in(batch: &RecordBatch, column: usize) -> Result<&[u64]> {
    let oids = batch
        .column(column)
        .as_primitive_opt::<UInt64Type>()
        .filter(|oids| oids.null_count() == 0);
    Ok(oids
        .ok_or_else(|| Error::internal("an agent's reply lacks its oids"))?
        .values())
}

/// Stores a reply of oids and `pieces`, and returns its rows. `None` if it was capped.
pub(super) async fn absorb(
    store: &Store,
    mut reply: Reply,
    pieces: &[SiteExpr],
) -> Result<Option<Vec<u32>>> {
    let mut rows = Vec::new();
    while let Some(batch) = reply.next(pieces.len() + 1).await? {
        rows.extend(store.absorb(oids_in(&batch, 0)?, pieces, &batch.columns()[1..])?);
    }
    Ok((!reply.is_capped()).then_some(rows))
}
