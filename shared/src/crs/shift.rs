//! Datum shifts: those that may serve between two systems, and what one does to a place.

use std::collections::HashMap;
use std::sync::LazyLock;

use geo::Coord;
use itertools::Itertools;

use super::system::{GLOBE, System, area, numbers};
use crate::geometry::Bbox;

const WGS84: &str = "6326";
const WGS84_ELLIPSOID: Step = Step::Cartesian([6_378_137.0, 1.0 / 298.257_223_563]);
const ARC_SECOND: f64 = std::f64::consts::PI / 180.0 / 3600.0;

/// The lines for each pair of datums, in PROJ's order of preference.
static LINES: LazyLock<HashMap<(&str, &str), Vec<&str>>> = LazyLock::new(|| {
    let lines = include_str!("shifts.txt")
        .lines()
        .filter_map(|line| line.splitn(3, '|').collect_tuple());
    lines
        .map(|(from, to, rest)| ((from, to), rest))
        .into_group_map()
});

pub(super) enum Datum {
    /// By its code in PROJ's database.
    Named(&'static str),
    /// By its shift to WGS 84.
    Shifted(Shift),
    /// Its longitudes and latitudes are taken for those of any other.
    Unknown,
}

#[derive(Clone)]
pub(super) struct Shift {
    /// Each with whether it runs backward.
    steps: Vec<(Step, bool)>,
    /// In metres, and negative if it is unknown.
    accuracy: f64,
    pub(super) area: Vec<Bbox>,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// To geocentric coordinates, from an ellipsoid with this semi-major axis and flattening.
    Cartesian([f64; 2]),
    /// Translations in metres, rotations of the position vector in seconds, and a scale in millionths.
    Helmert([f64; 7]),
    /// Seconds of longitude and latitude.
    Offset([f64; 2]),
}

/// Those whose areas meet both systems', with the one that covers most of that first. Where PROJ's
/// database links two datums by no shift, the way leads through WGS 84.
pub(super) fn candidates(from: &System, to: &System) -> Vec<Shift> {
    let is_near = |shift: &Shift| {
        [from, to]
            .iter()
            .all(|system| !common(&shift.area, &system.area).is_empty())
    };
    let to_wgs84 = |datum: &Datum| match datum {
        Datum::Named(code) => listed(code, WGS84),
        Datum::Shifted(shift) => vec![shift.clone()],
        Datum::Unknown => Vec::new(),
    };
    let mut shifts = match (&from.datum, &to.datum) {
        (Datum::Named(from), Datum::Named(to)) => listed(from, to),
        (Datum::Shifted(from), Datum::Shifted(to)) if from.steps == to.steps => {
            vec![Shift::identity()]
        }
        _ => Vec::new(),
    };
    shifts.retain(is_near);
    if shifts.is_empty() {
        let legs = to_wgs84(&from.datum)
            .into_iter()
            .cartesian_product(to_wgs84(&to.datum));
        shifts = legs
            .map(|(there, back)| there.then(back.reversed()))
            .filter(is_near)
            .collect();
    }
    let shared = Some(common(&from.area, &to.area))
        .filter(|shared| !shared.is_empty())
        .unwrap_or(from.area.clone());
    let covered = |shift: &Shift| size(&common(&shift.area, &shared));
    shifts.sort_by(|a, b| {
        let by_accuracy = a.accuracy.total_cmp(&b.accuracy);
        (a.accuracy < 0.0)
            .cmp(&(b.accuracy < 0.0))
            .then(covered(b).total_cmp(&covered(a)))
            .then(by_accuracy)
    });
    if !shifts.iter().any(|shift| covered(shift) >= size(&shared)) {
        // Outside the area of a named datum, a shift that the user wrote out still applies.
        let written = match (&from.datum, &to.datum) {
            (Datum::Shifted(shift), Datum::Named(_)) => shift.clone(),
            (Datum::Named(_), Datum::Shifted(shift)) => shift.clone().reversed(),
            _ => Shift::identity(),
        };
        shifts.push(Shift {
            accuracy: -1.0,
            ..written
        });
    }
    shifts
}

fn listed(from: &'static str, to: &'static str) -> Vec<Shift> {
    let read = |ends| {
        LINES
            .get(&ends)
            .into_iter()
            .flatten()
            .filter_map(|line| Shift::read(line))
    };
    match from == to {
        true => vec![Shift::identity()],
        false => read((from, to))
            .chain(read((to, from)).map(Shift::reversed))
            .collect(),
    }
}

fn common(a: &[Bbox], b: &[Bbox]) -> Vec<Bbox> {
    a.iter()
        .cartesian_product(b)
        .map(|(a, b)| a.intersection(b))
        .filter(|part| !part.is_empty())
        .collect()
}

fn size(area: &[Bbox]) -> f64 {
    area.iter()
        .map(|part| part.width() * (part.max_y.to_radians().sin() - part.min_y.to_radians().sin()))
        .sum()
}

impl Shift {
    pub(super) fn identity() -> Self {
        Self {
            steps: Vec::new(),
            accuracy: 0.0,
            area: vec![GLOBE],
        }
    }

    fn read(line: &str) -> Option<Self> {
        let (accuracy, bounds, steps) = line.split('|').collect_tuple()?;
        let step = |text: &str| {
            let (kind, values) = text.trim_start_matches('-').split_once(' ')?;
            let step = match kind {
                "cart" => Step::Cartesian(numbers(values)?),
                "helmert" => Step::Helmert(numbers(values)?),
                _ => Step::Offset(numbers(values)?),
            };
            Some((step, text.starts_with('-')))
        };
        Some(Self {
            steps: steps
                .split_terminator(';')
                .map(step)
                .collect::<Option<_>>()?,
            accuracy: accuracy.parse().ok()?,
            area: area(bounds)?,
        })
    }

    /// As the `+towgs84` of a PROJ string gives it.
    pub(super) fn to_wgs84(major: f64, flattening: f64, parameters: &str) -> Option<Self> {
        let parameters = numbers(parameters)
            .or_else(|| numbers(parameters).map(|[x, y, z]| [x, y, z, 0.0, 0.0, 0.0, 0.0]))?;
        let steps = vec![
            (Step::Cartesian([major, flattening]), false),
            (Step::Helmert(parameters), false),
            (WGS84_ELLIPSOID, true),
        ];
        Some(Self {
            steps,
            ..Self::identity()
        })
    }

    fn reversed(self) -> Self {
        Self {
            steps: self
                .steps
                .into_iter()
                .rev()
                .map(|(step, is_inverse)| (step, !is_inverse))
                .collect(),
            ..self
        }
    }

    fn then(self, next: Self) -> Self {
        let accuracy = if self.accuracy.min(next.accuracy) < 0.0 {
            -1.0
        } else {
            self.accuracy + next.accuracy
        };
        Self {
            steps: [self.steps, next.steps].concat(),
            accuracy,
            area: common(&self.area, &next.area),
        }
    }

    pub(super) fn is_better_than(&self, other: &Self) -> bool {
        self.accuracy >= 0.0 && self.accuracy < other.accuracy
    }

    pub(super) fn is_identity(&self) -> bool {
        self.steps.is_empty()
    }

    /// No place moves further than so many metres.
    pub(super) fn reach(&self) -> f64 {
        let of_step = |(step, _): &(Step, bool)| match (*step, WGS84_ELLIPSOID) {
            (Step::Cartesian([major, flattening]), Step::Cartesian([radius, usual])) => {
                (major - radius).abs() + 2.0 * radius * (flattening - usual).abs()
            }
            (Step::Helmert([x, y, z, rx, ry, rz, scale]), _) => {
                x.hypot(y).hypot(z)
                    + 6.4e6 * (rx.hypot(ry).hypot(rz) * ARC_SECOND + scale.abs() * 1e-6)
            }
            _ => f64::INFINITY,
        };
        self.steps.iter().map(of_step).sum()
    }

    /// Moves a place in radians, which lies so many metres above its ellipsoid.
    pub(super) fn apply(&self, place: Coord, height: f64, is_backward: bool) -> Coord {
        let run = |point, (step, is_inverse): &(Step, bool)| {
            step.apply(point, *is_inverse != is_backward)
        };
        let start = [place.x, place.y, height];
        let [x, y, _] = if is_backward {
            self.steps.iter().rfold(start, run)
        } else {
            self.steps.iter().fold(start, run)
        };
        Coord { x, y }
    }
}

impl Step {
    fn apply(self, [x, y, z]: [f64; 3], is_inverse: bool) -> [f64; 3] {
        let sign = if is_inverse { -ARC_SECOND } else { ARC_SECOND };
        match self {
            Self::Offset([east, north]) => [x + sign * east, y + sign * north, z],
            Self::Helmert([tx, ty, tz, rx, ry, rz, scale]) => {
                let ([rx, ry, rz], scale) = (
                    [rx, ry, rz].map(|seconds| sign * seconds),
                    1.0 + scale * 1e-6,
                );
                let turned = |[x, y, z]: [f64; 3]| {
                    [
                        x - rz * y + ry * z,
                        rz * x + y - rx * z,
                        -ry * x + rx * y + z,
                    ]
                };
                if is_inverse {
                    return turned([x - tx, y - ty, z - tz].map(|value| value / scale));
                }
                let [x, y, z] = turned([x, y, z]);
                [tx + scale * x, ty + scale * y, tz + scale * z]
            }
            Self::Cartesian([major, flattening]) if is_inverse => {
                // Bowring's formula is exact to far below a millimetre near the surface.
                let (minor, squared, radius) = (
                    major * (1.0 - flattening),
                    flattening * (2.0 - flattening),
                    x.hypot(y),
                );
                let (sin, cos) = (z * major).atan2(radius * minor).sin_cos();
                let latitude = (z + squared / (1.0 - squared) * minor * sin.powi(3))
                    .atan2(radius - squared * major * cos.powi(3));
                [y.atan2(x), latitude, 0.0]
            }
            Self::Cartesian([major, flattening]) => {
                let (squared, (sin, cos)) = (flattening * (2.0 - flattening), y.sin_cos());
                let normal = major / (1.0 - squared * sin * sin).sqrt();
                [
                    (normal + z) * cos * x.cos(),
                    (normal + z) * cos * x.sin(),
                    (normal * (1.0 - squared) + z) * sin,
                ]
            }
        }
    }
}
