//! One index of a table, whatever its type.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::Expr;

use super::elements::Elements;
#[cfg(feature = "vector")]
use super::vector::VectorIndex;
use crate::engine::merge_tree::part::GroupShape;
use crate::error::Result;
use crate::functions::{Tokenizer, evaluate};
use crate::schema::ColumnId;
use crate::skip_index::SkipIndex;

#[derive(Clone, Debug)]
pub(crate) enum Role {
    Skip,
    Text(Tokenizer),
    Statistics,
    #[cfg(feature = "vector")]
    Vector(Arc<VectorIndex>),
}

/// An index of a table, or the statistics of one of its columns.
#[derive(Clone, Debug)]
pub(crate) struct TableIndex {
    pub id: ColumnId,
    pub name: String,
    pub exprs: Vec<Expr>,
    pub role: Role,
    pub(super) granularity: usize,
    pub(super) kind: Arc<dyn SkipIndex>,
    /// What it is on, if it holds tokens.
    pub(super) texts: Option<Arc<Elements>>,
}

impl TableIndex {
    pub(super) fn granule_rows(&self, shape: GroupShape) -> usize {
        shape.granule_rows.saturating_mul(self.granularity).min(shape.rows)
    }

    /// The segment for a row group, of which `rows` have at least the columns that it needs.
    pub fn build(&self, rows: &RecordBatch, shape: GroupShape) -> Result<Vec<Vec<u8>>> {
        let build = || {
            self.kind.build(
                &self.exprs.iter().map(|expr| evaluate(expr, rows)).collect::<Result<Vec<_>>>()?,
                self.granule_rows(shape),
            )
        };
        build().map_err(|error| error.at(format_args!("index {}", self.name)))
    }
}
