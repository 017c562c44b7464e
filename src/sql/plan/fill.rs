//! What `WITH FILL` asks for.

use std::cmp::Ordering;

use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::Expr;

use super::arrange::Slice;
use crate::functions::Operand;
use crate::types::ColumnType;

pub(super) const COLUMN: &str = "__filled_";

/// Its numbers are positions among the columns of the sorted rows.
#[derive(Debug)]
pub(in crate::sql) struct Fill {
    pub types: Vec<ColumnType>,
    /// How many of the columns are results.
    pub shown: usize,
    /// Each run of rows that are alike in these is filled by itself.
    pub prefix: Vec<usize>,
    /// Each is filled within every value of the one before it.
    pub keys: Vec<FilledKey>,
    /// What an added row has in these columns, from the row before it.
    pub values: Vec<(usize, Expr)>,
    pub limit: Slice,
}

#[derive(Debug)]
pub(in crate::sql) struct FilledKey {
    pub column: usize,
    /// All the columns that are the key.
    pub copies: Vec<usize>,
    pub is_descending: bool,
    pub nulls_first: bool,
    pub from: Option<ScalarValue>,
    pub to: Option<ScalarValue>,
    /// The key that is one step after a row's. With a `stale` key there are more, for 2 steps, 4, and so on.
    pub steps: Vec<Expr>,
    /// The key before which the filling after a row stops.
    pub stale: Option<Expr>,
}

impl Fill {
    /// For its expressions.
    pub fn column(position: usize, of: &ColumnType) -> Operand {
        Operand { expr: Expr::Column(Column::new_unqualified(format!("{COLUMN}{position}"))), of: of.clone() }
    }

    pub fn is_column(column: &Column) -> bool {
        column.name.starts_with(COLUMN)
    }
}

impl FilledKey {
    pub(super) fn is_before(&self, a: &ScalarValue, b: &ScalarValue) -> bool {
        a.partial_cmp(b) == Some(if self.is_descending { Ordering::Greater } else { Ordering::Less })
    }
}
