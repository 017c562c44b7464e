//! `ARRAY JOIN` and `arrayJoin`.
//!
//! Each becomes a join in brackets with an `UNNEST` on its right, which [`ArrayJoins`] then plans as a whole.

use std::ops::ControlFlow;

use datafusion::common::{Column, TableReference};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{Expr as LogicalExpr, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, Join, JoinConstraint, JoinOperator, Query, Select, SelectItem, TableAlias,
    TableAliasColumnDef, TableFactor, TableWithJoins, VisitMut, VisitorMut,
};

use super::aliases::Aliases;
use super::tables::alias;
use super::{flow, visit};
use crate::error::{Error, Result, bail, error};
use crate::functions::{Operand, call};
use crate::storage::Millis;
use crate::syntax::limits::Copies;
use crate::syntax::{Cursor, plain_call};
use crate::types::{Element, Kind, Overflow};

/// The alias of such an `UNNEST`. Its columns are the aliases of the arrays, or empty.
const MARK: &str = "#arrays";

pub(super) fn is_marked(factor: &TableFactor) -> bool {
    matches!(factor, TableFactor::UNNEST { alias: Some(alias), .. } if alias.name.value == MARK)
}

/// Puts all of `select`'s tables so far on the left of a join with `arrays`.
fn join(select: &mut Select, arrays: Vec<(Expr, String)>, is_left: bool) -> Result<()> {
    if select.from.is_empty() {
        select.from = Cursor::parse("SELECT 1 FROM (SELECT 0 AS `#dummy`) AS `#one`", Cursor::query)?
            .body
            .as_select()
            .map(|one| one.from.clone())
            .unwrap_or_default();
    }
    let bracketed = |tables| TableFactor::NestedJoin { table_with_joins: Box::new(tables), alias: None };
    let mut tables = select.from.remove(0);
    for other in std::mem::take(&mut select.from) {
        tables.joins.push(Join {
            relation: bracketed(other),
            global: false,
            join_operator: JoinOperator::CrossJoin(JoinConstraint::None),
        });
    }
    let (array_exprs, columns) =
        arrays.into_iter().map(|(array, name)| (array, TableAliasColumnDef::from_name(name))).unzip();
    let arrays = Join {
        relation: TableFactor::UNNEST {
            alias: Some(TableAlias { columns, ..alias(MARK) }),
            array_exprs,
            with_offset: false,
            with_offset_alias: None,
            with_ordinality: false,
        },
        global: false,
        join_operator: if is_left { JoinOperator::LeftArrayJoin } else { JoinOperator::ArrayJoin },
    };
    let relation = bracketed(TableWithJoins { relation: bracketed(tables), joins: vec![arrays] });
    select.from.push(TableWithJoins { relation, joins: vec![] });
    Ok(())
}

struct Clauses(Copies);

impl Clauses {
    fn select(&self, select: &mut Select) -> Result<()> {
        use JoinOperator::{ArrayJoin, InnerArrayJoin, LeftArrayJoin};
        let is_array = |join: &Join| matches!(join.join_operator, ArrayJoin | InnerArrayJoin | LeftArrayJoin);
        let Some(last) = select.from.last_mut() else { return Ok(()) };
        let Some(first) = last.joins.iter().position(is_array) else { return Ok(()) };
        for next in last.joins.split_off(first) {
            let (TableFactor::Derived { subquery, .. }, true) = (&next.relation, is_array(&next)) else {
                select.from[0].joins.push(next);
                continue;
            };
            let aliases = Aliases::of(&select.projection, &self.0)?;
            let array = |item: &SelectItem| match item.clone() {
                SelectItem::UnnamedExpr(column @ (Expr::Identifier(_) | Expr::CompoundIdentifier(_))) => {
                    Ok((column, String::new()))
                }
                SelectItem::ExprWithAlias { mut expr, alias } => {
                    aliases.expand(&mut expr, Some(&alias.value)).map(|()| (expr, alias.value))
                }
                other => bail!(Invalid, "ARRAY JOIN {other} needs AS and a name"),
            };
            let arrays = subquery
                .body
                .as_select()
                .iter()
                .flat_map(|list| &list.projection)
                .map(array)
                .collect::<Result<_>>()?;
            join(select, arrays, next.join_operator == LeftArrayJoin)?;
        }
        Ok(())
    }
}

impl VisitorMut for Clauses {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        flow(self.select(select))
    }
}

/// Rewrites each `ARRAY JOIN`, before its list could be taken for a subquery.
pub(super) fn rewrite_clauses(query: &mut Query) -> Result<()> {
    visit(query, &mut Clauses(Copies::default()))
}

#[derive(Default)]
struct Calls {
    /// Equal calls are one join, as in ClickHouse.
    arrays: Vec<Expr>,
    subqueries: usize,
}

fn name_of_call(position: usize) -> String {
    format!("#element{position}")
}

impl VisitorMut for Calls {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.subqueries += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.subqueries -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Expr::Function(function) = expr
            && self.subqueries == 0
            && matches!(&function.name.0[..], [name] if name.as_ident().is_some_and(|name| name.value.eq_ignore_ascii_case("arrayJoin")))
            && let Some(&[array]) = plain_call(expr).map(|(_, args)| args).as_deref()
        {
            let position = self.arrays.iter().position(|known| known == array).unwrap_or(self.arrays.len());
            self.arrays.extend((position == self.arrays.len()).then(|| array.clone()));
            *expr = Expr::Identifier(Ident::new(name_of_call(position)));
        }
        ControlFlow::Continue(())
    }
}

/// Replaces each `arrayJoin` of `select`, whose aliases have been expanded. Says whether there was any.
pub(super) fn rewrite_calls(select: &mut Select) -> Result<bool> {
    let mut calls = Calls::default();
    _ = select.projection.visit(&mut calls);
    _ = select.group_by.visit(&mut calls);
    for condition in [&mut select.selection, &mut select.having, &mut select.qualify] {
        _ = condition.visit(&mut calls);
    }
    let has_calls = !calls.arrays.is_empty();
    calls
        .arrays
        .into_iter()
        .enumerate()
        .try_for_each(|(at, array)| join(select, vec![(array, name_of_call(at))], false))?;
    Ok(has_calls)
}

#[derive(Debug)]
pub(super) struct ArrayJoins;

fn apply<const N: usize>(name: &str, args: [&Operand; N]) -> Result<Operand> {
    call(name, args.map(Operand::clone).into(), Millis::default())
}

/// An array as it is, and a map as an array of its entries.
fn items(collection: Operand) -> Result<Operand> {
    match &collection.of.kind {
        Kind::Array(_) => Ok(collection),
        Kind::Map(entry) => {
            let entries =
                apply("arrayZip", [&apply("mapKeys", [&collection])?, &apply("mapValues", [&collection])?])?;
            let named = ["keys", "values"]
                .into_iter()
                .zip(entry.iter())
                .map(|(name, of)| Element { name: Some(name.into()), of: of.clone() });
            entries.to(&Kind::array(Kind::Tuple(named.collect()).into()))
        }
        _ => bail!(Invalid, "ARRAY JOIN takes an array or a map, not {}", collection.of),
    }
}

/// Each array that `array` stands for, with the column that gets its elements.
fn arrays(
    array: Expr,
    name: &str,
    input: &LogicalPlan,
    context: &mut dyn RelationPlannerContext,
) -> Result<Vec<(Operand, Column)>> {
    let schema = input.schema();
    if let Expr::Identifier(nested) = &array
        && !schema.has_column_with_unqualified_name(&nested.value)
    {
        let field = |column: Column| {
            let own = column.name.strip_prefix(&nested.value)?.strip_prefix('.')?;
            let target = if name.is_empty() {
                column.clone()
            } else {
                Column::new(Some(TableReference::bare(name)), own)
            };
            Some(Operand::from_expr(LogicalExpr::Column(column), schema).map(|array| (array, target)))
        };
        let fields = schema.columns().into_iter().filter_map(field).collect::<Result<Vec<_>>>()?;
        if !fields.is_empty() {
            return Ok(fields);
        }
    }
    let array = context.sql_to_expr(array, schema)?;
    let target = match name {
        "" => array
            .try_as_col()
            .cloned()
            .ok_or_else(|| error!(Invalid, "ARRAY JOIN needs AS and a name for what is not a column"))?,
        _ => schema
            .columns()
            .into_iter()
            .find(|column| column.name == name)
            .unwrap_or_else(|| Column::new_unqualified(name)),
    };
    Ok(vec![(Operand::from_expr(array, schema)?, target)])
}

fn plan(left: TableFactor, join: Join, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    let (input, mut all) = (context.plan(left)?, vec![]);
    if let TableFactor::UNNEST { alias: Some(alias), array_exprs, .. } = join.relation {
        for (array, name) in array_exprs.into_iter().zip(alias.columns) {
            all.extend(arrays(array, &name.name.value, &input, context)?);
        }
    }
    // One array of tuples keeps the elements in step, and refuses arrays of different lengths.
    let mut rows = call(
        "arrayZip",
        all.iter().map(|(array, _)| items(array.clone())).collect::<Result<_>>()?,
        Millis::default(),
    )?;
    if join.join_operator == JoinOperator::LeftArrayJoin {
        let defaults = apply("array", [&apply("arrayElement", [&rows, &Operand::stored(1, Kind::UINT8)?])?])?;
        rows = apply("if", [&apply("notEmpty", [&rows])?, &rows, &defaults])?;
    }
    let (columns, row) = (input.schema().columns(), Column::new_unqualified(MARK));
    let with_rows = columns.iter().cloned().map(LogicalExpr::Column).chain([rows.expr.clone().alias(MARK)]);
    let options = datafusion::common::UnnestOptions::new().with_preserve_nulls(false);
    let unnested = LogicalPlanBuilder::from(input)
        .project(with_rows)?
        .unnest_column_with_options(row.clone(), options)?;
    let of = rows.of.children()[0].clone();
    let (row, mut outputs) = (
        Operand { expr: LogicalExpr::Column(row), of: of.or_null(true) },
        Vec::from_iter(columns.iter().cloned().map(LogicalExpr::Column)),
    );
    for (((_, target), of), position) in all.into_iter().zip(of.children()).zip(1..) {
        let element = apply("tupleElement", [&row, &Operand::stored(position, Kind::UINT32)?])?
            .converted(of, Overflow::Refuse)?;
        let element =
            element.into_value(unnested.schema())?.alias_qualified(target.relation.clone(), &target.name);
        match columns.iter().position(|column| *column == target) {
            Some(at) => outputs[at] = element,
            None => outputs.push(element),
        }
    }
    Ok(unnested.project(outputs)?.build()?)
}

impl RelationPlanner for ArrayJoins {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> DataFusionResult<RelationPlanning> {
        Ok(match relation {
            TableFactor::NestedJoin { table_with_joins: mut tables, alias } if matches!(&tables.joins[..], [join] if is_marked(&join.relation)) =>
            {
                let join = tables.joins.remove(0);
                RelationPlanning::Planned(Box::new(PlannedRelation::new(
                    plan(tables.relation, join, context)?,
                    alias,
                )))
            }
            other => RelationPlanning::Original(Box::new(other)),
        })
    }
}
