//! Filter, fetch and refine on the wire.

use arrow::array::{AsArray, UInt64Array};
use arrow::datatypes::UInt64Type;

use super::call::{decode_call, encode_call};
use super::expr::{decode_predicate, encode_predicate};
use super::{Decoder, Encoder, malformed, required, unknown};
use crate::Result;
use crate::geometry::{BOX, Bbox, BoxRelation, Srid, boxes_from_array, boxes_to_array};
use crate::protocol::v1::aggregate::Function;
use crate::protocol::v1::session_request::Body;
use crate::protocol::v1::{self, filter, join, refine};
use crate::protocol::{
    Aggregate, BoxProbes, Cap, Expr, Fetch, Filter, Join, Match, Oid, Origin, Output, Probes,
    Refine, Request, Selection, SortKey,
};

impl Encoder {
    pub fn request(self, request: &Request) -> Result<Body> {
        Ok(match request {
            Request::Filter(filter) => Body::Filter(v1::Filter {
                selection: Some(self.selection(&filter.selection)?),
                probes: filter
                    .probes
                    .as_ref()
                    .map(|probes| self.boxes(probes))
                    .transpose()?,
                output: Some(self.output(&filter.output)?),
            }),
            Request::Fetch(fetch) => Body::Fetch(v1::Fetch {
                selection: Some(self.selection(&fetch.selection)?),
                columns: self.exprs(&fetch.columns)?,
            }),
            Request::Refine(refine) => Body::Refine(v1::Refine {
                probes: Some(self.probes(&refine.probes)?),
                origins: (refine.origins.iter())
                    .map(|(name, origin)| (name.clone(), origin.into()))
                    .collect(),
                joins: refine
                    .joins
                    .iter()
                    .map(|join| self.join(join))
                    .collect::<Result<_>>()?,
                output: Some(self.output(&refine.output)?),
                full_matrix: refine.full_matrix,
            }),
        })
    }

    fn optional(self, expr: Option<&Expr>) -> Result<Option<v1::Expression>> {
        expr.map(|expr| self.expr(expr)).transpose()
    }

    fn selection(self, selection: &Selection) -> Result<v1::Selection> {
        let oids = selection
            .oids
            .as_ref()
            .map(|oids| self.column(&UInt64Array::from_iter_values(oids.iter().map(|oid| oid.0))));
        Ok(v1::Selection {
            table: Some(selection.table.clone().into()),
            version: selection.version,
            condition: self.optional(selection.condition.as_ref())?,
            oids: oids.transpose()?,
        })
    }

    fn boxes(self, probes: &BoxProbes) -> Result<filter::BoxProbes> {
        let relation = match probes.relation {
            BoxRelation::Intersects => filter::BoxRelation::Intersects,
            BoxRelation::Contains => filter::BoxRelation::Contains,
            BoxRelation::Within => filter::BoxRelation::Within,
            BoxRelation::Equals => filter::BoxRelation::Equals,
        };
        Ok(filter::BoxProbes {
            shape: Some(self.expr(&probes.shape)?),
            boxes: Some(self.column(&boxes_to_array(probes.boxes.iter().copied().map(Some)))?),
            relation: relation.into(),
            srid: probes.srid.0,
            with_empty: probes.with_empty,
            origin: probes.origin.as_ref().map(Into::into),
        })
    }

    fn probes(self, probes: &Probes) -> Result<refine::Probes> {
        match probes {
            Probes::Table(selection) => self.selection(selection).map(refine::Probes::Table),
            Probes::Rows(batch) => {
                let mut rows = self.rows(batch)?;
                for (column, field) in rows.columns.iter_mut().zip(batch.schema_ref().fields()) {
                    column.name.clone_from(field.name());
                }
                Ok(refine::Probes::Rows(rows))
            }
        }
    }

    fn join(self, join: &Join) -> Result<v1::Join> {
        let on = match &join.on {
            Match::Shapes { predicate, .. } => join::On::Shapes(encode_predicate(predicate, 0)?),
            Match::Keys { .. } => join::On::Keys(join::Keys {}),
            &Match::Nearest { k, exact, .. } => join::On::Nearest(join::Nearest { k, exact }),
        };
        let (probe, target) = join.on.sides();
        Ok(v1::Join {
            selection: Some(self.selection(&join.selection)?),
            probe: Some(self.expr(probe)?),
            target: Some(self.expr(target)?),
            on: Some(on),
            condition: self.optional(join.condition.as_ref())?,
        })
    }

    fn output(self, output: &Output) -> Result<v1::Output> {
        let aggregates = output.aggregates.iter().flatten().map(|aggregate| {
            let function = match aggregate {
                Aggregate::CountRows | Aggregate::Count(_) => Function::Count,
                Aggregate::Sum(_) => Function::Sum,
                Aggregate::Min(_) => Function::Min,
                Aggregate::Max(_) => Function::Max,
                Aggregate::Fold(..) => Function::Fold,
            };
            let fold = match aggregate {
                Aggregate::Fold(call, _) => Some(encode_call(call)?),
                _ => None,
            };
            let argument = self.optional(aggregate.argument())?;
            Ok(v1::Aggregate {
                function: function.into(),
                argument,
                fold,
            })
        });
        let order = output.order.iter().map(|key| {
            Ok(v1::SortKey {
                expression: Some(self.expr(&key.expr)?),
                descending: key.descending,
                nulls_first: key.nulls_first,
            })
        });
        let (mut order, mut limit) = (order.collect::<Result<_>>()?, output.limit);
        let partition_limit = match &output.partition {
            Some(keys) => Some(v1::output::PartitionLimit {
                keys: self.exprs(keys)?,
                order: std::mem::take(&mut order),
                rows: limit.take().unwrap_or(u64::MAX),
            }),
            None => None,
        };
        Ok(v1::Output {
            columns: self.exprs(&output.columns)?,
            grouped: output.aggregates.is_some(),
            aggregates: aggregates.collect::<Result<_>>()?,
            order,
            limit,
            partition_limit,
            omits_small_groups: output.omits_small_groups,
            cap: output
                .cap
                .map(|Cap { rows, bytes }| v1::Cap { rows, bytes }),
        })
    }
}

impl From<&Origin> for v1::Origin {
    fn from(origin: &Origin) -> Self {
        Self {
            tables: origin.tables.to_vec(),
            is_transformed: origin.is_transformed,
        }
    }
}

fn decode_origin(
    v1::Origin {
        tables,
        is_transformed,
    }: v1::Origin,
) -> Result<Origin> {
    match tables.is_empty() {
        true => Err(malformed("an origin names no table")),
        false => Ok(Origin {
            tables: tables.into(),
            is_transformed,
        }),
    }
}

impl Decoder {
    /// Of a filter, a fetch or a refinement.
    pub fn request(&mut self, body: Body) -> Result<Request> {
        Ok(match body {
            Body::Filter(filter) => Request::Filter(Filter {
                selection: self.selection(filter.selection)?,
                probes: filter.probes.map(|probes| self.boxes(probes)).transpose()?,
                output: self.output(filter.output)?,
            }),
            Body::Fetch(fetch) => Request::Fetch(Fetch {
                selection: self.selection(fetch.selection)?,
                columns: self.exprs(fetch.columns)?,
            }),
            Body::Refine(refine) => Request::Refine(Refine {
                probes: match required(refine.probes, "the probes' input")? {
                    refine::Probes::Rows(rows) => Probes::Rows(self.rows(rows)?),
                    refine::Probes::Table(table) => Probes::Table(self.selection(Some(table))?),
                },
                joins: refine
                    .joins
                    .into_iter()
                    .map(|join| self.join(join))
                    .collect::<Result<_>>()?,
                origins: (refine.origins.into_iter())
                    .map(|(name, origin)| Ok((name, decode_origin(origin)?)))
                    .collect::<Result<_>>()?,
                output: self.output(refine.output)?,
                full_matrix: refine.full_matrix,
            }),
            _ => return Err(malformed("not a request for rows")),
        })
    }

    fn optional(&mut self, expr: Option<v1::Expression>) -> Result<Option<Expr>> {
        expr.map(|expr| self.expr(expr)).transpose()
    }

    fn selection(&mut self, selection: Option<v1::Selection>) -> Result<Selection> {
        let selection = required(selection, "a selection")?;
        Ok(Selection {
            table: required(selection.table, "a table's name")?.into(),
            version: selection.version,
            condition: self.optional(selection.condition)?,
            oids: selection.oids.map(|oids| self.oids(oids)).transpose()?,
        })
    }

    fn oids(&mut self, oids: v1::ColumnChunk) -> Result<Vec<Oid>> {
        let column = self.column(oids)?;
        match column.as_primitive_opt::<UInt64Type>() {
            Some(oids) if column.null_count() == 0 && oids.values().is_sorted() => {
                Ok(oids.values().iter().copied().map(Oid).collect())
            }
            _ => Err(malformed("oids are not ascending UINT64")),
        }
    }

    fn boxes(&mut self, probes: filter::BoxProbes) -> Result<BoxProbes> {
        let relation = match probes.relation() {
            filter::BoxRelation::Unspecified => return Err(unknown("a box relation")),
            filter::BoxRelation::Intersects => BoxRelation::Intersects,
            filter::BoxRelation::Contains => BoxRelation::Contains,
            filter::BoxRelation::Within => BoxRelation::Within,
            filter::BoxRelation::Equals => BoxRelation::Equals,
        };
        let column = self.column(required(probes.boxes, "the probes' boxes")?)?;
        if *column.data_type() != BOX {
            return Err(malformed("probes are not boxes"));
        }
        let boxes: Vec<_> = boxes_from_array(&column)?.into_iter().flatten().collect();
        let has_nan = |b: &Bbox| {
            [b.min_x, b.min_y, b.max_x, b.max_y]
                .iter()
                .any(|v| v.is_nan())
        };
        if boxes.iter().any(has_nan) {
            return Err(malformed("a probe's box is not a number"));
        }
        Ok(BoxProbes {
            shape: self.expr(required(probes.shape, "the probed shape")?)?,
            boxes,
            relation,
            srid: Srid(probes.srid),
            with_empty: probes.with_empty,
            origin: probes.origin.map(decode_origin).transpose()?,
        })
    }

    fn join(&mut self, join: v1::Join) -> Result<Join> {
        let probe = self.expr(required(join.probe, "a join's probe")?)?;
        let target = self.expr(required(join.target, "a join's target")?)?;
        let on = match required(join.on, "a join's match")? {
            join::On::Shapes(predicate) => Match::Shapes {
                probe,
                predicate: decode_predicate(predicate, 0)?,
                shape: target,
            },
            join::On::Keys(_) => Match::Keys { probe, key: target },
            join::On::Nearest(join::Nearest { k, exact }) => Match::Nearest {
                probe,
                shape: target,
                k,
                exact,
            },
        };
        let selection = self.selection(join.selection)?;
        Ok(Join {
            selection,
            on,
            condition: self.optional(join.condition)?,
        })
    }

    fn aggregate(&mut self, aggregate: v1::Aggregate) -> Result<Aggregate> {
        Ok(
            match (aggregate.function(), self.optional(aggregate.argument)?) {
                (Function::Unspecified, _) => return Err(unknown("an aggregate")),
                (Function::Count, None) => Aggregate::CountRows,
                (_, None) => return Err(malformed("an aggregate has no argument")),
                (Function::Count, Some(argument)) => Aggregate::Count(argument),
                (Function::Sum, Some(argument)) => Aggregate::Sum(argument),
                (Function::Min, Some(argument)) => Aggregate::Min(argument),
                (Function::Max, Some(argument)) => Aggregate::Max(argument),
                (Function::Fold, Some(argument)) => {
                    let call = decode_call(required(aggregate.fold, "a fold's function")?)?;
                    match call.arguments == [call.returns.clone().array()] {
                        true => Aggregate::Fold(call.into(), argument),
                        false => return Err(malformed("a fold that cannot take its own results")),
                    }
                }
            },
        )
    }

    fn output(&mut self, output: Option<v1::Output>) -> Result<Output> {
        let mut output = required(output, "an output")?;
        let mut partition = None;
        if let Some(each) = output.partition_limit {
            if output.grouped || output.limit.is_some() || !output.order.is_empty() {
                return Err(malformed(
                    "a limit for partitions beside groups or another limit",
                ));
            }
            (output.order, output.limit) = (each.order, Some(each.rows));
            partition = Some(self.exprs(each.keys)?);
        }
        if !output.grouped && !output.aggregates.is_empty() {
            return Err(malformed("aggregates in an output that is not grouped"));
        }
        let aggregates = output
            .aggregates
            .into_iter()
            .map(|aggregate| self.aggregate(aggregate));
        let aggregates = aggregates.collect::<Result<_>>()?;
        let order = output.order.into_iter().map(|key| {
            let expr = self.expr(required(key.expression, "a sort key")?)?;
            Ok(SortKey {
                expr,
                descending: key.descending,
                nulls_first: key.nulls_first,
            })
        });
        Ok(Output {
            order: order.collect::<Result<_>>()?,
            columns: self.exprs(output.columns)?,
            aggregates: output.grouped.then_some(aggregates),
            limit: output.limit,
            partition,
            omits_small_groups: output.omits_small_groups,
            cap: output
                .cap
                .map(|v1::Cap { rows, bytes }| Cap { rows, bytes }),
        })
    }
}
