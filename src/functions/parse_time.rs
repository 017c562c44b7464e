//! Times read from text.

use chrono::Timelike;
use chrono::format::{Item, Parsed};

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::rows::Row;
use crate::error::bail;
use crate::types::time::{Written, Zone, days_of};
use crate::types::{Datum, Kind, Value};

pub(super) const FUNCTIONS: &[Family] = &[
    ("parseDateTimeBestEffort parseDateTimeBestEffortOrNull parseDateTimeBestEffortOrZero
      parseDateTime32BestEffort=parseDateTimeBestEffort(text[, zone]): A time in any usual spelling that has a year.
      parseDateTimeBestEffortUS parseDateTimeBestEffortUSOrNull
      parseDateTimeBestEffortUSOrZero(text[, zone]): A time in any usual spelling, with the month before the day.
      parseDateTime64BestEffort parseDateTime64BestEffortOrNull parseDateTime64BestEffortOrZero
      parseDateTime64BestEffortUS(text[, digits[, zone]]): A time in any usual spelling, with fractions of a second.", Strict, best_effort),
    ("parseDateTime str_to_date=parseDateTimeOrNull parseDateTimeOrNull
      parseDateTimeOrZero(text[, pattern[, zone]]): A time as `formatDateTime` would spell it.
      parseDateTimeInJodaSyntax parseDateTimeInJodaSyntaxOrNull
      parseDateTimeInJodaSyntaxOrZero(text, pattern[, zone]): A time that is written to a pattern such as `yyyy-MM-dd`.", Strict, by_pattern),
];

fn zone(call: &Call, given: Option<&Operand>) -> Result<Zone> {
    given.map_or(Ok(Zone::UNSTATED), |zone| Zone::named(call.constant_text(zone)?))
}

/// What `read` cannot is an error, NULL or zero, as the name says.
fn kernel(
    call: &Call,
    result: Kind,
    read: impl Fn(&str) -> Option<Written> + Send + Sync + 'static,
) -> Kernel {
    let (name, zone, unit, all) = (
        call.name,
        result.zone().cloned().unwrap_or(Zone::UNSTATED),
        result.unit(),
        result.range().unwrap_or(0..=0),
    );
    let step = if let Kind::DateTime64(digits, _) = result { unit / 10_i128.pow(digits.into()) } else { 1 };
    let make = move |row: &Row| {
        let stored = read(row.text(0))
            .map(|time| time.instant(&zone) * unit + time.nanoseconds * unit / 1_000_000_000 / step * step);
        match stored.filter(|stored| all.contains(stored)) {
            None if !name.contains("Or") => {
                bail!(Invalid, "{name} cannot read {} as a time", Value::Text(row.text(0).into()))
            }
            stored => Ok(stored.map_or(Datum::Null, Datum::Integer)),
        }
    };
    Kernel::making(name, result.nullable_if(name.ends_with("OrNull")), make)
}

fn best_effort(call: &Call) -> Result<Operand> {
    let (is_exact, is_month_first) = (call.name.contains("64"), call.name.contains("US"));
    let args = shaped(call, if is_exact { "s si sis" } else { "s ss" })?;
    let result = match is_exact {
        true => Kind::date_time64(
            args.get(1).map_or(Ok(3), |digits| call.constant_integer(digits))?,
            zone(call, args.get(2))?,
        )?,
        false => Kind::DateTime(zone(call, args.get(1))?),
    };
    kernel(call, result, move |text| super::best_effort::parse(text, is_month_first)).call(&args)
}

/// A field that the pattern lacks is the first that there is, or `year`.
fn written(text: &str, items: &[Item], year: i64) -> Option<Written> {
    let mut fields = Parsed::new();
    chrono::format::parse(&mut fields, text, items.iter()).ok()?;
    // Setting a field that has another value fails, and leaves that.
    if fields.year_mod_100().is_none() && fields.isoyear().is_none() {
        _ = fields.set_year(year);
    }
    if fields.ordinal().is_none() && fields.isoweek().is_none() {
        _ = (fields.set_month(1), fields.set_day(1));
    }
    _ = (fields.set_ampm(false), fields.set_hour12(12), fields.set_minute(0), fields.set_second(0));
    let (date, time) = (fields.to_naive_date().ok()?, fields.to_naive_time().ok()?);
    Some(Written {
        days: days_of(date),
        seconds: Some(time.num_seconds_from_midnight().into()),
        nanoseconds: 0,
        offset: fields.offset().map(Into::into),
    })
}

fn by_pattern(call: &Call) -> Result<Operand> {
    let (args, is_joda) = (shaped(call, "s ss sss")?, call.name.contains("Joda"));
    let usual = Operand::string(if is_joda { "yyyy-MM-dd HH:mm:ss" } else { "%Y-%m-%d %H:%i:%s" });
    let (items, year) =
        (super::period::items(call, args.get(1).unwrap_or(&usual))?, if is_joda { 1970 } else { 2000 });
    kernel(call, Kind::DateTime(zone(call, args.get(2))?), move |text| written(text, &items, year))
        .call(&args)
}
