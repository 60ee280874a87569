//! Clusters of shapes, as window functions and as aggregates.

use itertools::Itertools;

use super::{common_srid, require};
use crate::Result;
use crate::function::{Body, Library};
use crate::geometry::tree::{Geometry, Kind, Part, Vertex};
use crate::geometry::{Shape, Space};
use crate::operation::{self, cluster};
use crate::types::Datum;

pub(super) fn define(f: &mut Library) {
    f.section("Clusters");
    f.add("st_clusterdbscan(geometry, eps float8, minpoints int4) int4", Body::Partition("clusters_by_density"))
        .doc("A window function. It numbers the clusters of shapes that have `minpoints` within `eps`, and gives NULL for the rest.");
    f.scalar(
        "clusters_by_density(geometry[], float8, int4) int4[]",
        |shapes: Vec<Datum>, distance: Option<f64>, least: Option<i64>| {
            require(
                distance >= Some(0.0) && least >= Some(0),
                "the distance and the number of shapes must not be NULL or negative",
            )?;
            let read = |shape: &Datum| {
                shape.bytes().map_or_else(
                    || Part::Point(None).to_shape(),
                    |bytes| Shape::read(bytes, Space::Plane),
                )
            };
            let prepared: Vec<Shape> = shapes.iter().map(read).try_collect()?;
            let clusters = cluster::by_density(
                &prepared,
                distance.unwrap_or_default(),
                least.unwrap_or_default() as usize,
            );
            Ok(clusters
                .into_iter()
                .zip(&shapes)
                .map(|(cluster, shape)| cluster.filter(|_| !shape.is_null()))
                .collect::<Datum>())
        },
    )
    .internal();
    f.add("st_clusterkmeans(geom geometry, k int4, max_radius float8 = null) int4", Body::Partition("clusters_by_means"))
        .doc("A window function. It numbers `k` clusters around their means, or more if one would reach past `max_radius`. The M of a point weighs it.");
    f.scalar(
        "clusters_by_means(geometry[], int4, float8 = null) int4[]",
        by_means,
    )
    .internal();

    f.scalar("st_clusterwithin(geometry[], float8) geometry[]", within)
        .doc("A collection for each set of shapes that are linked by steps of at most that distance.");
    f.aggregate(
        "st_clusterwithin(x geometry, distance float8) geometry[]",
        "st_clusterwithin(native.array_agg(x), native.max(distance))",
    );
    f.scalar(
        "st_clusterintersecting(geometry[]) geometry[]",
        |shapes: Vec<Geometry>| within(shapes.into_iter().map(Geometry::unmeasured).collect(), 0.0),
    )
    .doc("A collection for each set of shapes that hang together.");
    f.aggregate(
        "st_clusterintersecting(x geometry) geometry[]",
        "st_clusterintersecting(native.array_agg(x))",
    );
}

fn within(shapes: Vec<Geometry>, distance: f64) -> Result<Option<Datum>> {
    require(distance >= 0.0, "the distance must not be negative")?;
    if common_srid(&shapes)?.is_none() {
        return Ok(None);
    }
    let prepared: Vec<Shape> = shapes
        .iter()
        .map(|shape| shape.root.to_shape())
        .try_collect()?;
    let clusters = cluster::by_density(&prepared, distance, 1)
        .into_iter()
        .zip(shapes)
        .into_group_map();
    let clusters = clusters.into_iter().sorted_by_key(|(number, _)| *number);
    clusters
        .map(|(_, members)| Geometry::gathered(members))
        .collect::<Result<_>>()
        .map(Some)
}

/// A shape that is NULL or empty is in the cluster -1.
fn by_means(shapes: Vec<Datum>, count: i64, radius: Option<f64>) -> Result<Option<Datum>> {
    let place = |shape: Geometry| {
        let center = match shape.root.kind() {
            Kind::Point => {
                return shape.root.vertices().next().map(|point| {
                    if shape.axes.m {
                        point
                    } else {
                        Vertex { m: 1.0, ..point }
                    }
                });
            }
            _ if shape.axes.z => {
                let (low, high) = shape
                    .root
                    .vertices()
                    .map(|vertex| vertex.z)
                    .minmax()
                    .into_option()?;
                Vertex {
                    xy: shape.root.bbox().center().into(),
                    z: f64::midpoint(low, high),
                    m: 0.0,
                }
            }
            _ => operation::centroid(&shape.root)?.into(),
        };
        Some(Vertex { m: 1.0, ..center })
    };
    let places = shapes.iter().map(|shape| {
        Ok(shape
            .bytes()
            .map(Geometry::read)
            .transpose()?
            .and_then(place))
    });
    let places = places.collect::<Result<Vec<_>>>()?;
    let points = places.iter().flatten().copied().collect_vec();
    require(
        count <= shapes.len() as i64,
        "there are fewer rows than clusters",
    )?;
    require(
        points.iter().all(|point| point.m > 0.0),
        "the M of a point is its weight, and must be positive",
    )?;
    let mut clusters = match points[..] {
        _ if count <= 0 => return Ok(None),
        [] => Vec::new(),
        _ => cluster::by_means(
            &points,
            count as usize,
            radius.filter(|radius| *radius > 0.0),
        ),
    }
    .into_iter();
    Ok(Some(
        places
            .iter()
            .map(|place| {
                place
                    .and_then(|_| clusters.next())
                    .map_or(-1, |cluster| cluster as i64)
            })
            .collect(),
    ))
}
