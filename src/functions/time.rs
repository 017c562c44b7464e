//! Dates and times.

use chrono::{Datelike, Months, NaiveDate};

use super::Nature::{Clock, Strict};
use super::arithmetic::on_integers;
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::{Result, bail};
use crate::types::ColumnType;
use crate::types::time::{SECONDS_PER_DAY, Zone, date_of, days_of, split_days};
use crate::types::{AnyInt, Kind, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "toYear year=toYear toISOYear toYYYYMM toYYYYMMDD toYYYYMMDDhhmmss(time[, zone]): Those digits. Prunes.
         toQuarter quarter=toQuarter toMonth month=toMonth toDayOfMonth day=toDayOfMonth
         toDayOfYear toISOWeek toHour hour=toHour toMinute minute=toMinute toSecond
         second=toSecond(time[, zone]): That field. Prunes within the next larger unit.
         toDayOfWeek(time[, mode][, zone]): From 1 for Monday. Mode 1 counts from 0, and modes 2 and 3 from 0 and 1 for Sunday.",
        Strict,
        field,
    ),
    (
        "toStartOfYear toStartOfQuarter toStartOfMonth toStartOfWeek toMonday toStartOfDay toStartOfHour
         toStartOfFifteenMinutes toStartOfTenMinutes toStartOfFiveMinutes
         toStartOfMinute(time[, zone]): The start of that period. Prunes.",
        Strict,
        start_of,
    ),
    ("toMillisecond millisecond=toMillisecond toMicrosecond toNanosecond(time): How far into its second it is.", Strict, fraction),
    ("dateTrunc date_trunc=dateTrunc('unit', time[, zone]): The start of that unit. Prunes.", Strict, date_trunc),
    ("toUnixTimestamp(time[, zone]): Its seconds since 1970. Prunes.", Strict, |call| zoned(call)?.to(&Kind::DATE_TIME)?.to(&Kind::UINT32)),
    ("toTimeZone(time, zone): The same instant in another zone. Prunes.", Strict, zoned),
    (
        "addSeconds addMinutes addHours addDays addWeeks addMonths addQuarters addYears(time, n): So much later. Prunes.
         subtractSeconds subtractMinutes subtractHours subtractDays subtractWeeks subtractMonths
         subtractQuarters subtractYears(time, n): So much earlier. Prunes.",
        Strict,
        add,
    ),
    (
        "toIntervalNanosecond toIntervalMillisecond toIntervalMicrosecond toIntervalSecond
         toIntervalMinute toIntervalHour toIntervalDay toIntervalWeek toIntervalMonth toIntervalQuarter
         toIntervalYear(n): `INTERVAL n unit`.",
        Strict,
        interval,
    ),
    ("dateDiff date_diff=dateDiff('unit', from, to[, zone]): How many starts of the unit lie between.", Strict, date_diff),
    ("now current_timestamp=now now64 today current_date=today
         yesterday([zone]): The time of the statement, or its date.", Clock, clock),
];

#[derive(Clone, Copy, Debug)]
pub(super) enum Unit {
    /// With so many digits after the second.
    Fraction(u8),
    Seconds(AnyInt),
    Days(AnyInt),
    Months(AnyInt),
}

impl Unit {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match name.to_ascii_lowercase().trim_end_matches('s') {
            "nanosecond" => Self::Fraction(9),
            "microsecond" => Self::Fraction(6),
            "millisecond" => Self::Fraction(3),
            "second" => Self::Seconds(1),
            "minute" => Self::Seconds(60),
            "hour" => Self::Seconds(3600),
            "day" => Self::Days(1),
            "week" => Self::Days(7),
            "month" => Self::Months(1),
            "quarter" => Self::Months(3),
            "year" => Self::Months(12),
            _ => bail!(Unsupported, "'{name}' is not one of the units from nanosecond to year"),
        })
    }
}

/// Reads the stored integers of a date or a time.
#[derive(Clone)]
pub(super) struct Calendar {
    pub zone: Option<Zone>,
    pub unit: AnyInt,
}

impl Calendar {
    pub fn of(kind: &Kind) -> Self {
        Self { zone: kind.zone().cloned(), unit: kind.unit() }
    }

    pub fn seconds(&self, stored: AnyInt) -> AnyInt {
        if self.unit == 1 { stored } else { stored.div_euclid(self.unit) }
    }

    /// The local day, and the seconds into it.
    pub fn local(&self, stored: AnyInt) -> (AnyInt, AnyInt) {
        self.zone.as_ref().map_or((stored, 0), |zone| split_days(zone.local(self.seconds(stored))))
    }
}

pub(super) fn keeps_date_order(kind: &Kind) -> bool {
    match kind {
        Kind::DateTime(zone) => zone.keeps_date_order(),
        Kind::DateTime64(_, zone) => zone.is_fixed(),
        _ => true,
    }
}

/// The same instant in another zone. Anything else is left as it is.
pub(super) fn in_zone(x: &Operand, zone: &Zone) -> Result<Operand> {
    match x.of.kind {
        Kind::DateTime(_) => x.to(&Kind::DateTime(zone.clone())),
        Kind::DateTime64(digits, _) => x.to(&Kind::DateTime64(digits, zone.clone())),
        _ => Ok(x.clone()),
    }
}

/// The time in `(time [, zone])`.
pub(super) fn zoned(call: &Call) -> Result<Operand> {
    let ([x], zone) = call.args_and_optional()?;
    let zone = zone.map(|zone| Zone::named(call.constant_text(zone)?)).transpose()?;
    match zone {
        _ if x.of.kind == Kind::String => x.to(&Kind::DateTime(zone.unwrap_or(Zone::UNSTATED))),
        _ if !x.of.kind.is_time() => Err(call.misuse()),
        Some(zone) if x.of.kind.is_date() => x.to(&Kind::DateTime64(0, zone)),
        Some(zone) => in_zone(x, &zone),
        None => Ok(x.clone()),
    }
}

/// Times stop at the ends of their range, which also keeps these functions monotonic.
pub(super) fn on_times(
    name: &str,
    result: Kind,
    change: impl Fn(AnyInt) -> AnyInt + Send + Sync + 'static,
) -> Kernel {
    let (data_type, (least, greatest)) = (result.data_type(), result.range().unwrap_or(0..=0).into_inner());
    Kernel::new(name, result, move |args| {
        integers::map(&args[0], &data_type, |stored| Ok(change(stored).clamp(least, greatest)))
    })
}

fn field(call: &Call) -> Result<Operand> {
    fn digits(date: NaiveDate) -> AnyInt {
        AnyInt::from(date.year()) * 10_000 + AnyInt::from(date.month() * 100 + date.day())
    }
    if let ("toDayOfWeek", [time, mode, zone @ ..]) = (call.name, &call.args[..])
        && mode.of.kind.as_int().is_some()
    {
        let (day, mode) = (
            field(&call.with([std::slice::from_ref(time), zone].concat()))?,
            call.constant_integer(mode)? & 3,
        );
        let count = move |day| [day, day - 1, day % 7, day % 7 + 1][mode as usize];
        return on_times(&format!("dayOfWeek<{mode}>"), Kind::UINT8, count).call([&day]);
    }
    let x = zoned(call)?;
    let (calendar, in_order) = (Calendar::of(&x.of.kind), keeps_date_order(&x.of.kind));
    let is_fixed = calendar.zone.as_ref().is_none_or(Zone::is_fixed);
    call.require(calendar.zone.is_some() || !matches!(call.name, "toHour" | "toMinute" | "toSecond"))?;
    let (bits, is_monotonic, read): (u8, bool, fn(NaiveDate, AnyInt) -> AnyInt) = match call.name {
        "toYear" => (16, in_order, |date, _| date.year().into()),
        "toISOYear" => (16, in_order, |date, _| date.iso_week().year().into()),
        "toISOWeek" => (8, false, |date, _| date.iso_week().week().into()),
        "toQuarter" => (8, false, |date, _| date.quarter().into()),
        "toMonth" => (8, false, |date, _| date.month().into()),
        "toDayOfMonth" => (8, false, |date, _| date.day().into()),
        "toDayOfWeek" => (8, false, |date, _| date.weekday().number_from_monday().into()),
        "toDayOfYear" => (16, false, |date, _| date.ordinal().into()),
        "toHour" => (8, false, |_, time| time / 3600),
        "toMinute" => (8, false, |_, time| time / 60 % 60),
        "toSecond" => (8, false, |_, time| time % 60),
        "toYYYYMM" => (32, in_order, |date, _| (date.year() * 100 + date.month() as i32).into()),
        "toYYYYMMDD" => (32, in_order, |date, _| digits(date)),
        _ => (64, is_fixed, |date, time| {
            digits(date) * 1_000_000 + time / 3600 * 10_000 + time / 60 % 60 * 100 + time % 60
        }),
    };
    // A field rises until the next larger unit changes.
    let (name, own) = (call.name, calendar.clone());
    let period = move |stored| {
        let (days, time) = own.local(stored);
        match name {
            "toQuarter" | "toMonth" | "toDayOfYear" if in_order => Some(date_of(days).year().into()),
            "toDayOfMonth" if in_order => Some(months_of(days)),
            "toDayOfWeek" if in_order => Some((days + 3).div_euclid(7)),
            "toHour" if is_fixed => Some(days),
            "toMinute" if is_fixed => Some(days * 24 + time / 3600),
            "toSecond" if is_fixed => Some(days * 1440 + time / 60),
            _ => None,
        }
    };
    let change = move |stored| {
        let (days, time) = calendar.local(stored);
        read(date_of(days), time)
    };
    on_times(call.name, Kind::uint(bits), change)
        .monotonic_if(is_monotonic)
        .steady(move |low, high| period(low).is_some_and(|low| Some(low) == period(high)))
        .call([&x])
}

/// How far into its second a time is.
fn fraction(call: &Call) -> Result<Operand> {
    let x = zoned(call)?;
    call.require(call.args[0].of.kind.zone().is_some())?;
    let (result, parts) = match call.name {
        "toMillisecond" => (Kind::UINT16, 1000),
        "toMicrosecond" => (Kind::UINT32, 1_000_000),
        _ => (Kind::UINT32, 1_000_000_000),
    };
    let unit = x.of.kind.unit();
    on_times(call.name, result, move |stored| stored.rem_euclid(unit) * parts / unit)
        .steady(move |low, high| low.div_euclid(unit) == high.div_euclid(unit))
        .call([&x])
}

pub(super) fn months_of(days: AnyInt) -> AnyInt {
    let date = date_of(days);
    AnyInt::from(date.year()) * 12 + AnyInt::from(date.month0())
}

fn start_of(call: &Call) -> Result<Operand> {
    const SUNDAY: AnyInt = 3;
    const MONDAY: AnyInt = 4;
    if let (
        "toStartOfWeek",
        [x, mode @ Operand { of: ColumnType { kind: Kind::Int(_), .. }, .. }, zone @ ..],
    ) = (call.name, &call.args[..])
    {
        let name = match call.constant_integer(mode)? {
            0 | 2 | 4 | 6 | 8 => "toStartOfWeek",
            1 | 3 | 5 | 7 | 9 => "toMonday",
            other => bail!(Invalid, "a week's mode is from 0 to 9, not {other}"),
        };
        return super::call(name, [std::slice::from_ref(x), zone].concat(), call.now);
    }
    let x = zoned(call)?;
    let unit = match call.name.trim_start_matches("toStartOf") {
        "toMonday" => Unit::Days(7),
        "FifteenMinutes" => Unit::Seconds(900),
        "TenMinutes" => Unit::Seconds(600),
        "FiveMinutes" => Unit::Seconds(300),
        unit => Unit::named(unit)?,
    };
    let calendar = Calendar::of(&x.of.kind);
    let zone = calendar.zone.clone().unwrap_or(Zone::UNSTATED);
    call.require(calendar.zone.is_some() || !matches!(unit, Unit::Seconds(_)))?;
    let (result, is_monotonic) = match unit {
        Unit::Seconds(_) => (Kind::DateTime(zone.clone()), zone.is_fixed()),
        Unit::Days(1) => (Kind::DateTime(zone.clone()), keeps_date_order(&x.of.kind)),
        _ => (Kind::Date, keeps_date_order(&x.of.kind)),
    };
    let first_weekday = if call.name == "toMonday" { MONDAY } else { SUNDAY };
    let change = move |stored| {
        let (days, time) = calendar.local(stored);
        match unit {
            Unit::Fraction(_) => stored,
            Unit::Seconds(step) => calendar.seconds(stored) - time % step,
            Unit::Days(1) => zone.instant(days * SECONDS_PER_DAY),
            Unit::Days(step) => days - (days - first_weekday).rem_euclid(step),
            Unit::Months(step) => {
                let date = date_of(days);
                let first =
                    NaiveDate::from_ymd_opt(date.year(), date.month() - date.month0() % step as u32, 1);
                first.map_or(days, days_of)
            }
        }
    };
    on_times(call.name, result, change).monotonic_if(is_monotonic).call([&x])
}

fn date_trunc(call: &Call) -> Result<Operand> {
    let (unit, rest) = call.args.split_first().ok_or_else(|| call.misuse())?;
    let name = match call.constant_text(unit)?.to_ascii_lowercase().as_str() {
        "week" => "toMonday".into(),
        "second" => "toDateTime".into(),
        unit => Unit::named(unit).map(|_| format!("toStartOf{}", unit.trim_end_matches('s')))?,
    };
    super::call(&name, rest.to_vec(), call.now)
}

fn interval(call: &Call) -> Result<Operand> {
    let [count] = call.args()?;
    count.to(&Kind::INT64)?.to(&call.name["to".len()..].parse::<ColumnType>()?.kind)
}

/// The count and the unit. `None` unless `x` is an interval.
pub(super) fn interval_of(x: &Operand) -> Result<Option<(Operand, Unit)>> {
    if let Kind::Interval(unit) = x.of.kind {
        return Ok(Some((x.to(&Kind::INT64)?, Unit::named(unit)?)));
    }
    // Tables from before there was a type for them hold intervals as tuples.
    let Kind::Tuple(elements) = &x.of.kind else { return Ok(None) };
    let [crate::types::Element { name: Some(name), .. }] = &elements[..] else { return Ok(None) };
    name.strip_prefix("Interval")
        .map(|unit| Ok((super::composite::elements(x)?.remove(0), Unit::named(unit)?)))
        .transpose()
}

/// `x` with at least so many digits after the second.
pub(super) fn with_digits(x: &Operand, digits: u8) -> Result<Operand> {
    let own = if let Kind::DateTime64(own, _) = x.of.kind { own } else { 0 };
    x.to(&Kind::DateTime64(own.max(digits), x.of.kind.zone().cloned().unwrap_or(Zone::UNSTATED)))
}

/// `a + b` or `a - b`, where one is a date or a time.
pub(super) fn sum(call: &Call, a: &Operand, b: &Operand) -> Result<Operand> {
    let sign = if call.name == "plus" { 1 } else { -1 };
    match (&a.of.kind, &b.of.kind) {
        (x, _) if !x.is_time() && sign == 1 => sum(call, b, a),
        (x, Kind::Int(_)) if x.is_time() => {
            shift(a, b, sign, if x.is_date() { Unit::Days(1) } else { Unit::Seconds(1) })
        }
        (x, _)
            if x.is_time()
                && let Some((count, unit)) = interval_of(b)? =>
        {
            shift(a, &count, sign, unit)
        }
        (x, y) if sign == -1 && x.is_time() && y.is_time() && x.is_date() == y.is_date() => {
            let digits =
                |kind: &Kind| if let Kind::DateTime64(digits, _) = kind { Some(*digits) } else { None };
            match digits(x).max(digits(y)) {
                Some(scale) => {
                    let exact = Kind::Decimal { precision: 38, scale };
                    apply("minus", [&a.to(&exact)?, &b.to(&exact)?])?
                        .to(&Kind::Decimal { precision: 18, scale })
                }
                None => on_integers("minus", Kind::int(32), |a, b| Ok(a - b)).call([a, b]),
            }
        }
        _ => Err(call.misuse()),
    }
}

/// `a + b` or `a - b`, where one is a Time.
pub(super) fn sum_of_day(call: &Call, a: &Operand, b: &Operand) -> Result<Operand> {
    let seconds = |x: &Operand| {
        x.to(&if x.of.kind == Kind::Time {
            Kind::int(32)
        } else {
            Kind::Decimal { precision: 18, scale: x.of.kind.scale() }
        })
    };
    match (&a.of.kind, &b.of.kind) {
        (x, _) if !x.is_time_of_day() && !x.is_date() && call.name == "plus" => sum_of_day(call, b, a),
        (x, Kind::Time) if x.is_date() => sum(call, &a.to(&Kind::DATE_TIME)?, &seconds(b)?),
        (x, y) if x.is_time_of_day() && y.is_time_of_day() && call.name == "minus" => {
            apply("minus", [&seconds(a)?, &seconds(b)?])?.to(&seconds(a)?.of.kind)
        }
        (x, Kind::Int(_)) if x.is_time_of_day() => apply(call.name, [&seconds(a)?, b])?.to(x),
        (x, _)
            if x.is_time_of_day()
                && let Some((count, Unit::Seconds(step))) = interval_of(b)? =>
        {
            sum_of_day(call, a, &apply("multiply", [&count, &Operand::stored(step, Kind::INT64)?])?)
        }
        _ => Err(call.misuse()),
    }
}

fn add(call: &Call) -> Result<Operand> {
    let [x, count] = call.args()?;
    call.require(x.of.kind.is_time() && count.of.kind.as_int().is_some())?;
    match call.name.strip_prefix("add") {
        Some(unit) => shift(x, count, 1, Unit::named(unit)?),
        None => shift(x, count, -1, Unit::named(&call.name["subtract".len()..])?),
    }
}

fn add_months(days: AnyInt, months: AnyInt) -> AnyInt {
    let (date, distance) = (date_of(days), Months::new(months.unsigned_abs().min(200_000) as u32));
    let moved =
        if months < 0 { date.checked_sub_months(distance) } else { date.checked_add_months(distance) };
    moved.map_or(days, days_of)
}

fn shift(x: &Operand, count: &Operand, sign: AnyInt, unit: Unit) -> Result<Operand> {
    let x = match (&x.of.kind, unit) {
        (_, Unit::Fraction(digits)) => with_digits(x, digits)?,
        (Kind::Date, Unit::Seconds(_)) => x.to(&Kind::DATE_TIME)?,
        (Kind::Date32, Unit::Seconds(_)) => x.to(&Kind::DateTime64(3, Zone::UNSTATED))?,
        _ => x.clone(),
    };
    let (calendar, (least, greatest)) =
        (Calendar::of(&x.of.kind), x.of.kind.range().unwrap_or(0..=0).into_inner());
    // A month back from 31 March, early, lands before a month back from 30 March, late.
    let is_monotonic = match (unit, &calendar.zone) {
        (Unit::Fraction(_) | Unit::Seconds(_), _) | (_, None) => true,
        (Unit::Days(_), Some(zone)) => zone.is_fixed(),
        (Unit::Months(_), Some(_)) => false,
    };
    let moved = move |stored: AnyInt, count: AnyInt| {
        let count = (count * sign).clamp(-1 << 40, 1 << 40);
        let (days, time) = calendar.local(stored);
        let days = match unit {
            Unit::Fraction(digits) => return stored + count * calendar.unit / AnyInt::pow(10, digits.into()),
            Unit::Seconds(step) => return stored + count * step * calendar.unit,
            Unit::Days(step) => days + count * step,
            Unit::Months(step) => add_months(days, count * step),
        };
        let instant = |zone: &Zone| zone.instant(days * SECONDS_PER_DAY + time) * calendar.unit;
        calendar.zone.as_ref().map_or(days, |zone| instant(zone) + stored.rem_euclid(calendar.unit))
    };
    let combine = move |stored, count| Ok(moved(stored, count).clamp(least, greatest));
    on_integers(format!("shift<{sign}, {unit:?}>"), x.of.kind.clone(), combine)
        .monotonic_if(is_monotonic && count.value().is_some())
        .call([&x, count])
}

/// The boundaries of `unit` that lie between two times.
fn date_diff(call: &Call) -> Result<Operand> {
    let ([unit, from, to], zone) = call.args_and_optional()?;
    let zone = zone.map(|zone| Zone::named(call.constant_text(zone)?)).transpose()?;
    call.require(from.of.kind.is_time() && to.of.kind.is_time())?;
    let unit = Unit::named(call.constant_text(unit)?)?;
    let ordinal = |x: &Operand| {
        let x = &zone.iter().try_fold(x.clone(), |x, zone| in_zone(&x, zone))?;
        let x = &if let Unit::Fraction(digits) = unit { with_digits(x, digits)? } else { x.clone() };
        let calendar = Calendar::of(&x.of.kind);
        let change = move |stored| match (unit, calendar.local(stored)) {
            (Unit::Fraction(digits), _) => stored.div_euclid(calendar.unit / AnyInt::pow(10, digits.into())),
            (Unit::Seconds(step), (days, _)) if calendar.zone.is_none() => days * SECONDS_PER_DAY / step,
            (Unit::Seconds(step), (_, time)) => (calendar.seconds(stored) - time % step).div_euclid(step),
            // Weeks start on Monday.
            (Unit::Days(step), (days, _)) => (days + 3).div_euclid(step),
            (Unit::Months(step), (days, _)) => months_of(days).div_euclid(step),
        };
        on_times(&format!("ordinal<{unit:?}>"), Kind::INT64, change).call([x])
    };
    apply("minus", [&ordinal(to)?, &ordinal(from)?])
}

fn clock(call: &Call) -> Result<Operand> {
    let now = Operand::stored(call.now.0.into(), Kind::DateTime64(3, Zone::UNSTATED))?;
    let converted = |name| super::call(name, [std::slice::from_ref(&now), &call.args[..]].concat(), call.now);
    match call.name {
        "now" => converted("toDateTime"),
        "now64" if call.args.is_empty() => Ok(now),
        "now64" => converted("toDateTime64"),
        "today" => converted("toDate"),
        _ => apply("minus", [&converted("toDate")?, &Operand::stored(1, Kind::UINT8)?]),
    }
}
