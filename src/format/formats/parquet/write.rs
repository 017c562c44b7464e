//! A Parquet file for other programs.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::Schema;
use futures::TryStreamExt;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use crate::error::{Result, bail};
use crate::format::settings::FormatSettings;
use crate::format::write::answer::{Answer, Output};
use crate::schema::Column;
use crate::types::{Overflow, cast, convert, stored_field};

const MAX_ROW_GROUP_BYTES: usize = 256 << 20;

pub(super) async fn write(mut answer: Answer, settings: &FormatSettings, output: Output<'_>) -> Result<()> {
    let types: Vec<_> = answer.structure.iter().map(|(_, of)| of.exported()).collect();
    let mut fields = vec![];
    for ((name, _), of) in answer.structure.iter().zip(&types) {
        if Column::new(name, Some(of.clone())).check_storable().is_err() {
            bail!(Unsupported, "column {name}: Parquet cannot hold {of}");
        }
        fields.push(stored_field(&of.field(name), of));
    }
    let schema = Arc::new(Schema::new(fields));
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(Default::default()))
        .set_max_row_group_row_count(Some(settings.output_format_parquet_row_group_size.get() as usize))
        .set_max_row_group_bytes(Some(MAX_ROW_GROUP_BYTES));
    let mut writer = ArrowWriter::try_new(output, Arc::clone(&schema), Some(properties.build()))?;
    while let Some(batch) = answer.batches.try_next().await? {
        let column = |at: usize| -> Result<ArrayRef> {
            let values = convert(batch.column(at), &answer.structure[at].1, &types[at], Overflow::Wrap)?;
            cast(&values, schema.field(at).data_type())
        };
        writer.write(&RecordBatch::try_new(
            Arc::clone(&schema),
            (0..types.len()).map(column).collect::<Result<_>>()?,
        )?)?;
    }
    Ok(writer.close().map(drop)?)
}
