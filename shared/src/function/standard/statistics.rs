//! Variances, correlation and regression.
//!
//! Those of exact numbers come from exact sums. Those of floats come from sums of squared
//! deviations, by the method of Youngs and Cramer, which loses no digits to a large mean.

use crate::Result;
use crate::function::Library;
use crate::types::Datum;
use crate::types::numeric::Numeric;

macro_rules! variances {
    ($f:ident, $($names:literal => $is_sample:literal, $is_root:literal, $float:literal;)*) => {$(
        $f.aggregate(
            concat!($names, "(x T) numeric for int2 int4"),
            concat!("variance_of(count(x), sum(x), sum(x::int8 * x), ", $is_sample, ", ", $is_root, ")"),
        );
        $f.aggregate(
            concat!($names, "(x T) numeric for int8 numeric"),
            concat!("variance_of(count(x), sum(x), sum(x::numeric * x), ", $is_sample, ", ", $is_root, ")"),
        );
        $f.aggregate(concat!($names, "(x T) float8 for float4 float8"), concat!("statistic(fold.merged(moments(x, x)), '", $float, "')"));
    )*};
}

macro_rules! regressions {
    ($f:ident, $($name:literal)*) => {$(
        $f.aggregate(concat!($name, "(y float8, x float8) float8"), concat!("statistic(fold.merged(moments(y, x)), '", $name, "')"));
    )*};
}

pub(super) fn define(f: &mut Library) {
    f.section("Statistical aggregates");
    variances! { f,
        "variance|var_samp" => "true", "false", "covar_samp";
        "var_pop" => "false", "false", "covar_pop";
        "stddev|stddev_samp" => "true", "true", "stddev_samp";
        "stddev_pop" => "false", "true", "stddev_pop";
    }
    regressions!(f, "corr" "covar_pop" "covar_samp" "regr_avgx" "regr_avgy" "regr_intercept" "regr_r2" "regr_slope" "regr_sxx" "regr_sxy" "regr_syy");
    f.aggregate(
        "regr_count(y float8, x float8) int8",
        "native.count(moments(y, x))",
    );

    f.scalar(
        "variance_of(int8, numeric, numeric, bool, bool) numeric",
        variance,
    )
    .internal();
    f.scalar("moments(float8, float8) bytea", |y: f64, x: f64| {
        // The deviation of a value that is not finite is NaN.
        let [dx, dy] = [x * 0.0, y * 0.0].map(f64::abs);
        Moments {
            n: 1.0,
            sx: x,
            sy: y,
            sxx: dx,
            syy: dy,
            sxy: dx + dy,
        }
        .to_bytes()
    })
    .internal()
    .total();
    f.scalar("merged(bytea[]) bytea", |parts: Vec<Datum>| {
        parts
            .iter()
            .filter_map(Datum::bytes)
            .map(Moments::from_bytes)
            .reduce(Moments::merge)
            .map(Moments::to_bytes)
    })
    .internal();
    f.scalar(
        "statistic(bytea, text) float8",
        |moments: &[u8], name: &str| Moments::from_bytes(moments).statistic(name),
    )
    .internal();
}

fn variance(
    count: i64,
    sum: Numeric,
    squares: Numeric,
    is_sample: bool,
    is_root: bool,
) -> Result<Option<Numeric>> {
    let freedom = count - i64::from(is_sample);
    let spread = squares.times(&count.into())?.minus(&sum.times(&sum)?)?;
    if freedom <= 0 || spread.class() <= 0.0 {
        return Ok((freedom > 0).then(|| 0.into()));
    }
    let variance = spread.over(&Numeric::from(count).times(&freedom.into())?)?;
    Ok(Some(if is_root {
        variance.sqrt_to(variance.scale().unwrap_or(0))?
    } else {
        variance
    }))
}

/// The count, the sums, and the sums of the products of deviations from the means.
#[derive(Clone, Copy)]
struct Moments {
    n: f64,
    sx: f64,
    sy: f64,
    sxx: f64,
    syy: f64,
    sxy: f64,
}

impl Moments {
    fn to_bytes(self) -> Vec<u8> {
        [self.n, self.sx, self.sy, self.sxx, self.syy, self.sxy]
            .map(f64::to_le_bytes)
            .concat()
    }

    fn from_bytes(bytes: &[u8]) -> Self {
        let number = |at: usize| {
            bytes
                .as_chunks()
                .0
                .get(at)
                .map_or(f64::NAN, |bytes| f64::from_le_bytes(*bytes))
        };
        let [n, sx, sy, sxx, syy, sxy] = std::array::from_fn(number);
        Self {
            n,
            sx,
            sy,
            sxx,
            syy,
            sxy,
        }
    }

    fn merge(self, other: Self) -> Self {
        let (n, sx, sy) = (self.n + other.n, self.sx + other.sx, self.sy + other.sy);
        let (dx, dy) = (other.sx * n - sx * other.n, other.sy * n - sy * other.n);
        let weight = n * self.n * other.n;
        Self {
            n,
            sx,
            sy,
            sxx: self.sxx + other.sxx + dx * dx / weight,
            syy: self.syy + other.syy + dy * dy / weight,
            sxy: self.sxy + other.sxy + dx * dy / weight,
        }
    }

    fn statistic(self, name: &str) -> Option<f64> {
        let Self {
            n,
            sx,
            sy,
            sxx,
            syy,
            sxy,
        } = self;
        Some(match name {
            "covar_samp" | "stddev_samp" if n < 2.0 => return None,
            "corr" | "regr_intercept" | "regr_r2" | "regr_slope" if sxx == 0.0 => return None,
            "corr" if syy == 0.0 => return None,
            "covar_samp" => sxy / (n - 1.0),
            "covar_pop" => sxy / n,
            "stddev_samp" => (sxx / (n - 1.0)).sqrt(),
            "stddev_pop" => (sxx / n).sqrt(),
            "corr" => sxy / (sxx * syy).sqrt(),
            "regr_avgx" => sx / n,
            "regr_avgy" => sy / n,
            "regr_intercept" => (sy - sx * sxy / sxx) / n,
            "regr_r2" if syy == 0.0 => 1.0,
            "regr_r2" => sxy * sxy / (sxx * syy),
            "regr_slope" => sxy / sxx,
            "regr_sxx" => sxx,
            "regr_syy" => syy,
            _ => sxy,
        })
    }
}
