//! PostGIS's functions and operators, one family to a file.

mod access;
mod construct;
mod convert;
mod derive;
mod measure;
mod relations;

use super::Library;

pub(super) fn define(library: &mut Library) {
    library.defaults.is_spatial = true;
    relations::define(library);
    measure::define(library);
    access::define(library);
    construct::define(library);
    derive::define(library);
    convert::define(library);
}
