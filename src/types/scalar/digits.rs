//! Reads and writes decimal numbers.

use std::fmt::Display;
use std::io::Write;

use crate::types::integers::AnyInt;

/// `text` times 10 to the `scale`, cut towards zero, and whether nothing was cut.
pub(crate) fn scaled(text: &str, scale: u8) -> Option<(AnyInt, bool)> {
    if scale == 0
        && let Ok(whole) = text.parse::<i64>()
    {
        return Some((whole.into(), true));
    }
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let digits = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mut kept = whole.len() as i64 + i64::from(scale) + i64::from(exponent.parse::<i16>().ok()?);
    let (mut number, mut is_exact) = (AnyInt::from(0), true);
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

pub(super) fn whole(text: &str) -> Option<AnyInt> {
    scaled(text, 0).filter(|(_, is_exact)| *is_exact).map(|(number, _)| number)
}

pub(super) fn put(out: &mut Vec<u8>, value: impl Display) {
    write!(out, "{value}").expect("a Vec takes any bytes");
}

pub(crate) fn put_integer(out: &mut Vec<u8>, value: AnyInt) {
    // 64 bits print several times faster.
    match i64::try_from(value) {
        Ok(narrow) => put(out, narrow),
        Err(_) => put(out, value),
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
