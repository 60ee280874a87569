//! The functions and operators of PostGIS that geofed does not have, and why.

/// Each reason, and the names that it holds for. A `*` at either end stands for any text.
pub const LEFT_OUT: &[(&str, &str)] = &[
    (
        "geofed has no curves or surfaces",
        "st_forcecurve st_linetocurve st_numpatches st_patchn",
    ),
    (
        "geofed has no predicates or measures in three dimensions",
        "st_3dclosestpoint st_3ddfullywithin st_3ddistance st_3ddwithin st_3dintersects st_3dlength st_3dlineinterpolatepoint \
         st_3dlongestline st_3dmaxdistance st_3dperimeter st_3dshortestline &&& @@ ~~ ~~= <<->> &/& <<@ @>> ~==",
    ),
    (
        "geofed has no trajectories",
        "st_closestpointofapproach st_cpawithin st_distancecpa st_isvalidtrajectory |=|",
    ),
    (
        "geofed does not read or write GML, KML, X3D, MARC21, Geobuf or FlatGeobuf",
        "st_asgml st_geomfromgml st_gmltosql st_askml st_geomfromkml st_asx3d st_asmarc21 st_geomfrommarc21 st_asgeobuf st_asflatgeobuf st_fromflatgeobuf*",
    ),
    (
        "geofed does not manage tables",
        "addgeometrycolumn dropgeometry* updategeometrysrid populate_geometry_columns postgis_constraint_* postgis_extensions_upgrade \
         addauth checkauth* lockrow unlockrows *longtransactions* gettransactionid st_findextent",
    ),
    ("its font belongs to PostGIS", "st_letters"),
    (
        "geofed lacks PostgreSQL's own geometric types",
        "box box3dtobox path point polygon",
    ),
    (
        "it serves PostGIS's own types, operators and indexes",
        "_st_* _postgis_* pgis_* geometry_* geography_* geog_* geom2d_* geom3d_* geom4d_* box2d_* box2df_* box3d_* gidx_* spheroid_* gserialized_* \
         contains_2d is_contained_2d overlaps_* equals postgis_cache_bbox postgis_index_supportfn postgis_geos_noop postgis_transform_geometry postgis_type_name",
    ),
];

/// Why there is no function or operator of this name for shapes, if it is one of PostGIS's.
pub fn left_out(name: &str) -> Option<&'static str> {
    let fits = |pattern: &str| match (pattern.starts_with('*'), pattern.ends_with('*')) {
        (false, false) => name == pattern,
        (false, true) => name.starts_with(pattern.trim_matches('*')),
        _ => name.contains(pattern.trim_matches('*')),
    };
    LEFT_OUT
        .iter()
        .find(|(_, names)| names.split(' ').any(fits))
        .map(|(reason, _)| *reason)
}
