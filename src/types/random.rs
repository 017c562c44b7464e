//! Random values of a type.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, StringArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::nullif;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{ColumnType, Kind, Overflow, convert, native};
use crate::error::{Result, bail};

#[derive(Clone, Debug)]
pub(crate) struct RandomValues {
    source: StdRng,
    longest_string: usize,
    longest_array: usize,
}

impl RandomValues {
    pub fn new(seed: u64, longest_string: usize, longest_array: usize) -> Self {
        Self { source: StdRng::seed_from_u64(seed), longest_string, longest_array }
    }

    /// One value in 16 is NULL, where it can be.
    pub fn column(&mut self, of: &ColumnType, rows: usize) -> Result<ArrayRef> {
        let values = self.values(&of.kind, rows)?;
        if !of.nullable {
            return Ok(values);
        }
        Ok(nullif(
            &values,
            &BooleanArray::from_iter((0..rows).map(|_| Some(self.source.random_ratio(1, 16)))),
        )?)
    }

    fn values(&mut self, kind: &Kind, rows: usize) -> Result<ArrayRef> {
        const MAX_ITEMS: usize = 1 << 24;
        let (source, longest) = (&mut self.source, self.longest_string);
        let mut spelled = |text: &dyn Fn(&mut StdRng) -> String| {
            let texts: ArrayRef = Arc::new(StringArray::from_iter_values((0..rows).map(|_| text(source))));
            convert(&texts, &Kind::String.into(), &kind.clone().into(), Overflow::Refuse)
        };
        let letters = |source: &mut StdRng, length: usize| {
            String::from_iter((0..length).map(|_| source.random_range(' '..='~')))
        };
        match kind {
            Kind::String | Kind::Bytes => spelled(&|source| {
                let length = source.random_range(0..=longest);
                letters(source, length)
            }),
            Kind::FixedString(length) => spelled(&|source| letters(source, *length as usize)),
            Kind::Bool => spelled(&|source| source.random::<bool>().to_string()),
            Kind::Enum(members) => {
                spelled(&|source| members.names[source.random_range(0..members.names.len())].1.clone())
            }
            Kind::Decimal { precision, scale } | Kind::WideDecimal { precision, scale } => {
                spelled(&|source| {
                    let mut digits =
                        |count: u8| String::from_iter((0..count).map(|_| source.random_range('0'..='9')));
                    let (whole, fraction) = (digits(precision - scale), digits(*scale));
                    format!("{}0{whole}.{fraction}0", if source.random() { "-" } else { "" })
                })
            }
            Kind::Date32 | Kind::DateTime64(..) | Kind::Time | Kind::Time64(_) => {
                let narrow =
                    if *kind == Kind::Date32 { Kind::Date } else { Kind::DateTime(super::Zone::UNSTATED) };
                convert(&self.values(&narrow, rows)?, &narrow.into(), &kind.clone().into(), Overflow::Wrap)
            }
            Kind::Array(_) | Kind::Map(_) | Kind::Tuple(_) => {
                let is_tuple = matches!(kind, Kind::Tuple(_));
                let lengths =
                    Vec::from_iter((0..rows).map(|_| {
                        if is_tuple { 1 } else { self.source.random_range(0..=self.longest_array) }
                    }));
                let (items, of) = (lengths.iter().sum(), ColumnType::from(kind.clone()));
                if items > MAX_ITEMS {
                    bail!(Limit, "the arrays of {of} would be too large: give a smaller greatest length");
                }
                let children = of
                    .children()
                    .into_iter()
                    .map(|child| self.column(child, items))
                    .collect::<Result<_>>()?;
                kind.assemble(children, OffsetBuffer::from_lengths(lengths), rows, None)
            }
            _ if let Some(width) = native::width(kind) => {
                native::array(&Vec::from_iter((0..rows * width).map(|_| self.source.random())), kind, None)
            }
            _ => bail!(Unsupported, "there are no random values of {}", ColumnType::from(kind.clone())),
        }
    }
}
