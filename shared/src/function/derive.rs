//! Functions that compute a new shape from one or two others.

use super::Function;
use super::signature::Type;
use crate::geometry::tree::{Geometry, Part};
use crate::operation;

const PLANAR: Type = Type::Geometry;

pub(super) fn functions() -> Vec<Function> {
    let function = |name, parameters, body| Function::new(name, parameters, PLANAR, body);
    vec![function("st_centroid", &[PLANAR], |row| {
        let Geometry { root, srid, .. } = row.geometry(0)?;
        let centroid = operation::centroid(&root).map(Into::into);
        Ok(Geometry::flat(Part::Point(centroid), srid).into())
    })]
}
