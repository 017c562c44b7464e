//! Which partition a part belongs to, and the bounds that prune it.

use std::sync::Arc;

use chrono::Datelike;
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{concat, take};
use siphasher::sip128::SipHasher24;

use crate::engine::merge_tree::prune::Index;
use crate::error::Result;
use crate::schema::{Key, TableSchema};
use crate::types::time::date_of;
use crate::types::{AnyInt, ColumnType, Kind, Overflow, Speller, Style, convert, integers};

#[derive(Clone, Debug)]
pub(crate) struct Partition {
    pub id: Arc<str>,
    /// Two rows. The partition key's values come first, the same in both. Then, for each column under
    /// that key, its least value and its greatest. `None` without a partition key.
    pub bounds: Option<Arc<Index>>,
}

/// The id of the partition whose key has the first values of `key`.
pub(crate) fn partition_id(key: &[ArrayRef], types: &[ColumnType]) -> Result<String> {
    let (mut words, mut is_readable) = (vec![], true);
    for (values, of) in key.iter().zip(types) {
        let value = convert(&values.slice(0, 1), of, of, Overflow::Wrap)?;
        let is_integer = of.kind.range().is_some() && value.is_valid(0);
        is_readable &= is_integer && !of.nullable;
        words.push(match (is_integer, &of.kind) {
            (true, Kind::Date) => {
                let date = date_of(integers::read(&value)?[0]);
                format!("{:04}{:02}{:02}", date.year(), date.month(), date.day())
            }
            (true, _) => integers::read(&value)?[0].to_string(),
            (false, _) => {
                let mut literal = vec![];
                Speller::new(&value, of)?.spell(0, Style::Literal, &mut literal);
                // A FixedString need not be UTF-8.
                literal.escape_ascii().to_string()
            }
        });
    }
    Ok(match words.join("-") {
        _ if key.is_empty() => "all".into(),
        id if is_readable => id,
        long => format!("{:032x}", SipHasher24::new().hash(long.as_bytes()).as_u128()),
    })
}

/// The least of `values` and the greatest, in a key's order.
pub(crate) fn extremes(values: &ArrayRef) -> Result<ArrayRef> {
    if let (Some(bounds), 0) = (integers::bounds(values), values.null_count()) {
        return integers::make(values.data_type(), &bounds, None);
    }
    let rows = Key::comparable(std::slice::from_ref(values))?;
    let positions = || 0..values.len() as u32;
    let row = |position: &u32| rows.row(*position as usize);
    Ok(take(
        values,
        &UInt32Array::from(vec![positions().min_by_key(row), positions().max_by_key(row)]),
        None,
    )?)
}

impl Partition {
    /// `rows` are not empty, and all in one partition.
    pub fn of_rows(rows: &RecordBatch, schema: &TableSchema) -> Result<Self> {
        let key = schema.partition_key.evaluate(&rows.slice(0, 1))?;
        let id = partition_id(&key, &schema.partition_key.types)?.into();
        Self::new(id, [key, schema.min_max_key.evaluate(rows)?].concat())
    }

    /// The partition of a merge of `first` and `others`.
    pub fn spanning<'a>(first: &Self, others: impl Iterator<Item = &'a Self>) -> Result<Self> {
        let all: Vec<&Index> =
            first.bounds.iter().chain(others.flat_map(|other| &other.bounds)).map(|b| &**b).collect();
        let column =
            |at: usize| concat(&all.iter().map(|bounds| bounds.columns()[at].as_ref()).collect::<Vec<_>>());
        let columns = (0..all.first().map_or(0, |bounds| bounds.columns().len())).map(column);
        Self::new(Arc::clone(&first.id), columns.collect::<Result<_, _>>()?)
    }

    fn new(id: Arc<str>, columns: Vec<ArrayRef>) -> Result<Self> {
        let bounds = columns.iter().map(extremes).collect::<Result<Vec<_>>>()?;
        Ok(Self { id, bounds: (!bounds.is_empty()).then(|| Index::new(bounds).map(Arc::new)).transpose()? })
    }

    /// One row: the key's values as a tuple.
    pub fn value(&self, key: &Key) -> Result<(ArrayRef, ColumnType)> {
        let columns = self.bounds.iter().flat_map(|bounds| bounds.columns()).zip(&key.types);
        let values = columns.map(|(values, of)| convert(&values.slice(0, 1), of, of, Overflow::Wrap));
        let tuple = Kind::tuple(key.types.iter().cloned());
        Ok((
            tuple.assemble(values.collect::<Result<_>>()?, OffsetBuffer::new_empty(), 1, None)?,
            tuple.into(),
        ))
    }

    /// As `system.parts` shows it.
    pub fn text(&self, key: &Key) -> Result<String> {
        let (value, of) = self.value(key)?;
        let tuple = Speller::new(&value, &of)?;
        Ok(match &tuple.children[..] {
            [] => "tuple()".into(),
            [only] => only.to_string(0, Style::Plain),
            _ => tuple.to_string(0, Style::Plain),
        })
    }

    /// The least and greatest value of the first column under the key whose type is `wanted`.
    pub fn range_of(&self, schema: &TableSchema, wanted: impl Fn(&Kind) -> bool) -> Option<[AnyInt; 2]> {
        let position = schema.min_max_key.types.iter().position(|of| wanted(&of.kind))?;
        integers::bounds(&self.bounds.as_ref()?.columns()[schema.partition_key.exprs.len() + position])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Value;

    fn id(values: &[(&str, &str)]) -> String {
        let types: Vec<ColumnType> = values.iter().map(|(of, _)| of.parse().unwrap()).collect();
        let array = |(of, (_, text)): (&ColumnType, &(&str, &str))| {
            of.value_of(&Value::parse(text).unwrap()).unwrap().to_array().unwrap()
        };
        partition_id(&types.iter().zip(values).map(array).collect::<Vec<_>>(), &types).unwrap()
    }

    #[test]
    fn ids_are_fixed() {
        assert_eq!(id(&[]), "all");
        assert_eq!(id(&[("Date", "'2021-06-01'"), ("Int8", "-1")]), "20210601--1");
        assert_eq!(id(&[("String", "'a'"), ("Nullable(UInt8)", "NULL")]), "b2ff629d8b983dd7da3bad187ed0d733");
    }

    #[test]
    fn different_keys_have_different_ids() {
        assert_ne!(
            id(&[("String", "'a-'"), ("String", "'b'")]),
            id(&[("String", "'a'"), ("String", "'-b'")])
        );
        assert_ne!(id(&[("Nullable(String)", "'NULL'")]), id(&[("Nullable(String)", "NULL")]));
    }
}
