//! The rows of a `FROM`. They are planned last, when it is known which of their columns are used.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, FieldRef};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, NullEquality, ScalarValue, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{
    self as logical, Expr, JoinConstraint, JoinType, LogicalPlan, LogicalPlanBuilder, lit,
};

use super::columns::{all_columns, columns_in, used_columns};
use super::matching::Matching;
use super::steps::{array_join, extend, limit_by, numbered, project};
use crate::error::Result;
use crate::functions::{Operand, apply};
use crate::stack::with_stack;
use crate::types::{ColumnType, Kind, Overflow, has_runs, plain_type};
use datafusion::logical_expr::utils::conjunction;

pub(in crate::sql) enum Source {
    /// For a query without `FROM`.
    OneRow,
    Table(TableReference, Arc<dyn TableProvider>),
    Query(LogicalPlan),
    Join(Box<Join>),
    /// The rows of two sides that have the same position.
    Paste(Box<[Source; 2]>),
    ArrayJoin {
        input: Box<Source>,
        arrays: Vec<(Operand, String)>,
        is_left: bool,
    },
}

pub(in crate::sql) struct Join {
    pub left: Source,
    pub right: Source,
    pub kind: JoinType,
    pub condition: Option<Expr>,
    pub matching: Option<Matching>,
    /// Of a semi or an anti join, the columns of the side that only says which rows to keep.
    pub tested: Vec<(Column, FieldRef)>,
    /// The columns of a side that can be missing, of those that then have their type's default.
    pub emptied: Vec<(Column, FieldRef)>,
    /// The values of the `USING` columns that neither side has by itself: from before the gaps are filled, and from after.
    pub merged: [Vec<(Operand, String)>; 2],
}

/// Whether a column with this field is empty, and not NULL, where its side of a join has no row.
pub(in crate::sql) fn has_empty_gaps(field: &Field) -> bool {
    let of = ColumnType::of(field);
    !of.nullable && matches!(of.kind, Kind::Array(_) | Kind::Map(_)) && of.data_type() == *field.data_type()
}

/// What a query gets of a table's `field`. Runs are spelled out, since Arrow gives a value of theirs where an outer join
/// needs NULL.
pub(in crate::sql) fn scanned_field(field: &FieldRef) -> FieldRef {
    match has_runs(field.data_type()) {
        true => Arc::new(field.as_ref().clone().with_data_type(plain_type(field.data_type()))),
        false => Arc::clone(field),
    }
}

/// `scan` with each column as its [`scanned_field`].
fn without_runs(scan: LogicalPlan) -> Result<LogicalPlan> {
    if !scan.schema().fields().iter().any(|field| has_runs(field.data_type())) {
        return Ok(scan);
    }
    let column = |(table, field): (Option<&TableReference>, &FieldRef)| {
        let column = Expr::Column(Column::from((table, field)));
        match has_runs(field.data_type()) {
            true => logical::cast(column, plain_type(field.data_type()))
                .alias_qualified(table.cloned(), field.name()),
            false => column,
        }
    };
    let columns = Vec::from_iter(scan.schema().iter().map(column));
    project(scan, columns)
}

/// DataFusion drops a sort that nothing above asks for, unless it has a limit. It says whether the rows are sorted.
fn keep_sort(plan: LogicalPlan) -> DataFusionResult<Transformed<LogicalPlan>> {
    match plan {
        LogicalPlan::Sort(_) => {
            LogicalPlanBuilder::from(plan).limit(0, Some(i64::MAX as usize))?.build().map(Transformed::yes)
        }
        LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Unnest(_) => plan.map_children(|input| with_stack(|| keep_sort(input))),
        _ => Ok(Transformed::no(plan)),
    }
}

impl Source {
    /// Makes DataFusion keep the order of its first query, and says whether that has any.
    pub fn keep_order(&mut self) -> Result<bool> {
        match self {
            Self::Query(plan) => {
                let kept = keep_sort(std::mem::take(plan))?;
                *plan = kept.data;
                Ok(kept.transformed)
            }
            Self::Join(join) => join.left.keep_order(),
            Self::Paste(_) => Ok(true),
            Self::ArrayJoin { input, .. } => input.keep_order(),
            _ => Ok(false),
        }
    }

    /// It has at least those of `needed` that are its own.
    pub(super) fn plan(self, needed: &BTreeSet<Column>) -> Result<LogicalPlan> {
        match self {
            Self::OneRow => Ok(LogicalPlanBuilder::empty(true).build()?),
            Self::Query(plan) => Ok(plan),
            Self::Table(name, table) => {
                let own = needed.iter().filter(|column| column.relation.as_ref() == Some(&name));
                let (names, schema) = (BTreeSet::from_iter(own.map(|column| &column.name)), table.schema());
                let read = (0..schema.fields().len())
                    .filter(|at| names.contains(schema.field(*at).name()))
                    .collect();
                without_runs(LogicalPlanBuilder::scan(name, provider_as_source(table), Some(read))?.build()?)
            }
            Self::Join(join) => join.plan(needed),
            Self::Paste(sides) => pasted(*sides, needed),
            Self::ArrayJoin { input, arrays, is_left } => {
                let needed = needed | &columns_in(arrays.iter().map(|(array, _)| &array.expr));
                array_join(input.plan(&needed)?, &arrays, is_left)
            }
        }
    }
}

/// In the order of its sides, and as long as the shorter.
fn pasted(sides: [Source; 2], needed: &BTreeSet<Column>) -> Result<LogicalPlan> {
    let [left, right] = sides.map(|mut side| side.keep_order().and_then(|_| side.plan(needed)));
    let (left, right) = (left?, right?);
    let columns = Vec::from_iter(all_columns(left.schema()).chain(all_columns(right.schema())));
    let with_position = |rows: LogicalPlan, name: &str| {
        let own = Vec::from_iter(all_columns(rows.schema()));
        let (rows, number) = numbered(rows, vec![], vec![])?;
        project(rows, own.into_iter().chain([number.alias(name)])).map(Arc::new)
    };
    let [a, b] = ["__left_position", "__right_position"];
    let join = logical::Join::try_new(
        with_position(left, a)?,
        with_position(right, b)?,
        vec![(logical::ident(a), logical::ident(b))],
        None,
        JoinType::Inner,
        JoinConstraint::On,
        NullEquality::NullEqualsNothing,
        false,
    )?;
    let sorted =
        LogicalPlanBuilder::from(LogicalPlan::Join(join)).sort([logical::ident(a).sort(true, false)])?;
    project(keep_sort(sorted.build()?)?.data, columns)
}

impl Join {
    fn plan(self, above: &BTreeSet<Column>) -> Result<LogicalPlan> {
        let mut needed = above | &columns_in(self.merged.iter().flatten().map(|(value, _)| &value.expr));
        let shown: Vec<_> = self.tested.into_iter().filter(|(column, _)| needed.contains(column)).collect();
        self.condition.iter().for_each(|condition| used_columns(condition, &mut needed));
        let sides = [self.left.plan(&needed)?, self.right.plan(&needed)?];
        let ([left, right], more) = match self.matching {
            Some(matching) => matching.sides(sides)?,
            None => (sides, None),
        };
        let condition = conjunction(self.condition.into_iter().chain(more));
        let join = |left, right, kind| -> Result<LogicalPlan> {
            let (left, right, nulls) = (Arc::new(left), Arc::new(right), NullEquality::NullEqualsNothing);
            let join = logical::Join::try_new(
                left,
                right,
                vec![],
                condition,
                kind,
                JoinConstraint::On,
                nulls,
                false,
            );
            Ok(LogicalPlan::Join(join?))
        };
        let joined = match self.kind {
            // DataFusion's semi join has no columns of the other side, so each row takes one of its matches.
            JoinType::LeftSemi | JoinType::RightSemi if !shown.is_empty() => {
                let (kept, other) =
                    if self.kind == JoinType::LeftSemi { (left, right) } else { (right, left) };
                let columns = Vec::from_iter(all_columns(kept.schema()).chain(all_columns(other.schema())));
                let (kept, row) = numbered(kept, vec![], vec![])?;
                project(limit_by(join(kept, other, JoinType::Inner)?, vec![row], vec![], 0, 1)?, columns)?
            }
            kind => {
                let gap = |(column, field): (Column, FieldRef)| {
                    let null = lit(ScalarValue::try_new_null(field.data_type())?);
                    Ok(null.alias_qualified(column.relation, column.name))
                };
                extend(join(left, right, kind)?, shown.into_iter().map(gap).collect::<Result<_>>()?)?
            }
        };
        let [early, late] = self.merged;
        let joined = with_values(joined, early)?;
        let emptied = BTreeMap::from_iter(
            self.emptied
                .into_iter()
                .filter(|(column, _)| needed.contains(column) && joined.schema().has_column(column)),
        );
        let joined = if emptied.is_empty() { joined } else { with_empty_gaps(joined, &emptied)? };
        with_values(joined, late)
    }
}

fn with_values(rows: LogicalPlan, values: Vec<(Operand, String)>) -> Result<LogicalPlan> {
    let values = values
        .into_iter()
        .map(|(value, name)| Ok(value.into_value(rows.schema())?.alias(name)))
        .collect::<Result<_>>()?;
    extend(rows, values)
}

fn with_empty_gaps(joined: LogicalPlan, emptied: &BTreeMap<Column, FieldRef>) -> Result<LogicalPlan> {
    let filled = |column: Column| {
        let Some(field) = emptied.get(&column) else { return Ok(Expr::Column(column)) };
        let (of, value) = (
            ColumnType::of(field),
            Operand::from_field(Expr::Column(column.clone()), &field.as_ref().clone().with_nullable(true)),
        );
        let filled = match has_empty_gaps(field) {
            true => value.converted(&of, Overflow::Refuse)?.expr,
            false => apply("ifNull", [&value, &Operand::constant(of.default_value()?, of.clone())])?
                .cast(&of)?
                .into_value(joined.schema())?,
        };
        Ok(filled.alias_qualified(column.relation, column.name))
    };
    let columns = joined.schema().columns().into_iter().map(filled).collect::<Result<Vec<_>>>()?;
    project(joined, columns)
}
