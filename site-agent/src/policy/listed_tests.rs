//! `tested_against`: refuses each use of a table's exact shapes that its entry does not list.
//!
//! Whoever can move the other shape of a test, by ever so little, can find a point by bisection. So the
//! other shape is a stored one or a square of the grid, and neither a distance nor a CRS is free to vary.

use std::sync::Arc;

use geofed_shared::geometry::tree::{Geometry, Part};
use geofed_shared::geometry::{Bbox, BoxRelation, ShapeArray, Space, Srid, ewkb};
use geofed_shared::protocol::{Expr, Origin, Request, Travel};
use geofed_shared::relation::{Predicate, ogc};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::inputs::Inputs;
use super::{View, snap};
use crate::evaluate::Scope;

/// A window may miss a line of the grid by this share of a square, as 0.3 misses three times 0.1.
const ROUNDING: f64 = 1e-9;

/// Also widens the request's boxes to the grid, which gives more candidates and loses none.
pub(crate) fn check(request: &mut Request, views: &[Arc<View>], site: &str) -> Result<()> {
    if !views.iter().any(|view| lists_tests(view)) {
        return Ok(());
    }
    if let (Request::Filter(filter), Some(grid)) = (&mut *request, views[0].secret_grid()) {
        filter
            .probes
            .take_if(|probes| !matches!(probes.shape, Expr::Column { .. }));
        if let Some(probes) = &mut filter.probes {
            probes.boxes = probes
                .boxes
                .iter()
                .map(|bbox| snap(bbox, grid))
                .unique_by(Bbox::to_bits)
                .collect();
            probes.relation = BoxRelation::Intersects;
        }
    }
    let inputs = &Inputs::new(request, views, site);
    let scope = Scope(&inputs.columns());
    inputs.expressions().into_iter().try_for_each(|mut expr| {
        scope.bind(&mut expr)?;
        Uses { inputs, scope }.check(&expr)
    })
}

fn lists_tests(view: &View) -> bool {
    view.table.defences.tested_against.is_some()
}

struct Uses<'a> {
    inputs: &'a Inputs<'a>,
    scope: Scope<'a>,
}

impl Uses<'_> {
    /// The table, if the expression is one of its guarded columns.
    fn table_of(&self, expr: &Expr) -> Option<&View> {
        self.inputs.guarding(expr).filter(|view| lists_tests(view))
    }

    fn check(&self, expr: &Expr) -> Result<()> {
        match expr {
            Expr::Bbox(shape) | Expr::Size(shape) | Expr::IsNull(shape)
                if self.table_of(shape).is_some() =>
            {
                Ok(())
            }
            // The area of a shape in two CRSs would tell its latitude.
            Expr::Call(call, arguments)
                if let [shape] = &arguments[..]
                    && let Some(View { table, .. }) = self.table_of(shape)
                    && let Travel::Nowhere { functions, .. } = &table.travel
                    && !call.function.properties.is_conversion
                    && functions.iter().any(|listed| listed == call.function.name) =>
            {
                Ok(())
            }
            Expr::Relate(predicate, a, b) => {
                self.check_side(predicate, a, b)?;
                self.check_side(predicate, b, a)
            }
            _ if let Some(view) = self.table_of(expr) => {
                Err(refusal(view, "the query reads them in another way"))
            }
            _ => expr
                .operands()
                .into_iter()
                .try_for_each(|operand| self.check(operand)),
        }
    }

    fn check_side(&self, predicate: &Predicate, shape: &Expr, other: &Expr) -> Result<()> {
        let Some((view, own)) = self
            .table_of(unconverted(shape))
            .zip(self.inputs.origin(shape))
        else {
            return self.check(shape);
        };
        let (distances, compares_boxes) = parts_of(predicate);
        let origin = self.inputs.origin(other);
        let unlisted = origin
            .iter()
            .flat_map(|origin| &*origin.tables)
            .find(|table| !self.is_listed(table, view));
        let is_window = || {
            distances.is_empty() && self.table_of(shape).is_some() && self.follows_grid(other, view)
        };
        let listed = &view.table.defences.distances;
        let cause = match (&origin, unlisted) {
            (None, _) | (_, Some(_)) if is_window() => return Ok(()),
            (None, _) if other.inputs().is_empty() => {
                "the query has a constant shape, or a subquery in place of a join".into()
            }
            (None, _) => "the query has a computed or uploaded shape".into(),
            (_, Some(table)) => format!("the query has those of {table}"),
            _ if let Some(distance) =
                distances.iter().find(|distance| !listed.contains(distance)) =>
            {
                format!("the query has a distance of {distance}")
            }
            _ if compares_boxes
                && !ogc("st_intersects").is_some_and(|all| predicate.may().is_subset(&all)) =>
            {
                "the query has the boxes around those shapes".into()
            }
            (Some(origin), _) if own.is_transformed && !self.is_usual_crs(shape, other, origin) => {
                "the test must be in the CRS of either table, or in WGS 84".into()
            }
            _ => return Ok(()),
        };
        Err(refusal(view, &cause))
    }

    /// An entry may name a table of this site without the site.
    fn is_listed(&self, table: &str, view: &View) -> bool {
        let own = table
            .strip_prefix(self.inputs.site)
            .and_then(|rest| rest.strip_prefix('.'));
        let mut entries = view.table.defences.tested_against.iter().flatten();
        entries.any(|entry| entry == table || Some(entry.as_str()) == own)
    }

    /// Each further CRS would bend the edges and stretch the distances in its own way.
    fn is_usual_crs(&self, shape: &Expr, other: &Expr, origin: &Origin) -> bool {
        let shipped = || {
            let shapes = self.inputs.shipped(unconverted(other))?;
            let (rows, shapes) = (0..shapes.len(), ShapeArray::new(shapes).ok()?);
            ewkb::srid({ rows }.find_map(|row| shapes.get(row))?).ok()
        };
        self.scope.srid(shape).is_some_and(|srid| {
            srid == Srid::WGS84
                || !origin.is_transformed && self.scope.srid(other).or_else(shipped) == Some(srid)
        })
    }

    fn follows_grid(&self, windows: &Expr, view: &View) -> bool {
        let values = match windows {
            Expr::Literal(value) => Some(value.to_array()),
            other => self.inputs.shipped(other).cloned(),
        };
        values
            .zip(view.secret_grid())
            .is_some_and(|(values, grid)| {
                ShapeArray::new(&values).is_ok_and(|shapes| {
                    let mut all = (0..values.len()).filter_map(|row| shapes.get(row));
                    shapes.space() == Space::Plane
                        && all.all(|shape| is_made_of_squares(shape, grid))
                })
            })
    }
}

/// The shape under any casts and transforms.
fn unconverted(shape: &Expr) -> &Expr {
    match shape {
        Expr::Call(call, arguments) if call.function.properties.is_conversion => {
            arguments.first().map_or(shape, unconverted)
        }
        _ => shape,
    }
}

/// The distances in a predicate, and whether it compares boxes.
pub(crate) fn parts_of(predicate: &Predicate) -> (Vec<f64>, bool) {
    match predicate {
        Predicate::Matrices(_) => (Vec::new(), false),
        Predicate::Within(distance) => (
            Vec::from_iter((distance.limit != 0.0).then_some(distance.limit)),
            false,
        ),
        Predicate::BoxesIntersect | Predicate::StoredBoxesIntersect => (Vec::new(), true),
        Predicate::Not(inner) => parts_of(inner),
        Predicate::And(terms) | Predicate::Or(terms) => {
            let (distances, boxes): (Vec<_>, Vec<_>) = terms.iter().map(parts_of).unzip();
            (distances.concat(), boxes.contains(&true))
        }
    }
}

/// Whether it is a polygon whose edges all run along the grid, from one of its corners to another.
fn is_made_of_squares(shape: &[u8], grid: f64) -> bool {
    let Ok(Geometry {
        root: Part::Polygon(rings),
        ..
    }) = Geometry::read(shape)
    else {
        return false;
    };
    let is_on_line = |at: f64| (at / grid - (at / grid).round()).abs() <= ROUNDING;
    let mut edges = rings.iter().flat_map(|ring| ring.array_windows());
    edges.all(|[a, b]| {
        is_on_line(a.xy.x) && is_on_line(a.xy.y) && (a.xy.x == b.xy.x || a.xy.y == b.xy.y)
    })
}

fn refusal(view: &View, cause: &str) -> Error {
    Error::denied(format_args!(
        "table {}: the custodian's policy lets its shapes be tested only against {}; {cause}",
        view.table.name,
        allowed(view)
    ))
}

/// What its shapes may be tested against, in words.
pub(super) fn allowed(view: &View) -> String {
    let (defences, grid) = (&view.table.defences, view.secret_grid().unwrap_or_default());
    let windows = format!("windows whose edges lie on multiples of {grid}");
    let tables = defences.tested_against.iter().flatten().join(", ");
    match &defences.distances[..] {
        _ if tables.is_empty() => windows,
        [] => format!("the stored shapes of {tables}, and against {windows}"),
        distances => format!(
            "the stored shapes of {tables}, also at a distance of {}, and against {windows}",
            distances.iter().join(" or ")
        ),
    }
}
