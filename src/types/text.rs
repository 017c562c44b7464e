//! Spells values as ClickHouse does.

use std::fmt::{Display, LowerExp};
use std::io::Write;
use std::net::Ipv4Addr;
use std::net::Ipv6Addr;

use chrono::Datelike;
use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};

use super::convert::{disassemble, natural};
use super::integers::AnyInt;
use super::time::{date_of, split_days};
use super::{ColumnType, Kind, integers};
use crate::error::Result;
use crate::syntax::quote;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    /// As `toString` gives it.
    Plain,
    /// As a SQL literal, which is also how it stands inside an Array, Tuple or Map.
    Literal,
    Json,
}

/// A column, made ready to be spelled row by row.
pub(crate) struct Speller {
    pub kind: Kind,
    pub children: Vec<Speller>,
    array: ArrayRef,
    nulls: Option<NullBuffer>,
    integers: Vec<AnyInt>,
    offsets: OffsetBuffer<i32>,
}

fn put(out: &mut Vec<u8>, value: impl Display) {
    write!(out, "{value}").expect("a Vec takes any bytes");
}

fn float<F: Display + LowerExp + Into<f64> + Copy>(value: F, style: Style, out: &mut Vec<u8>) {
    let wide: f64 = value.into();
    match wide.abs() {
        size if !size.is_finite() && style == Style::Json => put(out, "null"),
        size if size.is_nan() => put(out, "nan"),
        size if size == 0.0 || size.is_infinite() || (9.9999999e-7..1e21).contains(&size) => put(out, value),
        _ => put(out, format_args!("{value:e}")),
    }
}

fn date(days: AnyInt, out: &mut Vec<u8>) {
    let date = date_of(days);
    put(out, format_args!("{:04}-{:02}-{:02}", date.year(), date.month(), date.day()));
}

pub(crate) fn json_string(text: &[u8], out: &mut Vec<u8>) {
    serde_json::to_writer(out, &String::from_utf8_lossy(text)).expect("a Vec takes any bytes");
}

impl Kind {
    /// Spells a value of a type that is stored as an integer.
    pub fn spell_integer(&self, value: AnyInt, out: &mut Vec<u8>) {
        match self {
            Self::Bool => put(out, value != 0),
            Self::Decimal { scale: scale @ 1.., .. } => {
                let (sign, size, unit) =
                    (if value < 0 { "-" } else { "" }, value.unsigned_abs(), self.unit() as u128);
                let text = format!("{sign}{}.{:02$}", size / unit, size % unit, usize::from(*scale));
                put(out, text.trim_end_matches('0').trim_end_matches('.'));
            }
            Self::Date | Self::Date32 => date(value, out),
            Self::DateTime(zone) | Self::DateTime64(_, zone) => {
                let (days, time) = split_days(zone.local(value.div_euclid(self.unit())));
                date(days, out);
                put(out, format_args!(" {:02}:{:02}:{:02}", time / 3600, time / 60 % 60, time % 60));
                if let Self::DateTime64(digits @ 1.., _) = self {
                    let fraction =
                        value.rem_euclid(self.unit()) / AnyInt::pow(10, (self.scale() - digits).into());
                    put(out, format_args!(".{fraction:00$}", usize::from(*digits)));
                }
            }
            Self::Ipv4 => put(out, Ipv4Addr::from_bits(value as u32)),
            Self::Enum(names) if let Some(name) = names.name(value) => put(out, name),
            _ if let Ok(narrow) = i64::try_from(value) => put(out, narrow),
            _ => put(out, value),
        }
    }
}

impl Speller {
    pub fn new(array: &ArrayRef, of: &ColumnType) -> Result<Self> {
        let mut array = natural(array, of)?;
        if let Kind::Arrow(data_type) = &of.kind {
            array = cast(
                &array,
                if data_type.is_binary() { &DataType::BinaryView } else { &DataType::Utf8View },
            )?;
        }
        let (children, offsets) = disassemble(&array);
        let children = children.iter().zip(of.children()).map(|(child, of)| Self::new(child, of));
        Ok(Self {
            kind: of.kind.clone(),
            children: children.collect::<Result<_>>()?,
            nulls: array.logical_nulls(),
            integers: if of.kind.range().is_some() { integers::read(&array)? } else { vec![] },
            offsets,
            array,
        })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    pub fn to_string(&self, row: usize, style: Style) -> String {
        let mut out = vec![];
        self.spell(row, style, &mut out);
        String::from_utf8_lossy(&out).into_owned()
    }

    pub fn spell(&self, row: usize, style: Style, out: &mut Vec<u8>) {
        match (&self.kind, style) {
            (_, Style::Json) if self.is_null(row) => put(out, "null"),
            _ if self.is_null(row) => put(out, "NULL"),
            (Kind::Float32, _) => float(self.array.as_primitive::<Float32Type>().value(row), style, out),
            (Kind::Float64, _) => float(self.array.as_primitive::<Float64Type>().value(row), style, out),
            (kind, _) if kind.is_composite() => self.spell_composite(row, style, out),
            (kind, _) if kind.is_number() || style == Style::Plain => self.spell_bare(row, out),
            _ => {
                let start = out.len();
                self.spell_bare(row, out);
                let bare = out.split_off(start);
                if style == Style::Json {
                    return json_string(&bare, out);
                }
                out.push(b'\'');
                quote::escape(&bare, b'\'', out);
                out.push(b'\'');
            }
        }
    }

    fn spell_bare(&self, row: usize, out: &mut Vec<u8>) {
        match self.array.data_type() {
            DataType::Utf8View => out.extend(self.array.as_string_view().value(row).as_bytes()),
            DataType::BinaryView if matches!(self.kind, Kind::State(_)) => {
                self.array
                    .as_binary_view()
                    .value(row)
                    .iter()
                    .for_each(|byte| put(out, format_args!("{byte:02X}")));
            }
            DataType::BinaryView => out.extend(self.array.as_binary_view().value(row)),
            DataType::FixedSizeBinary(_) => match self.array.as_fixed_size_binary().value(row) {
                bytes if self.kind == Kind::Ipv6 => {
                    match Ipv6Addr::from(<[u8; 16]>::try_from(bytes).unwrap_or_default()) {
                        address if let Ok(short @ 0x1_0000..) = u32::try_from(address.to_bits()) => {
                            put(out, format_args!("::{}", Ipv4Addr::from_bits(short)))
                        }
                        address => put(out, address),
                    }
                }
                bytes if self.kind == Kind::Uuid => {
                    put(out, uuid::Uuid::from_slice(bytes).unwrap_or_default())
                }
                bytes => out.extend(bytes),
            },
            _ => self.kind.spell_integer(self.integers[row], out),
        }
    }

    fn spell_composite(&self, row: usize, style: Style, out: &mut Vec<u8>) {
        let is_json = style == Style::Json;
        let style = if is_json { style } else { Style::Literal };
        let inner = || self.offsets[row] as usize..self.offsets[row + 1] as usize;
        let (brackets, items) = match &self.kind {
            Kind::Tuple(elements) if !is_json => (b"()", 0..elements.len()),
            Kind::Tuple(elements) if elements.iter().any(|e| e.name.is_some()) => (b"{}", 0..elements.len()),
            Kind::Tuple(elements) => (b"[]", 0..elements.len()),
            Kind::Map(_) => (b"{}", inner()),
            _ => (b"[]", inner()),
        };
        out.push(brackets[0]);
        for item in items.clone() {
            if item > items.start {
                out.push(b',');
            }
            match &self.kind {
                Kind::Tuple(elements) => {
                    if let (Some(name), true) = (&elements[item].name, is_json) {
                        json_string(name.as_bytes(), out);
                        out.push(b':');
                    }
                    self.children[item].spell(row, style, out);
                }
                Kind::Map(_) => {
                    if is_json {
                        json_string(self.children[0].to_string(item, Style::Plain).as_bytes(), out);
                    } else {
                        self.children[0].spell(item, style, out);
                    }
                    out.push(b':');
                    self.children[1].spell(item, style, out);
                }
                _ => self.children[0].spell(item, style, out),
            }
        }
        out.push(brackets[1]);
    }
}
