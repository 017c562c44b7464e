//! How a column's type was given, and how that is stored.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, error};
use crate::storage::envelope;
use crate::types::ColumnType;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "StoredType", try_from = "StoredType")]
pub(super) enum Declared {
    ClickHouse(ColumnType),
    /// By a field of an Arrow schema.
    Arrow(FieldRef),
    /// By `Arrow('type')` in SQL, where every type has a default.
    ArrowInSql(FieldRef),
}

#[derive(Serialize, Deserialize)]
pub(super) enum StoredType {
    ClickHouse(ColumnType),
    /// No rows of the one field.
    Arrow(#[serde(with = "envelope::ipc")] RecordBatch),
    ArrowInSql(#[serde(with = "envelope::ipc")] RecordBatch),
}

impl From<Declared> for StoredType {
    fn from(declared: Declared) -> Self {
        let no_rows = |field: FieldRef| RecordBatch::new_empty(Arc::new(Schema::new([field])));
        match declared {
            Declared::ClickHouse(of) => Self::ClickHouse(of),
            Declared::Arrow(field) => Self::Arrow(no_rows(field)),
            Declared::ArrowInSql(field) => Self::ArrowInSql(no_rows(field)),
        }
    }
}

impl TryFrom<StoredType> for Declared {
    type Error = Error;

    fn try_from(stored: StoredType) -> Result<Self> {
        let field = |rows: RecordBatch| {
            rows.schema().fields().first().cloned().ok_or_else(|| error!(Corrupt, "no field"))
        };
        match stored {
            StoredType::ClickHouse(of) => Ok(Self::ClickHouse(of)),
            StoredType::Arrow(rows) => field(rows).map(Self::Arrow),
            StoredType::ArrowInSql(rows) => field(rows).map(Self::ArrowInSql),
        }
    }
}
