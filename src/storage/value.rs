//! Reads the value of a setting or an option from text.

use crate::error::{Result, error};

pub(crate) trait SettingValue: Sized {
    const EXPECTED: &str;

    fn read(text: &str) -> Option<Self>;
}

impl SettingValue for bool {
    const EXPECTED: &str = "0 or 1";

    fn read(text: &str) -> Option<Self> {
        text.parse::<u8>()
            .ok()
            .filter(|bit| *bit <= 1)
            .map(|bit| bit == 1)
            .or(text.to_lowercase().parse().ok())
    }
}

impl SettingValue for u64 {
    const EXPECTED: &str = "a whole number that is not negative";

    fn read(text: &str) -> Option<Self> {
        let suffixes = [
            ("Ki", 1 << 10),
            ("Mi", 1 << 20),
            ("Gi", 1 << 30),
            ("Ti", 1 << 40),
            ("T", 1_000_000_000_000),
            ("K", 1000),
            ("M", 1_000_000),
            ("G", 1_000_000_000),
        ];
        let scaled = suffixes.into_iter().find_map(|(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)));
        let (digits, unit) = scaled.unwrap_or((text, 1));
        let float = || digits.parse::<f64>().ok().filter(|n| n.fract() == 0.0 && *n >= 0.0).map(|n| n as u64);
        digits.parse::<u64>().ok().or_else(float)?.checked_mul(unit)
    }
}

impl SettingValue for std::num::NonZeroU64 {
    const EXPECTED: &str = "a whole number above 0";

    fn read(text: &str) -> Option<Self> {
        u64::read(text).and_then(Self::new)
    }
}

impl SettingValue for i64 {
    const EXPECTED: &str = "a whole number";

    fn read(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl SettingValue for String {
    const EXPECTED: &str = "a string";

    fn read(text: &str) -> Option<Self> {
        Some(text.into())
    }
}

impl SettingValue for char {
    const EXPECTED: &str = "one ASCII character other than a quote or a line break";

    fn read(text: &str) -> Option<Self> {
        text.parse().ok().filter(|character: &char| character.is_ascii() && !"\"\r\n".contains(*character))
    }
}

impl<T: SettingValue> SettingValue for Option<T> {
    const EXPECTED: &str = T::EXPECTED;

    fn read(text: &str) -> Option<Self> {
        T::read(text).map(Some)
    }
}

pub(crate) fn read<T: SettingValue>(name: &str, text: &str) -> Result<T> {
    T::read(text).ok_or_else(|| error!(Invalid, "the setting {name} takes {}, not '{text}'", T::EXPECTED))
}
