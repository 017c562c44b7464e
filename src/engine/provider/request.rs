//! What a scan is asked for.

use std::fmt::Debug;

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::Expr;

use super::sample::Sample;

/// What a scan is asked for. Its columns and filters name stored and virtual columns.
#[derive(Clone, Debug, Default)]
pub(crate) struct Request<'a> {
    pub columns: &'a [&'a str],
    /// All must hold.
    pub filters: Vec<Expr>,
    pub limit: Option<usize>,
    pub modifiers: Modifiers,
    /// Rows that a Buffer has yet to insert, for the modifiers to cover. They are the newest.
    pub pending: Vec<RecordBatch>,
}

/// What a query says after a table's name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Modifiers {
    pub is_final: bool,
    pub sample: Option<Sample>,
    #[cfg(feature = "vector")]
    pub nearest: Option<Nearest>,
    /// Whether the use of an aggregate projection has been weighed.
    pub is_settled: bool,
}

impl Modifiers {
    pub fn is_empty(&self) -> bool {
        #[cfg(feature = "vector")]
        if self.nearest.is_some() {
            return false;
        }
        !self.is_final && self.sample.is_none() && !self.is_settled
    }
}

/// The `count` rows that are nearest to `query`, by the vector index with the id `index`.
#[cfg(feature = "vector")]
#[derive(Clone, Debug)]
pub(crate) struct Nearest {
    pub index: crate::schema::ColumnId,
    pub query: Vec<f32>,
    pub count: usize,
}
