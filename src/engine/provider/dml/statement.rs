//! `DELETE` and `UPDATE` with DataFusion's expressions.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::physical_plan::ExecutionPlan;

use super::{run, subqueries};
use crate::engine::provider::live::Live;
use crate::engine::provider::mutation::RowChange;
use crate::engine::provider::view::View;
use crate::error::{ErrorKind, Result, bail};
use crate::exec::{in_session, needs_operator};
use crate::functions::Operand;

#[derive(Clone, Debug)]
pub(crate) struct Statement {
    /// What its subqueries call the table.
    pub table: Option<TableReference>,
    pub condition: Expr,
    /// Without them it deletes.
    pub assignments: Option<Vec<(String, Expr)>>,
}

/// `expr` as a mutation can evaluate it, which has no session.
async fn evaluable(expr: Expr, view: &View, state: &SessionState) -> Result<Expr> {
    let expr = view.coerced(&[subqueries::settled(expr, state).await?])?.remove(0);
    let expr = view.simplified(expr, state.config_options())?;
    if needs_operator(&expr) {
        bail!(
            Unsupported,
            "DELETE and UPDATE can call an async function only in a subquery: write key IN (SELECT ...)"
        );
    }
    in_session(expr, state)
}

pub(super) async fn condition_of(expr: Expr, view: &View, state: &SessionState) -> Result<Expr> {
    let (expr, columns) = (evaluable(expr, view, state).await?, view.showing_all().columns()?);
    match expr.get_type(&columns)? {
        DataType::Boolean | DataType::Null => Ok(expr.cast_to(&DataType::Boolean, &columns)?),
        other => bail!(Invalid, "a condition is true or false, and this one is {other}"),
    }
}

impl Statement {
    fn text(&self) -> String {
        let assignment = |(name, value): &(String, Expr)| format!("{name} = {}", value.human_display());
        let verb = match &self.assignments {
            Some(values) => {
                format!("UPDATE {}", values.iter().map(assignment).collect::<Vec<_>>().join(", "))
            }
            None => "DELETE".into(),
        };
        format!("{verb} WHERE {}", self.condition.human_display())
    }

    pub fn check(&self, table: &Live) -> Result<()> {
        if table.modifiers.is_final && self.assignments.is_some() {
            bail!(Unsupported, "a table under FINAL takes no UPDATE: insert the new rows instead");
        }
        if self.assignments.as_ref().is_some_and(Vec::is_empty) && self.table.is_none() {
            bail!(Invalid, "an update needs a column to set");
        }
        table.check_unsampled("DELETE or UPDATE")
    }

    pub fn plan(&self, table: &Arc<Live>, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let shared = Arc::new((self.clone(), Arc::clone(table), run::session_state(session)?));
        Ok(run::without_input(if self.assignments.is_some() { "UPDATE" } else { "DELETE" }, move || {
            let shared = Arc::clone(&shared);
            Box::pin(async move { shared.0.run(&shared.1, &shared.2).await })
        }))
    }

    /// Gives the number of rows that matched.
    pub(super) async fn run(&self, table: &Live, state: &SessionState) -> Result<u64> {
        self.check(table)?;
        loop {
            let before = table.latest.refreshed().await?;
            let view = table.view();
            let change =
                async { Arc::clone(&view.storage).mutate(self.bound(table, &view, state).await?).await };
            match Box::pin(change).await {
                Err(error)
                    if error.kind() == ErrorKind::Aborted && !Arc::ptr_eq(&before, &table.latest.view()) => {}
                outcome => return outcome,
            }
        }
    }

    async fn bound(&self, table: &Live, view: &Arc<View>, state: &SessionState) -> Result<RowChange> {
        let mut exprs = self.assignments.iter().flatten().map(|(_, value)| value).chain([&self.condition]);
        let (own, hold) = if exprs.any(subqueries::needs_join) {
            let (snapshot, hold) = Arc::clone(&view.storage).hold_rows(false).await?;
            (
                subqueries::uncorrelated(self.clone(), View::clone(view).pinned_to(snapshot), state).await?,
                Some(hold),
            )
        } else {
            (self.clone(), None)
        };
        let columns: DFSchema = view.columns()?;
        let mut assignments = own.assignments.as_ref().map(|_| vec![]);
        for (name, value) in own.assignments.into_iter().flatten() {
            // The column's own field says more than its Arrow type does.
            let field = view.storage.definition().columns.find(&name)?.field().with_nullable(true);
            let value = view.coerced(&[subqueries::settled(value, state).await?])?.remove(0);
            let value = evaluable(value.cast_to(field.data_type(), &columns)?, view, state).await?;
            assignments.get_or_insert_default().push((name, Operand::from_field(value, &field)));
        }
        let condition = condition_of(own.condition, view, state).await?;
        Ok(RowChange { condition, assignments, is_final: table.modifiers.is_final, text: self.text(), hold })
    }
}
