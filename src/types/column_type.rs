//! The types, and the classes that they fall into.

use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::aggregation::Aggregation;
use super::integers::AnyInt;
use super::json_type::JsonType;
use super::time::Zone;
use crate::storage::envelope::stored_as_text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Int {
    pub signed: bool,
    pub bits: u8,
}

impl Int {
    pub fn range(self) -> RangeInclusive<AnyInt> {
        if self.signed {
            -(1 << (self.bits - 1))..=(1 << (self.bits - 1)) - 1
        } else {
            0..=(1 << self.bits) - 1
        }
    }

    /// The decimal digits of its longest value.
    pub fn digits(self) -> u8 {
        self.range().end().ilog10() as u8 + 1
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Enum {
    pub bits: u8,
    /// In order of their numbers, and never empty.
    pub names: Vec<(i16, String)>,
}

impl Enum {
    pub fn name(&self, number: AnyInt) -> Option<&str> {
        let found = self.names.binary_search_by_key(&number, |(number, _)| AnyInt::from(*number));
        found.ok().map(|index| self.names[index].1.as_str())
    }

    pub fn number(&self, name: &str) -> Option<AnyInt> {
        self.names.iter().find(|(_, found)| found == name).map(|(number, _)| AnyInt::from(*number))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Element {
    pub name: Option<String>,
    pub of: ColumnType,
}

/// An integer of 128 or 256 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct WideInt {
    pub signed: bool,
    pub bits: u16,
}

/// A type without its `Nullable` and `LowCardinality`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    /// Of `NULL` and of the elements of `[]`.
    Nothing,
    Bool,
    Int(Int),
    WideInt(WideInt),
    BFloat16,
    Float32,
    Float64,
    Decimal {
        precision: u8,
        scale: u8,
    },
    /// Of more than 38 digits.
    WideDecimal {
        precision: u8,
        scale: u8,
    },
    String,
    /// `VARBINARY`: a String that need not be UTF-8.
    Bytes,
    FixedString(i32),
    Date,
    Date32,
    DateTime(Zone),
    DateTime64(u8, Zone),
    Time,
    Time64(u8),
    /// A count of the unit with this name, such as `Day`.
    Interval(&'static str),
    Uuid,
    Ipv4,
    Ipv6,
    Enum(Arc<Enum>),
    Array(Arc<ColumnType>),
    Tuple(Arc<[Element]>),
    Map(Arc<[ColumnType; 2]>),
    Json(Arc<JsonType>),
    /// With its `max_types`, which changes nothing but its name.
    Dynamic(Option<u8>),
    /// In the order of their names.
    Variant(Arc<[ColumnType]>),
    /// `AggregateFunction(...)`.
    State(Arc<Aggregation>),
    /// An Arrow type that ClickHouse lacks. It is stored and compared, but functions do not take it.
    Arrow(DataType),
}

impl Kind {
    pub const UINT8: Self = Self::uint(8);
    pub const UINT16: Self = Self::uint(16);
    pub const UINT32: Self = Self::uint(32);
    pub const UINT64: Self = Self::uint(64);
    pub const INT64: Self = Self::int(64);
    pub const DATE_TIME: Self = Self::DateTime(Zone::UNSTATED);

    pub const fn int(bits: u8) -> Self {
        Self::Int(Int { signed: true, bits })
    }

    pub const fn uint(bits: u8) -> Self {
        Self::Int(Int { signed: false, bits })
    }

    pub fn array(element: ColumnType) -> Self {
        Self::Array(Arc::new(element))
    }

    pub fn tuple(elements: impl IntoIterator<Item = ColumnType>) -> Self {
        Self::Tuple(elements.into_iter().map(|of| Element { name: None, of }).collect())
    }

    /// The integer type that it computes as.
    pub fn as_int(&self) -> Option<Int> {
        match self {
            Self::Int(int) => Some(*int),
            Self::Bool => Some(Int { signed: false, bits: 8 }),
            _ => None,
        }
    }

    pub fn is_float(&self) -> bool {
        matches!(self, Self::BFloat16 | Self::Float32 | Self::Float64)
    }

    /// Without the [wide](Self::is_wide) ones, which need code of their own.
    pub fn is_number(&self) -> bool {
        self.as_int().is_some() || self.is_float() || matches!(self, Self::Decimal { .. })
    }

    pub fn is_wide(&self) -> bool {
        matches!(self, Self::WideInt(_) | Self::WideDecimal { .. })
    }

    /// Whether its text is a number, which needs no quotes.
    pub fn is_numeric(&self) -> bool {
        self.is_number() || self.is_wide() || matches!(self, Self::Interval(_))
    }

    pub fn is_text(&self) -> bool {
        matches!(self, Self::String | Self::Bytes | Self::FixedString(_))
    }

    pub fn is_time_of_day(&self) -> bool {
        matches!(self, Self::Time | Self::Time64(_))
    }

    /// Whether each value has a type of its own. Such a type always has NULL.
    pub fn is_mixed(&self) -> bool {
        matches!(self, Self::Dynamic(_) | Self::Variant(_))
    }

    pub fn is_date(&self) -> bool {
        matches!(self, Self::Date | Self::Date32)
    }

    pub fn is_time(&self) -> bool {
        self.is_date() || self.zone().is_some()
    }

    pub fn is_composite(&self) -> bool {
        matches!(self, Self::Array(_) | Self::Tuple(_) | Self::Map(_))
    }

    pub fn zone(&self) -> Option<&Zone> {
        match self {
            Self::DateTime(zone) | Self::DateTime64(_, zone) => Some(zone),
            _ => None,
        }
    }

    pub fn nullable_if(self, nullable: bool) -> ColumnType {
        ColumnType { nullable: nullable || self.is_mixed(), kind: self, low_cardinality: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct ColumnType {
    pub kind: Kind,
    pub nullable: bool,
    pub low_cardinality: bool,
}

stored_as_text!(ColumnType);

impl From<Kind> for ColumnType {
    fn from(kind: Kind) -> Self {
        kind.nullable_if(false)
    }
}

impl ColumnType {
    /// The types directly inside.
    pub fn children(&self) -> Vec<&Self> {
        match &self.kind {
            Kind::Array(element) => vec![element],
            Kind::Tuple(elements) => elements.iter().map(|element| &element.of).collect(),
            Kind::Map(entry) => entry.iter().collect(),
            _ => vec![],
        }
    }

    /// Whether `test` holds for this type or for any inside it.
    pub fn contains(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || self.children().into_iter().any(|child| child.contains(test))
    }

    /// Applies `change` to each type inside, and then to this one.
    pub fn mapped(&self, change: &impl Fn(Self) -> Self) -> Self {
        let kind = match &self.kind {
            Kind::Array(element) => Kind::array(element.mapped(change)),
            Kind::Map(entry) => Kind::Map(Arc::new(entry.each_ref().map(|side| side.mapped(change)))),
            Kind::Tuple(elements) => Kind::Tuple(
                elements.iter().map(|e| Element { name: e.name.clone(), of: e.of.mapped(change) }).collect(),
            ),
            other => other.clone(),
        };
        change(Self { kind, ..*self })
    }

    /// Whether its values can be put in order, as in a key.
    pub fn has_order(&self) -> bool {
        !self.contains(&|of| of.kind.is_mixed() || matches!(of.kind, Kind::Json(_)))
    }

    pub fn or_null(&self, nullable: bool) -> Self {
        Self { nullable: self.nullable || nullable, ..self.clone() }
    }
}
