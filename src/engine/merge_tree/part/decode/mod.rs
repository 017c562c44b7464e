//! Decodes chosen pages of one column chunk.

mod flat;
mod general;
mod packed;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::Field;
use parquet::basic::{LogicalType, Repetition};
use parquet::column::page::PageReader;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::{ColumnDescPtr, GroupTypeBuilder, SchemaDescriptor, Type, TypePtr};

use super::encode::parquet_schema;
use super::meta::Compressor;
use crate::error::Result;
use crate::exec::Encoded;
use crate::types::{Accessor, Kind};
use flat::Flat;

/// The pages of one leaf, end to end.
pub(super) struct Leaf {
    pub pages: Bytes,
    pub compressor: Compressor,
}

impl Leaf {
    fn reader(self, column: &ColumnDescPtr, rows: usize) -> Result<Box<dyn PageReader>> {
        let chunk = ColumnChunkMetaData::builder(Arc::clone(column))
            .set_compression(self.compressor.compression())
            .set_total_compressed_size(self.pages.len() as i64)
            .build()?;
        Ok(Box::new(SerializedPageReader::new(Arc::new(self.pages), &chunk, rows, None)?))
    }
}

/// The values of each block in turn.
pub(super) type Blocks = Box<dyn Iterator<Item = Result<Encoded>>>;

/// A column of a Parquet file, or a field that lies in one under groups that are not repeated.
pub(super) struct Inner {
    /// From the outermost.
    groups: Vec<TypePtr>,
    pub parquet: TypePtr,
    /// How many leaves of the column come before its own.
    pub first_leaf: usize,
}

pub(super) fn leaf_count(parquet: &Type) -> usize {
    if parquet.is_group() { parquet.get_fields().iter().map(|field| leaf_count(field)).sum() } else { 1 }
}

impl Inner {
    pub fn whole(parquet: TypePtr) -> Self {
        Self { groups: vec![], parquet, first_leaf: 0 }
    }

    /// `None` unless it is a group that has such a field.
    pub fn child(&self, position: usize) -> Option<Self> {
        let fields = self.parquet.is_group().then(|| self.parquet.get_fields())?;
        Some(Self {
            groups: [&self.groups[..], &[Arc::clone(&self.parquet)]].concat(),
            parquet: Arc::clone(fields.get(position)?),
            first_leaf: self.first_leaf
                + fields[..position].iter().map(|field| leaf_count(field)).sum::<usize>(),
        })
    }

    /// A leaf of `column`, whose groups are those along its `path`.
    pub fn along(column: &TypePtr, path: &[usize], first_leaf: usize) -> Self {
        let (mut groups, mut parquet) = (vec![], column);
        for position in path {
            groups.push(Arc::clone(parquet));
            parquet = &parquet.get_fields()[*position];
        }
        Self { groups, parquet: Arc::clone(parquet), first_leaf }
    }

    /// A map as the list of its keys.
    pub fn keys(&self) -> Option<Self> {
        let key = self.child(0)?.child(0)?;
        let list = Type::group_type_builder("list")
            .with_repetition(Repetition::REPEATED)
            .with_fields(vec![key.parquet]);
        let list =
            like(&self.parquet, Arc::new(list.build().ok()?)).with_logical_type(Some(LogicalType::List));
        Some(Self {
            groups: self.groups.clone(),
            parquet: Arc::new(list.build().ok()?),
            first_leaf: self.first_leaf,
        })
    }

    /// Its values have the type of `stored`, and are NULL where one of its groups is.
    pub fn decode(
        &self,
        stored: &Field,
        leaves: Vec<Leaf>,
        rows: usize,
        block_rows: usize,
    ) -> Result<Blocks> {
        let (mut parquet, mut hint) =
            (Arc::clone(&self.parquet), stored.clone().with_name(self.parquet.name()));
        for group in self.groups.iter().rev() {
            (parquet, hint) =
                (Arc::new(like(group, parquet).build()?), Field::new_struct(group.name(), vec![hint], true));
        }
        let schema = Arc::new(SchemaDescriptor::new(parquet_schema(vec![parquet])?));
        let readers =
            leaves.into_iter().zip(schema.columns()).map(|(leaf, column)| leaf.reader(column, rows));
        let mut readers = readers.collect::<Result<Vec<_>>>()?;
        if let ([pages], true) = (&mut readers[..], self.parquet.is_primitive())
            && let Some(flat) = Flat::new(&schema, stored, pages.as_mut())?
        {
            return Ok(Box::new(readers.remove(0).map(move |page| flat.block(&page?, block_rows))));
        }
        let (depth, any) = (self.groups.len(), Kind::Nothing.into());
        let inner = move |values: Result<ArrayRef>| {
            (0..depth)
                .try_fold(values?, |group, _| Accessor::Element(0).apply(&group, &any))
                .map(Encoded::Plain)
        };
        Ok(Box::new(general::blocks(&schema, &hint, readers, rows, block_rows)?.map(inner)))
    }
}

/// A plain group with the name and the repetition of `group`, and one field.
fn like(group: &Type, field: TypePtr) -> GroupTypeBuilder<'_> {
    Type::group_type_builder(group.name())
        .with_repetition(group.get_basic_info().repetition())
        .with_fields(vec![field])
}
