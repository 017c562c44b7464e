//! Reads the text of one value whose type is stored as an integer.

use std::net::Ipv4Addr;

use super::Kind;
use super::integers::AnyInt;
use super::time::{Written, split_days};

/// `text` times 10 to the `scale`, cut towards zero, and whether nothing was cut.
fn scaled(text: &str, scale: u8) -> Option<(AnyInt, bool)> {
    if scale == 0
        && let Ok(whole) = text.parse::<i64>()
    {
        return Some((whole.into(), true));
    }
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let digits = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mut kept = whole.len() as i64 + i64::from(scale) + i64::from(exponent.parse::<i16>().ok()?);
    let (mut number, mut is_exact) = (AnyInt::default(), true);
    for digit in whole.chars().chain(fraction.chars()) {
        let digit = digit.to_digit(10)?;
        if kept > 0 {
            number = number.saturating_mul(10).saturating_add(digit.into());
        } else {
            is_exact &= digit == 0;
        }
        kept -= 1;
    }
    number = number.saturating_mul(AnyInt::saturating_pow(10, kept.max(0) as u32));
    let number = if text.starts_with('-') { -number } else { number };
    (whole.len() + fraction.len() > 0).then_some((number, is_exact))
}

fn whole(text: &str) -> Option<AnyInt> {
    scaled(text, 0).filter(|(_, is_exact)| *is_exact).map(|(number, _)| number)
}

fn boolean(text: &str, spellings: &[[&str; 2]]) -> Option<AnyInt> {
    let position = |pair: &[&str; 2]| pair.iter().position(|word| word.eq_ignore_ascii_case(text));
    spellings.iter().find_map(position).map(|truth| truth as AnyInt)
}

fn moment(text: &str, is_quoted: bool, kind: &Kind) -> Option<AnyInt> {
    let (zone, unit) = (kind.zone()?, kind.unit());
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let ticks = match Written::parse(text).filter(|_| is_quoted) {
        Some(written) => written.instant(zone) * unit + written.nanoseconds * unit / 1_000_000_000,
        // Short text is a mistyped date sooner than a moment in January 1970.
        None if is_quoted && digits < 9 && text != "0" => return None,
        // So many digits count milliseconds, microseconds or nanoseconds.
        None if unit > 1 && matches!(text.len(), 13 | 16 | 19) && digits == text.len() => {
            whole(text)? * unit / AnyInt::pow(10, digits as u32 - 10)
        }
        None => scaled(text, kind.scale())?.0,
    };
    Some(kind.round_down(ticks))
}

impl Kind {
    /// Drops the digits of a DateTime64 that Arrow's unit has and the type does not.
    pub(super) fn round_down(&self, ticks: AnyInt) -> AnyInt {
        match self {
            Self::DateTime64(digits, _) if *digits < self.scale() => {
                ticks - ticks.rem_euclid(AnyInt::pow(10, (self.scale() - digits).into()))
            }
            _ => ticks,
        }
    }

    /// The stored integer that `text` spells. It may be out of range.
    pub(super) fn read_integer(&self, text: &str, is_quoted: bool) -> Option<AnyInt> {
        const TRUTHS: [[&str; 2]; 6] =
            [["false", "true"], ["0", "1"], ["f", "t"], ["no", "yes"], ["n", "y"], ["off", "on"]];
        if let (Self::Enum(names), true) = (self, is_quoted)
            && let Some(number) = names.number(text)
        {
            return Some(number);
        }
        let text = text.trim_ascii();
        match self {
            Self::Bool => boolean(text, &TRUTHS),
            Self::Int(_) => whole(text).or_else(|| boolean(text, &TRUTHS[..1]).filter(|_| !is_quoted)),
            Self::Decimal { scale, .. } => scaled(text, *scale).map(|(number, _)| number),
            Self::Date | Self::Date32 if is_quoted => Written::parse(text).map(|written| written.days),
            Self::Date => {
                whole(text).map(|n| if (65536..1 << 33).contains(&n) { split_days(n).0 } else { n })
            }
            Self::DateTime(_) | Self::DateTime64(..) => moment(text, is_quoted, self),
            Self::Ipv4 if is_quoted => text.parse::<Ipv4Addr>().ok().map(|address| address.to_bits().into()),
            Self::Enum(names) => whole(text).filter(|number| names.name(*number).is_some()),
            _ => whole(text),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_text_is_read_exactly() {
        assert_eq!(scaled("-12.349", 2), Some((-1234, false)));
        assert_eq!(scaled("1.5e3", 1), Some((15000, true)));
        assert_eq!(scaled(".5e-2", 3), Some((5, true)));
        assert_eq!(scaled("1e999", 0), Some((AnyInt::MAX, true)));
        for bad in ["", "-", ".", "1,5", "1e", "--1", "1.2.3", "nan"] {
            assert_eq!(scaled(bad, 2), None, "{bad}");
        }
    }
}
