//! Decodes chosen pages of one column chunk.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{Field, Fields};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::column::page::{PageIterator, PageReader};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::metadata::{ColumnChunkMetaData, FileMetaData, ParquetMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::{SchemaDescriptor, TypePtr};

use super::encode::parquet_schema;
use super::meta::Compressor;
use crate::error::Result;

/// The pages of one leaf, end to end.
pub(super) struct Leaf {
    pub pages: Bytes,
    pub compressor: Compressor,
}

/// Shows the pages to Parquet's reader as if they were a whole row group.
struct Pages {
    leaves: Vec<Leaf>,
    rows: usize,
    metadata: ParquetMetaData,
}

struct OneChunk(Option<Box<dyn PageReader>>);

impl Iterator for OneChunk {
    type Item = ParquetResult<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for OneChunk {}

impl RowGroups for Pages {
    fn num_rows(&self) -> usize {
        self.rows
    }

    fn column_chunks(&self, leaf: usize) -> ParquetResult<Box<dyn PageIterator>> {
        let Leaf { pages, compressor } =
            self.leaves.get(leaf).ok_or_else(|| ParquetError::General("a leaf has no pages".into()))?;
        let chunk = ColumnChunkMetaData::builder(self.metadata.file_metadata().schema_descr().column(leaf))
            .set_compression(compressor.compression())
            .set_total_compressed_size(pages.len() as i64)
            .build()?;
        let reader = SerializedPageReader::new(Arc::new(pages.clone()), &chunk, self.rows, None)?;
        Ok(Box::new(OneChunk(Some(Box::new(reader)))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::empty())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.metadata
    }
}

/// An array for each block, of the type of `stored`.
pub(super) fn decode(
    parquet: TypePtr,
    stored: &Field,
    leaves: Vec<Leaf>,
    rows: usize,
    block_rows: usize,
) -> Result<Vec<ArrayRef>> {
    let hint = Fields::from(vec![stored.clone().with_name(parquet.name())]);
    let schema = Arc::new(SchemaDescriptor::new(parquet_schema(vec![parquet])?));
    let levels = parquet_to_arrow_field_levels(&schema, ProjectionMask::all(), Some(&hint))?;
    let metadata = ParquetMetaData::new(FileMetaData::new(1, rows as i64, None, None, schema, None), vec![]);
    let pages = Pages { leaves, rows, metadata };
    let reader =
        ParquetRecordBatchReader::try_new_with_row_groups(&levels, &pages, block_rows.min(rows), None)?;
    reader.map(|batch| Ok(batch?.remove_column(0))).collect()
}
