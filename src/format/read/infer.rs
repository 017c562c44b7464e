//! Guesses a column's type from its text.

use std::sync::Arc;

use crate::types::time::{Written, Zone};
use crate::types::{ColumnType, Kind, Value};

/// Among numbers, and among times, a later one holds the earlier ones.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Guess {
    Unknown,
    Bool,
    /// Fits both Int64 and UInt64.
    Natural,
    Int64,
    UInt64,
    Float64,
    Date,
    Date32,
    DateTime,
    DateTime64,
    String,
    Array(Box<Guess>),
    Map(Box<Guess>),
}

impl Guess {
    pub fn of_field(text: &str, is_quoted: bool) -> Self {
        match Value::parse(text) {
            Ok(array @ Value::Array(_)) => Self::of(&array),
            Ok(Value::Bare(bare)) if !is_quoted && bare == text => Self::of(&Value::Bare(bare)),
            _ => Self::of(&Value::Text(text.into())),
        }
    }

    pub fn of(value: &Value) -> Self {
        let all = |values: &mut dyn Iterator<Item = &Value>| {
            Box::new(values.map(Self::of).fold(Self::Unknown, Self::widen))
        };
        match value {
            Value::Null => Self::Unknown,
            Value::Bare("true" | "false") => Self::Bool,
            Value::Bare(text) => match (text.parse::<i128>(), text.as_bytes()) {
                // A code such as 007 would lose its zeros.
                (_, [b'0', b'0'..=b'9', ..]) => Self::String,
                (Ok(0..=0x7FFF_FFFF_FFFF_FFFF), _) => Self::Natural,
                (Ok(number), _) if i64::try_from(number).is_ok() => Self::Int64,
                (Ok(number), _) if u64::try_from(number).is_ok() => Self::UInt64,
                (Err(_), _) if text.parse::<f64>().is_ok() => Self::Float64,
                _ => Self::String,
            },
            Value::Text(text) => match Written::parse(text).filter(|_| text.len() >= "2000-01-01".len()) {
                Some(Written { days: 0..=65_535, seconds: None, .. }) => Self::Date,
                Some(Written { seconds: None, .. }) => Self::Date32,
                Some(Written { days: 1..49_709, nanoseconds: 0, .. }) => Self::DateTime,
                Some(Written { days: -106_000..106_000, .. }) => Self::DateTime64,
                _ => Self::String,
            },
            Value::Array(items) => Self::Array(all(&mut items.iter())),
            Value::Map(entries) => Self::Map(all(&mut entries.iter().map(|(_, value)| value))),
            Value::Tuple(_) | Value::Bytes(_) => Self::String,
        }
    }

    pub fn widen(self, other: Self) -> Self {
        match if self <= other { (self, other) } else { (other, self) } {
            (Self::Array(a), Self::Array(b)) => Self::Array(Box::new(a.widen(*b))),
            (Self::Map(a), Self::Map(b)) => Self::Map(Box::new(a.widen(*b))),
            (Self::Int64, Self::UInt64) => Self::String,
            (Self::Date32, Self::DateTime) => Self::DateTime64,
            (Self::Unknown, wider) => wider,
            (narrower, wider) if narrower == wider => wider,
            (narrower, wider) if narrower >= Self::Natural && wider <= Self::Float64 => wider,
            (narrower, wider) if narrower >= Self::Date && wider <= Self::DateTime64 => wider,
            _ => Self::String,
        }
    }

    /// Nullable wherever it can be, since later rows may have gaps.
    pub fn column_type(&self) -> ColumnType {
        let kind = match self {
            Self::Array(item) => return Kind::array(item.column_type()).into(),
            Self::Map(value) => {
                return Kind::Map(Arc::new([Kind::String.into(), value.column_type()])).into();
            }
            Self::Unknown | Self::String => Kind::String,
            Self::Bool => Kind::Bool,
            Self::Natural | Self::Int64 => Kind::INT64,
            Self::UInt64 => Kind::UINT64,
            Self::Float64 => Kind::Float64,
            Self::Date => Kind::Date,
            Self::Date32 => Kind::Date32,
            Self::DateTime => Kind::DATE_TIME,
            Self::DateTime64 => Kind::DateTime64(9, Zone::UNSTATED),
        };
        kind.nullable_if(true)
    }
}
