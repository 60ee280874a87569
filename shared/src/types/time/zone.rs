//! Time zones, by the IANA database that is built in.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{DAY, SECOND, Timestamp, print_offset};
use crate::{Result, SqlState};

/// The common abbreviations, with the hours by which they are ahead of UTC in PostgreSQL.
const ABBREVIATIONS: &[(f64, &str)] = &[
    (0.0, "z zulu ut utc uct gmt wet"),
    (1.0, "cet met bst west wat"),
    (2.0, "cest mest eet ist sast"),
    (3.0, "eest eat msk"),
    (5.0, "pkt"),
    (8.0, "awst hkt sgt"),
    (9.0, "jst kst"),
    (9.5, "acst"),
    (10.0, "aest"),
    (10.5, "acdt"),
    (11.0, "aedt"),
    (12.0, "nzst"),
    (13.0, "nzdt"),
    (-2.5, "ndt"),
    (-3.0, "adt brt"),
    (-3.5, "nst"),
    (-4.0, "ast edt"),
    (-5.0, "est cdt"),
    (-6.0, "cst mdt"),
    (-7.0, "mst pdt"),
    (-8.0, "pst akdt"),
    (-9.0, "akst"),
    (-10.0, "hst"),
];

/// The calendar, weekdays and all, repeats after 400 years.
const CYCLE_SECONDS: i64 = 146_097 * (DAY / SECOND);

#[derive(Clone, Debug)]
pub struct Zone(Arc<(String, TimeZone)>);

impl Serialize for Zone {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.name().serialize(to)
    }
}

impl<'de> Deserialize<'de> for Zone {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::named(&String::deserialize(from)?).map_err(de::Error::custom)
    }
}

impl Zone {
    pub fn utc() -> &'static Self {
        static UTC: LazyLock<Zone> =
            LazyLock::new(|| Zone(Arc::new(("UTC".into(), TimeZone::UTC))));
        &UTC
    }

    /// An IANA name, or a POSIX rule such as `UTC+3`, whose offset counts westward.
    pub fn named(name: &str) -> Result<Self> {
        if let Ok(zone) = TimeZone::get(name)
            .map_err(drop)
            .and_then(|zone| if zone.is_unknown() { Err(()) } else { Ok(zone) })
        {
            return Ok(Self(Arc::new((
                zone.iana_name().unwrap_or(name).to_owned(),
                zone,
            ))));
        }
        let has_letters = name.starts_with(|c: char| c.is_alphabetic() || c == '<');
        let rule = format!(
            "{}{}",
            if has_letters { "" } else { "<LOC>" },
            name.to_ascii_uppercase()
        );
        match TimeZone::posix(&rule) {
            Ok(zone) => Ok(Self(Arc::new((name.to_ascii_uppercase(), zone)))),
            Err(_) => Err(SqlState::INVALID_PARAMETER_VALUE
                .error(format!("time zone \"{name:.100}\" not recognized"))),
        }
    }

    /// As `SET TIME ZONE` gives it, where a number is so many hours ahead of UTC.
    pub fn of_setting(value: &str) -> Result<Self> {
        match value.parse::<f64>() {
            Ok(hours) => Self::fixed((hours * 3600.0) as i64),
            Err(_) if ["default", "local"].contains(&&*value.to_ascii_lowercase()) => {
                Ok(Self::utc().clone())
            }
            Err(_) => Self::named(value),
        }
    }

    /// As a timestamp or `AT TIME ZONE` gives it, where an abbreviation comes before a name.
    pub(crate) fn abbreviated(name: &str) -> Result<Self> {
        let is_it = |(_, names): &&(f64, &str)| {
            names
                .split(' ')
                .any(|known| known.eq_ignore_ascii_case(name))
        };
        ABBREVIATIONS.iter().find(is_it).map_or_else(
            || Self::named(name),
            |(hours, _)| Self::fixed((hours * 3600.0) as i64),
        )
    }

    /// So many seconds ahead of UTC.
    pub fn fixed(seconds: i64) -> Result<Self> {
        let offset = i32::try_from(seconds)
            .ok()
            .and_then(|seconds| Offset::from_seconds(seconds).ok());
        let offset = offset.ok_or_else(|| {
            SqlState::INVALID_PARAMETER_VALUE.error("time zone displacement out of range")
        })?;
        let name = format!(
            "<{}>{}",
            print_offset(seconds, 1).replace(':', ""),
            print_offset(-seconds, 1)
        );
        Ok(Self(Arc::new((name, TimeZone::fixed(offset)))))
    }

    /// What [`Zone::named`] reads as this zone.
    pub fn name(&self) -> &str {
        &self.0.0
    }

    /// Whether its clock never jumps.
    pub fn is_fixed(&self) -> bool {
        self.0.1.to_fixed_offset().is_ok()
            || self.0.1.following(jiff::Timestamp::MIN).next().is_none()
    }

    /// The seconds by which its clock is ahead of UTC at an instant.
    pub(crate) fn offset_at(&self, instant: Timestamp) -> i64 {
        self.0.1.to_offset(within_rules(instant)).seconds().into()
    }

    pub(crate) fn abbreviation_at(&self, instant: Timestamp) -> String {
        self.0
            .1
            .to_offset_info(within_rules(instant))
            .abbreviation()
            .to_owned()
    }

    pub fn to_local(&self, instant: Timestamp) -> Result<Timestamp> {
        instant.plus_micros(self.offset_at(instant) * SECOND)
    }

    /// A time that the clock skips has the offset before the jump, and one that it shows twice the
    /// offset after it.
    pub fn to_utc(&self, local: Timestamp) -> Result<Timestamp> {
        let clock = Offset::UTC.to_datetime(within_rules(local));
        let (AmbiguousOffset::Unambiguous { offset }
        | AmbiguousOffset::Gap { before: offset, .. }
        | AmbiguousOffset::Fold { after: offset, .. }) =
            self.0.1.to_ambiguous_timestamp(clock).offset();
        local.plus_micros(-i64::from(offset.seconds()) * SECOND)
    }
}

/// An instant with the same offsets, in the years that `jiff` knows.
fn within_rules(instant: Timestamp) -> jiff::Timestamp {
    let seconds = instant.0.div_euclid(SECOND);
    let seconds = seconds.min(seconds.rem_euclid(CYCLE_SECONDS) + 2 * CYCLE_SECONDS);
    jiff::Timestamp::from_second(seconds.max(-10 * CYCLE_SECONDS)).unwrap_or_default()
}

impl PartialEq for Zone {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Zone {}

impl Hash for Zone {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}
