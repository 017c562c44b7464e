//! Reads a table as if it had other columns: those of a Buffer in front of it, or those that it had when a query was planned.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, FieldRef, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, ident};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::error::{Result, bail};
use crate::exec::{ConformExec, Pin, filtered, needed};
use crate::functions::UsesColumns;
use crate::types::{ColumnType, Kind};

pub(crate) struct Adapted<'a> {
    pub table: &'a dyn TableProvider,
    /// The columns that are asked for, and those of the filters.
    pub schema: SchemaRef,
    /// For each of those, its position in `table`. One without reads as NULL or zero.
    pub sources: Vec<Option<usize>>,
    pub pin: Option<Pin>,
}

/// Fails unless a query that was planned for the column `planned` gets the true values of `latest` in that type.
pub(super) fn check_readable(planned: &Field, latest: Option<&FieldRef>) -> Result<()> {
    let Some(latest) = latest else {
        bail!(Aborted, "column {} has been dropped since the query was planned", planned.name());
    };
    let (old, new) = (ColumnType::of(planned), ColumnType::of(latest));
    // An integer that does not fit is an error.
    let converts = old.kind == new.kind || matches!((&old.kind, &new.kind), (Kind::Int(_), Kind::Int(_)));
    if !converts || (latest.is_nullable() && !planned.is_nullable()) {
        bail!(
            Aborted,
            "column {} has become {new} since the query was planned: plan it again",
            planned.name()
        );
    }
    Ok(())
}

impl Adapted<'_> {
    /// A filter goes to the table if its columns have the same types there.
    pub async fn scan(
        self,
        state: &dyn Session,
        columns: &[&str],
        filters: &[Expr],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let theirs = self.table.schema();
        let source = |name: &str| self.sources[self.schema.index_of(name).ok()?];
        let twin = |name: &str| {
            let (own, their) = (self.schema.field_with_name(name).ok()?, theirs.field(source(name)?));
            (own.clone().with_name(their.name()) == *their).then(|| their.name())
        };
        let (mut pushed, mut kept) = (vec![], vec![]);
        for filter in filters {
            if filter.columns().iter().any(|used| twin(&used.name).is_none()) {
                kept.push(filter.clone());
                continue;
            }
            let rename = |expr: Expr| match expr.try_as_col().and_then(|used| twin(&used.name)) {
                Some(name) => Ok(Transformed::yes(ident(name))),
                None => Ok(Transformed::no(expr)),
            };
            let renamed = filter.clone().transform_up(rename)?.data;
            let support = self.table.supports_filters_pushdown(&[&renamed])?.pop();
            kept.extend((support != Some(TableProviderFilterPushDown::Exact)).then(|| filter.clone()));
            pushed.extend(
                support
                    .filter(|support| *support != TableProviderFilterPushDown::Unsupported)
                    .map(|_| renamed),
            );
        }
        let names = needed(columns, &kept);
        let (found, projection): (Vec<_>, Vec<_>) =
            names.iter().filter_map(|name| Some((*name, source(name)?))).unzip();
        let mut rows = self.table.scan(state, Some(&projection), &pushed, None).await?;
        if found.iter().zip(&projection).any(|(name, at)| theirs.field(*at).name() != name) {
            let column = |(at, (name, source)): (usize, (&&str, &usize))| {
                (
                    Arc::new(Column::new(theirs.field(*source).name(), at)) as Arc<dyn PhysicalExpr>,
                    (*name).to_owned(),
                )
            };
            let renamed: Vec<_> = found.iter().zip(&projection).enumerate().map(column).collect();
            rows = Arc::new(ProjectionExec::try_new(renamed, rows)?);
        }
        let positions = names.iter().map(|name| self.schema.index_of(name)).collect::<Result<Vec<_>, _>>()?;
        let schema = Arc::new(self.schema.project(&positions)?);
        if self.pin.is_some() || rows.schema() != schema {
            let mut conformed = ConformExec::new(rows, schema);
            conformed.pin = self.pin;
            rows = Arc::new(conformed);
        }
        filtered(rows, columns.len(), kept)
    }
}
