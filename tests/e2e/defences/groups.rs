//! `min_group`. The first three wards have 3, 6 and 9 nests.

use super::*;

const OMIT: &str = "SET geofed.small_groups = omit; ";
const SMALL: &str = "a group has fewer";

#[tokio::test]
async fn aggregates_over_enough_rows_are_exact() {
    let sites = Sites::guarding("min_group = 10").await;
    let statistics = "count(*), sum(eggs), avg(eggs)::text, stddev(eggs)::text, max(eggs), round(1e6 * corr(eggs, n.id))";
    for sql in [
        format!("SELECT {statistics} FROM birds.nests n"),
        format!("SELECT species, {statistics}, count(*) FILTER (WHERE eggs > 3) FROM birds.nests n GROUP BY 1"),
        "SELECT (stddev(eggs) FILTER (WHERE ward > 2))::text, sum(eggs * 2) FILTER (WHERE ward > 2), bool_or(eggs > 20), \
         sum(CASE WHEN ward > 2 THEN eggs END), sum(CASE WHEN ward > 2 THEN 1 ELSE 0 END), avg(eggs / 100.0)::text FROM birds.nests".into(),
        "SELECT DISTINCT upper(species) FROM birds.nests".into(),
        "SELECT ST_Extent(geom)::text FROM birds.nests".into(),
        // Some wards of a district have too few by themselves.
        format!("SELECT w.district, {statistics} FROM {IN_WARDS} GROUP BY 1"),
        format!("SELECT d.region, n.eggs > 0, count(*) FROM {IN_WARDS} JOIN land.districts d ON d.id = w.district GROUP BY 1, 2"),
        "SELECT w.district, count(*) FROM birds.nests n JOIN land.wards w ON w.id = n.ward GROUP BY 1".into(),
        "SELECT w.district, count(*) FROM birds.nests n JOIN birds.wards w ON ST_Within(n.geom, w.geom) GROUP BY 1".into(),
        format!("SELECT count(*) FROM {IN_WARDS}"),
    ] {
        sites.answers(&sql).await;
    }
}

#[tokio::test]
async fn single_rows_and_small_groups_are_refused() {
    let sites = Sites::guarding("min_group = 10").await;
    for (sql, cause) in [
        ("SELECT id FROM birds.nests", "single rows"),
        ("SELECT array_agg(eggs) FROM birds.nests", "single rows"),
        (
            "SELECT sum(1::bigint << id) FROM birds.nests WHERE id < 60",
            "only arithmetic",
        ),
        (
            "SELECT sum(eggs * (id = 5)::int) FROM birds.nests",
            "only arithmetic",
        ),
        (
            "SELECT min((id - 5) * (id - 5) * 1000 + eggs) FROM birds.nests",
            "only arithmetic",
        ),
        (
            "SELECT sum(eggs * k) FROM birds.nests JOIN (SELECT id, (id = 5)::int AS k FROM generate_series(1, 99) id ORDER BY 1 LIMIT 50) k USING (id)",
            "only arithmetic",
        ),
        ("SELECT ST_Collect(geom) FROM birds.nests", "at least 10"),
        (
            "SELECT sum(eggs * 100::numeric ^ id) FROM birds.nests",
            "only arithmetic",
        ),
        (
            "SELECT max(CASE WHEN id = 5 THEN eggs ELSE 0 END) FROM birds.nests",
            "only arithmetic",
        ),
        ("SELECT id, sum(eggs) FROM birds.nests GROUP BY 1", SMALL),
        ("SELECT sum(eggs) FROM birds.nests WHERE id = 5", SMALL),
        (
            "SELECT sum(eggs) FILTER (WHERE id = 5) FROM birds.nests",
            SMALL,
        ),
        (
            "SELECT sum(eggs) FROM birds.nests n JOIN (SELECT 5 + 0 * k AS id FROM generate_series(1, 50) k) k USING (id)",
            SMALL,
        ),
        (
            &format!("SELECT w.name, count(*) FROM {IN_WARDS} GROUP BY 1"),
            SMALL,
        ),
    ] {
        sites.refuses(sql, cause).await;
    }
}

#[tokio::test]
async fn a_setting_leaves_small_groups_out_but_never_makes_a_number_wrong() {
    let sites = Sites::guarding("min_group = 10").await;
    for sql in [
        format!("SELECT w.name, count(*), sum(eggs) FROM {IN_WARDS} GROUP BY 1"),
        format!("SELECT w.district, n.species, count(*) FROM {IN_WARDS} GROUP BY 1, 2"),
        "SELECT ward, count(*) FROM birds.nests GROUP BY 1".into(),
    ] {
        sites
            .answers_as(
                &format!("{OMIT}{sql} ORDER BY 1"),
                &format!("{sql} HAVING count(*) >= 10"),
            )
            .await;
    }
    for sql in [
        "SELECT count(*) FROM birds.nests WHERE ward = 1",
        "SELECT ward, count(*) FROM birds.nests GROUP BY ROLLUP (ward)",
        "SELECT ward, count(*) / sum(count(*)) OVER () FROM birds.nests GROUP BY 1",
        "SELECT species, count(DISTINCT ward) FROM birds.nests GROUP BY 1",
        "SELECT w.id, count(n.id) FROM land.wards w LEFT JOIN birds.nests n ON ST_Within(n.geom, w.geom) GROUP BY 1",
        "SELECT w.id, (SELECT count(*) FROM birds.nests n WHERE n.ward = w.id) FROM land.wards w",
        "SELECT ward, count(*) FROM (SELECT ward FROM birds.nests UNION ALL SELECT ward FROM land.nests) n GROUP BY 1",
    ] {
        sites.refuses(&format!("{OMIT}{sql}"), "at least 10").await;
    }
}

/// The manual says so, and a custodian must be able to rely on that too.
#[tokio::test]
async fn the_difference_of_two_sums_still_tells_one_row() {
    let sites = Sites::guarding("min_group = 10").await;
    let sql = "SELECT (SELECT sum(eggs) FROM birds.nests) - (SELECT sum(eggs) FROM birds.nests WHERE id <> 5)";
    sites
        .answers_as(sql, "SELECT eggs FROM nests WHERE id = 5")
        .await;
}
