//! The defaults of DataFusion's `INSERT INTO`.

use std::collections::BTreeMap;

use datafusion::logical_expr::{Expr, lit};

use crate::error::{Result, bail};
use crate::functions::Kernel;
use crate::schema::Columns;

/// What DataFusion puts in each column that an insert leaves out.
///
/// It can only put a constant. Otherwise it puts NULL, which a column that is not nullable takes to mean
/// its default, but a nullable one could not tell from a real NULL.
pub(super) fn column_defaults(columns: &Columns) -> Result<BTreeMap<String, Expr>> {
    let mut defaults = BTreeMap::new();
    for column in columns.iter().filter(|column| column.is_ordinary() && !column.is_required()) {
        let name = column.name.clone();
        let default = match columns.constant_default(column)? {
            Some(value) if value.is_null() => continue,
            Some(value) => lit(value),
            None if !column.of().nullable => continue,
            None => {
                let refuse = move |_| {
                    bail!(
                        Unsupported,
                        "INSERT cannot compute the default of {name}: give the column, or use the table's insert method"
                    )
                };
                Kernel::generator("default", column.of(), refuse)?.expr
            }
        };
        defaults.insert(column.name.clone(), default);
    }
    Ok(defaults)
}
