//! `UPDATE` and `DELETE`, bound to a table's columns.

use std::collections::BTreeSet;

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::{filter_record_batch, interleave_record_batch};
use datafusion::logical_expr::Expr;

use crate::engine::insert::Hold;
use crate::error::{Result, bail};
use crate::functions::{Operand, UsesColumns, evaluate};
use crate::schema::{Column, Columns, DefaultKind, Definition, check_nested};
use crate::storage::Millis;
use crate::types::{admitted, cast};

/// A plain session's `DELETE` or `UPDATE`. The expressions are over stored and virtual columns.
pub(crate) struct RowChange {
    pub condition: Expr,
    /// Without them it deletes.
    pub assignments: Option<Vec<(String, Operand)>>,
    /// Whether the condition is on what `FINAL` shows, where a row stands for all those of its key.
    pub is_final: bool,
    /// For `system.mutations`.
    pub text: String,
    /// The rows that its expressions were made for, if they fit no others.
    pub hold: Option<Hold>,
}

#[derive(Clone, Debug)]
pub(crate) struct Mutation {
    pub condition: Expr,
    /// Each step's expressions see the rows as the step before left them. A delete has none.
    steps: Vec<Vec<(Column, Expr)>>,
    /// Whether an update may leave the old values in their files, behind a mask.
    pub is_lightweight: bool,
}

impl Mutation {
    /// Without `assignments` it deletes. The expressions are over stored and virtual columns.
    pub fn new(
        definition: &Definition,
        condition: Expr,
        assignments: Option<Vec<(String, Operand)>>,
        now: Millis,
    ) -> Result<Self> {
        let Some(assignments) = assignments else {
            return Ok(Self { condition, steps: vec![], is_lightweight: false });
        };
        let (columns, mut changed, mut first) = (&definition.columns, BTreeSet::new(), vec![]);
        for (name, value) in assignments {
            let column = columns.find(&name)?;
            if !column.is_ordinary() || !changed.insert(name.clone()) {
                bail!(Invalid, "column {name} is computed, or is given twice, so it cannot be updated");
            }
            first.push((
                column.clone(),
                value.cast(&column.of()).map_err(|error| error.at(format_args!("column {name}")))?.expr,
            ));
        }
        let mut steps = vec![first];
        for column in columns.in_dependency_order()?.into_iter().map(|position| &columns[position]) {
            let value = columns
                .default_of(column, now)?
                .filter(|_| column.default_kind == Some(DefaultKind::Materialized));
            if let Some(value) =
                value.filter(|value| value.expr.columns().iter().any(|used| changed.contains(&used.name)))
            {
                changed.insert(column.name.clone());
                steps.push(vec![(column.clone(), value.expr)]);
            }
        }
        changed.iter().try_for_each(|name| definition.check_updatable(name))?;
        Ok(Self { condition, steps, is_lightweight: false })
    }

    pub fn lightweight_if(self, is_lightweight: bool) -> Self {
        Self { is_lightweight, ..self }
    }

    pub fn is_delete(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn changed(&self) -> Vec<Column> {
        self.steps.iter().flatten().map(|(column, _)| column.clone()).collect()
    }

    /// The columns that [`Self::updated`] needs. The fields of a Nested go together.
    pub fn inputs<'a>(&'a self, columns: &'a Columns) -> BTreeSet<&'a str> {
        let of = |(column, value): &'a (Column, Expr)| {
            let nested =
                columns.iter().filter(|other| other.nested().is_some() && other.nested() == column.nested());
            value
                .columns()
                .into_iter()
                .map(|used| used.name.as_str())
                .chain(nested.chain([column]).map(|column| column.name.as_str()))
        };
        self.steps.iter().flatten().flat_map(of).collect()
    }

    pub fn updated(&self, rows: &RecordBatch, matches: &BooleanArray) -> Result<RecordBatch> {
        // Only the rows that match are computed, since the condition may guard the expressions.
        let mut updated = filter_record_batch(rows, matches)?;
        for step in &self.steps {
            let mut columns = updated.columns().to_vec();
            for (column, value) in step {
                let (position, values) =
                    (rows.schema_ref().index_of(&column.name)?, evaluate(value, &updated)?);
                let values = admitted(&values, &column.of())?;
                columns[position] = cast(&values, rows.column(position).data_type())?;
            }
            updated = RecordBatch::try_new(rows.schema(), columns)?;
        }
        check_nested(&updated)?;
        let mut next = 0..;
        let order: Vec<_> = matches
            .values()
            .iter()
            .zip(0..)
            .map(|(is_new, row)| if is_new { (1, next.next().unwrap_or(0)) } else { (0, row) })
            .collect();
        Ok(interleave_record_batch(&[rows, &updated], &order)?)
    }

    /// What becomes of whole `rows`, and how many match. `None` if none does.
    pub fn apply(&self, rows: &RecordBatch) -> Result<Option<(RecordBatch, usize)>> {
        let matches = evaluate(&self.condition.clone().is_true(), rows)?;
        let matches: &BooleanArray = matches.as_boolean();
        let changed = match matches.true_count() {
            0 => return Ok(None),
            _ if self.is_delete() => filter_record_batch(rows, &(!matches.values()).into())?,
            _ => self.updated(rows, matches)?,
        };
        Ok(Some((changed, matches.true_count())))
    }
}
