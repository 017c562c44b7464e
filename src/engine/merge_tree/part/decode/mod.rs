//! Decodes chosen pages of one column chunk.

mod flat;
mod general;
mod packed;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;

use datafusion::arrow::datatypes::Field;
use parquet::column::page::PageReader;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::{ColumnDescPtr, SchemaDescriptor, TypePtr};

use super::encode::parquet_schema;
use super::meta::Compressor;
use crate::error::Result;
use crate::exec::Encoded;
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

/// The values of each block, of the type of `stored`.
pub(super) fn decode(
    parquet: TypePtr,
    stored: &Field,
    leaves: Vec<Leaf>,
    rows: usize,
    block_rows: usize,
) -> Result<Vec<Encoded>> {
    let schema = Arc::new(SchemaDescriptor::new(parquet_schema(vec![parquet])?));
    let readers = leaves.into_iter().zip(schema.columns()).map(|(leaf, column)| leaf.reader(column, rows));
    let mut readers = readers.collect::<Result<Vec<_>>>()?;
    if let [pages] = &mut readers[..]
        && let Some(flat) = Flat::new(&schema, stored, pages.as_mut())?
    {
        return pages.map(|page| flat.block(&page?, block_rows)).collect();
    }
    Ok(general::blocks(&schema, stored, readers, rows, block_rows)?.into_iter().map(Encoded::Plain).collect())
}
