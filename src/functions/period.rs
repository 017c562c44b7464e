//! Times rounded to periods of any length, counted from the epoch, and spelled by a pattern.

use std::fmt::Write;
use std::sync::Arc;

use chrono::format::{Item, StrftimeItems};
use chrono::{Datelike, FixedOffset, NaiveDate, NaiveTime};
use datafusion::arrow::array::{Array, StringViewArray};

use super::Nature::Strict;
use super::time::{Calendar, Unit, interval_of, keeps_date_order, months_of, on_times, with_digits, zoned};
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::{Result, bail, error};
use crate::types::time::{SECONDS_PER_DAY, Zone, date_of, days_of};
use crate::types::{AnyInt, Kind, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "toStartOfInterval(time, INTERVAL n unit[, zone]): The start of its period. Prunes.",
        Strict,
        start_of_interval,
    ),
    ("toStartOfSecond(time[, zone]): The start of its second. Prunes.", Strict, |call| {
        start_of(&zoned(call)?, 1, Unit::Seconds(1))
    }),
    ("toStartOfMillisecond(time[, zone]): The start of its millisecond. Prunes.", Strict, |call| {
        start_of(&zoned(call)?, 1, Unit::Fraction(3))
    }),
    ("toStartOfMicrosecond(time[, zone]): The start of its microsecond. Prunes.", Strict, |call| {
        start_of(&zoned(call)?, 1, Unit::Fraction(6))
    }),
    ("toStartOfISOYear toLastDayOfMonth(time[, zone]): That day. Prunes.", Strict, landmark),
    (
        "toUnixTimestamp64Second toUnixTimestamp64Milli toUnixTimestamp64Micro
         toUnixTimestamp64Nano(time): That unit's count since 1970. Prunes.",
        Strict,
        to_count,
    ),
    (
        "fromUnixTimestamp64Second fromUnixTimestamp64Milli fromUnixTimestamp64Micro
         fromUnixTimestamp64Nano(n[, zone]): The time of that count. Prunes.",
        Strict,
        from_count,
    ),
    (
        "fromUnixTimestamp from_unixtime=fromUnixTimestamp(seconds[, pattern]): The time, or its text.",
        Strict,
        |call| match &call.args[..] {
            [x] => x.to(&Kind::DATE_TIME),
            [x, rest @ ..] => {
                super::call("formatDateTime", [&[x.to(&Kind::DATE_TIME)?], rest].concat(), call.now)
            }
            [] => Err(call.misuse()),
        },
    ),
    (
        "formatDateTime(time, pattern[, zone]): Its text by a pattern such as `%Y-%m-%d`.
         formatDateTimeInJodaSyntax(time, pattern[, zone]): Its text by a pattern such as `yyyy-MM-dd`.",
        Strict,
        format,
    ),
];

/// The time in `(time, other [, zone])`, and the other argument.
pub(super) fn zoned_and_other(call: &Call) -> Result<(Operand, &Operand)> {
    let ([x, other], zone) = call.args_and_optional()?;
    Ok((zoned(&call.with([x].into_iter().chain(zone).cloned().collect()))?, other))
}

fn start_of_interval(call: &Call) -> Result<Operand> {
    let (x, interval) = zoned_and_other(call)?;
    let (count, unit) = interval_of(interval)?.ok_or_else(|| call.misuse())?;
    match call.constant_integer(&count)? {
        count @ 1..=0xFFFF_FFFF => start_of(&x, count.into(), unit),
        other => bail!(Invalid, "{} needs an interval above 0, not {other}", call.name),
    }
}

/// Each unit counts from where ClickHouse does. Up to minutes that is the epoch, and for hours the local midnight.
fn start_of(x: &Operand, count: AnyInt, unit: Unit) -> Result<Operand> {
    const FIRST_MONDAY: AnyInt = 4;
    if x.of.kind.is_date() && matches!(unit, Unit::Fraction(_) | Unit::Seconds(_)) {
        bail!(Invalid, "a {} has no time of day to round", x.of.kind);
    }
    let x = if let Unit::Fraction(digits) = unit { with_digits(x, digits)? } else { x.clone() };
    let calendar = Calendar::of(&x.of.kind);
    let is_monotonic = match unit {
        Unit::Seconds(3600) => calendar.zone.as_ref().is_some_and(Zone::is_fixed),
        Unit::Fraction(_) | Unit::Seconds(_) => true,
        _ => keeps_date_order(&x.of.kind),
    };
    let change = move |stored: AnyInt| {
        let down =
            |value: AnyInt, origin: AnyInt, step: AnyInt| value - (value - origin).rem_euclid(step * count);
        let (days, time) = calendar.local(stored);
        let (days, time) = match unit {
            Unit::Fraction(digits) => return down(stored, 0, calendar.unit / AnyInt::pow(10, digits.into())),
            Unit::Seconds(3600) if count == 1 => {
                return (calendar.seconds(stored) - time % 3600) * calendar.unit;
            }
            Unit::Seconds(3600) => (days, down(time, 0, 3600)),
            Unit::Seconds(step) => return down(stored, 0, step * calendar.unit),
            Unit::Days(step) => (down(days, if step == 1 { 0 } else { FIRST_MONDAY }, step), 0),
            Unit::Months(step) => {
                let months = down(months_of(days), if step == 12 { 0 } else { 1900 * 12 }, step).max(0);
                (
                    NaiveDate::from_ymd_opt((months / 12) as i32, (months % 12) as u32 + 1, 1)
                        .map_or(days, days_of),
                    0,
                )
            }
        };
        calendar
            .zone
            .as_ref()
            .map_or(days, |zone| zone.instant(days * SECONDS_PER_DAY + time) * calendar.unit)
    };
    on_times(&format!("toStartOfInterval<{count}, {unit:?}>"), x.of.kind.clone(), change)
        .monotonic_if(is_monotonic)
        .call([&x])
}

fn landmark(call: &Call) -> Result<Operand> {
    let (x, is_year) = (zoned(call)?, call.name == "toStartOfISOYear");
    let calendar = Calendar::of(&x.of.kind);
    let change = move |stored| {
        let date = date_of(calendar.local(stored).0);
        let found = match is_year {
            true => NaiveDate::from_isoywd_opt(date.iso_week().year(), 1, chrono::Weekday::Mon),
            false => date.with_day(date.num_days_in_month().into()),
        };
        days_of(found.unwrap_or(date))
    };
    on_times(call.name, Kind::Date, change).monotonic_if(keeps_date_order(&x.of.kind)).call([&x])
}

fn digits_in(name: &str) -> u8 {
    ["Second", "Milli", "Micro", "Nano"]
        .iter()
        .position(|end| name.ends_with(end))
        .map_or(0, |at| 3 * at as u8)
}

fn to_count(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    call.require(matches!(x.of.kind, Kind::DateTime64(..)))?;
    let (from, to) = (x.of.kind.unit(), AnyInt::pow(10, digits_in(call.name).into()));
    on_times(call.name, Kind::INT64, move |stored| stored * to / from).monotonic_if(true).call([x])
}

fn from_count(call: &Call) -> Result<Operand> {
    let ([x], zone) = call.args_and_optional()?;
    call.require(matches!(x.of.kind, Kind::Int(_)))?;
    let time = on_times(call.name, Kind::DateTime64(digits_in(call.name), Zone::UNSTATED), |count| count)
        .monotonic_if(true)
        .call([x])?;
    zone.map_or(Ok(time.clone()), |zone| apply("toTimeZone", [&time, zone]))
}

/// ClickHouse's pattern, which follows MySQL, in the terms of `strftime`.
fn strftime(pattern: &str) -> Result<String> {
    let (mut characters, mut translated) = (pattern.chars(), String::new());
    while let Some(character) = characters.next() {
        translated.push(character);
        match (character == '%').then(|| characters.next()) {
            None => {}
            Some(Some(same)) if "%abCdDFgGHIjmnpRStTuVwyYz".contains(same) => translated.push(same),
            Some(other) => {
                translated += match other {
                    Some('c') => "m",
                    Some('e') => "-d",
                    Some('f') => "6f",
                    Some('s') => "S",
                    Some('h' | 'l') => "I",
                    Some('i') => "M",
                    Some('k') => "H",
                    Some('M') => "B",
                    Some('Q') => "q",
                    Some('r') => "I:%M %p",
                    Some('W') => "A",
                    _ => bail!(Unsupported, "formatDateTime does not know %{}", other.unwrap_or(' ')),
                }
            }
        }
    }
    Ok(translated)
}

/// A pattern of Joda-Time, in the terms of `strftime`.
fn joda(pattern: &str) -> Result<String> {
    let mut translated = String::new();
    for (at, piece) in pattern.replace('%', "%%").split('\'').enumerate() {
        if at % 2 == 1 {
            translated += if piece.is_empty() { "'" } else { piece };
            continue;
        }
        for run in Vec::from_iter(piece.chars()).chunk_by(char::eq) {
            let field = match (run[0], run.len()) {
                ('y' | 'Y', 2) => "%y",
                ('y' | 'Y', _) => "%Y",
                ('x', _) => "%G",
                ('w', 1) => "%-V",
                ('w', 2) => "%V",
                ('e', 1) => "%u",
                ('M', 1) => "%-m",
                ('M', 2) => "%m",
                ('M', 3) => "%b",
                ('M', _) => "%B",
                ('d', 1) => "%-d",
                ('d', 2) => "%d",
                ('D', 1) => "%-j",
                ('D', 3) => "%j",
                ('E', ..=3) => "%a",
                ('E', _) => "%A",
                ('H', 1) => "%-H",
                ('H', 2) => "%H",
                ('h', 1) => "%-I",
                ('h', 2) => "%I",
                ('a', _) => "%p",
                ('m', 1) => "%-M",
                ('m', 2) => "%M",
                ('s', 1) => "%-S",
                ('s', 2) => "%S",
                ('S', 3) => "%3f",
                ('S', 6) => "%6f",
                ('S', 9) => "%9f",
                ('Z', _) => "%z",
                (letter, count) if letter.is_ascii_alphabetic() => bail!(
                    Unsupported,
                    "{} is not supported in a pattern of Joda-Time",
                    letter.to_string().repeat(count)
                ),
                _ => &String::from_iter(run),
            };
            translated += field;
        }
    }
    Ok(translated)
}

/// The pattern of a call, in the syntax that its name says.
pub(super) fn items(call: &Call, pattern: &Operand) -> Result<Vec<Item<'static>>> {
    let translate = if call.name.contains("Joda") { joda } else { strftime };
    StrftimeItems::new(&translate(call.constant_text(pattern)?)?)
        .parse_to_owned()
        .map_err(|cause| error!(Invalid, "{}: {cause}", call.name))
}

fn format(call: &Call) -> Result<Operand> {
    let (x, pattern) = zoned_and_other(call)?;
    let (calendar, items) = (Calendar::of(&x.of.kind), items(call, pattern)?);
    let spell = move |stored: AnyInt| {
        let ((days, time), nanoseconds) =
            (calendar.local(stored), stored.rem_euclid(calendar.unit) * 1_000_000_000 / calendar.unit);
        let offset = if calendar.zone.is_some() {
            days * SECONDS_PER_DAY + time - calendar.seconds(stored)
        } else {
            0
        };
        let local = date_of(days)
            .and_time(NaiveTime::from_num_seconds_from_midnight_opt(time as u32, nanoseconds as u32)?);
        let (moment, mut text) =
            (local.and_local_timezone(FixedOffset::east_opt(offset as i32)?).single()?, String::new());
        write!(text, "{}", moment.format_with_items(items.iter())).ok().map(|()| text)
    };
    let kernel = Kernel::new(call.name, Kind::String, move |args| {
        let texts = integers::read(&args[0])?
            .into_iter()
            .enumerate()
            .map(|(row, stored)| args[0].is_valid(row).then(|| spell(stored).unwrap_or_default()));
        Ok(Arc::new(texts.collect::<StringViewArray>()))
    });
    kernel.call([&x, pattern])
}
