//! Whether a shape keeps the OGC's rules, and its repair.

use crate::function::{Library, Output, SridRule};
use crate::geometry::Srid;
use crate::geometry::tree::{Geometry, Kind, Part};
use crate::operation::{self, validity};
use crate::types::{Datum, Type, float};
use crate::{Error, Result};

const VALID: &str = "Valid Geometry";

pub(super) fn define(f: &mut Library) {
    f.section("Validity");
    let fault = |shape: &Geometry, flags: i64| validity::fault(&shape.root, flags & 1 == 1);
    f.scalar("st_isvalid(geometry) bool", |shape: Geometry| validity::is_valid(&shape.root))
        .doc("Whether it keeps the OGC's rules. With the flag 1, a ring may touch itself to form a hole.")
        .first_release(1);
    f.scalar(
        "st_isvalid(geometry, int4) bool",
        move |shape: Geometry, flags: i64| Ok(fault(&shape, flags)?.is_none()),
    );
    f.scalar("st_isvalidreason(geometry) text", move |shape: Geometry| {
        let Some(fault) = fault(&shape, 0)? else {
            return Ok(VALID.to_owned());
        };
        let place = shape.derived(Part::point(fault.place))?;
        let digits = |ordinate: f64| {
            float::print(
                format!("{ordinate:.14e}").parse().unwrap_or(ordinate),
                &Type::Float8,
            )
        };
        let ordinates: Vec<_> = place
            .root
            .vertices()
            .flat_map(|vertex| vertex.ordinates(place.axes))
            .map(digits)
            .collect();
        Ok(format!("{}[{}]", fault.reason, ordinates.join(" ")))
    })
    .doc("Why and where it is not valid.")
    .output(Output::Small);
    f.scalar(
        "st_isvalidreason(geometry, int4) text",
        move |shape: Geometry, flags: i64| {
            Ok(fault(&shape, flags)?.map_or(VALID, |fault| fault.reason))
        },
    )
    .output(Output::Small);
    f.scalar("st_isvaliddetail(geom geometry, flags int4 = 0) record(valid bool, reason varchar, location geometry)", move |shape: Geometry, flags: i64| {
        let fault = fault(&shape, flags)?;
        let place = fault.as_ref().map(|fault| Geometry::flat(Part::point(fault.place), Srid::UNKNOWN));
        Ok(vec![fault.is_none().into(), fault.map(|fault| fault.reason).into(), Datum::from(place)])
    })
    .doc("The fields `valid`, `reason` and `location`.")
    .srid(SridRule::InValue);
    f.scalar("st_issimple(geometry) bool", |shape: Geometry| {
        validity::is_simple(&shape.root)
    })
    .doc("Whether no point repeats, and no line or ring meets itself.");
    f.scalar("st_makevalid(geometry) geometry", |shape: Geometry| make_valid(shape, ""))
        .doc("A valid shape with all its vertices. With `'method=structure'` it keeps the areas that the rings wind around.")
        .first_release(1);
    f.scalar(
        "st_makevalid(geom geometry, params text) geometry",
        make_valid,
    );
    f.scalar("st_cleangeometry(geometry) geometry", |shape: Geometry| {
        let (dimension, kind, clean) = (
            shape.root.dimension(),
            shape.root.kind(),
            make_valid(shape, "")?,
        );
        let is_mixed = clean.root.kind() == Kind::Collection && kind != Kind::Collection;
        Ok((clean.root.dimension() == dimension && !is_mixed).then_some(clean))
    })
    .doc("The same, or NULL if a part of it collapses.");
}

fn make_valid(shape: Geometry, options: &str) -> Result<Geometry> {
    let (mut by_structure, mut keeps_collapsed) = (false, false);
    for term in options.to_lowercase().split_whitespace() {
        match term.split_once('=') {
            Some(("method", method @ ("linework" | "structure"))) => {
                by_structure = method == "structure"
            }
            Some(("keepcollapsed", keeps @ ("true" | "false"))) => {
                keeps_collapsed = keeps == "true"
            }
            _ => {
                return Err(Error::invalid(format!(
                    "{term:?} is no option: there are method=linework|structure and keepcollapsed=true|false"
                )));
            }
        }
    }
    shape.derived(match by_structure {
        true => operation::make_valid_by_structure(shape.root.clone(), keeps_collapsed)?,
        false => operation::make_valid(shape.root.clone())?,
    })
}
