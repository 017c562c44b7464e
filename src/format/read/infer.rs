//! Guesses a column's type from its text.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::types::time::{Written, Zone};
use crate::types::{ColumnType, Element, Kind, Value};

/// An object with more keys in all uses them as data. As a tuple, it would cost each row a value for every one.
const MAX_TUPLE_KEYS: usize = 500;

/// Among numbers, and among times, a later one holds the earlier ones.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Guess {
    #[default]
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
    /// The values of each key.
    Object(BTreeMap<String, Guess>),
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
            Value::Array(items) => {
                Self::Array(Box::new(items.iter().map(Self::of).fold(Self::Unknown, Self::widen)))
            }
            Value::Map(entries) => {
                let mut keys = BTreeMap::<_, Self>::new();
                for (key, value) in entries {
                    keys.entry(key.as_str().to_owned()).or_default().include(Self::of(value));
                }
                Self::Object(keys)
            }
            Value::Tuple(_) | Value::Bytes(_) => Self::String,
        }
    }

    pub fn widen(self, other: Self) -> Self {
        match if self <= other { (self, other) } else { (other, self) } {
            (Self::Array(a), Self::Array(b)) => Self::Array(Box::new(a.widen(*b))),
            (Self::Object(a), Self::Object(b)) => {
                let (mut all, fewer) = if a.len() > b.len() { (a, b) } else { (b, a) };
                fewer.into_iter().for_each(|(key, guess)| all.entry(key).or_default().include(guess));
                Self::Object(all)
            }
            (Self::Int64, Self::UInt64) => Self::String,
            (Self::Date32, Self::DateTime) => Self::DateTime64,
            (Self::Unknown, wider) => wider,
            (narrower, wider) if narrower == wider => wider,
            (narrower, wider) if narrower >= Self::Natural && wider <= Self::Float64 => wider,
            (narrower, wider) if narrower >= Self::Date && wider <= Self::DateTime64 => wider,
            _ => Self::String,
        }
    }

    pub fn include(&mut self, other: Self) {
        *self = std::mem::take(self).widen(other);
    }

    fn keys(&self) -> usize {
        match self {
            Self::Array(item) => item.keys(),
            Self::Object(keys) => keys.values().map(|value| 1 + value.keys()).sum(),
            _ => 0,
        }
    }

    /// As [`Self::column_type`], but an object is a tuple wherever its keys can be the names of one.
    pub fn type_with_tuples(&self) -> ColumnType {
        match self {
            Self::Array(item) => Kind::array(item.type_with_tuples()).into(),
            Self::Object(keys) if (1..=MAX_TUPLE_KEYS).contains(&self.keys()) && !keys.contains_key("") => {
                let element = |(key, value): (&String, &Self)| Element {
                    name: Some(key.clone()),
                    of: value.type_with_tuples(),
                };
                Kind::Tuple(keys.iter().map(element).collect()).into()
            }
            _ => self.column_type(),
        }
    }

    /// Nullable wherever it can be, since later rows may have gaps. An object is a map.
    pub fn column_type(&self) -> ColumnType {
        let kind = match self {
            Self::Array(item) => return Kind::array(item.column_type()).into(),
            Self::Object(keys) => {
                let value = keys.values().cloned().fold(Self::Unknown, Self::widen);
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
