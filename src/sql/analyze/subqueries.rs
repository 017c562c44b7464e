//! Subqueries in expressions. One that stands alone is run now, and becomes a constant or a set, which can prune.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, new_empty_array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::Spans;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::expr::Exists;
use datafusion::logical_expr::{
    Distinct, Expr, FetchType, Filter, LogicalPlan, LogicalPlanBuilder, Sort, Subquery,
};
use futures::TryStreamExt;

use super::analyzer::{Analyzer, Clause, Link, Place, Role};
use super::queries::Analyzed;
use crate::error::{Result, bail};
use crate::functions::{Operand, Term, bytes_per_member, call};
use crate::sql::execution::Execution;
use crate::sql::plan::{Computation, is_plain, project, structure_of};
use crate::storage::Millis;
use crate::syntax::tree::{Form, Node, Query, Source, Table};
use crate::types::{ColumnType, Kind, Overflow, convert, rows_size};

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
        let can_miss = !has_one_row(&plan);
        let (plan, of) = as_one_column(plan)?;
        let expr = self.for_each_row(Expr::ScalarSubquery, plan, place);
        let value = Operand { expr, of: of.or_null(can_miss || of.kind.is_composite()) };
        if matches!(of.kind, Kind::Array(_) | Kind::Map(_)) {
            value.converted(&of, Overflow::Refuse)
        } else {
            Ok(value)
        }
    }

    /// What stands for a subquery that uses the columns of the queries around it.
    fn for_each_row(&mut self, form: fn(Subquery) -> Expr, plan: LogicalPlan, place: &Place) -> Expr {
        let frame = &self.frames[place.frame];
        let mut own = plan.all_out_ref_exprs();
        own.retain(|used| matches!(used, Expr::OuterReferenceColumn(_, column) if frame.scope.field_of(column).is_some()));
        let expr = form(Subquery { outer_ref_columns: own, subquery: Arc::new(plan), spans: Spans::new() });
        // In a filter DataFusion can order this join with the others.
        if frame.clause == Clause::Filter && frame.expanding.is_empty() && is_plain(&expr) {
            return expr;
        }
        let computation = Computation::Subquery(self.plan_name("__subquery"));
        self.frames[place.frame].derived.computed(computation, Operand { expr, ..Operand::null() })
    }

    fn has_rows(&mut self, plan: LogicalPlan, place: &Place) -> Operand {
        Operand::from_condition(
            self.for_each_row(|subquery| Expr::Exists(Exists::new(subquery, false)), plan, place),
            false,
        )
    }

    pub async fn exists(&mut self, query: &Query, place: &Place) -> Result<Operand> {
        let Analyzed { plan, is_correlated } = self.subquery(query, place).await?;
        if is_correlated {
            return Ok(self.has_rows(without_arrangement(plan), place));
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
        // It is then reported as an unknown column.
        if self.query_or_later(names, place.frame).await?.is_none()
            && self.execution.lacks_table(&self.execution.table_name(names)?).await
        {
            return Ok(None);
        }
        Query::all_of(Table::new(Source::Named(names.clone()), set.span.clone())).map(Some)
    }

    /// `test` is `in` or `notIn`.
    pub async fn membership(&mut self, test: &str, x: Term, query: &Query, place: &Place) -> Result<Term> {
        let Analyzed { plan, is_correlated } = self.subquery(query, place).await?;
        if !is_correlated {
            let sought = if let Term::Value(x) = &x { Some(x.of.kind.clone()) } else { None };
            let set = self.execution.set_for(sought, plan).await?;
            return self.execution.call(test, vec![x, Term::Value(set)]);
        }
        let (x, (plan, of), now) = (x.into_value()?, as_one_column(plan)?, self.execution.now);
        if x.of.nullable && self.execution.settings.sql.transform_null_in {
            bail!(
                Unsupported,
                "transform_null_in does not apply to a subquery that uses the columns of the query around it"
            );
        }
        let member = Operand { expr: Expr::Column(plan.schema().qualified_field(0).into()), of };
        let is_same =
            call("equals", vec![member, self.as_outer(x.clone(), place.frame)?], now)?.condition()?;
        let mut found = self.has_rows(LogicalPlan::Filter(Filter::try_new(is_same, Arc::new(plan))?), place);
        if test == "notIn" {
            found = call("not", vec![found], now)?;
        }
        if x.of.nullable {
            found = call("if", vec![call("isNull", vec![x], now)?, Operand::null(), found], now)?;
        }
        Ok(Term::Value(found))
    }
}

/// `plan` with one column, in the natural form of its type, and that type. Several columns make a tuple.
fn as_one_column(plan: LogicalPlan) -> Result<(LogicalPlan, ColumnType)> {
    let columns = plan.schema().columns().into_iter().zip(plan.schema().fields());
    let mut columns =
        Vec::from_iter(columns.map(|(column, field)| Operand::from_field(Expr::Column(column), field)));
    let value =
        if columns.len() == 1 { columns.remove(0) } else { call("tuple", columns, Millis::default())? };
    Ok((
        if let Expr::Column(_) = value.expr { plan } else { project(plan, [value.expr.alias("__member")])? },
        value.of,
    ))
}

/// `plan` without those last steps that leave a row if there is any.
fn without_arrangement(mut plan: LogicalPlan) -> LogicalPlan {
    loop {
        plan = match &plan {
            LogicalPlan::Limit(limit)
                if limit.skip.is_none()
                    && !matches!(limit.get_fetch_type(), Ok(FetchType::Literal(Some(0)))) =>
            {
                limit.input.as_ref().clone()
            }
            LogicalPlan::Sort(Sort { input, .. }) | LogicalPlan::Distinct(Distinct::All(input)) => {
                input.as_ref().clone()
            }
            _ => return plan,
        };
    }
}

/// Whether it has a row, and so a value, for an outer row that matches nothing.
fn has_one_row(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Projection(results)
        if matches!(&*results.input, LogicalPlan::Aggregate(groups) if groups.group_expr.is_empty()))
}

impl Execution<'_> {
    /// The rows of `plan`, and their type. Several columns make a tuple.
    ///
    /// They are counted until the statement ends, as a set in which values of kind `sought` are looked up.
    async fn rows(&self, plan: LogicalPlan, sought: Option<Kind>) -> Result<(ArrayRef, ColumnType)> {
        let types: Vec<_> = structure_of(&plan).into_iter().map(|(_, of)| of).collect();
        let of = match &types[..] {
            [only] => only.clone(),
            _ => Kind::tuple(types).into(),
        };
        let member_bytes = bytes_per_member(sought.as_ref().unwrap_or(&of.kind), &of.kind);
        let memory = MemoryConsumer::new("the result of a subquery").register(&self.runtime.memory_pool);
        let (mut stream, mut batches) = (self.frame(plan).execute_stream().await?, vec![]);
        while let Some(rows) = stream.try_next().await? {
            // The values are there as one array, in the form in which they are hashed, and in the set.
            memory.try_grow(3 * rows_size(&rows) + rows.num_rows() * member_bytes)?;
            batches.push(rows);
        }
        self.pool.keep(memory);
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
        self.set_for(None, plan).await
    }

    async fn set_for(&self, sought: Option<Kind>, plan: LogicalPlan) -> Result<Operand> {
        let (values, of) = self.rows(plan, sought).await?;
        let (array, lengths) = (Kind::array(of), OffsetBuffer::from_lengths([values.len()]));
        Operand::first_of(&array.assemble(vec![values], lengths, 1, None)?, array.into())
    }

    /// Its one row.
    async fn scalar(&self, plan: LogicalPlan) -> Result<Operand> {
        let (values, of) =
            self.rows(LogicalPlanBuilder::from(plan).limit(0, Some(2))?.build()?, None).await?;
        let of = of.or_null(!of.kind.is_composite());
        match values.len() {
            0 if of.nullable => Ok(Operand::constant(of.default_value()?, of)),
            1 => Operand::first_of(&values, of),
            0 => bail!(Invalid, "a subquery that stands for one value gave no row"),
            _ => bail!(Invalid, "a subquery that stands for one value gave several rows"),
        }
    }
}
