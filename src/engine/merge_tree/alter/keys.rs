//! Conditions for all the rows that have certain sorting keys. A delete by what `FINAL` shows takes every row of a key, so that no
//! older one comes back.

use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{ColumnarValue, Expr, ExprSchemable, Volatility, create_udf, lit};
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::Part;
use crate::engine::merge_tree::scan::PartsSnapshot;
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::{Modifiers, Request, Snapshot};
use crate::error::Result;
use crate::functions::evaluate;
use crate::members::Members;
use crate::schema::Key;
use crate::types::integers;

/// How many rows of `parts` meet `condition` under `FINAL`, and a condition for all the rows with their keys.
pub(super) async fn keys_matching(
    table: &Arc<Table>,
    parts: Vec<Part>,
    condition: &Expr,
) -> Result<(u64, Expr)> {
    let (key, state) = (&table.schema.sorting_key, SessionStateBuilder::new().build());
    let columns = Vec::from_iter(key.columns());
    let request = Request {
        columns: &columns,
        filters: split_conjunction_owned(condition.clone()),
        modifiers: Modifiers { is_final: true, ..Modifiers::default() },
        ..Request::default()
    };
    let plan = PartsSnapshot::new(Arc::clone(table), Arc::new(Manifest::listing(parts)))
        .scan(&state, request)
        .await?;
    let schema = DFSchema::try_from(plan.schema())?;
    let (mut batches, mut keys, mut count) =
        (execute_stream(plan, state.task_ctx())?, Members::<Box<[u8]>>::new(), 0);
    while let Some(rows) = batches.try_next().await? {
        count += rows.num_rows() as u64;
        if !key.is_empty() {
            let values =
                key.exprs.iter().map(|element| evaluate(element, &rows)).collect::<Result<Vec<_>>>()?;
            Key::comparable(&values)?.iter().for_each(|key| _ = keys.insert(key.data().into()));
        }
    }
    if key.is_empty() || count == 0 {
        return Ok((count, lit(count > 0)));
    }
    let types = key.exprs.iter().map(|element| element.get_type(&schema)).collect::<Result<_, _>>()?;
    Ok((count, is_among(key, types, keys)))
}

/// `keys` are comparable forms of elements that have `types`.
fn is_among(key: &Key, types: Vec<DataType>, keys: Members<Box<[u8]>>) -> Expr {
    let test = move |args: &[ColumnarValue]| {
        let found = Key::comparable(&ColumnarValue::values_to_arrays(args)?)?;
        let found: Vec<bool> = found.iter().map(|key| keys.contains(key.data())).collect();
        Ok(ColumnarValue::Array(Arc::new(BooleanArray::from(found))))
    };
    create_udf("has_key", types, DataType::Boolean, Volatility::Immutable, Arc::new(test))
        .call(key.exprs.clone())
}

/// A condition for all the rows that have the `key` of one of `rows`.
pub(super) fn with_keys_of(key: &Key, rows: &RecordBatch) -> Result<Expr> {
    const MAX_LISTED: usize = 256;
    let values = key.exprs.iter().map(|element| evaluate(element, rows)).collect::<Result<Vec<_>>>()?;
    let keys = Key::comparable(&values)?.iter().map(|key| key.data().into()).collect();
    let mut condition = is_among(key, values.iter().map(|values| values.data_type().clone()).collect(), keys);
    // Lists add nothing to that, but they prune.
    for (element, values) in key.exprs.iter().zip(&values) {
        let is_plain = integers::holds(values.data_type()) || values.data_type().is_string();
        if is_plain && values.null_count() == 0 && values.len() <= MAX_LISTED {
            let list = (0..values.len()).map(|row| ScalarValue::try_from_array(values, row).map(lit));
            condition = element.clone().in_list(list.collect::<Result<_, _>>()?, false).and(condition);
        }
    }
    Ok(condition)
}
