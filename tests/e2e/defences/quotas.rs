//! `max_probes`, and quotas over time.

use super::*;

#[tokio::test]
async fn max_probes_counts_boxes_shapes_keys_and_constants() {
    let sites = Sites::under("[[rule]]\nmax_probes = 8\ntables.'*' = {}").await;
    // Each takes the number of its probes.
    let queries: [fn(usize) -> String; 6] = [
        |n| {
            format!(
                "SET geofed.join_method = site; SET geofed.join_order = 'w, n'; SELECT n.id FROM {IN_WARDS} WHERE w.id <= {n}"
            )
        },
        |n| {
            format!(
                "SET geofed.join_method = probe_boxes; SET geofed.refine_at = coordinator; SET geofed.merge_probes = off; \
                     SET geofed.join_order = 'w, n'; SELECT n.id FROM {IN_WARDS} WHERE w.id <= {n}"
            )
        },
        |n| {
            format!(
                "SET geofed.join_method = site; SET geofed.join_order = 'w, n'; \
                     SELECT n.id FROM land.wards w JOIN birds.nests n ON n.ward = w.id WHERE w.name <= 'ward {n}'"
            )
        },
        |n| {
            format!(
                "SELECT id FROM birds.nests WHERE id IN ({})",
                (1..=n).join(", ")
            )
        },
        |n| {
            format!(
                "SELECT id FROM birds.nests WHERE {}",
                (1..=n)
                    .map(|k| format!("ST_DWithin(geom, ST_Point(15{k}000, 452000, 28992), 900)"))
                    .join(" OR ")
            )
        },
        // The site makes these probes itself, of its own rows and one constant.
        |n| {
            format!(
                "SET geofed.join_method = site; SELECT n.id FROM birds.wards w JOIN birds.nests n ON ST_Within(n.geom, w.geom) WHERE w.id < {n}"
            )
        },
    ];
    for query in queries {
        sites.answers(&query(8)).await;
        sites.refuses(&query(9), "max_probes of 8").await;
    }
}

#[tokio::test]
async fn each_quota_ends_and_outlasts_a_restart() {
    const SQL: &str = "SELECT id FROM birds.nests WHERE id IN (1, 2, 3, 4)";
    for (quota, unit) in [
        ("queries = 2", "2 queries"),
        ("rows = 11", "11 rows"),
        ("probes = 11", "11 probes"),
        ("bytes = 200", "200 bytes"),
    ] {
        let rules = format!(
            "[[rule]]\nname = 'all'\nrule_quota = {{ {quota}, period = '50 years' }}\ntables.'*' = {{}}"
        );
        let mut sites = Sites::under(&rules).await;
        let mut answered = 0;
        while answered < 50 && sites.client().query(SQL).await.is_ok() {
            answered += 1;
        }
        assert!(
            answered == 2 || unit.ends_with("bytes") && (1..50).contains(&answered),
            "{answered} under {quota}"
        );
        let address = sites.federation.agents[0].address().to_owned();
        sites.federation.agents[0].kill();
        sites.federation.agents[0] = birds(&sites.database, &sites.policy, &["--listen", &address]);
        sites
            .refuses(SQL, &format!("quota of {unit} in 50years"))
            .await;
    }
}

#[tokio::test]
async fn replicas_that_share_the_file_share_the_quota_and_a_new_period_renews_it() {
    const SQL: &str = "SELECT count(*) FROM birds.nests";
    let rules = |period| {
        format!(
            "[[rule]]\nname = 'all'\nrule_quota = {{ queries = 1, period = '{period}' }}\ntables.'*' = {{}}"
        )
    };
    let sites = Sites::under(&rules("50 years")).await;
    let replica = Federation::over(
        vec![("birds", birds(&sites.database, &sites.policy, &[]))],
        "",
    );
    sites.answers(SQL).await;
    assert!(
        replica
            .client()
            .error(SQL)
            .await
            .message()
            .contains("it begins anew at 2070-01-")
    );

    std::fs::write(&sites.policy, format!("version = 1\n{}", rules("1s"))).unwrap();
    for _ in 0..2 {
        sites.answers(SQL).await;
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}
