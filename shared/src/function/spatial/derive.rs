//! Functions that compute a new shape from the vertices of another: centres, hulls and triangles.

use std::f64::consts::TAU;

use geo::Coord;
use itertools::Itertools;

use super::construct::collect;
use super::require;
use crate::function::{Bounds, Library, Output};
use crate::geometry::segment::turn;
use crate::geometry::traverse::must_hold;
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::geometry::{Bbox, Dimension, Space, ewkb};
use crate::interrupt::checkpoint;
use crate::operation::triangulate::{self, Voronoi};
use crate::operation::{self, concave, enclose, with_elevation};
use crate::types::Datum;
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Derived shapes");
    points(f);
    hulls(f);
    triangles(f);
}

fn points(f: &mut Library) {
    f.scalar("st_centroid(geometry) geometry", |shape: &[u8]| {
        point(
            shape,
            in_box(shape, operation::centroid(&Geometry::read(shape)?.root))?,
        )
    })
    .doc("Its centre of mass.")
    .bounds(Bounds::Inside)
    .output(Output::Point)
    .total()
    .first_release(1);
    f.scalar("st_pointonsurface(geometry) geometry", |shape: &[u8]| {
        let Geometry { root, axes, srid } = Geometry::read(shape)?;
        let point = Part::Point(in_box(shape, operation::point_on_surface(&root))?.map(Into::into));
        match axes.z && root.dimension() != Dimension::Area {
            true => with_elevation(point, srid, &[shape]),
            false => Ok(Geometry::flat(point, srid)),
        }
    })
    .doc("A point that is sure to lie on it.")
    .bounds(Bounds::Inside)
    .output(Output::Point)
    .first_release(1);
    f.scalar("st_geometricmedian(g geometry, tolerance float8 = null, max_iter int4 = 10000, fail_if_not_converged bool = false) geometry", median)
        .doc("The point with the least sum of distances to its points, which their M weighs.")
        .inside()
        .output(Output::Point);
    f.scalar(
        "st_generatepoints(area geometry, npoints int4) geometry",
        |area: Geometry, count: i64| scatter(&area, count, fastrand::Rng::new()),
    )
    .doc("So many random points in its polygons. A seed makes them repeatable.")
    .volatile();
    f.scalar(
        "st_generatepoints(area geometry, npoints int4, seed int4) geometry",
        |area: Geometry, count: i64, seed: i64| {
            require(seed > 0 || count < 0, "the seed must be positive")?;
            scatter(&area, count, fastrand::Rng::with_seed(seed as u64))
        },
    );
}

fn convex_hull(mut shape: Geometry) -> Geometry {
    if let Some(hull) = operation::convex_hull(&shape.root) {
        (shape.root, shape.axes.m) = (hull, false);
    }
    shape
}

/// `collected(fold.hull_of(uncollected(x)))` has the same hull as `st_collect(x)`. If all rows are empty
/// it is that very collection, so empty shapes are carried along as the members of one.
fn hull_of_rows(f: &mut Library) {
    fn members(shape: Geometry) -> Vec<Geometry> {
        match &shape.root {
            Part::Many(_, members) => members.iter().map(|own| shape.with(own.clone())).collect(),
            _ => vec![shape],
        }
    }
    f.scalar(
        "uncollected(geometry) geometry",
        |shape: Geometry| match shape.root.is_empty() {
            true => shape.with(Part::Many(Kind::Collection, vec![shape.root.clone()])),
            false => shape,
        },
    )
    .internal();
    f.scalar("hull_of(geometry[]) geometry", |shapes: Vec<Geometry>| {
        let (empty, mut filled): (Vec<_>, Vec<_>) =
            shapes.into_iter().partition(|shape| shape.root.is_empty());
        filled.iter_mut().for_each(|shape| shape.axes.m = false);
        if let Some(all) = collect(filled)? {
            return Ok(Some(convex_hull(all)));
        }
        let all = collect(empty.into_iter().flat_map(members).collect())?;
        Ok(all.map(|all| {
            let members = members(all.clone()).into_iter().map(|own| own.root);
            all.with(Part::Many(Kind::Collection, members.collect()))
        }))
    })
    .internal()
    .idempotent();
    f.scalar(
        "collected(geometry) geometry",
        |shape: Geometry| match shape.root.is_empty() {
            true => collect(members(shape)),
            false => Ok(Some(shape)),
        },
    )
    .internal();
}

fn hulls(f: &mut Library) {
    hull_of_rows(f);
    f.scalar("st_boundary(geometry) geometry", |shape: Geometry| {
        shape.try_map(|root| Some(operation::boundary(&root)))
    })
    .doc("Its rings, or the ends of its lines.")
    .first_release(1);
    f.scalar("st_convexhull(geometry) geometry", convex_hull)
        .doc("The least convex shape that covers it.")
        .of_hull()
        .inside()
        .output(Output::Lighter)
        .first_release(1);
    f.scalar("st_concavehull(param_geom geometry, param_pctconvex float8, param_allow_holes bool = false) geometry", |shape: Geometry, share: f64, has_holes: bool| {
        require((0.0..=1.0).contains(&share), "the share must be from 0 to 1")?;
        shape.derived(match shape.root.kind().multiple() {
            Kind::MultiPolygon => concave::of_polygons(&shape.root, share, has_holes)?,
            _ => concave::of_points(&shape.root, share, has_holes)?,
        })
    })
    .doc("A shape that covers it, which is convex at 1 and tightest at 0.");
    f.scalar(
        "st_orientedenvelope(geometry) geometry",
        |shape: Geometry| {
            Geometry::flat(
                enclose::narrowest_rectangle(&shape.root).unwrap_or(Part::empty(Kind::Polygon)),
                shape.srid,
            )
        },
    )
    .of_hull()
    .doc("The narrowest rectangle around it, at any angle.")
    .output(Output::Small);
    f.scalar(
        "st_minimumboundingradius(geometry) record(center geometry, radius float8)",
        |shape: Geometry| {
            let circle = enclose::bounding_circle(&shape.root);
            let center = Geometry::flat(
                Part::Point(circle.map(|circle| circle.center.into())),
                shape.srid,
            );
            vec![
                Datum::from(center),
                circle.map_or(0.0, |circle| circle.radius).into(),
            ]
        },
    )
    .doc("The `center` and `radius` of the least circle around it.");
    f.scalar(
        "st_minimumboundingcircle(inputgeom geometry, segs_per_quarter int4 = 48) geometry",
        |shape: Geometry, per_quarter: i64| {
            let root = match enclose::bounding_circle(&shape.root) {
                Some(circle) if circle.radius > 0.0 => polygon_around(circle, per_quarter)?,
                circle => Part::Point(circle.map(|circle| circle.center.into())),
            };
            Ok(Geometry::flat(root, shape.srid))
        },
    )
    .of_hull()
    .doc("A regular polygon around that circle.");
    f.scalar("st_maximuminscribedcircle(geometry) record(center geometry, nearest geometry, radius float8)", |shape: Geometry| {
        let found = enclose::inscribed_circle(&shape.root, shape.root.kind().multiple() == Kind::MultiPolygon)?;
        let point = |point: Option<Coord>| Datum::from(Geometry::flat(Part::Point(point.map(Into::into)), shape.srid));
        Ok(vec![point(found.map(|(circle, _)| circle.center)), point(found.map(|(_, nearest)| nearest)), found.map_or(0.0, |(circle, _)| circle.radius).into()])
    })
    .doc("The `center` and `radius` of the largest circle in a polygon or between other shapes, and the `nearest` point.");
}

fn triangles(f: &mut Library) {
    f.scalar(
        "st_delaunaytriangles(g1 geometry, tolerance float8 = 0, flags int4 = 0) geometry",
        |shape: Geometry, tolerance: f64, flags: i64| {
            let root = match flags {
                0 => Part::Many(
                    Kind::Collection,
                    triangulate::triangles(&shape.root, tolerance)?,
                ),
                1 => Part::Many(
                    Kind::MultiLine,
                    triangulate::triangle_edges(&shape.root, tolerance)?,
                ),
                2 => {
                    return Err(Error::unsupported(
                        "a TIN is a surface, and surfaces are not supported: use the flag 0",
                    ));
                }
                _ => {
                    return Err(Error::invalid(
                        "the flag must be 0 for triangles or 1 for their edges",
                    ));
                }
            };
            Ok(shape.with(root).unmeasured())
        },
    )
    .doc("The Delaunay triangles of its vertices, or with the flag 1 their edges.");
    f.scalar(
        "st_triangulatepolygon(g1 geometry) geometry",
        |shape: Geometry| {
            Ok(shape
                .with(Part::Many(
                    Kind::Collection,
                    triangulate::polygon_triangles(&shape.root)?,
                ))
                .unmeasured())
        },
    )
    .doc("Triangles that fill its polygons.");
    for (signature, doc, as_cells) in [
        (
            "st_voronoipolygons(g1 geometry, tolerance float8 = 0, extend_to geometry = null) geometry",
            "The ground that is nearest to each of its vertices.",
            true,
        ),
        (
            "st_voronoilines(g1 geometry, tolerance float8 = 0, extend_to geometry = null) geometry",
            "The edges between those cells.",
            false,
        ),
    ] {
        f.scalar(
            signature,
            move |shape: Geometry, tolerance: Option<f64>, extent: Option<Bbox>| {
                require(
                    tolerance >= Some(0.0),
                    "the tolerance must not be NULL or negative",
                )?;
                let diagram = Voronoi::new(
                    &shape.root,
                    tolerance.unwrap_or_default(),
                    extent.unwrap_or(Bbox::EMPTY).rounded_outward(),
                )?;
                let root = match diagram {
                    Some(diagram) if as_cells => Part::Many(Kind::Collection, diagram.cells()?),
                    Some(diagram) => Part::simplest(diagram.edges(), Kind::Line),
                    None => Part::empty(Kind::Collection),
                };
                Ok(Geometry::flat(root, shape.srid))
            },
        )
        .doc(doc)
        .mixes_srids();
    }
}

fn point(of: &[u8], point: Option<Coord>) -> Result<Geometry> {
    Ok(Geometry::flat(
        Part::Point(point.map(Into::into)),
        ewkb::srid(of)?,
    ))
}

/// The centre of an invalid polygon can lie anywhere, but sites search for it by the polygon's box.
fn in_box(shape: &[u8], point: Option<Coord>) -> Result<Option<Coord>> {
    let bbox = ewkb::bbox(shape, Space::Plane)?;
    Ok(point.map(|point| bbox.clamp(point)))
}

/// Its edges touch the circle, and it runs clockwise from the north.
fn polygon_around(circle: enclose::Circle, per_quarter: i64) -> Result<Part> {
    require(
        per_quarter > 0,
        "a quarter of the circle needs at least one edge",
    )?;
    let edges = 4 * per_quarter;
    must_hold(edges as f64)?;
    let step = TAU / edges as f64;
    let radius = circle.radius / (step / 2.0).cos();
    Ok(Part::polygon((0..=edges).map(|at| {
        circle.center + Coord::from(((at % edges) as f64 * step).sin_cos()) * radius
    })))
}

fn median(
    shape: Geometry,
    tolerance: Option<f64>,
    steps: Option<i64>,
    must_settle: Option<bool>,
) -> Result<Geometry> {
    shape.must_be(&[Kind::Point, Kind::MultiPoint])?;
    require(
        steps >= Some(0) && tolerance.is_none_or(|tolerance| tolerance >= 0.0),
        "the tolerance and the number of steps must not be negative",
    )?;
    if shape.root.kind() == Kind::Point {
        return Ok(shape);
    }
    let weighed = shape.root.vertices().map(|point| {
        if shape.axes.m {
            point
        } else {
            Vertex { m: 1.0, ..point }
        }
    });
    let points = weighed.filter(|point| point.m != 0.0).collect_vec();
    require(
        points.iter().all(|point| point.m > 0.0),
        "a weight must not be negative",
    )?;
    if points.is_empty() {
        return Ok(Geometry::flat(Part::Point(None), shape.srid));
    }
    let bbox = shape.root.bbox();
    let tolerance = tolerance.unwrap_or((bbox.width().min(bbox.height()) * 1e-6).max(1e-8));
    let (median, has_settled) =
        operation::geometric_median(&points, tolerance, steps.unwrap_or_default() as u64);
    require(
        has_settled || must_settle != Some(true),
        "the median did not settle within that many steps",
    )?;
    Ok(Geometry {
        root: Part::point(median),
        axes: Axes {
            m: false,
            ..shape.axes
        },
        srid: shape.srid,
    })
}

/// Each point picks a triangle of the area by its size, and then a place in that.
fn scatter(area: &Geometry, count: i64, mut random: fastrand::Rng) -> Result<Option<Geometry>> {
    if count < 0 {
        return Ok(None);
    }
    area.must_be(&[Kind::Polygon, Kind::MultiPolygon])?;
    must_hold(2.0 * count as f64)?;
    let valid = Part::collect(operation::union_all(
        [area.root.to_shape()].into_iter(),
        None,
    )?);
    let corners = |triangle: Part| triangle.vertices().map(|corner| corner.xy).next_array();
    let triangles = triangulate::polygon_triangles(&valid)?;
    let triangles: Vec<[Coord; 3]> = triangles.into_iter().filter_map(corners).collect();
    let sums = triangles.iter().scan(0.0, |sum, &[a, b, c]| {
        *sum += turn(a, b, c).abs();
        Some(*sum)
    });
    let sums = sums.collect_vec();
    let Some(total) = sums.last().filter(|_| count > 0) else {
        return Ok(None);
    };
    let points = (0..count).map(|_| {
        checkpoint();
        let pick = random.f64() * total;
        let ([a, b, c], (s, t)) = (
            triangles[sums.partition_point(|sum| *sum < pick)],
            (random.f64(), random.f64()),
        );
        a + (b - a) * s.min(t) + (c - a) * (s - t).abs()
    });
    Ok(Some(Geometry::flat(Part::multipoint(points), area.srid)))
}
