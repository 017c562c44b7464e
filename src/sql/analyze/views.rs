//! Reads a view.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::catalog::MAX_VIEW_DEPTH;
use crate::engine::Modifiers;
use crate::error::{Result, bail, error};
use crate::functions::Operand;
use crate::schema::{Definition, EngineKind, ViewQuery};
use crate::sql::execution::Execution;
use crate::sql::parameters::Parameters;
use crate::sql::plan::project;
use crate::syntax::tree::{NamedQuery, Query, Source};
use crate::syntax::{Cursor, Name};

/// The name of the table that a materialized view follows: the leftmost.
pub(in crate::sql) fn source_of(query: &Query) -> Result<&[Name]> {
    let (mut query, mut visible) = (query, Vec::<&NamedQuery>::new());
    loop {
        visible.extend(&query.with.queries);
        query = match query
            .as_select()
            .and_then(|select| select.from.as_ref())
            .map(|tables| &tables.first.source)
        {
            Some(Source::Query(inner)) => inner,
            Some(Source::Named(names)) => {
                let Some(at) = visible
                    .iter()
                    .rposition(|named| matches!(&names[..], [name] if name.text == named.name.text))
                else {
                    return Ok(names);
                };
                &visible.split_off(at)[0].query
            }
            _ => bail!(Unsupported, "a materialized view needs one SELECT whose FROM starts with a table"),
        };
    }
}

/// The position in `plan` of each of the columns that a view was made with.
///
/// A name that nobody wrote may have been made up differently by the release that stored the view, as with a lambda in
/// it. Such columns go by their order.
pub(in crate::sql) fn positions_in(plan: &LogicalPlan, stored: &[&str]) -> Vec<Option<usize>> {
    let names = Vec::from_iter(plan.schema().fields().iter().map(|field| field.name().as_str()));
    let mut positions =
        Vec::from_iter(stored.iter().map(|wanted| names.iter().position(|name| name == wanted)));
    let spare = Vec::from_iter((0..names.len()).filter(|at| !stored.contains(&names[*at])));
    let missing = Vec::from_iter((0..stored.len()).filter(|at| positions[*at].is_none()));
    let is_made_up =
        |name: &str| name.contains(['(', ':', '\'']) || name.starts_with(|c: char| c.is_ascii_digit());
    if spare.len() == missing.len() && missing.iter().all(|at| is_made_up(stored[*at])) {
        missing.into_iter().zip(spare).for_each(|(wanted, found)| positions[wanted] = Some(found));
    }
    positions
}

impl Execution<'_> {
    pub(super) fn check_view_depth(&self) -> Result<()> {
        if self.view_depth >= MAX_VIEW_DEPTH {
            bail!(Invalid, "views read each other in a circle, or more than {MAX_VIEW_DEPTH} deep");
        }
        Ok(())
    }

    /// `arguments` are the values of its query parameters.
    pub(in crate::sql) fn plan_view<'a>(
        &'a self,
        view: &'a ViewQuery,
        arguments: Parameters,
    ) -> BoxFuture<'a, Result<LogicalPlan>> {
        async move {
            self.check_view_depth()?;
            let catalog = self.database.state().await?;
            let query = Cursor::parse(&view.sql, |cursor| {
                (cursor.lambdas, cursor.placeholders) =
                    (Arc::clone(&catalog.functions), arguments.placeholders());
                cursor.query()
            })?;
            let mut inside = self.inside(&view.database);
            inside.settings.parameters = arguments;
            inside.plan(&query).await
        }
        .boxed()
    }

    /// The rows of a view that has none of its own, in the columns that it was made with.
    pub(in crate::sql) async fn read_view(
        &self,
        definition: &Definition,
        view: &ViewQuery,
        modifiers: Modifiers,
        arguments: Parameters,
    ) -> Result<LogicalPlan> {
        let plan = match (&view.target, !modifiers.is_empty()) {
            (Some(target), _) => {
                let rows = self.pinned(self.table(&target.into()).await?.view().showing(|_| true)).await?;
                LogicalPlanBuilder::scan(
                    "target",
                    provider_as_source(Arc::new(self.modified(rows, modifiers)?)),
                    None,
                )?
                .build()?
            }
            (None, false) if let EngineKind::Merge { database, pattern } = &definition.engine => {
                self.merged(database, pattern, Some(&definition.columns), false).await?
            }
            (None, true) => bail!(Invalid, "a view takes no FINAL or SAMPLE: put that in its query"),
            (None, _) => self.plan_view(view, arguments).await?,
        };
        // Those of a view with parameters can differ from one use to the next.
        if definition.columns.is_empty() {
            return Ok(plan);
        }
        let names = Vec::from_iter(definition.columns.iter().map(|column| column.name.as_str()));
        let mut columns = vec![];
        for (column, position) in definition.columns.iter().zip(positions_in(&plan, &names)) {
            let position =
                position.ok_or_else(|| error!(Invalid, "its rows have no column {}", column.name))?;
            let (qualifier, field) = plan.schema().qualified_field(position);
            let value = Operand::from_field(Expr::Column(Column::from((qualifier, field))), field);
            // A NULL that the column could not have when the view was made is still shown.
            columns.push(
                value
                    .cast(&column.of().or_null(value.of.nullable))?
                    .into_value(plan.schema())?
                    .alias(&column.name),
            );
        }
        project(plan, columns)
    }
}
