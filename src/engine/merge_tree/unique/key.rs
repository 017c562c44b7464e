//! A table's unique key, and the hash that stands for each of its values. The hash is part of the stored format.

use std::hash::Hasher;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Decimal256Type};
use siphasher::sip128::{Hasher128, SipHasher24};

use super::entry::Entry;
use super::segment::Form;
use crate::error::{Result, bail};
use crate::schema::{Column, Definition};
use crate::types::{AnyInt, integers, plain_type};

#[derive(Debug)]
pub(crate) struct UniqueKey {
    pub columns: Vec<Column>,
    version: Option<String>,
    pub form: Form,
}

/// SplitMix64's last step. No two numbers give the same result.
fn mixed(mut number: u64) -> u64 {
    number = (number ^ (number >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    number = (number ^ (number >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ (number >> 31)
}

/// Feeds the value of a row to a hasher.
type Feed<'a> = Box<dyn Fn(usize, &mut SipHasher24) + 'a>;

fn feed_of(values: &ArrayRef) -> Result<Feed<'_>> {
    // The length keeps ('ab', 'c') apart from ('a', 'bc').
    let bytes = |bytes: &[u8], hasher: &mut SipHasher24| {
        hasher.write(&(bytes.len() as u64).to_le_bytes());
        hasher.write(bytes);
    };
    Ok(match values.data_type() {
        DataType::Utf8View => {
            Box::new(move |row, to| bytes(values.as_string_view().value(row).as_bytes(), to))
        }
        DataType::BinaryView => Box::new(move |row, to| bytes(values.as_binary_view().value(row), to)),
        DataType::FixedSizeBinary(_) => {
            Box::new(move |row, to| bytes(values.as_fixed_size_binary().value(row), to))
        }
        DataType::Decimal256(..) => Box::new(move |row, to| {
            to.write(&values.as_primitive::<Decimal256Type>().value(row).to_le_bytes())
        }),
        _ => {
            let numbers = integers::read(values)?;
            Box::new(move |row, to| to.write(&numbers[row].to_le_bytes()))
        }
    })
}

impl UniqueKey {
    /// `None` for a table without one.
    pub fn of(table: &Definition) -> Result<Option<Self>> {
        let columns = table.unique_key.iter().map(|name| table.columns.find(name).cloned());
        let (columns, version) = (columns.collect::<Result<Vec<_>>>()?, table.merging.version().cloned());
        let is_short = match &columns[..] {
            [] => return Ok(None),
            [only] => {
                let plain = plain_type(only.field().data_type());
                integers::holds(&plain) && plain.primitive_width().is_some_and(|bytes| bytes <= 8)
            }
            _ => false,
        };
        Ok(Some(Self { form: Form { is_short, has_version: version.is_some() }, columns, version }))
    }

    /// `values` are those of its columns, in their plain types.
    pub fn hashes(&self, values: &[ArrayRef]) -> Result<Vec<u128>> {
        if self.form.is_short {
            let hash = |number: AnyInt| u128::from(mixed(number as u64)) << 64;
            return Ok(integers::read(&values[0])?.into_iter().map(hash).collect());
        }
        let feeds = values.iter().map(feed_of).collect::<Result<Vec<_>>>()?;
        let hash = |row: usize| {
            let mut hasher = SipHasher24::new();
            feeds.iter().for_each(|feed| feed(row, &mut hasher));
            hasher.finish128().as_u128()
        };
        Ok((0..values[0].len()).map(hash).collect())
    }

    /// One for each of `rows`, which are the row group `group`.
    pub fn entries(&self, rows: &RecordBatch, group: usize) -> Result<Vec<Entry>> {
        let column = |name: &str| match rows.column_by_name(name) {
            Some(values) => Ok(values.clone()),
            None => bail!(Corrupt, "the rows lack column {name}"),
        };
        let values = self.columns.iter().map(|own| column(&own.name)).collect::<Result<Vec<_>>>()?;
        let entry = |(hash, position)| Entry { hash, version: 0, group: group as u32, position };
        let mut entries: Vec<_> = self.hashes(&values)?.into_iter().zip(0..).map(entry).collect();
        if let Some(versions) = self.version.as_deref().map(column).transpose()? {
            let least = if *versions.data_type() == DataType::UInt64 { 0 } else { AnyInt::from(i64::MIN) };
            for (entry, version) in entries.iter_mut().zip(integers::read(&versions)?) {
                entry.version = (version - least) as u64;
            }
        }
        Ok(entries)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::{Int8Array, StringViewArray};

    use super::*;

    fn key(is_short: bool) -> UniqueKey {
        UniqueKey { columns: vec![], version: None, form: Form { is_short, has_version: false } }
    }

    #[test]
    fn hashes_are_those_that_parts_have_stored() -> Result<()> {
        let (number, text): (ArrayRef, ArrayRef) =
            (Arc::new(Int8Array::from(vec![-1])), Arc::new(StringViewArray::from(vec!["ab"])));
        assert_eq!(key(true).hashes(std::slice::from_ref(&number))?, [0xb4d0_55fc_f2cb_bd7b << 64]);
        let bytes = [&[0xff; 16][..], &[2, 0, 0, 0, 0, 0, 0, 0], b"ab"].concat();
        assert_eq!(key(false).hashes(&[number, text])?, [SipHasher24::new().hash(&bytes).as_u128()]);
        Ok(())
    }
}
