//! The releases of PostGIS and its libraries whose answers geofed gives. Clients choose their queries by them.

use crate::function::Library;

pub(super) fn define(f: &mut Library) {
    f.section("Versions");
    for (signature, doc, version) in [
        (
            "postgis_version() text",
            "The release of PostGIS that geofed answers as, and what it can do.",
            "3.3 USE_GEOS=1 USE_PROJ=1 USE_STATS=1",
        ),
        (
            "postgis_lib_version|postgis_liblwgeom_version|postgis_scripts_installed|postgis_scripts_released() text",
            "That release in full.",
            "3.3.2",
        ),
        (
            "postgis_geos_version() text",
            "The release of GEOS that it answers as.",
            "3.11.1-CAPI-1.17.1",
        ),
        (
            "postgis_proj_version() text",
            "The release of PROJ that it answers as.",
            "9.1.1",
        ),
        (
            "postgis_full_version() text",
            "All of those, and the release of geofed.",
            concat!(
                r#"POSTGIS="3.3.2" [EXTENSION] PGSQL="150" GEOS="3.11.1-CAPI-1.17.1" PROJ="9.1.1" GEOFED=""#,
                env!("CARGO_PKG_VERSION"),
                "\""
            ),
        ),
    ] {
        f.scalar(signature, move || version).doc(doc);
    }
    f.scalar(
        "postgis_libjson_version|postgis_libprotobuf_version|postgis_libxml_version|postgis_wagyu_version|\
         postgis_lib_revision|postgis_svn_version|postgis_lib_build_date|postgis_scripts_build_date() text",
        || None::<&str>,
    )
    .doc("NULL, since geofed is not built from those sources.");
}
