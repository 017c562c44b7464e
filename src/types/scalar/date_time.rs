//! DateTime and DateTime64, stored as seconds or fractions of them since 1970.

use std::ops::RangeInclusive;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::buffers::{Buffers, Given};
use super::date::put_date;
use super::definition::{Argument, Scalar};
use super::digits::{put, scaled, whole};
use crate::error::{Result, bail};
use crate::syntax::quote;
use crate::types::column_type::Kind;
use crate::types::integers::{self, AnyInt};
use crate::types::time::{DAYS, SECONDS_PER_DAY, Written, Zone, split_days};

/// With `scale` digits after the second. It may be out of range.
fn read_instant(given: Given, scale: u8, zone: &Zone) -> Option<AnyInt> {
    let (text, is_quoted, unit) = (given.trimmed(), given.is_quoted(), AnyInt::pow(10, scale.into()));
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    Some(match Written::parse(text).filter(|_| is_quoted) {
        Some(written) => written.instant(zone) * unit + written.nanoseconds * unit / 1_000_000_000,
        // Short text is a mistyped date sooner than a moment in January 1970.
        None if is_quoted && digits < 9 && text != "0" => return None,
        // So many digits count milliseconds, microseconds or nanoseconds.
        None if unit > 1 && matches!(text.len(), 13 | 16 | 19) && digits == text.len() => {
            whole(text)? * unit / AnyInt::pow(10, digits as u32 - 10)
        }
        None => scaled(text, scale)?.0,
    })
}

fn put_seconds(out: &mut Vec<u8>, seconds: AnyInt, zone: &Zone) {
    let (days, time) = split_days(zone.local(seconds));
    put_date(out, days);
    put(out, format_args!(" {:02}:{:02}:{:02}", time / 3600, time / 60 % 60, time % 60));
}

pub(crate) struct DateTime<'a>(pub &'a Zone);

impl Scalar for DateTime<'_> {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        use Argument::{Number, Text};
        Ok(match (name, arguments) {
            ("datetime" | "timestamp", [] | [Number(0)]) => Some(Kind::DATE_TIME),
            ("datetime" | "timestamp", [Text(zone)] | [Number(0), Text(zone)]) => {
                Some(Kind::DateTime(Zone::named(zone)?))
            }
            _ => None,
        })
    }

    fn name(&self) -> String {
        self.0.name().map_or_else(|| "DateTime".into(), |zone| format!("DateTime({})", quote::string(zone)))
    }

    fn data_type(&self) -> DataType {
        DataType::Timestamp(TimeUnit::Second, self.0.name().map(Into::into))
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        Some(0..=u32::MAX.into())
    }

    fn values_to_check(&self, array: &ArrayRef) -> Result<Vec<AnyInt>> {
        Ok(integers::bounds(array).into_iter().flatten().collect())
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        out.push_integer(read_instant(given, 0, self.0), given)
    }

    fn wide_enough_for(&self, text: &str) -> Option<Kind> {
        let has_fraction = Written::parse(text).is_some_and(|written| written.nanoseconds != 0);
        Some(Kind::DateTime64(if has_fraction { 6 } else { 0 }, self.0.clone()))
    }

    fn spell_integer(&self, seconds: AnyInt, out: &mut Vec<u8>) {
        put_seconds(out, seconds, self.0);
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        match other {
            Kind::Date | Kind::DateTime(_) => Some(Kind::DateTime(self.0.clone())),
            Kind::Date32 => Some(Kind::DateTime64(0, self.0.clone())),
            _ => None,
        }
    }
}

impl Kind {
    pub fn date_time64(digits: i64, zone: Zone) -> Result<Self> {
        if !(0..=9).contains(&digits) {
            bail!(Invalid, "DateTime64 has 0 to 9 digits after the second, not {digits}");
        }
        Ok(Self::DateTime64(digits as u8, zone))
    }
}

/// With its digits after the second, and its zone.
pub(crate) struct DateTime64<'a>(pub u8, pub &'a Zone);

impl DateTime64<'_> {
    /// The stored integer that stands for a second.
    fn unit(&self) -> AnyInt {
        AnyInt::pow(10, self.scale().into())
    }

    /// The stored integer that stands for its last digit.
    fn step(&self) -> AnyInt {
        AnyInt::pow(10, (self.scale() - self.0).into())
    }
}

impl Scalar for DateTime64<'_> {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        use Argument::{Number, Text};
        let (digits, zone) = match (name, arguments) {
            ("datetime64", []) => (3, Zone::UNSTATED),
            // That is a plain DateTime.
            ("datetime" | "timestamp", [Number(0), ..]) => return Ok(None),
            ("datetime64" | "datetime" | "timestamp", [Number(digits)]) => (*digits, Zone::UNSTATED),
            ("datetime64" | "datetime" | "timestamp", [Number(digits), Text(zone)]) => {
                (*digits, Zone::named(zone)?)
            }
            _ => return Ok(None),
        };
        Kind::date_time64(digits, zone).map(Some)
    }

    fn name(&self) -> String {
        let Self(digits, zone) = self;
        match zone.name() {
            None => format!("DateTime64({digits})"),
            Some(zone) => format!("DateTime64({digits}, {})", quote::string(zone)),
        }
    }

    fn data_type(&self) -> DataType {
        let unit = match self.scale() {
            0 => TimeUnit::Second,
            3 => TimeUnit::Millisecond,
            6 => TimeUnit::Microsecond,
            _ => TimeUnit::Nanosecond,
        };
        DataType::Timestamp(unit, self.1.name().map(Into::into))
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        let DataType::Timestamp(unit, zone) = data_type else { return None };
        let digits = match unit {
            TimeUnit::Second => 0,
            TimeUnit::Millisecond => 3,
            TimeUnit::Microsecond => 6,
            TimeUnit::Nanosecond => 9,
        };
        Some(Kind::DateTime64(digits, zone.as_deref().map_or(Ok(Zone::UNSTATED), Zone::named).ok()?))
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        let day = SECONDS_PER_DAY * self.unit();
        Some((DAYS.start() * day).max(i64::MIN.into())..=((DAYS.end() + 1) * day - 1).min(i64::MAX.into()))
    }

    /// Arrow counts time in steps of three digits.
    fn scale(&self) -> u8 {
        self.0.next_multiple_of(3)
    }

    #[inline]
    fn round_down(&self, ticks: AnyInt) -> AnyInt {
        if self.0 < self.scale() { ticks - ticks.rem_euclid(self.step()) } else { ticks }
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        out.push_integer(read_instant(given, self.scale(), self.1).map(|ticks| self.round_down(ticks)), given)
    }

    fn spell_integer(&self, ticks: AnyInt, out: &mut Vec<u8>) {
        let Self(digits, zone) = *self;
        put_seconds(out, ticks.div_euclid(self.unit()), zone);
        if digits > 0 {
            let fraction = ticks.rem_euclid(self.unit()) / self.step();
            put(out, format_args!(".{fraction:00$}", usize::from(digits)));
        }
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        let Self(digits, zone) = *self;
        let other_digits = if let Kind::DateTime64(digits, _) = other { *digits } else { 0 };
        other.is_time().then(|| Kind::DateTime64(digits.max(other_digits), zone.clone()))
    }
}
