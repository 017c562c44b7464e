//! Parquet's own reader, which decodes every type, over pages that are not in a file.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, new_empty_array};
use datafusion::arrow::datatypes::{Field, Fields};
use parking_lot::Mutex;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::metadata::{FileMetaData, ParquetMetaData, RowGroupMetaData};
use parquet::schema::types::SchemaDescPtr;

use crate::error::Result;
use crate::types::with_inherited_nulls;

/// Shows the pages to Parquet's reader as if they were a whole row group.
struct Pages {
    leaves: Mutex<Vec<Option<Box<dyn PageReader>>>>,
    rows: usize,
    metadata: ParquetMetaData,
}

/// The only item of an iterator that Parquet knows by a trait of its own.
struct Only<T>(Option<T>);

impl<T> Iterator for Only<T> {
    type Item = ParquetResult<T>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for Only<Box<dyn PageReader>> {}

impl PageReader for Only<Page> {
    fn get_next_page(&mut self) -> ParquetResult<Option<Page>> {
        Ok(self.0.take())
    }

    fn peek_next_page(&mut self) -> ParquetResult<Option<PageMetadata>> {
        let num_levels = self.0.as_ref().map(|page| page.num_values() as usize);
        Ok(num_levels.map(|_| PageMetadata { num_rows: None, num_levels, is_dict: false }))
    }

    fn skip_next_page(&mut self) -> ParquetResult<()> {
        self.get_next_page().map(drop)
    }
}

impl RowGroups for Pages {
    fn num_rows(&self) -> usize {
        self.rows
    }

    fn column_chunks(&self, leaf: usize) -> ParquetResult<Box<dyn PageIterator>> {
        let pages = self.leaves.lock().get_mut(leaf).and_then(Option::take);
        Ok(Box::new(Only(Some(pages.ok_or_else(|| ParquetError::General("a leaf has no pages".into()))?))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::empty())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.metadata
    }
}

/// An array for each block of the one column of `schema`.
pub(super) fn blocks(
    schema: &SchemaDescPtr,
    stored: &Field,
    leaves: Vec<Box<dyn PageReader>>,
    rows: usize,
    block_rows: usize,
) -> Result<impl Iterator<Item = Result<ArrayRef>> + use<>> {
    let hint = Fields::from(vec![stored.clone().with_name(schema.get_column_root(0).name())]);
    let levels = parquet_to_arrow_field_levels(schema, ProjectionMask::all(), Some(&hint))?;
    let metadata =
        ParquetMetaData::new(FileMetaData::new(1, rows as i64, None, None, Arc::clone(schema), None), vec![]);
    let pages = Pages { leaves: Mutex::new(leaves.into_iter().map(Some).collect()), rows, metadata };
    let reader =
        ParquetRecordBatchReader::try_new_with_row_groups(&levels, &pages, block_rows.min(rows), None)?;
    Ok(reader.map(|batch| with_inherited_nulls(batch?.remove_column(0))))
}

/// The entries of a dictionary page, which is laid out as the plain page of a column without NULLs.
pub(super) fn entries(schema: &SchemaDescPtr, stored: &Field, dictionary: &Page) -> Result<ArrayRef> {
    let count = dictionary.num_values() as usize;
    let page = Page::DataPage {
        buf: dictionary.buffer().clone(),
        num_values: dictionary.num_values(),
        encoding: Encoding::PLAIN,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    };
    let found = blocks(schema, stored, vec![Box::new(Only(Some(page)))], count, count)?;
    found.last().unwrap_or_else(|| Ok(new_empty_array(stored.data_type())))
}
