//! Time and Time64: a signed count of seconds, of up to 999 hours. Arrow's times end at midnight, so these are durations.

use std::ops::RangeInclusive;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Conversion, Scalar};
use super::digits::{put, scaled};
use crate::error::{Result, bail};
use crate::types::column_type::Kind;
use crate::types::integers::{self, AnyInt};
use crate::types::overflow::Overflow;
use crate::types::time::split_days;

/// With the digits after the second of a Time64.
pub(crate) struct Time(pub Option<u8>);

impl Time {
    fn unit(&self) -> AnyInt {
        AnyInt::pow(10, self.scale().into())
    }

    /// The stored integer that stands for its last digit.
    fn step(&self) -> AnyInt {
        AnyInt::pow(10, (self.scale() - self.0.unwrap_or(0)).into())
    }

    /// `[[hours:]minutes:]seconds`.
    fn read(&self, text: &str) -> Option<AnyInt> {
        let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let (before, seconds) = text.rsplit_once(':').unwrap_or(("", text));
        let (hours, minutes) = before.split_once(':').unwrap_or(("0", before));
        let seconds = scaled(seconds, self.scale())?.0;
        if before.is_empty() {
            return (seconds >= 0).then_some(sign * seconds);
        }
        let (hours, minutes) =
            (AnyInt::from(hours.parse::<u32>().ok()?), AnyInt::from(minutes.parse::<u8>().ok()?));
        (minutes < 60 && (0..60 * self.unit()).contains(&seconds))
            .then(|| sign * ((hours * 60 + minutes) * 60 * self.unit() + seconds))
    }
}

/// What the clocks of its zone show at each instant.
fn of_instants(array: &ArrayRef, from: &Kind, to: &Kind, _: Overflow) -> Result<ArrayRef> {
    let (zone, unit, to_unit) = (from.zone().cloned(), from.unit(), to.unit());
    integers::map(array, &to.data_type(), |ticks| {
        let seconds = zone.as_ref().map_or(0, |zone| split_days(zone.local(ticks.div_euclid(unit))).1);
        Ok(to.round_down(seconds * to_unit + ticks.rem_euclid(unit) * to_unit / unit))
    })
}

impl Scalar for Time {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(match (name, arguments) {
            ("time", []) => Some(Kind::Time),
            ("time64", []) => Some(Kind::Time64(3)),
            ("time64" | "time", [Argument::Number(digits @ 0..=9)]) => Some(Kind::Time64(*digits as u8)),
            ("time64", [Argument::Number(digits)]) => {
                bail!(Invalid, "Time64 has 0 to 9 digits after the second, not {digits}")
            }
            _ => None,
        })
    }

    fn name(&self) -> String {
        self.0.map_or_else(|| "Time".into(), |digits| format!("Time64({digits})"))
    }

    fn data_type(&self) -> DataType {
        let units = [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];
        DataType::Duration(units[usize::from(self.scale() / 3)])
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        let limit = 1000 * 3600 * self.unit() - self.step();
        Some(-limit..=limit)
    }

    fn scale(&self) -> u8 {
        self.0.unwrap_or(0).next_multiple_of(3)
    }

    fn round_down(&self, ticks: AnyInt) -> AnyInt {
        ticks - ticks % self.step()
    }

    fn values_to_check(&self, array: &ArrayRef) -> Result<Vec<AnyInt>> {
        Ok(integers::bounds(array).into_iter().flatten().collect())
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        out.push_integer(self.read(given.trimmed()).map(|ticks| self.round_down(ticks)), given)
    }

    fn wide_enough_for(&self, text: &str) -> Option<Kind> {
        text.contains('.').then_some(Kind::Time64(9))
    }

    fn spell_integer(&self, ticks: AnyInt, out: &mut Vec<u8>) {
        let (sign, seconds) = (if ticks < 0 { "-" } else { "" }, ticks.abs() / self.unit());
        put(out, format_args!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60));
        if let Some(digits @ 1..) = self.0 {
            let fraction = ticks.abs() % self.unit() / self.step();
            put(out, format_args!(".{fraction:00$}", usize::from(digits)));
        }
    }

    fn conversion(from: &Kind, to: &Kind) -> Option<Conversion> {
        match to.is_time_of_day() {
            true if from.is_time_of_day() => Some(Conversion::Numbers),
            true if from.zone().is_some() => Some(Conversion::Checked(of_instants)),
            _ => None,
        }
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        let Kind::Time64(digits) = other else { return None };
        Some(Kind::Time64(self.0.unwrap_or(0).max(*digits)))
    }
}
