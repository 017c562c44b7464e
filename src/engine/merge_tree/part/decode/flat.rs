//! Integers and dictionaries outside lists and maps. Most scans spend their time on these, and Parquet's reader
//! takes them value by value through several buffers.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, ArrayRef, Int32Array, Int64Array, make_array};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{ArrowNativeType, DataType, Field, Schema};
use num_traits::AsPrimitive;
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::{Encoding, Type as PhysicalType};
use parquet::column::page::{Page, PageReader};
use parquet::schema::types::SchemaDescriptor;

use super::{general, packed};
use crate::error::{Result, bail};
use crate::exec::Encoded;
use crate::types::integers;

pub(super) struct Flat {
    data_type: DataType,
    physical: PhysicalType,
    /// The definition level of a value that is not NULL.
    level: u32,
    dictionary: Option<ArrayRef>,
}

/// A page of positions in a dictionary.
struct Keys<'a> {
    bytes: &'a [u8],
    width: usize,
    /// Without the `nulls`.
    count: usize,
    nulls: Option<NullBuffer>,
    dictionary: &'a ArrayRef,
}

impl Keys<'_> {
    fn array<T: ArrowNativeType>(&self, data_type: DataType, value: impl Fn(u32) -> T) -> Result<ArrayRef> {
        let values = packed::runs(self.bytes, self.width, self.count, self.dictionary.len(), value)?;
        let values = spread(values, self.nulls.as_ref());
        let array = ArrayData::builder(data_type).len(values.len()).add_buffer(values.into());
        Ok(make_array(array.nulls(self.nulls.clone()).build()?))
    }

    /// The dictionary's values are as wide as `T`.
    fn entries<T: ArrowNativeType>(&self) -> Result<ArrayRef> {
        let data = self.dictionary.to_data();
        let entries = data.buffer::<T>(0);
        self.array(data.data_type().clone(), |key| entries.get(key as usize).copied().unwrap_or_default())
    }
}

impl Flat {
    /// Takes the dictionary from `pages`, if they have one. `None` leaves them all for Parquet's reader.
    pub fn new(
        schema: &SchemaDescriptor,
        stored: &Field,
        pages: &mut dyn PageReader,
    ) -> Result<Option<Self>> {
        let (column, data_type) = (schema.column(0), stored.data_type().clone());
        let physical = column.physical_type();
        let are_integers =
            matches!(physical, PhysicalType::INT32 | PhysicalType::INT64) && integers::holds(&data_type);
        let has_dictionary = pages.peek_next_page()?.is_some_and(|page| page.is_dict);
        if data_type.is_nested() || !(are_integers || has_dictionary) {
            return Ok(None);
        }
        let required = stored.clone().with_nullable(false);
        let expected =
            Arc::new(ArrowSchemaConverter::new().convert(&Schema::new([Arc::new(required.clone())]))?);
        let own = expected.column(0);
        // A part can be older than a change of type that did not need to rewrite it.
        if (own.physical_type(), own.logical_type_ref(), own.type_length())
            != (physical, column.logical_type_ref(), column.type_length())
        {
            return Ok(None);
        }
        let mut flat = Self { data_type, physical, level: column.max_def_level() as u32, dictionary: None };
        if has_dictionary && let Some(page) = pages.get_next_page()? {
            flat.dictionary = Some(match are_integers {
                true => flat
                    .integers(Encoding::PLAIN, page.buffer(), page.num_values() as usize, None)?
                    .plain()?,
                false => general::entries(&expected, &required, &page)?,
            });
        }
        Ok(Some(flat))
    }

    pub fn block(&self, page: &Page, max_rows: usize) -> Result<Encoded> {
        let (rows, mut bytes) = (page.num_values() as usize, &page.buffer()[..]);
        if !matches!(page, Page::DataPage { .. }) || rows > max_rows {
            bail!(Corrupt, "a page is not a block of its column");
        }
        let nulls = if self.level > 0 { nulls(&mut bytes, rows, self.level)? } else { None };
        let count = rows - nulls.as_ref().map_or(0, NullBuffer::null_count);
        match (&self.dictionary, page.encoding(), bytes.split_first()) {
            (Some(dictionary), Encoding::RLE_DICTIONARY, Some((width, bytes))) => {
                self.looked_up(&Keys { bytes, width: usize::from(*width), count, nulls, dictionary })
            }
            (_, encoding, _) => self.integers(encoding, bytes, count, nulls),
        }
    }

    fn looked_up(&self, keys: &Keys) -> Result<Encoded> {
        let (entries, is_string) =
            (keys.dictionary, matches!(self.data_type, DataType::Utf8View | DataType::BinaryView));
        // Anything narrower than a string's view is as quick to use spelled out.
        let values = match self.data_type.primitive_width() {
            Some(1) => keys.entries::<u8>(),
            Some(2) => keys.entries::<u16>(),
            Some(4) => keys.entries::<u32>(),
            Some(8) => keys.entries::<u64>(),
            _ => {
                let codes = match entries.len() {
                    ..=256 => keys.array(DataType::UInt8, |key| key as u8),
                    257..=65_536 => keys.array(DataType::UInt16, |key| key as u16),
                    _ => keys.array(DataType::UInt32, |key| key),
                }?;
                if keys.count > 0 && (is_string || matches!(self.data_type, DataType::Decimal128(..))) {
                    return Ok(Encoded::Dictionary { codes, entries: Arc::clone(entries) });
                }
                Ok(take(entries, &codes, None)?)
            }
        };
        values.map(Encoded::Plain)
    }

    /// `count` leaves out the `nulls`.
    fn integers(
        &self,
        encoding: Encoding,
        bytes: &[u8],
        count: usize,
        nulls: Option<NullBuffer>,
    ) -> Result<Encoded> {
        match (self.physical, encoding) {
            (PhysicalType::INT32, Encoding::PLAIN) => {
                self.array(packed::plain(bytes, count, i32::from_le_bytes)?, nulls)
            }
            (PhysicalType::INT64, Encoding::PLAIN) => {
                self.array(packed::plain(bytes, count, i64::from_le_bytes)?, nulls)
            }
            (PhysicalType::INT32, Encoding::DELTA_BINARY_PACKED) => {
                self.array(packed::deltas::<i32>(bytes, count)?, nulls)
            }
            (PhysicalType::INT64, Encoding::DELTA_BINARY_PACKED) => {
                self.array(packed::deltas::<i64>(bytes, count)?, nulls)
            }
            _ => bail!(Corrupt, "a page of {} is encoded as {encoding}", self.physical),
        }
    }

    fn array<T>(&self, values: Vec<T>, nulls: Option<NullBuffer>) -> Result<Encoded>
    where
        T: ArrowNativeType + AsPrimitive<i64>,
    {
        let values = spread(values, nulls.as_ref());
        let (rows, wide) = (values.len(), values.iter().map(|value| value.as_()));
        let buffer = match self.data_type.primitive_width() {
            Some(1) => Buffer::from_vec(wide.map(|value| value as i8).collect()),
            Some(2) => Buffer::from_vec(wide.map(|value| value as i16).collect()),
            Some(16) => {
                let narrow: ArrayRef =
                    match wide.clone().fold(0, |bits, value| bits | (value ^ value >> 63)) >> 31 {
                        0 => Arc::new(Int32Array::new(
                            Vec::from_iter(wide.map(|value| value as i32)).into(),
                            nulls,
                        )),
                        _ => Arc::new(Int64Array::new(Vec::from_iter(wide).into(), nulls)),
                    };
                return Ok(Encoded::Narrow(narrow, self.data_type.clone()));
            }
            _ => Buffer::from_vec(values),
        };
        let values = ArrayData::builder(self.data_type.clone()).len(rows).add_buffer(buffer).nulls(nulls);
        Ok(Encoded::Plain(make_array(values.build()?)))
    }
}

/// Takes the definition levels from the front of a page. `None` if no row is NULL.
fn nulls(bytes: &mut &[u8], rows: usize, level: u32) -> Result<Option<NullBuffer>> {
    let length = packed::plain(bytes, 1, u32::from_le_bytes)?[0] as usize;
    let Some((levels, rest)) = bytes[4..].split_at_checked(length) else {
        bail!(Corrupt, "a page ends among its definition levels");
    };
    *bytes = rest;
    let levels = packed::runs(levels, level.ilog2() as usize + 1, rows, level as usize + 1, |own| {
        u8::from(own == level)
    })?;
    let has_nulls = levels.contains(&0);
    Ok(has_nulls.then(|| BooleanBuffer::collect_bool(rows, |row| levels[row] != 0).into()))
}

/// Pages hold no value for a NULL, and arrays do.
fn spread<T: ArrowNativeType>(values: Vec<T>, nulls: Option<&NullBuffer>) -> Vec<T> {
    let Some(nulls) = nulls else { return values };
    let mut all = vec![T::default(); nulls.len()];
    nulls.valid_indices().zip(values).for_each(|(row, value)| all[row] = value);
    all
}
