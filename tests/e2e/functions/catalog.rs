//! geofed has each function and operator in PostGIS's own catalog, or says why not.

use geofed_shared::function::left_out;
use itertools::Itertools;
use tonic::Code;

use crate::processes::Federation;
use crate::servers::Postgres;

/// For each overload: its name, its result, and three calls. They give all arguments, only those
/// that have no default, and all that can be by their names. The types of indexes, and PostgreSQL's
/// own geometric ones, are no part of geofed.
const OVERLOADS: &str = "
    WITH own AS (SELECT objid FROM pg_depend d JOIN pg_extension e ON e.oid = refobjid WHERE extname = 'postgis'),
    arguments AS (
        SELECT p.oid, at, name, at <= pronargs - pronargdefaults AS is_needed, CASE format_type(type, NULL)
            WHEN 'anyelement' THEN 'ROW(1)' WHEN 'record' THEN 'ROW(NULL::geometry)' ELSE 'NULL::' || format_type(type, NULL) END AS value
        FROM pg_proc p, unnest(proargtypes::oid[], proargnames[:pronargs]) WITH ORDINALITY a(type, name, at)
    )
    SELECT proname::text, format_type(prorettype, NULL), ARRAY[every_one, needed, named]::text[]
    FROM pg_proc p, LATERAL (SELECT proname || '(%s)' || CASE prokind WHEN 'w' THEN ' OVER ()' ELSE '' END) f(form), LATERAL (
        SELECT format(form, string_agg(value, ', ' ORDER BY at)) AS every_one,
               format(form, string_agg(value, ', ' ORDER BY at) FILTER (WHERE is_needed)) AS needed,
               format(form, string_agg(CASE WHEN NOT EXISTS (SELECT FROM arguments b WHERE b.oid = p.oid AND b.at >= a.at AND coalesce(b.name, '') = '')
                   AND prokind <> 'a' THEN quote_ident(name) || ' => ' ELSE '' END || value, ', ' ORDER BY at)) AS named
        FROM arguments a WHERE a.oid = p.oid) calls
    WHERE p.oid IN (TABLE own) AND NOT proargtypes::oid[] && '{point,path,polygon}'::regtype[]::oid[]
    UNION ALL
    SELECT oprname, format_type(oprresult, NULL), ARRAY[format('NULL::%s %s NULL::%s', oprleft::regtype, oprname, oprright::regtype)]
    FROM pg_operator WHERE oid IN (TABLE own) AND NOT ARRAY[oprleft, oprright] && '{gidx,box2df}'::regtype[]::oid[]";

#[tokio::test]
async fn every_function_of_postgis_is_there_or_is_left_out_with_a_reason() {
    let database = Postgres::shared().database("catalog").await;
    let federation = Federation::start(&[("s", &database.url())]);
    let client = federation.client();
    let (mut faults, mut names, mut present) = (Vec::new(), Vec::new(), Vec::new());
    for row in database.client.query(OVERLOADS, &[]).await.unwrap() {
        let (name, returns, calls): (String, String, Vec<String>) =
            (row.get(0), row.get(1), row.get(2));
        if let Some(reason) = left_out(&name) {
            // Some take types that only PostGIS has, and no argument matters to a function that is left out.
            let call = if calls.len() == 1 {
                calls[0].clone()
            } else {
                format!("{name}()")
            };
            let status = client.error(&format!("SELECT {call}")).await;
            let says_so = status.code() == Code::Unimplemented && status.message().contains(reason);
            faults.extend((!says_so).then(|| format!("{call}: {}", status.message())));
        } else {
            // PostGIS has names for the records that geofed gives.
            let returns = if ["geometry_dump", "valid_detail"].contains(&&*returns) {
                "record"
            } else {
                &returns
            };
            for call in calls.iter().unique() {
                let sql = format!("SELECT pg_typeof((SELECT {call} LIMIT 0))::text");
                match client
                    .query(&sql)
                    .await
                    .map(|answer| answer.rows().concat())
                {
                    Ok(found) if found == [Some(returns.to_owned())] => {}
                    Ok(found) => faults.push(format!("{call} gives {found:?}, and not {returns}")),
                    Err(status) => faults.push(format!("{call}: {}", status.message())),
                }
            }
            present.push(name.clone());
        }
        names.push(name);
    }
    assert!(
        faults.is_empty(),
        "{} faults:\n{}",
        faults.len(),
        faults.join("\n")
    );
    let [all, present] = [names, present].map(|names| {
        names
            .into_iter()
            .filter(|name| name.starts_with("st_"))
            .unique()
            .count()
    });
    println!("{present} of {all} names that begin with ST_");
    assert!(present >= 235);
}
