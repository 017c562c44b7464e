//! Queries: their `WITH`, set operations and `VALUES`. Statements come in here.

use std::collections::BTreeMap;

use datafusion::logical_expr::LogicalPlan;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::analyzer::{Analyzer, Frame, Link, Place, Role};
use super::names::collect_aliases;
use crate::error::{Result, bail};
use crate::functions::Operand;
use crate::schema::Column;
use crate::sql::execution::Execution;
use crate::sql::plan::{conformed, set_operation, structure_of};
use crate::stack::polled_with_stack;
use crate::syntax::tree::{Body, Form, Node, Query, Source, Table};
use crate::syntax::{Given, Name, Span};
use crate::types::{ColumnType, Kind, is_convertible};

pub(super) struct Analyzed {
    pub plan: LogicalPlan,
    /// Whether it uses a column of a query around it.
    pub is_correlated: bool,
}

impl Execution<'_> {
    /// For the answer of a `SELECT`.
    pub(in crate::sql) async fn plan_answer(&self, query: &Query) -> Result<LogicalPlan> {
        self.plan_as(query, Role::Statement).await
    }

    /// Each of its columns has a name of its own.
    pub(in crate::sql) async fn plan(&self, query: &Query) -> Result<LogicalPlan> {
        self.plan_as(query, Role::Table).await
    }

    /// A query that makes sense only if a file's objects are maps, as `mapKeys(object)` does, gets them so.
    async fn plan_as(&self, query: &Query, role: Role) -> Result<LogicalPlan> {
        let failure = match Analyzer::new(self).query(query, Link { frame: 0, role: role.clone() }).await {
            Ok(analyzed) => return Ok(analyzed.plan),
            Err(failure) => failure,
        };
        let Some(execution) = self.inferring_maps() else { return Err(failure) };
        let second = Analyzer::new(&execution).query(query, Link { frame: 0, role }).await;
        second.map(|analyzed| analyzed.plan).map_err(|_| failure)
    }

    /// For rows that go into `columns`. A file's object is a map for one that would lose a tuple's names.
    pub(in crate::sql) async fn plan_for(&self, query: &Query, columns: &[&Column]) -> Result<LogicalPlan> {
        let plan = self.plan(query).await?;
        let has_tuple = |of: &ColumnType| of.contains(&|of| matches!(of.kind, Kind::Tuple(_)));
        let keeps_names =
            |of: &ColumnType| matches!(of.kind, Kind::Tuple(_) | Kind::Json(_)) || of.kind.is_mixed();
        let wants_map = |((_, from), column): (&(String, ColumnType), &&Column)| {
            let to = column.of();
            has_tuple(from)
                && !column.needs_type()
                && (!to.contains(&keeps_names) || !is_convertible(from, &to))
        };
        match self.inferring_maps().filter(|_| structure_of(&plan).iter().zip(columns).any(wants_map)) {
            Some(execution) => Ok(execution.plan(query).await.unwrap_or(plan)),
            None => Ok(plan),
        }
    }

    /// The rows of the table that stands after `IN` in a mutation.
    pub(in crate::sql) async fn set_named(&self, names: Vec<Name>) -> Result<Operand> {
        let mut analyzer = Analyzer::new(self);
        analyzer.set_after_in = Some(self.table_name(&names)?);
        let query = Query::all_of(Table::new(Source::Named(names), Span::default()))?;
        self.set(analyzer.query(&query, Link { frame: 0, role: Role::Table }).await?.plan).await
    }

    /// The value of a subquery or a parameter of a mutation.
    pub(in crate::sql) async fn given(&self, given: &Given) -> Result<Operand> {
        match given.node.form() {
            Form::Subquery(query) if given.is_set => self.set(self.plan(query).await?).await,
            _ => Analyzer::new(self).term(&given.node, &Place::of(0)).await?.into_value(),
        }
    }
}

impl Analyzer<'_> {
    pub fn query<'s>(&'s mut self, query: &'s Query, link: Link) -> BoxFuture<'s, Result<Analyzed>> {
        let analyze = async move {
            let at = self.enter(query, link)?;
            let plan = self.body(&query.body, at).await.map_err(|error| query.span.mark(error));
            let is_correlated = self.leave();
            Ok(Analyzed { plan: plan?, is_correlated })
        };
        polled_with_stack(analyze).boxed()
    }

    /// Gives the position of a new frame, which has the `WITH` of `query`.
    pub fn enter(&mut self, query: &Query, link: Link) -> Result<usize> {
        self.reach(1)?;
        self.depth += 1;
        let mut own = BTreeMap::new();
        query.with.values.iter().try_for_each(|value| collect_aliases(value, &mut own))?;
        let mut shared =
            if link.role == Role::Side { self.frames[link.frame].shared.clone() } else { BTreeMap::new() };
        shared.extend(own);
        self.frames.push(Frame {
            parent: Some(link),
            queries: query.with.queries.clone(),
            is_recursive: query.with.is_recursive,
            aliases: shared.clone(),
            shared,
            ..Frame::default()
        });
        Ok(self.frames.len() - 1)
    }

    /// Says whether the query was correlated.
    pub fn leave(&mut self) -> bool {
        self.depth -= 1;
        self.frames.pop().is_some_and(|frame| frame.is_correlated)
    }

    async fn body(&mut self, body: &Body, at: usize) -> Result<LogicalPlan> {
        match body {
            Body::Select(select) => self.select(select, at).await,
            Body::Values(rows) => self.values(rows, at).boxed().await,
            Body::Set(operator, sides) => {
                let mut plans = vec![];
                for side in sides {
                    plans.push(self.query(side, Link { frame: at, role: Role::Side }).await?.plan);
                }
                set_operation(*operator, plans)
            }
        }
    }

    /// As in standard SQL, and unlike anywhere else, a whole number here is an `Int64`.
    async fn values(&mut self, rows: &[Vec<Node>], at: usize) -> Result<LogicalPlan> {
        let mut tuples = vec![];
        for row in rows {
            let mut values = vec![];
            for node in row {
                let value = self.constant(node, at, "VALUES").await?;
                let is_small = node.as_number().is_some_and(|digits| digits.parse::<i64>().is_ok());
                values.push(if is_small { value.to(&Kind::INT64)? } else { value });
            }
            if values.is_empty() || values.len() != rows[0].len() {
                bail!(Invalid, "VALUES needs rows, each with a value for every column");
            }
            tuples.push(crate::functions::call("tuple", values, self.execution.now)?);
        }
        let plan = self.scan("values", self.execution.table_function("values", &tuples).await?)?;
        let named =
            structure_of(&plan).into_iter().zip(1..).map(|((_, of), number)| (format!("column{number}"), of));
        let structure = named.collect();
        conformed(plan, &structure)
    }
}
