//! Calendars and time zones.

use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, Offset, TimeZone};
use chrono_tz::Tz;

use super::integers::AnyInt;
use crate::error::{Result, bail};

pub(crate) const SECONDS_PER_DAY: AnyInt = 86_400;
/// The years 0 to 9999, in days since 1970.
pub(crate) const DAYS: RangeInclusive<AnyInt> = -719_528..=2_932_896;
const EPOCH_FROM_YEAR_ONE: AnyInt = 719_163;

/// Days beyond the calendar give its nearest end.
pub(crate) fn date_of(days: AnyInt) -> NaiveDate {
    let from_year_one = days.clamp(*DAYS.start(), *DAYS.end()) + EPOCH_FROM_YEAR_ONE;
    NaiveDate::from_num_days_from_ce_opt(from_year_one as i32).unwrap_or_default()
}

pub(crate) fn days_of(date: NaiveDate) -> AnyInt {
    AnyInt::from(date.num_days_from_ce()) - EPOCH_FROM_YEAR_ONE
}

/// Whole days, and the seconds that are left.
pub(crate) fn split_days(seconds: AnyInt) -> (AnyInt, AnyInt) {
    // Dividing 64 bits is several times faster.
    let (seconds, day) = (seconds as i64, SECONDS_PER_DAY as i64);
    (seconds.div_euclid(day).into(), seconds.rem_euclid(day).into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Rules {
    Fixed(i32),
    Changing(Tz),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Zone {
    name: Option<Arc<str>>,
    rules: Rules,
}

impl Zone {
    /// UTC. A stored key cannot depend on the zone of the machine that writes it.
    pub const UNSTATED: Self = Self { name: None, rules: Rules::Fixed(0) };

    pub fn named(name: &str) -> Result<Self> {
        let rules = match (name.parse::<Tz>(), name.parse::<FixedOffset>()) {
            (Ok(Tz::UTC | Tz::Etc__UTC), _) => Rules::Fixed(0),
            (Ok(zone), _) => Rules::Changing(zone),
            (_, Ok(offset)) => Rules::Fixed(offset.local_minus_utc()),
            _ => bail!(Invalid, "'{name}' is not a time zone: use a name such as 'Europe/Paris'"),
        };
        Ok(Self { name: Some(name.into()), rules })
    }

    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Whether its clocks never go back.
    pub fn is_fixed(&self) -> bool {
        matches!(self.rules, Rules::Fixed(_))
    }

    fn offset(&self, instant: AnyInt) -> AnyInt {
        match self.rules {
            Rules::Fixed(offset) => offset.into(),
            Rules::Changing(zone) => {
                let at = DateTime::from_timestamp(instant as i64, 0).unwrap_or_default().naive_utc();
                zone.offset_from_utc_datetime(&at).fix().local_minus_utc().into()
            }
        }
    }

    /// What its clocks show at `instant`, in seconds since they showed 1970.
    pub fn local(&self, instant: AnyInt) -> AnyInt {
        instant + self.offset(instant)
    }

    /// When its clocks show `local`. As in ClickHouse, a time that comes twice or never is the earlier
    /// candidate, except that a skipped midnight stays on its day.
    pub fn instant(&self, local: AnyInt) -> AnyInt {
        let [a, b] = [-SECONDS_PER_DAY, SECONDS_PER_DAY].map(|apart| local - self.offset(local + apart));
        let (earlier, later) = (a.min(b), a.max(b));
        let is_later = earlier != later
            && self.local(earlier) != local
            && (self.local(later) == local || split_days(local).1 == 0);
        if is_later { later } else { earlier }
    }

    /// Whether its date has never gone back since 1970, as it did where summer time ended at 00:01.
    pub fn keeps_date_order(&self) -> bool {
        let city = self.name().and_then(|name| name.rsplit('/').next());
        !matches!(city, Some("St_Johns" | "Newfoundland" | "Goose_Bay" | "Moncton" | "Casey"))
    }
}

/// A date, perhaps with a time and an offset, as ISO 8601 and SQL write them.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Written {
    pub days: AnyInt,
    pub seconds: Option<AnyInt>,
    pub nanoseconds: AnyInt,
    pub offset: Option<AnyInt>,
}

struct Digits<'a>(&'a [u8]);

impl Digits<'_> {
    fn number(&mut self, digits: RangeInclusive<usize>) -> Option<u32> {
        let length = self.0.iter().take(*digits.end()).take_while(|byte| byte.is_ascii_digit()).count();
        let (number, rest) = self.0.split_at(length);
        self.0 = rest;
        digits
            .contains(&length)
            .then(|| number.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')))
    }

    fn eat(&mut self, one_of: &[u8]) -> Option<u8> {
        let (first, rest) = self.0.split_first().filter(|(first, _)| one_of.contains(first))?;
        self.0 = rest;
        Some(*first)
    }

    fn below(&mut self, limit: u32) -> Option<AnyInt> {
        self.number(1..=2).filter(|number| *number < limit).map(AnyInt::from)
    }
}

impl Written {
    pub fn parse(text: &str) -> Option<Self> {
        let mut text = Digits(text.as_bytes());
        let year = text.number(4..=4)?;
        let (month, day) = match text.eat(b"-/.") {
            Some(separator) => {
                (text.number(1..=2)?, text.eat(&[separator]).and_then(|_| text.number(1..=2))?)
            }
            None => (text.number(2..=2)?, text.number(2..=2)?),
        };
        let days = days_of(NaiveDate::from_ymd_opt(year as i32, month, day)?);
        let mut written = Self { days, seconds: None, nanoseconds: 0, offset: None };
        if text.eat(b" T").is_some() {
            let minutes = text.below(24)? * 60 + text.eat(b":").and_then(|_| text.below(60))?;
            written.seconds = Some(minutes * 60 + text.eat(b":").map_or(Some(0), |_| text.below(60))?);
            if text.eat(b".").is_some() {
                let before = text.0.len();
                let fraction = text.number(1..=9)?;
                written.nanoseconds =
                    AnyInt::from(fraction) * AnyInt::pow(10, (9 + text.0.len() - before) as u32);
            }
            text.eat(b" ");
            if let Some(sign) = text.eat(b"+-") {
                let hours = text.below(24)?;
                text.eat(b":");
                let minutes = hours * 60 + if text.0.is_empty() { 0 } else { text.below(60)? };
                written.offset = Some(if sign == b'-' { -60 * minutes } else { 60 * minutes });
            } else if matches!(text.0, b"Z" | b"UTC") {
                (written.offset, text.0) = (Some(0), &[]);
            }
        }
        text.0.is_empty().then_some(written)
    }

    /// In whole seconds. `zone` applies if no offset was written.
    pub fn instant(&self, zone: &Zone) -> AnyInt {
        let local = self.days * SECONDS_PER_DAY + self.seconds.unwrap_or(0);
        self.offset.map_or_else(|| zone.instant(local), |offset| local - offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn written_times_are_read_in_their_zone() {
        let paris = Zone::named("Europe/Paris").unwrap();
        let instant = |text| Written::parse(text).map(|written| written.instant(&paris));
        assert_eq!(instant("2013-01-01T10:00:00Z"), Some(1357034400));
        assert_eq!(instant("2013/1/1 11:00"), Some(1357034400));
        assert_eq!(instant("2013-01-01 05:00:00.5-05:00"), Some(1357034400));
        assert_eq!(instant("2024-03-31 02:30:00"), instant("2024-03-31 01:30:00"));
        assert_eq!(instant("2024-10-27 02:30:00"), instant("2024-10-27 00:30:00Z"));
        for bad in ["2023-02-29", "2023-01-01 24:00:00", "2023-01-01x", "23-01-01", ""] {
            assert_eq!(instant(bad), None, "{bad}");
        }
    }

    #[test]
    fn zones_whose_date_goes_back_are_known() {
        let week = 7 * SECONDS_PER_DAY;
        let mut unknown = vec![];
        for name in chrono_tz::TZ_VARIANTS.map(Tz::name) {
            let zone = Zone::named(name).unwrap();
            let weeks = (0..2_200_000_000).step_by(week as usize * 4);
            for start in weeks.filter(|&start| zone.offset(start) > zone.offset(start + week * 4)) {
                let (mut before, mut after) = (start, start + week * 4);
                while after - before > 1 {
                    let middle = (before + after) / 2;
                    *(if zone.offset(middle) == zone.offset(start) { &mut before } else { &mut after }) =
                        middle;
                }
                if split_days(zone.local(after)).0 < split_days(zone.local(before)).0
                    && zone.keeps_date_order()
                {
                    unknown.push(name);
                }
            }
        }
        assert_eq!(unknown, [""; 0]);
    }
}
