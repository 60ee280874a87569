//! The tables in which a file lists its geometry columns. There are four layouts.

use std::collections::HashSet;

use geofed_shared::geometry::Srid;
use geofed_shared::{Result, crs};

use super::blob;
use crate::source::database::Connection;
use crate::source::relation::{Encoding, ShapeType};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    GeoPackage,
    SpatiaLite,
}

#[derive(Debug)]
pub(super) struct Layer {
    /// Both in any case of letters.
    pub table: String,
    pub column: String,
    pub format: Format,
    pub srid: Srid,
    pub shape_type: ShapeType,
    pub is_text: bool,
}

impl Layer {
    pub(super) fn encoding(&self) -> Encoding {
        if self.is_text {
            Encoding::Wkt
        } else {
            Encoding::Native(blob::unpack)
        }
    }
}

/// `tables` are the file's, in lower case.
pub(super) fn layers(
    connection: &mut dyn Connection,
    tables: &HashSet<String>,
) -> Result<Vec<Layer>> {
    let mut queries = Vec::new();
    if tables.contains("gpkg_geometry_columns") && tables.contains("gpkg_spatial_ref_sys") {
        let defined =
            "SELECT name FROM pragma_table_info('gpkg_spatial_ref_sys') WHERE name = 'definition'";
        let [definition] = connection.texts(defined)?.pop().unwrap_or(["''".into()]);
        let query = format!(
            "SELECT table_name, column_name, geometry_type_name, '', organization, organization_coordsys_id, {definition} \
             FROM gpkg_geometry_columns g LEFT JOIN gpkg_spatial_ref_sys s ON s.srs_id = g.srs_id"
        );
        queries.push((Format::GeoPackage, query));
    }
    let columns =
        connection.texts("SELECT lower(name) FROM pragma_table_info('geometry_columns')")?;
    let has = |name: &str| columns.iter().any(|[column]| column == name);
    if has("f_table_name") && has("f_geometry_column") && has("srid") {
        let first =
            |names: &[&'static str]| names.iter().copied().find(|name| has(name)).unwrap_or("''");
        let (shape_type, encoding) = (
            first(&["geometry_type", "type"]),
            first(&["geometry_format"]),
        );
        let (system, join) = match tables.contains("spatial_ref_sys") {
            true => (
                "iif(s.srid IS NULL, 'EPSG', auth_name), iif(s.srid IS NULL, g.srid, auth_srid)",
                "LEFT JOIN spatial_ref_sys s ON s.srid = g.srid",
            ),
            false => ("'EPSG', g.srid", ""),
        };
        let rest = format!("{shape_type}, {encoding}, {system}, '' FROM geometry_columns g {join}");
        queries.push((
            Format::SpatiaLite,
            format!("SELECT f_table_name, f_geometry_column, {rest}"),
        ));
        if tables.contains("views_geometry_columns") {
            let views = "JOIN views_geometry_columns v ON lower(v.f_table_name) = lower(g.f_table_name) AND lower(v.f_geometry_column) = lower(g.f_geometry_column)";
            queries.push((
                Format::SpatiaLite,
                format!("SELECT view_name, view_geometry, {rest} {views}"),
            ));
        }
    }
    let mut layers = Vec::new();
    for (format, query) in queries {
        for [
            table,
            column,
            shape_type,
            encoding,
            authority,
            code,
            definition,
        ] in connection.texts(query)?
        {
            let shape_type = match shape_type.parse::<u32>() {
                Ok(code) => ShapeType::from_code(code % 1000),
                Err(_) => ShapeType::parse(&shape_type).unwrap_or(ShapeType::ANY),
            };
            layers.push(Layer {
                table,
                column,
                format,
                srid: srid(&authority, &code, &definition),
                shape_type,
                is_text: encoding.eq_ignore_ascii_case("wkt"),
            });
        }
    }
    Ok(layers)
}

/// A file numbers its systems as it likes, so only the authority's code counts, or else the definition.
fn srid(authority: &str, code: &str, definition: &str) -> Srid {
    let coded = crs::identify(&format!("{authority}:{code}"));
    coded
        .or_else(|| crs::identify(definition))
        .unwrap_or_default()
}

/// Whether a file of a spatial format keeps this table for itself. The name is in lower case.
pub(super) fn is_bookkeeping(name: &str, tables: &HashSet<String>) -> bool {
    const GEOPACKAGE: [&str; 2] = ["gpkg_", "gpkgext_"];
    const SPATIALITE_PREFIXES: [&str; 13] = [
        "geometry_columns",
        "views_geometry_columns",
        "virts_geometry_columns",
        "spatial_ref_sys",
        "geom_cols_ref_sys",
        "spatialite_history",
        "vector_layers",
        "vector_coverages",
        "raster_coverages",
        "iso_metadata",
        "wms_get",
        "rl2map_configurations",
        "layer_statistics",
    ];
    const SPATIALITE: [&str; 17] = [
        "sql_statements_log",
        "data_licenses",
        "views_layer_statistics",
        "virts_layer_statistics",
        "stored_procedures",
        "stored_variables",
        "topologies",
        "networks",
        "wms_ref_sys",
        "wms_settings",
        "se_external_graphics",
        "se_fonts",
        "se_vector_styles",
        "se_raster_styles",
        "se_vector_styled_layers",
        "se_raster_styled_layers",
        "layer_params",
    ];
    let begins = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    let spatialite = tables.contains("spatialite_history")
        && SPATIALITE.contains(&name.trim_end_matches("_view"));
    name.starts_with("sqlite_")
        || spatialite
        || tables.contains("gpkg_contents")
            && (begins(&GEOPACKAGE)
                || ["st_geometry_columns", "st_spatial_ref_sys"].contains(&name))
        || tables.contains("geometry_columns") && begins(&SPATIALITE_PREFIXES)
}
