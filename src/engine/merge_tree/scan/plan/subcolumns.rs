//! Has a scan read the subcolumns that the projection above it takes, in place of their columns.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, cast, ident, lit};
use datafusion::physical_expr::expressions::{
    CastExpr, Column, IsNotNullExpr, IsNullExpr, LambdaExpr, Literal, NotExpr,
};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use indexmap::IndexSet;

use super::exec::MergeTreeExec;
use crate::engine::merge_tree::scan::read::readable_subcolumns;
use crate::error::Result;
use crate::exec::ConformExec;
use datafusion::physical_plan::union::UnionExec;

type Physical = Arc<dyn PhysicalExpr>;

/// `None` for the kinds of expression that never give a subcolumn.
#[recursive::recursive]
fn logical(expr: &Physical) -> Option<Expr> {
    Some(if let Some(column) = expr.downcast_ref::<Column>() {
        ident(column.name())
    } else if let Some(literal) = expr.downcast_ref::<Literal>() {
        lit(literal.value().clone())
    } else if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>() {
        let args = call.args().iter().map(logical).collect::<Option<_>>()?;
        Expr::ScalarFunction(ScalarFunction::new_udf(Arc::new(call.fun().clone()), args))
    } else if let Some(own) = expr.downcast_ref::<CastExpr>() {
        cast(logical(own.expr())?, own.cast_type().clone())
    } else if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
        logical(test.arg())?.is_not_null()
    } else {
        logical(expr.downcast_ref::<IsNullExpr>()?.arg())?.is_null()
    })
}

/// `projection` with the scans below it reading subcolumns, also those behind a Buffer or under FINAL. `None` if none does.
pub(crate) fn with_subcolumns(
    projection: &ProjectionExec,
    input: &Arc<dyn ExecutionPlan>,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    if let Some(scan) = input.downcast_ref::<MergeTreeExec>() {
        return scan.reading_subcolumns(projection);
    }
    if let Some(pin) = input.downcast_ref::<ConformExec>().filter(|pin| pin.changes_nothing()) {
        return Ok(with_subcolumns(projection, input.children()[0])?.map(|rows| pin.pinning(rows)));
    }
    let names = |plan: &Arc<dyn ExecutionPlan>| {
        Vec::from_iter(plan.schema().fields().iter().map(|field| field.name().clone()))
    };
    let is_union =
        input.is::<UnionExec>() && input.children().into_iter().all(|child| names(child) == names(input));
    let inputs = if is_union { input.children() } else { vec![] };
    let better = inputs.iter().map(|input| with_subcolumns(projection, input)).collect::<Result<Vec<_>>>()?;
    if better.iter().all(Option::is_none) {
        return Ok(None);
    }
    let projected = |(better, input): (Option<_>, &Arc<dyn ExecutionPlan>)| {
        let same = || {
            ProjectionExec::try_new_with_schema_metadata(
                projection.expr().to_vec(),
                Arc::clone(input),
                &projection.schema(),
            )
        };
        better.map_or_else(|| Ok(Arc::new(same()?) as Arc<dyn ExecutionPlan>), Ok)
    };
    Ok(Some(UnionExec::try_new(better.into_iter().zip(inputs).map(projected).collect::<Result<_>>()?)?))
}

impl MergeTreeExec {
    /// `projection`, which is over this scan, over one of subcolumns. `None` if it takes none.
    pub(super) fn reading_subcolumns(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let (schema, mut pieces) = (self.schema(), vec![]);
        for ProjectionExpr { expr, .. } in projection.expr() {
            // A lambda numbers its variables after the columns, and a plan may have given those other names.
            let is_unfit = |expr: &Physical| {
                let is_renamed = |column: &Column| {
                    schema.fields().get(column.index()).is_none_or(|own| own.name() != column.name())
                };
                Ok(expr.is::<LambdaExpr>() || expr.downcast_ref().is_some_and(is_renamed))
            };
            if expr.exists(is_unfit)? {
                return Ok(None);
            }
            expr.apply(|expr| {
                let piece = logical(expr).map(|piece| pieces.push(piece));
                Ok(piece.map_or(TreeNodeRecursion::Continue, |()| TreeNodeRecursion::Jump))
            })?;
        }
        let found = readable_subcolumns(&pieces, &[], &self.scan.reading.schema);
        if found.is_empty() {
            return Ok(None);
        }
        let mut names = IndexSet::new();
        let mut column =
            |name: &str| Arc::new(Column::new(name, names.insert_full(name.to_owned()).0)) as Physical;
        let mut replace = |expr: Physical| {
            let used = logical(&expr).and_then(|own| found.iter().find(|used| *used.expr == own));
            let new = match (used, expr.downcast_ref::<Column>()) {
                (Some(used), _) => match (column(used.subcolumn.field().name()), expr.data_type(&schema)?) {
                    (column, _) if used.is_negated() => Arc::new(NotExpr::new(column)),
                    (column, data_type) if data_type == *used.subcolumn.field().data_type() => column,
                    (column, data_type) => Arc::new(CastExpr::new(column, data_type, None)) as Physical,
                },
                (None, Some(whole)) => column(whole.name()),
                (None, None) => return Ok(Transformed::no(expr)),
            };
            Ok(Transformed::new(new, true, TreeNodeRecursion::Jump))
        };
        let replaced = |own: &ProjectionExpr| {
            Ok(ProjectionExpr::new(Arc::clone(&own.expr).transform_down(&mut replace)?.data, &own.alias))
        };
        let exprs = projection.expr().iter().map(replaced).collect::<Result<Vec<_>>>()?;
        let Some(scan) = self.with_columns(&Vec::from_iter(names.iter().map(String::as_str)))? else {
            return Ok(None);
        };
        let new = ProjectionExec::try_new_with_schema_metadata(exprs, Arc::new(scan), &projection.schema())?;
        let fits = new
            .schema()
            .fields()
            .iter()
            .zip(projection.schema().fields())
            .all(|(new, old)| old.contains(new));
        Ok(fits.then(|| Arc::new(new) as _))
    }
}
