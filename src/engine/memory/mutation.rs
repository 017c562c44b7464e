//! `UPDATE` and `DELETE` on a batch.

use std::collections::HashSet;

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::{filter_record_batch, interleave_record_batch};
use datafusion::logical_expr::Expr;

use crate::error::{Result, bail};
use crate::functions::{Operand, evaluate};
use crate::schema::{Columns, DefaultKind};
use crate::storage::Millis;
use crate::syntax::Expression;
use crate::types::{cast, check_range};

#[derive(Clone, Debug)]
pub(crate) struct Mutation {
    /// `None` deletes the rows.
    pub assignments: Option<Vec<(String, Expression)>>,
    pub condition: Expression,
}

#[derive(Debug)]
pub(super) struct Bound {
    matches: Expr,
    /// Each step's expressions see the rows as the step before left them. A delete has none.
    steps: Vec<Vec<(String, Operand)>>,
}

impl Mutation {
    pub(super) fn bind(&self, columns: &Columns, now: Millis) -> Result<Bound> {
        let matches = columns.bind(&self.condition, now)?.condition()?.is_true();
        let Some(assignments) = &self.assignments else { return Ok(Bound { matches, steps: vec![] }) };
        let (mut changed, mut first) = (HashSet::new(), vec![]);
        for (name, value) in assignments {
            let column = columns.find(name)?;
            if !column.is_ordinary() || !changed.insert(name.clone()) {
                bail!(Invalid, "column {name} is computed, or is given twice, so it cannot be updated");
            }
            first.push((name.clone(), columns.bind(value, now)?.cast(&column.of())?));
        }
        let mut steps = vec![first];
        for column in columns.in_dependency_order()?.into_iter().map(|position| &columns[position]) {
            let value = columns
                .default_of(column, now)?
                .filter(|_| column.default_kind == Some(DefaultKind::Materialized));
            if let Some(value) =
                value.filter(|value| value.expr.column_refs().iter().any(|used| changed.contains(&used.name)))
            {
                changed.insert(column.name.clone());
                steps.push(vec![(column.name.clone(), value)]);
            }
        }
        Ok(Bound { matches, steps })
    }
}

impl Bound {
    /// `None` if no row matches.
    pub fn apply(&self, rows: &RecordBatch) -> Result<Option<RecordBatch>> {
        let matches = evaluate(&self.matches, rows)?;
        let matches: &BooleanArray = matches.as_boolean();
        if matches.true_count() == 0 {
            return Ok(None);
        }
        if self.steps.is_empty() {
            return Ok(Some(filter_record_batch(rows, &(!matches.values()).into())?));
        }
        // Only the rows that match are computed, since the condition may guard the expressions.
        let mut updated = filter_record_batch(rows, matches)?;
        for step in &self.steps {
            let mut columns = updated.columns().to_vec();
            for (name, value) in step {
                let (position, values) =
                    (rows.schema_ref().index_of(name)?, evaluate(&value.expr, &updated)?);
                check_range(&values, &value.of)?;
                columns[position] = cast(&values, rows.column(position).data_type())?;
            }
            updated = RecordBatch::try_new(rows.schema(), columns)?;
        }
        let mut next = 0..;
        let order: Vec<_> = matches
            .values()
            .iter()
            .zip(0..)
            .map(|(is_new, row)| if is_new { (1, next.next().unwrap_or(0)) } else { (0, row) })
            .collect();
        Ok(Some(interleave_record_batch(&[rows, &updated], &order)?))
    }
}
