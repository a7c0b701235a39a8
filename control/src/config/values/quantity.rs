//! Numbers with units.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use super::spelling::{not_a, text_value};

/// Splits `1.5 ms` into its number and its unit.
fn quantity(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    Some((number.parse().ok()?, unit.trim_start()))
}

/// Writes `amount` in the first of the `units` that divides it.
fn in_largest_unit(f: &mut fmt::Formatter<'_>, amount: u128, units: &[(&str, u128)]) -> fmt::Result {
    let (unit, size) = units.iter().find(|(_, size)| amount.is_multiple_of(*size)).ok_or(fmt::Error)?;
    write!(f, "{}{unit}", amount / size)
}

/// A length of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Interval(pub(crate) Duration);
text_value!(
    Interval,
    "a time with its unit (us, ms, s, min or h)",
    ["2ms", "500us"],
    r"^[0-9]+(\.[0-9]+)? ?(ns|us|ms|s|min|h)$"
);

impl Interval {
    pub(crate) fn between(min: Duration, max: Duration) -> RangeInclusive<Self> {
        Self(min)..=Self(max)
    }
}

impl FromStr for Interval {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let nanos = quantity(text).and_then(|(number, unit)| match unit.to_lowercase().as_str() {
            "ns" => Some(number),
            "us" | "\u{b5}s" | "\u{3bc}s" | "usec" => Some(number * 1e3),
            "ms" | "msec" | "millisecond" | "milliseconds" => Some(number * 1e6),
            "s" | "sec" | "second" | "seconds" => Some(number * 1e9),
            "min" | "minute" | "minutes" => Some(number * 60e9),
            "h" | "hour" | "hours" => Some(number * 3600e9),
            _ => None,
        });
        let nanos = nanos.or((text == "0").then_some(0.0));
        let fix = "write a number and a unit, as in 2ms, 0.5ms or 10s";
        Ok(Self(Duration::from_nanos(nanos.ok_or_else(|| not_a("a time", text, fix))?.round() as u64)))
    }
}

impl Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("s", 1_000_000_000), ("ms", 1_000_000), ("us", 1_000), ("ns", 1)];
        in_largest_unit(f, self.0.as_nanos(), &units)
    }
}

/// Bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);
text_value!(
    Rate,
    "a rate with its unit (bit, kbit, Mbit or Gbit)",
    ["2Mbit", "64kbit"],
    r"^[0-9]+(\.[0-9]+)? ?[kMG]?(bit)?$"
);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A capital B alone means bytes to many people, so it is never guessed at.
        let in_bits =
            quantity(text).filter(|(_, unit)| !unit.contains('B') || unit.to_lowercase().contains("bit"));
        let bits = in_bits.and_then(|(number, unit)| {
            let unit = unit.to_lowercase();
            let mut suffixes = ["bits/s", "bit/s", "bits", "bit", "bps", "b/s", ""].into_iter();
            match suffixes.find_map(|suffix| unit.strip_suffix(suffix))? {
                "" => Some(number),
                "k" => Some(number * 1e3),
                "m" => Some(number * 1e6),
                "g" => Some(number * 1e9),
                _ => None,
            }
        });
        match bits {
            Some(bits) if (1e3..=1e12).contains(&bits) => Ok(Self(bits.round() as u64)),
            Some(_) => Err(not_a("a usable rate", text, "use 1kbit to 1000Gbit")),
            None => Err(not_a("a rate", text, "write bits a second, as in 64kbit or 1.5Mbit")),
        }
    }
}

impl Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("Gbit", 1_000_000_000), ("Mbit", 1_000_000), ("kbit", 1_000), ("bit", 1)];
        in_largest_unit(f, self.0.into(), &units)
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Size(pub(crate) usize);
text_value!(
    Size,
    "a size with its unit (B, kB or KiB)",
    ["64kB", "0kB"],
    r"^[0-9]+(\.[0-9]+)? ?(B|kB|KiB)?$"
);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = quantity(text).and_then(|(number, unit)| match unit.to_lowercase().as_str() {
            "b" | "bytes" => Some(number),
            "kb" | "k" => Some(number * 1e3),
            "kib" => Some(number * 1024.0),
            "mb" => Some(number * 1e6),
            _ => None,
        });
        let bytes = bytes.or((text == "0" || text.eq_ignore_ascii_case("off")).then_some(0.0));
        Ok(
            Self(
                bytes.ok_or_else(|| not_a("a size", text, "write a number and a unit, as in 64kB"))? as usize
            ),
        )
    }
}

impl Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        in_largest_unit(f, self.0 as u128, &[("kB", 1000), ("KiB", 1024), ("B", 1)])
    }
}
