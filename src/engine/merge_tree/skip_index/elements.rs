//! What an index is on, and how the types of index read and hash its values.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Result, bail};
use crate::functions::items_of;
use crate::schema::Key;
use crate::types::{ColumnType, Datum, Kind, cast, integers};

/// What an index is on.
#[derive(Clone, Debug)]
pub(crate) struct Elements {
    pub exprs: Vec<Expr>,
    pub types: Vec<ColumnType>,
    pub schema: DFSchema,
}

impl Elements {
    pub fn new(key: &Key, schema: &DFSchema) -> Self {
        Self { exprs: key.exprs.clone(), types: key.types.clone(), schema: schema.clone() }
    }

    /// The type of each, or of its items.
    pub fn items(&self) -> impl Iterator<Item = &ColumnType> {
        self.types.iter().map(|of| if let Kind::Array(item) = &of.kind { item } else { of })
    }

    pub fn require(&self, what: &str, fits: impl Fn(&Kind) -> bool) -> Result<()> {
        self.items()
            .find(|of| !fits(&of.kind))
            .map_or(Ok(()), |of| bail!(Invalid, "it takes {what}, and not {of}"))
    }
}

/// The items of each row, where a value that is no array is its row's one item.
pub(super) fn flattened(values: &ArrayRef) -> Result<(ArrayRef, OffsetBuffer<i32>)> {
    match values.data_type() {
        DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Ok(items_of(&cast(values, &DataType::List(Arc::clone(item)))?))
        }
        _ => Ok(items_of(values)),
    }
}

/// The bytes of a string that is not NULL. A `FixedString` loses its padding.
pub(super) fn text_at(items: &dyn Array, at: usize) -> Option<&[u8]> {
    match (items.is_valid(at), items.as_string_view_opt()) {
        (false, _) => None,
        (_, Some(strings)) => Some(strings.value(at).as_bytes()),
        _ if let Some(bytes) = items.as_binary_view_opt() => Some(bytes.value(at)),
        _ => items
            .as_fixed_size_binary_opt()
            .map(|fixed| fixed.value(at))
            .map(|bytes| &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]),
    }
}

/// XXH3-64 of a string's bytes, of an integer's 16, or of a float's 8. `None` for NULL.
pub(super) fn hashes(items: &ArrayRef) -> Result<Vec<Option<u64>>> {
    let valid = |(at, hash)| items.is_valid(at).then_some(hash);
    Ok(match items.data_type() {
        DataType::Decimal256(..) => {
            Datum::read(items)?.iter().map(|number| number.as_bytes().map(xxh3_64)).collect()
        }
        DataType::Utf8View | DataType::BinaryView | DataType::FixedSizeBinary(_) => {
            (0..items.len()).map(|at| text_at(items, at).map(xxh3_64)).collect()
        }
        floats if floats.is_floating() => {
            // Values that compare equal must hash alike.
            let hash =
                |float: &f64| xxh3_64(&if float.is_nan() { f64::NAN } else { float + 0.0 }.to_le_bytes());
            cast(items, &DataType::Float64)?
                .as_primitive::<Float64Type>()
                .values()
                .iter()
                .map(hash)
                .enumerate()
                .map(valid)
                .collect()
        }
        _ => integers::read(items)?
            .into_iter()
            .map(|integer| xxh3_64(&integer.to_le_bytes()))
            .enumerate()
            .map(valid)
            .collect(),
    })
}

/// A number below `count` that the high bits of `hash` choose.
pub(super) fn scaled(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

/// A lookup reads about this much of a segment for each value.
pub(super) const BLOCK_BYTES: usize = 16 << 10;
