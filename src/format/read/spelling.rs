//! Numbers and dates as people write them, respelled as ClickHouse does.

use chrono::{NaiveDate, NaiveTime};

use crate::types::Kind;

/// What a text means by each of two locales: a decimal point or comma, and the day or the month first.
pub(crate) type Readings = [Option<String>; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Number,
    Date,
}

impl Topic {
    pub fn of(kind: &Kind) -> Option<Self> {
        match kind {
            Kind::Int(_)
            | Kind::WideInt(_)
            | Kind::BFloat16
            | Kind::Float32
            | Kind::Float64
            | Kind::Decimal { .. }
            | Kind::WideDecimal { .. } => Some(Self::Number),
            Kind::Date | Kind::Date32 | Kind::DateTime(_) | Kind::DateTime64(..) => Some(Self::Date),
            _ => None,
        }
    }

    /// There are none if the text is for the type to read as it is.
    pub fn readings(self, text: &str) -> Readings {
        let text = text.trim();
        match self {
            Self::Number if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') => [None, None],
            Self::Number => [number(text, '.', ','), number(text, ',', '.')],
            Self::Date => date(text).unwrap_or_default(),
        }
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn number(text: &str, point: char, grouping: char) -> Option<String> {
    let (sign, text) =
        text.strip_prefix(['-', '−']).map_or(("", text.trim_start_matches('+')), |rest| ("-", rest));
    let (digits, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    let (whole, fraction) =
        digits.split_once(point).map_or((digits, None), |(whole, fraction)| (whole, Some(fraction)));
    let mut groups = whole.split([grouping, ' ', '\u{A0}', '\u{202F}', '\'', '’']);
    let mut spelled = sign.to_owned() + groups.next().filter(|first| is_digits(first))?;
    let may_group = (1..=3).contains(&(spelled.len() - sign.len())) && !whole.starts_with('0');
    for group in groups {
        spelled += Some(group).filter(|group| may_group && group.len() == 3 && is_digits(group))?;
    }
    if let Some(fraction) = fraction {
        spelled.extend([".", Some(fraction).filter(|fraction| is_digits(fraction))?]);
    }
    digits.contains(|c: char| c.is_ascii_digit()).then(|| spelled + exponent)
}

fn date(text: &str) -> Option<Readings> {
    let is_year_first = text.get(..4).is_some_and(is_digits);
    if is_year_first && !text.ends_with(['M', 'm']) {
        return None;
    }
    let start_of_time = text.find(':').and_then(|colon| text[..colon].rfind([' ', 'T']));
    let (day, time) = text.split_at(start_of_time.unwrap_or(text.len()));
    let (day, time) = (day.trim_end_matches([',', ' ']), time.get(1..).unwrap_or_default());
    let twelve_hours =
        ["%I:%M %p", "%I:%M:%S%.f %p"].iter().find_map(|form| NaiveTime::parse_from_str(time, form).ok());
    let time = twelve_hours.map_or(time.into(), |time| time.to_string());
    // A year of two digits could be of any century.
    day.split(|c: char| !c.is_ascii_digit()).find(|digits| digits.len() == 4)?;
    let read = |forms: &[&str]| {
        let day = forms.iter().find_map(|form| NaiveDate::parse_from_str(day, form).ok())?;
        Some(format!("{day} {time}").trim_end().to_owned())
    };
    // Nobody puts the month first between dots.
    let forms = if is_year_first {
        &["%Y-%m-%d", "%Y/%m/%d"][..]
    } else {
        &["%d.%m.%Y", "%d. %m. %Y", "%d %B %Y", "%d-%B-%Y", "%B %d, %Y", "%B %d %Y"]
    };
    Some(match read(forms) {
        Some(only) => [Some(only.clone()), Some(only)],
        None => [read(&["%d/%m/%Y", "%d-%m-%Y"]), read(&["%m/%d/%Y", "%m-%d-%Y"])],
    })
}

/// Whether a column of `kind` keeps less than `text` has, which is in ClickHouse's spelling.
pub(crate) fn loses_digits(text: &str, kind: &Kind) -> bool {
    let kept = match kind {
        Kind::Decimal { scale: digits, .. } | Kind::DateTime64(digits, _) => usize::from(*digits),
        Kind::DateTime(_) => 0,
        Kind::Date | Kind::Date32 => {
            let time = text.split_once([' ', 'T']).map_or("", |(_, time)| time);
            return time
                .bytes()
                .take_while(|byte| !b"+-".contains(byte))
                .any(|byte| matches!(byte, b'1'..=b'9'));
        }
        _ => return false,
    };
    let Some((before, fraction)) = text.rsplit_once('.') else { return false };
    let is_date = !matches!(kind, Kind::Decimal { .. }) && before.contains('.') && !before.contains(':');
    !is_date && fraction.bytes().take_while(u8::is_ascii_digit).skip(kept).any(|digit| digit != b'0')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_locale_has_its_reading() {
        for (topic, text, expected) in [
            (Topic::Number, "1,5", ["", "1.5"]),
            (Topic::Number, "-1.234", ["-1.234", "-1234"]),
            (Topic::Number, "0.234", ["0.234", ""]),
            (Topic::Number, "1.234,5", ["", "1234.5"]),
            (Topic::Number, "1,234,567", ["1234567", ""]),
            (Topic::Number, "1 234", ["1234", "1234"]),
            (Topic::Number, "1,5E-3", ["", "1.5E-3"]),
            (Topic::Number, "12,34,5", ["", ""]),
            (Topic::Date, "03/04/2025", ["2025-04-03", "2025-03-04"]),
            (Topic::Date, "3/14/2025 12:05 AM", ["", "2025-03-14 00:05:00"]),
            (Topic::Date, "3.4.2025, 9:30", ["2025-04-03 9:30"; 2]),
            (Topic::Date, "Mar 14, 2025", ["2025-03-14"; 2]),
            (Topic::Date, "3/14/25", ["", ""]),
            (Topic::Date, "31.02.2025", ["", ""]),
        ] {
            assert_eq!(topic.readings(text).map(Option::unwrap_or_default), expected, "{text}");
        }
    }
}
