//! `FROM t FINAL` in DataFusion's SQL, whose parser takes the word for an alias.

use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion::sql::sqlparser::ast::{TableAlias, TableFactor};

use super::source::{live_behind, reads_ours};

use crate::error::error;

#[derive(Debug)]
pub(crate) struct FinalKeyword;

fn is_keyword(alias: &TableAlias) -> bool {
    !alias.explicit
        && alias.columns.is_empty()
        && alias.name.quote_style.is_none()
        && alias.name.value.eq_ignore_ascii_case("final")
}

impl RelationPlanner for FinalKeyword {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let alias = match &mut relation {
            TableFactor::Table { alias, args: None, .. } if alias.as_ref().is_some_and(is_keyword) => {
                alias.take()
            }
            _ => return Ok(RelationPlanning::Original(Box::new(relation))),
        };
        let planned =
            |plan, alias| Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))));
        match context.plan(relation)? {
            LogicalPlan::TableScan(scan) if let Some(table) = live_behind(&scan.source) => {
                let scan = TableScan { source: provider_as_source(table.with_final()?), ..scan };
                planned(LogicalPlan::TableScan(scan), None)
            }
            other if other.exists(|plan| Ok(reads_ours(plan)))? => Err(error!(
                Unsupported,
                "FINAL can follow only the name of a table itself: for an alias, write AS final"
            )
            .into()),
            // On others' tables it stays an alias.
            other => planned(other, alias),
        }
    }
}
