//! The queries that `WITH` names. A recursive one is run now, round by round, and its rows are kept in memory.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::MemTable;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;

use super::analyzer::{Analyzer, Link, Recursion, Role};
use crate::error::{Result, bail, error};
use crate::format::read::Structure;
use crate::sql::plan::{common_structure, conformed, structure_of, union_all};
use crate::syntax::tree::{Body, NamedQuery, Query, SetKind, SetOperator};
use crate::types::batch_of;

/// Each round may widen a type, as `n + 1` does, until none changes.
const MAX_WIDENINGS: usize = 10;

/// A query of a `WITH RECURSIVE`: the frame that has it, and its position there.
type Id = (usize, usize);

impl Analyzer<'_> {
    /// The rows of the query at `position` in the `WITH` of the frame `owner`.
    pub async fn rows_of_named(&mut self, owner: usize, position: usize) -> Result<LogicalPlan> {
        let frame = &mut self.frames[owner];
        if let Some(recursion) = frame.recursions.get_mut(&position) {
            recursion.reads += 1;
            return Ok(recursion.rows.clone());
        }
        let named = frame.queries[position].clone();
        if frame.is_recursive
            && let Body::Set(operator @ SetOperator { kind: SetKind::Union, .. }, sides) = &named.query.body
            && let Some(rows) = self.recursion(&named, *operator, sides, (owner, position)).await?
        {
            self.frames[owner].recursions.insert(position, Recursion { rows: rows.clone(), reads: 0 });
            return Ok(rows);
        }
        Ok(self.query(&named.query, Link { frame: owner, role: Role::Named(position) }).await?.plan)
    }

    /// `None` if none of `sides` reads the query itself.
    async fn recursion(
        &mut self,
        named: &NamedQuery,
        operator: SetOperator,
        sides: &[Arc<Query>],
        id: Id,
    ) -> Result<Option<LogicalPlan>> {
        let (first, _) = self.side(named, &sides[0], None, id).await?;
        let (mut structure, mut widenings) = (structure_of(&first), 0);
        let (starts, steps) = loop {
            let (mut starts, mut steps, mut wider) = (vec![first.clone()], vec![], structure.clone());
            for side in &sides[1..] {
                let none = self.in_memory(&structure, vec![])?;
                let (plan, is_step) = self.side(named, side, Some(none), id).await?;
                wider = common_structure(wider, &structure_of(&plan), operator)?;
                if is_step { steps.push(side) } else { starts.push(plan) }
            }
            if steps.is_empty() {
                return Ok(None);
            } else if operator.is_distinct {
                bail!(Unsupported, "a recursive query takes UNION ALL, and not UNION DISTINCT");
            } else if wider == structure {
                break (starts, steps);
            } else if widenings == MAX_WIDENINGS {
                bail!(Invalid, "the types of {} change with each round: give them with CAST", named.name);
            }
            (structure, widenings) = (wider, widenings + 1);
        };

        let reservation = MemoryConsumer::new("WITH RECURSIVE").register(&self.execution.runtime.memory_pool);
        let (mut all, mut plans, kept) = (vec![], starts, self.execution.pool.kept());
        let rounds = self.execution.settings.sql.max_recursive_cte_evaluation_depth;
        for _ in 0..=rounds {
            // Rounds over rows in memory never wait, and a statement can only be stopped when it yields.
            tokio::task::yield_now().await;
            let plan =
                union_all(plans.into_iter().map(|plan| conformed(plan, &structure)).collect::<Result<_>>()?)?;
            let (mut stream, mut new) = (self.execution.frame(plan).execute_stream().await?, vec![]);
            while let Some(rows) = stream.try_next().await? {
                reservation.try_grow(rows.get_array_memory_size())?;
                new.extend((rows.num_rows() > 0).then_some(rows));
            }
            // The next round makes its sets anew.
            self.execution.pool.release_kept_since(kept);
            if new.is_empty() {
                return self.in_memory(&structure, all).map(Some);
            }
            all.extend(new.clone());
            let last = self.in_memory(&structure, new)?;
            plans = vec![];
            for step in &steps {
                plans.push(self.side(named, step, Some(last.clone()), id).await?.0);
            }
        }
        let error = error!(Limit, "{} still finds new rows after {rounds} rounds", named.name);
        Err(error
            .advising("raise max_recursive_cte_evaluation_depth if it does end")
            .named("TOO_DEEP_RECURSION"))
    }

    /// A side of the union, and whether it reads the rows of the `last` round.
    async fn side(
        &mut self,
        named: &NamedQuery,
        side: &Query,
        last: Option<LogicalPlan>,
        (owner, position): Id,
    ) -> Result<(LogicalPlan, bool)> {
        let (role, selects) =
            (Role::Named(position + usize::from(last.is_some())), self.selects.load(Ordering::Relaxed));
        self.frames[owner].recursions.extend(last.map(|rows| (position, Recursion { rows, reads: 0 })));
        let at = self.enter(&named.query, Link { frame: owner, role })?;
        let plan = self.query(side, Link { frame: at, role: Role::Side }).await?.plan;
        if self.leave() {
            bail!(Unsupported, "a recursive query cannot use the columns of the query around it");
        }
        // A round is not a new query.
        self.selects.store(selects, Ordering::Relaxed);
        Ok((
            plan,
            self.frames[owner].recursions.remove(&position).is_some_and(|recursion| recursion.reads > 0),
        ))
    }

    fn in_memory(&mut self, structure: &Structure, batches: Vec<RecordBatch>) -> Result<LogicalPlan> {
        let schema = Arc::new(Schema::new(Vec::from_iter(structure.iter().map(|(name, of)| of.field(name)))));
        let typed = |rows: RecordBatch| batch_of(&schema, rows.columns().to_vec(), rows.num_rows());
        let batches = batches.into_iter().map(typed).collect::<Result<_>>()?;
        self.scan("recursion", Arc::new(MemTable::try_new(schema, vec![batches])?))
    }
}
