//! Reads a time in any of the usual spellings.

use chrono::NaiveDate;

use crate::types::AnyInt;
use crate::types::time::{Written, days_of};

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const IGNORED: [&str; 12] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun", "t", "st", "nd", "rd", "th"];

#[derive(Default)]
struct Fields<'a> {
    rest: &'a str,
    year: Option<u32>,
    month: Option<u32>,
    day: Option<u32>,
    time: Option<[u32; 3]>,
    nanoseconds: AnyInt,
    offset: Option<AnyInt>,
    is_afternoon: Option<bool>,
}

/// `None` if it is set already.
fn set<T>(field: &mut Option<T>, value: T) -> Option<()> {
    field.replace(value).is_none().then_some(())
}

fn month_named(word: &str) -> Option<u32> {
    MONTHS
        .iter()
        .position(|month| word.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(month)))
        .map(|at| at as u32 + 1)
}

impl<'a> Fields<'a> {
    fn run(&mut self, is_part: fn(&u8) -> bool) -> &'a str {
        let run;
        (run, self.rest) = self.rest.split_at(self.rest.bytes().take_while(is_part).count());
        run
    }

    /// The digits after one of `marks`, if they come next.
    fn after(&mut self, marks: &[char]) -> Option<&'a str> {
        self.rest =
            self.rest.strip_prefix(marks).filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))?;
        Some(self.run(u8::is_ascii_digit))
    }

    fn fraction(&mut self) -> Option<()> {
        if let Some(digits) = self.after(&['.', ',']) {
            self.nanoseconds = format!("{digits:0<9.9}").parse().ok()?;
        }
        Some(())
    }

    fn set_year(&mut self, digits: &str) -> Option<()> {
        let year: u32 = digits.parse().ok()?;
        set(
            &mut self.year,
            match digits.len() {
                4 => year,
                2 if year < 70 => 2000 + year,
                2 => 1900 + year,
                _ => return None,
            },
        )
    }

    fn number(&mut self, is_month_first: bool) -> Option<()> {
        const MARKS: &[char] = &['-', '/', '.'];
        let digits = self.run(u8::is_ascii_digit);
        let pair = |at: usize| digits.get(at..at + 2)?.parse().ok();
        match digits.len() {
            6 if self.day.is_some() => {
                set(&mut self.time, [pair(0)?, pair(2)?, pair(4)?]).and_then(|()| self.fraction())
            }
            6 | 8 | 14 => {
                (self.month, self.day, self.time) = (
                    pair(4),
                    pair(6),
                    pair(8).zip(pair(10)).zip(pair(12)).map(|((h, m), s)| [h, m, s]).or(self.time),
                );
                self.set_year(&digits[..4])
            }
            4 if self.year.is_some() => set(&mut self.time, [pair(0)?, pair(2)?, 0]),
            4 => {
                if self.month.is_none()
                    && let Some(month) = self.after(MARKS)
                {
                    (self.month, self.day) =
                        (Some(month.parse().ok()?), self.after(MARKS).map(str::parse).transpose().ok()?);
                }
                self.set_year(digits)
            }
            1 | 2 => {
                let first = digits.parse().ok()?;
                if let Some(minutes) = self.after(&[':']) {
                    let seconds = self.after(&[':']).unwrap_or("0");
                    return set(&mut self.time, [first, minutes.parse().ok()?, seconds.parse().ok()?])
                        .and_then(|()| self.fraction());
                }
                match (self.day, self.year) {
                    (None, _)
                        if self.month.is_none()
                            && let Some(second) = self.after(MARKS) =>
                    {
                        let second = second.parse().ok()?;
                        let (day, month) = if (is_month_first && first <= 12) || second > 12 {
                            (second, first)
                        } else {
                            (first, second)
                        };
                        (self.day, self.month) = (Some(day), Some(month));
                        self.after(MARKS).map_or(Some(()), |year| self.set_year(year))
                    }
                    (None, _) => set(&mut self.day, first),
                    (_, None) => self.set_year(digits),
                    _ => set(&mut self.time, [first, 0, 0]),
                }
            }
            _ => None,
        }
    }

    fn word(&mut self) -> Option<()> {
        let word = self.run(u8::is_ascii_alphabetic).to_ascii_lowercase();
        match word.as_str() {
            "am" | "pm" => self.is_afternoon = Some(word == "pm"),
            "z" | "utc" | "gmt" => self.offset = Some(0),
            "msk" => self.offset = Some(3 * 3600),
            _ if let Some(month) = month_named(&word) => set(&mut self.month, month)?,
            _ => IGNORED.contains(&&word[..word.len().min(3)]).then_some(())?,
        }
        Some(())
    }

    fn offset(&mut self) -> Option<()> {
        let (sign, digits) = (if self.rest.starts_with('-') { -1 } else { 1 }, self.after(&['+', '-'])?);
        let (hours, minutes) = if digits.len() > 2 {
            digits.split_at(digits.len() - 2)
        } else {
            (digits, self.after(&[':']).unwrap_or("0"))
        };
        self.offset = Some(
            sign * (AnyInt::from(hours.parse::<u8>().ok()?) * 3600
                + AnyInt::from(minutes.parse::<u8>().ok()?) * 60),
        );
        Some(())
    }
}

/// `None` also without a year, since a guess would change with the day on which it is made.
pub(super) fn parse(text: &str, is_month_first: bool) -> Option<Written> {
    let mut fields = Fields { rest: text.trim(), ..Fields::default() };
    if let 9 | 10 | 13 | 16 | 19 = fields.rest.bytes().take_while(u8::is_ascii_digit).count() {
        let digits = fields.run(u8::is_ascii_digit);
        let (seconds, fraction) = digits.split_at(digits.len().min(10));
        fields.nanoseconds = format!("{fraction:0<9}").parse().ok()?;
        fields.fraction().filter(|()| fields.rest.is_empty())?;
        return Some(Written {
            days: 0,
            seconds: seconds.parse().ok(),
            nanoseconds: fields.nanoseconds,
            offset: Some(0),
        });
    }
    while let Some(next) = fields.rest.bytes().next() {
        match next {
            b'0'..=b'9' => fields.number(is_month_first)?,
            b'a'..=b'z' | b'A'..=b'Z' => fields.word()?,
            b'+' | b'-' if fields.time.is_some() && fields.year.is_some() => fields.offset()?,
            b' ' | b',' | b'-' | b'/' | b'.' | b':' | b'\t' => fields.rest = &fields.rest[1..],
            _ => return None,
        }
    }
    let date =
        NaiveDate::from_ymd_opt(fields.year? as i32, fields.month.unwrap_or(1), fields.day.unwrap_or(1))?;
    let [hour @ ..24, minute @ ..60, second @ ..60] = fields.time.unwrap_or_default() else { return None };
    let hour = fields
        .is_afternoon
        .filter(|_| hour <= 12)
        .map_or(hour, |is_afternoon| hour % 12 + 12 * u32::from(is_afternoon));
    Some(Written {
        days: days_of(date),
        seconds: Some(((hour * 60 + minute) * 60 + second).into()),
        nanoseconds: fields.nanoseconds,
        offset: fields.offset,
    })
}
