//! Tells a caller what it may see of the site.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use geofed_shared::protocol::{Description, LIBRARY, SHARE, Table, v1};
use geofed_shared::{Result, function};
use itertools::Itertools;
use prost::Message;

use crate::catalog::Visible;
use crate::statistics::Sampler;

const VERBS: [&str; 4] = ["describe", "filter", "fetch", "refine"];

pub(super) fn abilities() -> impl Iterator<Item = &'static str> {
    let by_name = function::all()
        .iter()
        .filter(|function| function.properties.first_release.is_some());
    VERBS
        .into_iter()
        .chain([LIBRARY, SHARE])
        .chain(by_name.map(|function| function.name).dedup())
}

pub(super) async fn describe(
    visible: Visible<'_>,
    sampler: &Arc<Sampler>,
    options: v1::Describe,
) -> Result<v1::Description> {
    let mut description = Description {
        abilities: abilities().map(String::from).collect(),
        default_schema: visible.catalog.default_schema.clone(),
        ..Description::default()
    };
    let mut views = Vec::new();
    for (name, view) in visible.tables() {
        match view {
            Ok(view) => views.push(view),
            Err(reason) => description.unreadable.push((name.clone(), reason)),
        }
    }
    let samplings: Vec<_> = views
        .iter()
        .map(|view| {
            options
                .statistics
                .then(|| sampler.review(view, options.wait_for_statistics))
        })
        .collect();
    for (mut view, sampling) in views.into_iter().zip(samplings) {
        if let Some(mut sampling) = sampling {
            if options.wait_for_statistics {
                sampling.finished().await;
            }
            description.statistics_pending |= sampling.is_pending();
            view.statistics = sampler.latest(&view);
        }
        description.tables.push(Table {
            statistics: view.released_statistics(),
            ..view.table
        });
    }

    let whole = v1::Description::try_from(description)?;
    let mut hasher = DefaultHasher::new();
    hasher.write(&whole.encode_to_vec());
    let fingerprint = hasher.finish();
    Ok(match options.known == Some(fingerprint) {
        true => v1::Description {
            fingerprint,
            statistics_pending: whole.statistics_pending,
            ..Default::default()
        },
        false => v1::Description {
            fingerprint,
            ..whole
        },
    })
}
