//! What is known of a function beside its signature and its code.

use crate::geometry::{Bbox, Srid};
use crate::types::Datum;

#[derive(Clone, Debug, Default)]
pub struct Properties {
    /// Its heading and its line in the function reference. An overload with no line shares that of
    /// the one before it.
    pub section: &'static str,
    pub doc: &'static str,
    /// Only the binder and the definitions of aggregates may call it.
    pub is_internal: bool,
    pub(super) is_spatial: bool,
    pub volatility: Volatility,
    /// An agent of the first release runs it by its name, if it has at most so many arguments.
    pub first_release: Option<usize>,
    /// A bit for each parameter that takes NULL. NULL in any other gives NULL.
    pub(super) nullable: u64,
    /// It fails for no value, so it may be computed for rows that then drop out.
    pub is_total: bool,
    /// Its result depends on which characters the collation of its text takes for letters.
    pub is_collated: bool,
    /// It gives the same shape in other coordinates. A policy that lists a function of a guarded
    /// shape also allows it of the converted shape.
    pub is_conversion: bool,
    /// Its shapes need not share an SRID.
    pub mixes_srids: bool,
    /// An aggregate whose last argument is written in `WITHIN GROUP (ORDER BY …)`.
    pub is_ordered_set: bool,
    /// A fold whose result stays the same if a value comes twice.
    pub is_idempotent: bool,
    /// A fold that works through every vertex again each time, and whose result is lighter only for areas.
    pub is_dissolve: bool,
    /// Its result is the same for its first argument's convex hull.
    pub needs_only_hull: bool,
    /// Its result is the same for the envelope of its first argument, or of each value that it folds.
    pub needs_only_envelope: bool,
    pub srid: SridRule,
    pub bounds: Bounds,
    pub output: Output,
    pub meaning: Option<Meaning>,
    pub scale: Scale,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Volatility {
    #[default]
    Immutable,
    /// It depends on the session's settings.
    Stable,
    /// Each call may give another value, so it never runs at a site.
    Volatile,
}

/// Where the SRID of a shape that it gives comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SridRule {
    /// That of its first shape, or 0 if it takes none.
    #[default]
    OfShape,
    /// It is the argument at this position.
    Argument(usize),
    /// It is always this one.
    Fixed(Srid),
    /// Only the value tells.
    InValue,
}

/// Where the shape that it gives lies, so that a window on it can become one on its first argument.
#[derive(Clone, Copy, Debug, Default)]
pub enum Bounds {
    #[default]
    Unknown,
    /// It has the argument's coordinates.
    Same,
    /// Within the argument's box.
    Inside,
    /// Within this distance of the argument's box, given the other arguments.
    Near(fn(&[Datum]) -> Option<f64>),
    /// It is the argument under an affine map. Given the other arguments, this gives a box around all
    /// that goes into a window.
    Mapped(fn(&[f64], &Bbox) -> Option<Bbox>),
    /// It is the argument in another CRS.
    Transformed,
}

/// How large its result is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Output {
    #[default]
    Any,
    /// A few bytes, however large the shape.
    Small,
    Point,
    /// A shape with no more vertices than its first argument, and as a rule far fewer.
    Lighter,
}

/// What the planner can make a filter of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    /// The least distance of two shapes. Between geographies, `<->` is not exact.
    Distance {
        exact: bool,
    },
    /// Whether their distance is at most the third argument.
    WithinDistance,
    /// Whether their matrix fits the third argument.
    Pattern,
    /// A measure that is never under their least distance. On the globe it may be so by a hundredth.
    AtLeastDistance,
    /// The least distance of two geometries in degrees, on the sphere or spheroid of the third argument.
    DistanceOnSurface,
    /// Whether a measure that is never under their least distance is at most the third argument.
    FullyWithin,
    /// The distance between their stored boxes.
    BoxDistance,
    /// It holds only if their stored boxes meet, or both are empty.
    BoxesMeet,
    /// It holds only if the first has a point at least as far that way as some point of the second.
    Toward(Side),
    /// What lies in both shapes.
    Intersection,
    /// An area or a length, which is 0 for an empty shape.
    Size,
    IsEmpty,
    Srid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    West,
    East,
    South,
    North,
}

/// How many decimals a `numeric` that it gives has, for clients that must know that ahead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scale {
    #[default]
    Varies,
    Zero,
    /// The most of any argument.
    Greatest,
    /// Those of the arguments together.
    Sum,
    /// As the last argument says.
    Argument,
}

impl Properties {
    pub(super) fn doc(&mut self, line: &'static str) -> &mut Self {
        self.doc = line;
        self
    }

    pub(super) fn internal(&mut self) -> &mut Self {
        self.is_internal = true;
        self
    }

    pub(super) fn stable(&mut self) -> &mut Self {
        self.volatility = Volatility::Stable;
        self
    }

    pub(super) fn volatile(&mut self) -> &mut Self {
        self.volatility = Volatility::Volatile;
        self
    }

    pub(super) fn first_release(&mut self, arguments: usize) -> &mut Self {
        self.first_release = Some(arguments);
        self
    }

    /// For a body that reads its arguments itself.
    pub(super) fn takes_null_in(&mut self, parameter: usize) -> &mut Self {
        self.nullable |= 1 << parameter;
        self
    }

    /// For a body that takes an `Option` only where an overload lacks the parameter.
    pub(super) fn strict(&mut self) -> &mut Self {
        self.nullable = 0;
        self
    }

    pub(super) fn total(&mut self) -> &mut Self {
        self.is_total = true;
        self
    }

    pub(super) fn collated(&mut self) -> &mut Self {
        self.is_collated = true;
        self
    }

    pub(super) fn conversion(&mut self, bounds: Bounds) -> &mut Self {
        self.is_conversion = true;
        self.bounds(bounds)
    }

    pub(super) fn mixes_srids(&mut self) -> &mut Self {
        self.mixes_srids = true;
        self
    }

    /// The shape that it gives lies within the box of its first argument.
    pub(super) fn inside(&mut self) -> &mut Self {
        self.bounds(Bounds::Inside)
    }

    pub(super) fn ordered_set(&mut self) -> &mut Self {
        self.is_ordered_set = true;
        self
    }

    pub(super) fn idempotent(&mut self) -> &mut Self {
        self.is_idempotent = true;
        self
    }

    pub(super) fn dissolve(&mut self) -> &mut Self {
        self.is_dissolve = true;
        self.idempotent()
    }

    pub(super) fn of_hull(&mut self) -> &mut Self {
        self.needs_only_hull = true;
        self
    }

    pub(super) fn of_envelope(&mut self) -> &mut Self {
        self.needs_only_envelope = true;
        self
    }

    pub(super) fn srid(&mut self, rule: SridRule) -> &mut Self {
        self.srid = rule;
        self
    }

    pub(super) fn bounds(&mut self, bounds: Bounds) -> &mut Self {
        self.bounds = bounds;
        self
    }

    pub(super) fn output(&mut self, output: Output) -> &mut Self {
        self.output = output;
        self
    }

    pub(super) fn meaning(&mut self, meaning: Meaning) -> &mut Self {
        self.meaning = Some(meaning);
        self
    }

    pub(super) fn scale(&mut self, scale: Scale) -> &mut Self {
        self.scale = scale;
        self
    }
}
