//! `set`: an Arrow IPC stream of each granule's distinct rows, with the granule's number last, and then a
//! block with a byte for each granule, which is 1 if it had too many to list.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, ident};

use super::elements::Elements;
use crate::engine::merge_tree::prune::{Index, has_null_tuples};
use crate::error::Result;
use crate::exec::in_terms_of;
use crate::functions::evaluate;
use crate::members::Members;
use crate::schema::Key;
use crate::skip_index::{Probe, Segment, SkipIndex};
use crate::storage::envelope;

#[derive(Debug)]
pub(super) struct Set {
    pub elements: Elements,
    /// 0 is no limit.
    pub max_rows: usize,
}

/// Over the columns of a segment.
#[derive(Debug)]
struct Filter(Expr);

impl SkipIndex for Set {
    fn build(&self, values: &[ArrayRef], granule_rows: usize) -> Result<Vec<Vec<u8>>> {
        let (keys, mut kept, mut granules, mut is_full) = (Key::comparable(values)?, vec![], vec![], vec![]);
        let limit = self.max_rows.checked_sub(1).map_or(usize::MAX, |less| less.saturating_add(2));
        for (start, granule) in (0..keys.num_rows()).step_by(granule_rows).zip(0..) {
            let mut seen = Members::new();
            let rows =
                (start..keys.num_rows().min(start + granule_rows)).filter(|row| seen.insert(keys.row(*row)));
            let rows: Vec<_> = rows.take(limit).map(|row| row as u32).collect();
            is_full.push(u8::from(rows.len() == limit));
            kept.extend(Some(rows).filter(|rows| rows.len() < limit).into_iter().flatten());
            granules.resize(kept.len(), granule);
        }
        let kept = UInt32Array::from(kept);
        let columns = values
            .iter()
            .map(|values| take(values, &kept, None))
            .chain([Ok(Arc::new(UInt32Array::from(granules)) as _)]);
        Ok(vec![envelope::ipc::encode(Index::new(columns.collect::<Result<_, _>>()?)?.rows())?, is_full])
    }

    fn probe(&self, conditions: &[Expr]) -> Option<Box<dyn Probe>> {
        let Elements { exprs, schema, .. } = &self.elements;
        let column = |(expr, position): (&Expr, usize)| {
            Some(datafusion::logical_expr::cast(ident(position.to_string()), expr.get_type(schema).ok()?))
        };
        let columns = exprs.iter().zip(0..).map(column).collect::<Option<Vec<_>>>()?;
        let covered = conditions
            .iter()
            .filter(|condition| condition.any_column_refs())
            .filter_map(|condition| in_terms_of(condition, exprs, &columns));
        conjunction(covered).map(|filter| Box::new(Filter(filter.is_true())) as _)
    }
}

impl Probe for Filter {
    fn search(&self, segment: &Segment) -> Result<BooleanBuffer> {
        let (rows, mut found) = (envelope::ipc::decode(segment.block(0)?)?, segment.block(1)?.to_vec());
        if rows.columns().iter().any(has_null_tuples) {
            return Ok(BooleanBuffer::new_set(segment.rows()));
        }
        // It may fail on a value that another filter keeps from it.
        let Ok(passed) = evaluate(&self.0, &rows) else { return Ok(BooleanBuffer::new_set(segment.rows())) };
        let granules = rows.column(rows.num_columns() - 1).as_primitive::<UInt32Type>();
        passed.as_boolean().values().set_indices().for_each(|row| found[granules.value(row) as usize] = 1);
        Ok(segment.rows_where(|granule| found[granule] == 1))
    }
}
