//! Rewrites the clauses of each `SELECT`: names, stars, aliases and conditions.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    ExceptSelectItem, Expr, GroupByExpr, Ident, JoinConstraint, JoinOperator, LimitClause, ObjectName, Query,
    Select, SelectItem, SelectItemQualifiedWildcardKind, SetExpr, TableFactor, TableWithJoins, Value,
    VisitorMut, WildcardAdditionalOptions, visit_expressions,
};

use super::aliases::Aliases;
use super::planner::{AS_CONDITION, AS_VALUE};
use super::tables::{Tables, reference};
use super::{all, array_join, limit_by};
use super::{flow, visit};
use crate::error::{Error, Result, bail};
use crate::functions::{Aggregate, PREWHERE};
use crate::syntax::limits::{Copies, check_shape};
use crate::syntax::{Cursor, call};

pub(super) fn rewrite(query: &mut Query, tables: &Tables) -> Result<()> {
    visit(query, &mut JoinDottedNames(tables))?;
    visit(query, &mut Rewrite(tables, Copies::default()))?;
    check_shape(query).map(drop)
}

/// The fields of a Nested are columns with a dot in their names.
struct JoinDottedNames<'a>(&'a Tables);

impl VisitorMut for JoinDottedNames<'_> {
    type Break = Error;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        let Expr::CompoundIdentifier(names) = expr else { return ControlFlow::Continue(()) };
        let joined = |start: usize| {
            names[start..].iter().map(|name| name.value.as_str()).collect::<Vec<_>>().join(".")
        };
        let is_column =
            |name: &str| self.0.values().any(|table| table.source.schema().index_of(name).is_ok());
        if let Some((start, name)) =
            (0..names.len() - 1).map(|start| (start, joined(start))).find(|(_, name)| is_column(name))
        {
            names.splice(start.., [Ident::new(name)]);
            if start == 0 {
                *expr = Expr::Identifier(names.remove(0));
            }
        }
        ControlFlow::Continue(())
    }
}

fn wrap(expr: &mut Expr, function: &str) {
    *expr = call(function, vec![std::mem::replace(expr, Expr::value(Value::Null))]);
}

/// So that it is not read as a position.
fn keep_constant(key: &mut Expr) {
    if matches!(key, Expr::Value(_)) {
        wrap(key, AS_VALUE);
    }
}

pub(super) fn is_star(item: &SelectItem) -> bool {
    matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..))
}

/// Makes the body of `query` a subquery of `SELECT *`.
pub(super) fn nest(query: &mut Query) -> Result<()> {
    let mut outer = Cursor::parse("SELECT * FROM (SELECT 1) AS `#nested`", Cursor::query)?.body;
    if let SetExpr::Select(select) = &mut *outer
        && let TableFactor::Derived { subquery, .. } = &mut select.from[0].relation
    {
        std::mem::swap(&mut subquery.body, &mut query.body);
    }
    query.body = outer;
    Ok(())
}

struct Rewrite<'a>(&'a Tables, Copies);

impl VisitorMut for Rewrite<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let refused = [
            (query.settings.is_some(), "SETTINGS in a subquery"),
            (query.format_clause.is_some(), "FORMAT in a subquery"),
            (query.for_clause.is_some() || !query.locks.is_empty(), "FOR"),
        ];
        flow(
            refuse(refused)
                .and_then(|()| all::spell_out_order(query))
                .and_then(|()| limit_by::rewrite(query, &self.1)),
        )
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        flow(self.select(select))
    }
}

fn refuse<const N: usize>(clauses: [(bool, &str); N]) -> Result<()> {
    clauses
        .into_iter()
        .find(|(is_given, _)| *is_given)
        .map_or(Ok(()), |(_, clause)| bail!(Unsupported, "{clause} is not supported"))
}

#[derive(Default)]
struct Scope<'a> {
    /// Those in a `FROM`: what the query calls each, and its hidden columns.
    tables: Vec<(ObjectName, &'a [String])>,
    /// Whether an `ARRAY JOIN` adds columns, which belong to no table and so to no star.
    has_elements: bool,
}

impl<'a> Rewrite<'a> {
    fn select(&self, select: &mut Select) -> Result<()> {
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = &select.group_by;
        refuse([
            (
                !modifiers.is_empty(),
                &modifiers.first().map(|modifier| format!("GROUP BY {modifier}")).unwrap_or_default(),
            ),
            (select.into.is_some(), "SELECT INTO"),
            (!select.connect_by.is_empty(), "CONNECT BY"),
            (!select.distribute_by.is_empty(), "DISTRIBUTE BY"),
        ])?;
        let mut scope = Scope::default();
        select.from.iter_mut().try_for_each(|from| self.relations(from, &mut scope))?;
        select.selection = select
            .prewhere
            .take()
            .map(|condition| call(PREWHERE, vec![condition]))
            .into_iter()
            .chain(select.selection.take())
            .reduce(|a, b| call("and", vec![a, b]));

        let aliases = Aliases::of(&select.projection, &self.1)?;
        for condition in [&mut select.selection, &mut select.having].into_iter().flatten() {
            aliases.expand(condition, None)?;
            wrap(condition, AS_CONDITION);
        }
        select.qualify.iter_mut().for_each(|condition| wrap(condition, AS_CONDITION));
        if let GroupByExpr::Expressions(keys, _) = &mut select.group_by {
            // A number here is a position, but an alias of a number is not.
            for key in keys.iter_mut().filter(|key| !matches!(key, Expr::Value(_))) {
                aliases.expand_group_key(key)?;
                keep_constant(key);
            }
        }
        let groups_by_all =
            matches!(select.group_by, GroupByExpr::All(_)) && !select.projection.iter().any(is_star);
        let mut results = vec![];

        keep_order_for_aggregates(select);

        let has_star = select.projection.iter().any(|item| matches!(item, SelectItem::Wildcard(_)));
        let (mut items, mut names) = (vec![], BTreeSet::new());
        for item in std::mem::take(&mut select.projection) {
            let (mut expr, alias) = match item {
                SelectItem::UnnamedExpr(expr) => (expr, None),
                SelectItem::ExprWithAlias { expr, alias } => (expr, Some(alias.value)),
                star => {
                    items.push(star);
                    continue;
                }
            };
            let (written, original) = (alias.clone().unwrap_or_else(|| name_of(&expr)), expr.clone());
            aliases.expand(&mut expr, alias.as_deref())?;
            results.extend(groups_by_all.then(|| expr.clone()));
            // A result's columns need names of their own.
            let is_in_star = has_star
                && matches!(expr, Expr::Identifier(_))
                && alias.is_none()
                && !scope.tables.iter().any(|(_, hidden)| hidden.contains(&written));
            let mut candidates = (usize::from(is_in_star)..)
                .map(|n| if n == 0 { written.clone() } else { format!("{written}:{n}") });
            let name = candidates.find(|name| names.insert(name.clone())).unwrap_or_default();
            let is_column = match &expr {
                Expr::Identifier(_) => true,
                Expr::CompoundIdentifier(parts) => {
                    let table = parts[parts.len() - 2].value.as_str();
                    scope
                        .tables
                        .iter()
                        .any(|(name, _)| reference(name).is_ok_and(|name| name.table() == table))
                }
                _ => false,
            };
            if !is_column {
                wrap(&mut expr, AS_VALUE);
            }
            let keeps_name = expr == original && alias.is_none() && name == written;
            items.push(if keeps_name {
                SelectItem::UnnamedExpr(expr)
            } else {
                SelectItem::ExprWithAlias { expr, alias: Ident::new(name) }
            });
        }
        select.projection = items;
        if groups_by_all {
            let mut keys = all::group_keys(&results);
            keys.iter_mut().for_each(keep_constant);
            select.group_by = GroupByExpr::Expressions(keys, vec![]);
        }
        scope.has_elements |= array_join::rewrite_calls(select)?;
        select.projection = std::mem::take(&mut select.projection)
            .into_iter()
            .flat_map(|item| without_hidden(item, &scope))
            .collect();
        Ok(())
    }

    fn relations(&self, from: &mut TableWithJoins, scope: &mut Scope<'a>) -> Result<()> {
        self.relation(&mut from.relation, scope)?;
        for join in &mut from.joins {
            self.relation(&mut join.relation, scope)?;
            use JoinOperator::*;
            match &mut join.join_operator {
                ArrayJoin | LeftArrayJoin if array_join::is_marked(&join.relation) => {
                    scope.has_elements = true
                }
                Join(constraint)
                | Inner(constraint)
                | Left(constraint)
                | LeftOuter(constraint)
                | Right(constraint)
                | RightOuter(constraint)
                | FullOuter(constraint)
                | CrossJoin(constraint)
                | LeftSemi(constraint)
                | RightSemi(constraint)
                | LeftAnti(constraint)
                | RightAnti(constraint) => {
                    if let JoinConstraint::On(condition) = constraint {
                        wrap(condition, AS_CONDITION);
                    }
                }
                _ => bail!(Unsupported, "{} is not supported", join.to_string().trim()),
            }
        }
        Ok(())
    }

    fn relation(&self, factor: &mut TableFactor, scope: &mut Scope<'a>) -> Result<()> {
        match factor {
            TableFactor::Table { name, alias, .. } => {
                let hidden = self.0.get(&reference(name)?).map_or(&[][..], |table| &table.hidden);
                scope.tables.push((
                    alias.as_ref().map_or_else(|| name.clone(), |alias| vec![alias.name.clone()].into()),
                    hidden,
                ));
            }
            TableFactor::Derived { alias: Some(alias), .. } => {
                scope.tables.push((vec![alias.name.clone()].into(), &[]))
            }
            TableFactor::NestedJoin { table_with_joins, .. } => self.relations(table_with_joins, scope)?,
            _ => {}
        }
        Ok(())
    }
}

/// DataFusion drops a subquery's `ORDER BY` under an aggregate, unless it has a limit.
fn keep_order_for_aggregates(select: &mut Select) {
    let follows_order = |expr: &Expr| match expr {
        Expr::Function(call)
            if Aggregate::find(&call.name.to_string()).is_some_and(|found| found.follows_order()) =>
        {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    };
    let Some(TableFactor::Derived { subquery, .. }) = select.from.first_mut().map(|from| &mut from.relation)
    else {
        return;
    };
    if subquery.order_by.is_some() && visit_expressions(&select.projection, follows_order).is_break() {
        let limit = Some(Expr::value(Value::Number(i64::MAX.to_string(), false)));
        subquery.limit_clause.get_or_insert(LimitClause::LimitOffset {
            limit,
            offset: None,
            limit_by: vec![],
        });
    }
}

pub(super) fn name_of(expr: &Expr) -> String {
    if let Expr::Identifier(name) = expr { name.value.clone() } else { expr.to_string() }
}

/// Stars that leave out the hidden columns.
fn without_hidden(star: SelectItem, scope: &Scope) -> Vec<SelectItem> {
    let except = |options: &WildcardAdditionalOptions, hidden: &[String]| {
        let given = options
            .opt_except
            .iter()
            .flat_map(|given| [&given.first_element].into_iter().chain(&given.additional_elements));
        let mut names = given.cloned().chain(hidden.iter().map(Ident::new));
        let opt_except = names
            .next()
            .map(|first_element| ExceptSelectItem { first_element, additional_elements: names.collect() });
        WildcardAdditionalOptions { opt_except, ..options.clone() }
    };
    let qualified = |name: &ObjectName, options| {
        SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name.clone()), options)
    };
    let Scope { tables: scope, has_elements } = scope;
    match (&star, scope) {
        _ if !has_elements && scope.iter().all(|(_, hidden)| hidden.is_empty()) => vec![star],
        (SelectItem::Wildcard(options), _) => {
            scope.iter().map(|(name, hidden)| qualified(name, except(options, hidden))).collect()
        }
        (SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(wanted), options), _) => {
            let table = |name| reference(name).map(|name| name.table().to_owned()).ok();
            let hidden = scope
                .iter()
                .find(|(name, _)| table(name) == table(wanted))
                .map_or(&[][..], |(_, hidden)| hidden);
            vec![qualified(wanted, except(options, hidden))]
        }
        _ => vec![star],
    }
}
