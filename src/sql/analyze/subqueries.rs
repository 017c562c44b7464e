//! Subqueries in expressions. One that stands alone is run now, and becomes a constant or a set, which can prune.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, new_empty_array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::Spans;
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Subquery};

use super::analyzer::{Analyzer, Link, Place, Role};
use super::queries::Analyzed;
use crate::error::{ErrorKind, Result, bail};
use crate::functions::{Operand, Term};
use crate::sql::execution::Execution;
use crate::sql::plan::structure_of;
use crate::syntax::tree::{Form, Node, Query, Source, Table};
use crate::types::{ColumnType, Kind, Overflow, convert};

/// A subquery that DataFusion turns into a join, and the type of its column.
fn correlated(plan: LogicalPlan) -> (Subquery, Option<ColumnType>) {
    let of = <[_; 1]>::try_from(structure_of(&plan)).ok().map(|[(_, of)]| of);
    (
        Subquery {
            outer_ref_columns: plan.all_out_ref_exprs(),
            subquery: Arc::new(plan),
            spans: Spans::new(),
        },
        of,
    )
}

impl Analyzer<'_> {
    async fn subquery(&mut self, query: &Query, place: &Place) -> Result<Analyzed> {
        let parameters = place.locals.iter().map(|(name, _)| name.clone()).collect();
        self.query(query, Link { frame: place.frame, role: Role::Value(parameters) }).await
    }

    pub async fn scalar(&mut self, query: &Query, place: &Place) -> Result<Operand> {
        let Analyzed { plan, is_correlated } = self.subquery(query, place).await?;
        if !is_correlated {
            return self.execution.scalar(plan).await;
        }
        let (subquery, Some(of)) = correlated(plan) else {
            bail!(Unsupported, "a subquery over the columns of the outer query can give only one column");
        };
        let field = Arc::clone(subquery.subquery.schema().field(0));
        let can_miss = !has_one_row(&subquery.subquery);
        let value = Operand::from_field(Expr::ScalarSubquery(subquery), &field);
        Ok(Operand { of: of.or_null(can_miss), ..value })
    }

    pub async fn exists(&mut self, query: &Query, place: &Place) -> Result<Operand> {
        let Analyzed { plan, is_correlated } = self.subquery(query, place).await?;
        if is_correlated {
            return Ok(Operand::from_condition(Expr::Exists(Exists::new(correlated(plan).0, false)), false));
        }
        let first = self
            .execution
            .frame(LogicalPlanBuilder::from(plan).limit(0, Some(1))?.build()?)
            .collect()
            .await?;
        Operand::stored(first.iter().any(|rows| rows.num_rows() > 0).into(), Kind::UINT8)
    }

    /// The query that `set` stands for after `IN`, if it is one, or names a table and no value.
    pub async fn query_of_set(&self, set: &Node, place: &Place) -> Result<Option<Arc<Query>>> {
        let names = match set.form() {
            Form::Subquery(query) => return Ok(Some(Arc::clone(query))),
            Form::Name(names) if names.len() <= 2 && self.meaning(names, place)?.is_none() => names,
            _ => return Ok(None),
        };
        if self.named_query(names, place.frame).is_none() {
            let name = self.execution.table_name(names)?;
            // It is then reported as an unknown column.
            if !name.is_system()
                && self.execution.table(&name).await.is_err_and(|error| error.kind() == ErrorKind::NotFound)
            {
                return Ok(None);
            }
        }
        Query::all_of(Table::new(Source::Named(names.clone()), set.span.clone())).map(Some)
    }

    /// `test` is `in` or `notIn`.
    pub async fn membership(&mut self, test: &str, x: Term, query: &Query, place: &Place) -> Result<Term> {
        let Analyzed { plan, is_correlated } = self.subquery(query, place).await?;
        if !is_correlated {
            return Term::call(
                test,
                vec![x, Term::Value(self.execution.set(plan).await?)],
                self.execution.now,
            );
        }
        let (x, (subquery, Some(of))) = (x.into_value()?, correlated(plan)) else {
            bail!(Unsupported, "IN over the columns of the outer query can test only one column");
        };
        let nullable = x.of.nullable || of.nullable;
        let test = Expr::InSubquery(InSubquery::new(Box::new(x.expr), subquery, test == "notIn"));
        Ok(Term::Value(Operand::from_condition(test, nullable)))
    }
}

/// Whether it has a row, and so a value, for an outer row that matches nothing.
fn has_one_row(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Projection(results)
        if matches!(&*results.input, LogicalPlan::Aggregate(groups) if groups.group_expr.is_empty()))
}

impl Execution<'_> {
    /// The rows of `plan`, and their type. Several columns make a tuple.
    async fn rows(&self, plan: LogicalPlan) -> Result<(ArrayRef, ColumnType)> {
        let types: Vec<_> = structure_of(&plan).into_iter().map(|(_, of)| of).collect();
        let batches = self.frame(plan).collect().await?;
        let of = match &types[..] {
            [only] => only.clone(),
            _ => Kind::tuple(types).into(),
        };
        let values = match batches
            .first()
            .map(|first| concat_batches(first.schema_ref(), &batches))
            .transpose()?
        {
            None => new_empty_array(&of.data_type()),
            Some(rows) if rows.num_columns() == 1 => convert(rows.column(0), &of, &of, Overflow::Wrap)?,
            Some(rows) => {
                of.kind.assemble(rows.columns().to_vec(), OffsetBuffer::new_empty(), rows.num_rows(), None)?
            }
        };
        Ok((values, of))
    }

    /// Its rows as an array.
    pub(in crate::sql) async fn set(&self, plan: LogicalPlan) -> Result<Operand> {
        let (values, of) = self.rows(plan).await?;
        let (array, lengths) = (Kind::array(of), OffsetBuffer::from_lengths([values.len()]));
        Operand::first_of(&array.assemble(vec![values], lengths, 1, None)?, array.into())
    }

    /// Its one row.
    async fn scalar(&self, plan: LogicalPlan) -> Result<Operand> {
        let (values, of) = self.rows(LogicalPlanBuilder::from(plan).limit(0, Some(2))?.build()?).await?;
        let of = of.or_null(!of.kind.is_composite());
        match values.len() {
            0 if of.nullable => Ok(Operand::constant(of.default_value()?, of)),
            1 => Operand::first_of(&values, of),
            0 => bail!(Invalid, "a subquery that stands for one value gave no row"),
            _ => bail!(Invalid, "a subquery that stands for one value gave several rows"),
        }
    }
}
