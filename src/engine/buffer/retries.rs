//! An insert's mark or token, as its record in the write-ahead log has it.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;

use crate::engine::insert::RetryKey;
use crate::error::Result;

const WRITER: &str = "mergetree.writer";
const SEQUENCE: &str = "mergetree.sequence";
const TOKEN: &str = "mergetree.token";

/// `rows` with `key` in their metadata.
pub(super) fn with_key(rows: &RecordBatch, key: Option<&RetryKey>) -> Result<RecordBatch> {
    let entries = match key {
        None => return Ok(rows.clone()),
        Some(RetryKey::Mark { writer, sequence }) => {
            vec![(WRITER, writer.clone()), (SEQUENCE, sequence.to_string())]
        }
        Some(RetryKey::Token(identity)) => vec![(TOKEN, identity.clone())],
    };
    let mut schema: Schema = rows.schema_ref().as_ref().clone();
    schema.metadata.extend(entries.into_iter().map(|(name, value)| (name.to_owned(), value)));
    Ok(rows.clone().with_schema(Arc::new(schema))?)
}

pub(super) fn key_of(rows: &RecordBatch) -> Option<RetryKey> {
    let entry = |name: &str| rows.schema_ref().metadata().get(name);
    let mark =
        || Some(RetryKey::Mark { writer: entry(WRITER)?.clone(), sequence: entry(SEQUENCE)?.parse().ok()? });
    mark().or_else(|| entry(TOKEN).cloned().map(RetryKey::Token))
}
