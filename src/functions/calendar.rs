//! Weeks, names and whole units of the calendar, and times made of their fields.

use chrono::{Datelike, NaiveDate};

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::apply;
use super::rows::Row;
use super::time::{Calendar, Unit, keeps_date_order, months_of, on_times, with_digits, zoned};
use crate::error::bail;
use crate::types::time::{SECONDS_PER_DAY, Zone, date_of, days_of};
use crate::types::{AnyInt, Kind};

pub(super) const FUNCTIONS: &[Family] = &[
    ("toWeek week=toWeek(time[, mode[, zone]]): The week of its year, by one of MySQL's modes.
      toYearWeek yearweek=toYearWeek(time[, mode[, zone]]): The year and the week, as one number.", Strict, week),
    ("toLastDayOfWeek(time[, mode[, zone]]): The Saturday or, in an odd mode, the Sunday. Prunes.", Strict, last_day_of_week),
    ("dateName('part', time[, zone]): A part as text, with names for 'month' and 'weekday'.", Strict, name),
    ("monthName(time): The name of its month.", Strict, |call| name(&call.with([&[Operand::string("month")], &call.args[..]].concat()))),
    ("age('unit', from, to[, zone]): The whole units between two times.", Strict, age),
    ("dateAdd date_add=dateAdd timestampAdd=dateAdd timestamp_add=dateAdd(unit, n, time): `n` units later. Prunes.
      dateSub date_sub=dateSub timestampSub=dateSub timestamp_sub=dateSub(unit, n, time): `n` units earlier. Prunes.", Strict, moved),
    ("timeSlot(time[, zone]): The start of its half hour. Prunes.", Strict, |call| {
        apply("toStartOfInterval", [&zoned(call)?, &apply("toIntervalMinute", [&Operand::stored(30, Kind::UINT8)?])?]).and_then(|x| apply("toDateTime", [&x]))
    }),
    ("toRelativeYearNum toRelativeQuarterNum toRelativeMonthNum toRelativeWeekNum toRelativeDayNum
      toRelativeHourNum toRelativeMinuteNum toRelativeSecondNum(time[, zone]): A count of that unit. Prunes.", Strict, relative),
    ("makeDate makeDate32(year, month, day): That date, or 1970-01-01. A day past its month runs into the next.
      makeDateTime(year, month, day, hour, minute, second[, zone]): That time.", Strict, make),
    ("YYYYMMDDToDate YYYYMMDDToDate32(n): The date with these digits.", Strict, |call| {
        let (n, number) = (shaped(call, "f")?[0].to(&Kind::INT64)?, |n| Operand::stored(n, Kind::INT64));
        let field = |unit, end| apply("modulo", [&apply("intDiv", [&n, &number(unit)?])?, &number(end)?]);
        apply(&call.name.replace("YYYYMMDDTo", "make"), [&field(10_000, i64::MAX.into())?, &field(100, 100)?, &field(1, 100)?])
    }),
    ("timezoneOf(time): The name of its zone.", Strict, |call| {
        Ok(Operand::string(call.args::<1>()?[0].of.kind.zone().ok_or_else(|| call.misuse())?.name().unwrap_or("UTC")))
    }),
    ("timezoneOffset(time): How many seconds its zone is ahead of UTC then.", Strict, |call| {
        let [x] = call.args()?;
        let (calendar, zone) = (Calendar::of(&x.of.kind), x.of.kind.zone().ok_or_else(|| call.misuse())?.clone());
        on_times(call.name, Kind::int(32), move |stored| zone.local(calendar.seconds(stored)) - calendar.seconds(stored)).call([x])
    }),
];

/// The year and the week. An odd `mode` begins weeks on Monday, and in modes 0, 1, 4 and 5 a year can have a week 0.
fn year_and_week(days: AnyInt, mode: AnyInt) -> (AnyInt, AnyInt) {
    let first_week = |year: i32| {
        let first_day = NaiveDate::from_yo_opt(year, 1).map_or(0, days_of);
        let before = (first_day + 4 - mode % 2).rem_euclid(7);
        let most_before = match mode {
            8 | 9 => 6,
            1 | 3 | 4 | 6 => 3,
            _ => 0,
        };
        first_day - before + if before > most_before { 7 } else { 0 }
    };
    let own = date_of(days).year();
    let year = if matches!(mode, 0 | 1 | 4 | 5) {
        own
    } else {
        [own + 1, own].into_iter().find(|year| days >= first_week(*year)).unwrap_or(own - 1)
    };
    (year.into(), (days - first_week(year)).div_euclid(7) + 1)
}

/// The time and the mode in `(time[, mode[, zone]])`.
fn time_and_mode(call: &Call) -> Result<(Operand, AnyInt)> {
    let mut args = call.args.clone();
    let mode = if args.len() > 1 { call.constant_integer(&args.remove(1))?.into() } else { 0 };
    if !(0..=9).contains(&mode) {
        bail!(Invalid, "a week's mode is from 0 to 9, not {mode}");
    }
    Ok((zoned(&call.with(args))?, mode))
}

fn last_day_of_week(call: &Call) -> Result<Operand> {
    const SATURDAY: AnyInt = 2;
    let (x, mode) = time_and_mode(call)?;
    let (calendar, last) = (Calendar::of(&x.of.kind), SATURDAY + mode % 2);
    let change = move |stored| {
        let (days, _) = calendar.local(stored);
        days + (last - days).rem_euclid(7)
    };
    on_times(&format!("{}<{last}>", call.name), Kind::Date, change)
        .monotonic_if(keeps_date_order(&x.of.kind))
        .call([&x])
}

fn week(call: &Call) -> Result<Operand> {
    let ((x, mode), has_year) = (time_and_mode(call)?, call.name == "toYearWeek");
    let (calendar, mode) = (Calendar::of(&x.of.kind), if has_year && mode < 8 { mode | 2 } else { mode });
    let change = move |stored| {
        let (year, week) = year_and_week(calendar.local(stored).0, mode);
        if has_year { year * 100 + week } else { week }
    };
    on_times(&format!("{}<{mode}>", call.name), if has_year { Kind::UINT32 } else { Kind::UINT8 }, change)
        .call([&x])
}

fn name(call: &Call) -> Result<Operand> {
    let (part, rest) = call.args.split_first().ok_or_else(|| call.misuse())?;
    let x = zoned(&call.with(rest.to_vec()))?;
    match call.constant_text(part)? {
        "month" => apply("formatDateTime", [&x, &Operand::string("%M")]),
        "weekday" => apply("formatDateTime", [&x, &Operand::string("%W")]),
        "week" => apply("toISOWeek", [&x])?.to(&Kind::String),
        "dayofyear" => apply("toDayOfYear", [&x])?.to(&Kind::String),
        part @ ("year" | "quarter" | "day" | "hour" | "minute" | "second") => {
            apply(part, [&x])?.to(&Kind::String)
        }
        other => bail!(Invalid, "a date has no part '{other}'"),
    }
}

fn age(call: &Call) -> Result<Operand> {
    let ([unit, from, to], zone) = call.args_and_optional()?;
    let unit = Unit::named(call.constant_text(unit)?)?;
    let exact =
        |x: &Operand| with_digits(&zoned(&call.with([x].into_iter().chain(zone).cloned().collect()))?, 0);
    let (from, to) = (exact(from)?, exact(to)?);
    let calendars = [&from, &to].map(|x| Calendar::of(&x.of.kind));
    let between = move |row: &Row| {
        const NANOSECONDS: AnyInt = 1_000_000_000;
        // Each time as its months, and the nanoseconds besides.
        let [a, b] = [0, 1].map(|arg| {
            let (calendar, stored) = (&calendars[arg], row.integer(arg));
            let ((days, time), instant) = (calendar.local(stored), stored * NANOSECONDS / calendar.unit);
            let local = |days: AnyInt| {
                (days * SECONDS_PER_DAY + time) * NANOSECONDS + instant.rem_euclid(NANOSECONDS)
            };
            match unit {
                Unit::Months(_) => (months_of(days), local(date_of(days).day().into())),
                Unit::Days(_) => (0, local(days)),
                _ => (0, instant),
            }
        });
        let (months, rest) = (b.0 - a.0, b.1 - a.1);
        Ok(match unit {
            Unit::Months(step) => (months + if months * rest < 0 { rest.signum() } else { 0 }) / step,
            Unit::Days(step) => rest / (step * SECONDS_PER_DAY * NANOSECONDS),
            Unit::Seconds(step) => rest / (step * NANOSECONDS),
            Unit::Fraction(digits) => rest / AnyInt::pow(10, 9 - u32::from(digits)),
        })
    };
    Kernel::counting(&format!("age<{unit:?}>"), Kind::INT64, between).call([&from, &to])
}

fn moved(call: &Call) -> Result<Operand> {
    let operator = if call.name == "dateAdd" { "plus" } else { "minus" };
    match &call.args[..] {
        [unit, count, x] => apply(
            operator,
            [
                x,
                &apply(
                    &format!("toInterval{}", call.constant_text(unit)?.trim_end_matches(['s', 'S'])),
                    [count],
                )?,
            ],
        ),
        [x, interval] => apply(operator, [x, interval]),
        _ => Err(call.misuse()),
    }
}

fn relative(call: &Call) -> Result<Operand> {
    let (x, unit) =
        (zoned(call)?, Unit::named(&call.name["toRelative".len()..call.name.len() - "Num".len()])?);
    let (x, in_order) = (
        if let Unit::Seconds(_) = unit { with_digits(&x, 0)? } else { x.clone() },
        keeps_date_order(&x.of.kind),
    );
    let calendar = Calendar::of(&x.of.kind);
    let count = move |stored| match (unit, calendar.local(stored).0) {
        (Unit::Months(1), days) => months_of(days) + 1,
        (Unit::Months(step), days) => months_of(days) / step,
        (Unit::Days(1), days) => days,
        (Unit::Days(step), days) => (days + 3).div_euclid(step),
        (Unit::Seconds(step), _) => calendar.seconds(stored).div_euclid(step),
        (Unit::Fraction(_), _) => stored,
    };
    on_times(call.name, if let Unit::Months(12) = unit { Kind::UINT16 } else { Kind::UINT32 }, count)
        .monotonic_if(in_order)
        .call([&x])
}

fn make(call: &Call) -> Result<Operand> {
    let args = shaped(call, if call.name == "makeDateTime" { "ffffff ffffffs" } else { "fff" })?;
    let zone = args.get(6).map_or(Ok(Zone::UNSTATED), |zone| Zone::named(call.constant_text(zone)?))?;
    let result = match call.name {
        "makeDate" => Kind::Date,
        "makeDate32" => Kind::Date32,
        _ => Kind::DateTime(zone.clone()),
    };
    let all = result.range().unwrap_or(0..=0);
    let make = move |row: &Row| {
        let [year, month, day, hour, minute, second] = [0, 1, 2, 3, 4, 5].map(|arg| row.float(arg) as i32);
        let is_sound =
            (1..=31).contains(&day) && [hour, minute, second].iter().all(|field| (0..100).contains(field));
        let first = NaiveDate::from_ymd_opt(year, month as u32, 1).filter(|_| is_sound);
        let days = first.map(|first| days_of(first) + AnyInt::from(day - 1));
        let instant = |days| {
            zone.instant(
                days * SECONDS_PER_DAY
                    + (AnyInt::from(hour) * 60 + AnyInt::from(minute)) * 60
                    + AnyInt::from(second),
            )
        };
        Ok(if row.len() == 3 { days } else { days.map(|days| instant(days).min(*all.end())) }
            .filter(|stored| all.contains(stored))
            .unwrap_or(0))
    };
    Kernel::counting(call.name, result, make).call(&args)
}
