//! Binds the clauses of a `SELECT`.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, lit};
use futures::FutureExt;

use super::analyzer::{Analyzer, Clause, Place, Role};
use super::names::{Meaning, collect_aliases};
use super::results::{Item, outputs};
use crate::error::{Result, error};
use crate::functions::{Aggregate, Operand, PREWHERE, apply, call};
use crate::sql::plan::{self, Arrangement, Located, Slice, Source, Stage, sort_keys};
use crate::syntax::limits::{MAX_SELECTS, too_many_selects};
use crate::syntax::tree::{Form, Limit, Node, Order, Select, Tables, Transformer};
use crate::types::{ColumnType, Kind};

/// Which of so many `results` `node` stands for, if it is a position.
pub(super) fn position_among(node: &Node, results: usize) -> Result<Option<usize>> {
    let Some(digits) =
        node.as_number().filter(|digits| digits.trim_start_matches('-').bytes().all(|c| c.is_ascii_digit()))
    else {
        return Ok(None);
    };
    let position = match digits.strip_prefix('-') {
        Some(from_end) => from_end.parse().ok().and_then(|from_end| results.checked_sub(from_end)),
        None => digits.parse::<usize>().ok().and_then(|number| number.checked_sub(1)),
    };
    let missing = || node.span.mark(error!(Invalid, "the query has no column {digits}"));
    position.filter(|at| *at < results).map(Some).ok_or_else(missing)
}

/// What to sort by for a Variant: the name of each value's type, and then the value.
fn variant_keys(
    value: &Operand,
    members: &[ColumnType],
    is_ascending: bool,
    nulls_first: bool,
) -> Result<Vec<SortExpr>> {
    let mut keys = sort_keys(&apply("isNull", [value])?, !nulls_first, false)?;
    keys.extend(sort_keys(&apply("toString", [&apply("variantType", [value])?])?, is_ascending, false)?);
    for member in members {
        let own = apply("variantElement", [value, &Operand::string(member.to_string())])?;
        keys.extend(sort_keys(&own, is_ascending, nulls_first)?);
    }
    Ok(keys)
}

impl Analyzer<'_> {
    pub async fn select(&mut self, select: &Select, at: usize) -> Result<LogicalPlan> {
        if self.selects.fetch_add(1, Ordering::Relaxed) >= MAX_SELECTS {
            return Err(too_many_selects());
        }
        let (frame, mut aliases) = (&mut self.frames[at], BTreeMap::new());
        select
            .nodes()
            .chain(select.from.iter().flat_map(Tables::conditions))
            .try_for_each(|node| collect_aliases(node, &mut aliases))?;
        // In `WITH 1 AS a SELECT a + 1 AS a` the second only names the result.
        aliases.retain(|name, _| !frame.shared.contains_key(name));
        frame.aliases.extend(aliases);
        (frame.windows, frame.has_group_by) = (select.windows.clone(), !select.group_by.is_empty());

        let source = match &select.from {
            Some(tables) => self.from(tables, at).await?,
            None => Source::OneRow,
        };
        // The aggregates among the results must know whether the filter uses the outer query's columns.
        let filter = self.filter(select, at).await?;
        let subtotal_keys = match &select.subtotals {
            Some(subtotals) => Some(self.subtotal_keys(select, subtotals, at).boxed().await?),
            None => None,
        };
        let mut items = self.items(&select.items, at).await?;
        self.frames[at].results =
            items.iter().rev().map(|item| (item.name.clone(), item.value.clone())).collect();
        let (subtotal_keys, groups_of_no_rows) = subtotal_keys.unzip();
        let keys = match subtotal_keys {
            // Without a key or an aggregate, the rows would not be grouped at all.
            Some(keys) if keys.is_empty() && !self.frames[at].derived.has_aggregates() => vec![lit(true)],
            Some(keys) => keys,
            None => self.group_keys(&select.group_by, &items, at).await?,
        };
        let having = self.late_filter(select.having.as_ref(), at, Stage::Groups, "HAVING").await?;
        let qualify = self.late_filter(select.qualify.as_ref(), at, Stage::Windows, "QUALIFY").await?;
        let mut arrangement = self.arrangement(select, &items, at).await?;
        let fill = match select.order_by.iter().position(|order| order.fill.is_some()) {
            Some(position) => Some(
                self.fill(select, position, &mut items, std::mem::take(&mut arrangement.limit), at)
                    .boxed()
                    .await?,
            ),
            None => None,
        };

        let frame = &mut self.frames[at];
        let shares_names = frame.parent.as_ref().is_some_and(|link| link.role == Role::Statement);
        let select = plan::Select {
            reached: std::mem::take(&mut frame.reached),
            renamed: frame.scope.renamed_columns(),
            derived: std::mem::take(&mut frame.derived),
            follows_order: frame.follows_order,
            outputs: outputs(items, shares_names),
            source,
            filter,
            keys,
            groups_of_no_rows: groups_of_no_rows.unwrap_or_default(),
            having,
            qualify,
            arrangement,
        };
        let plan = select.plan()?;
        match fill {
            Some(fill) => fill.plan(plan),
            None => Ok(plan),
        }
    }

    async fn filter(&mut self, select: &Select, at: usize) -> Result<Option<Expr>> {
        if select.prewhere.is_none() && select.filter.is_none() {
            return Ok(None);
        }
        self.frames[at].results = self.replacements(&select.items, at).await?;
        self.frames[at].clause = Clause::Filter;
        let (mut conditions, now) = (vec![], self.execution.now);
        if let Some(node) = &select.prewhere {
            conditions.push(call(
                PREWHERE,
                vec![self.condition(node, at, Stage::Rows, "PREWHERE").await?],
                now,
            )?);
        }
        if let Some(node) = &select.filter {
            conditions.push(self.condition(node, at, Stage::Rows, "WHERE").await?);
        }
        (self.frames[at].clause, self.frames[at].results) = (Clause::Other, BTreeMap::new());
        let both = if conditions.len() > 1 { Some(call("and", conditions, now)?) } else { conditions.pop() };
        both.as_ref().map(Operand::condition).transpose()
    }

    /// The values that a `REPLACE` among `items` gives to names.
    async fn replacements(&mut self, items: &[Node], at: usize) -> Result<BTreeMap<String, Operand>> {
        let mut replaced = BTreeMap::new();
        for item in items {
            let Form::Matcher(matcher) = item.form() else { continue };
            for transformer in &matcher.transformers {
                let Transformer::Replace(values) = transformer else { continue };
                for (value, name) in values {
                    replaced.insert(name.text.clone(), self.value(value, at).await?);
                }
            }
        }
        Ok(replaced)
    }

    async fn late_filter(
        &mut self,
        node: Option<&Node>,
        at: usize,
        latest: Stage,
        clause: &str,
    ) -> Result<Option<Located>> {
        let Some(node) = node else { return Ok(None) };
        self.frames[at].clause = Clause::Filter;
        let condition = self.condition(node, at, latest, clause).await?.condition()?;
        self.frames[at].clause = Clause::Other;
        Ok(Some((condition, node.span.clone())))
    }

    /// `value` in the form that is best to group or to partition by, and that other expressions hold it in.
    pub fn key(&self, value: Operand, at: usize) -> Result<Expr> {
        match self.frames[at].scope.column_of(&value) {
            Some(column) => Ok(Expr::Column(column)),
            None if value.of.kind == Kind::UINT8 && matches!(value.expr, Expr::Cast(_)) => value.condition(),
            None => Ok(value.expr),
        }
    }

    /// What an element of `GROUP BY`, `ORDER BY` or `LIMIT BY` stands for. A tuple or a matcher is several.
    pub async fn elements(
        &mut self,
        node: &Node,
        items: &[Item],
        at: usize,
    ) -> Result<Vec<Located<Operand>>> {
        if let Some(position) = position_among(node, items.len())? {
            return Ok(vec![(items[position].value.clone(), node.span.clone())]);
        }
        let nodes = match node.as_call() {
            Some(("tuple", elements @ [_, ..])) => elements,
            _ => std::slice::from_ref(node),
        };
        let mut values = vec![];
        for node in nodes {
            if let Form::Matcher(matcher) = node.form() {
                for matched in self.matched(matcher, &node.span, &Place::of(at)).await? {
                    values.push((matched.term.into_value()?, node.span.clone()));
                }
            } else {
                values.push((self.value(node, at).await?, node.span.clone()));
            }
        }
        Ok(values)
    }

    async fn group_keys(&mut self, nodes: &[Node], items: &[Item], at: usize) -> Result<Vec<Expr>> {
        let mut keys = vec![];
        match nodes {
            [only] if only.is_all() => keys = self.ungrouped_pieces(items, at).await?,
            _ => {
                for node in nodes {
                    keys.extend(self.elements(node, items, at).await?);
                }
            }
        }
        let key = |(value, span): Located<Operand>| {
            self.check_stage(&value.expr, at, Stage::Rows, "GROUP BY").map_err(|error| span.mark(error))?;
            self.key(value, at)
        };
        keys.into_iter().map(key).collect()
    }

    /// The keys of `GROUP BY ALL`: the largest pieces of the results that have no aggregate in them.
    async fn ungrouped_pieces(&mut self, items: &[Item], at: usize) -> Result<Vec<Located<Operand>>> {
        let mut waiting = Vec::from_iter(
            items.iter().rev().map(|item| (item.value.clone(), item.node.clone(), item.span.clone())),
        );
        let (mut keys, place, results) =
            (vec![], Place::of(at), std::mem::take(&mut self.frames[at].results));
        while let Some((value, node, span)) = waiting.pop() {
            let derived = &self.frames[at].derived;
            if derived.stage(&value.expr) == Stage::Rows {
                // With a constant for a key, aggregates of no rows would give no row.
                let is_key = value.value().is_none() || !derived.has_aggregates();
                keys.extend(is_key.then_some((value, span)));
                continue;
            }
            let inner = match node.as_ref().map(Node::form) {
                Some(Form::Alias(named, _)) => {
                    waiting.push((value, Some(named.clone()), span));
                    continue;
                }
                // An alias of the list is a result itself, and gives its pieces there.
                Some(Form::Name(names)) => match self.meaning(names, &place)? {
                    Some((Meaning::Alias(named), _))
                        if self.frames[at].shared.contains_key(&names[0].text) =>
                    {
                        vec![named]
                    }
                    _ => vec![],
                },
                Some(Form::Call(call)) if call.over.is_none() && Aggregate::find(&call.name).is_none() => {
                    call.args.clone()
                }
                _ => vec![],
            };
            self.growth.add(inner.len())?;
            for node in inner
                .into_iter()
                .rev()
                .filter(|node| !matches!(node.form(), Form::Lambda(..) | Form::Matcher(_)))
            {
                waiting.push((self.value(&node, at).await?, Some(node), span.clone()));
            }
        }
        self.frames[at].results = results;
        Ok(keys)
    }

    async fn arrangement(&mut self, select: &Select, items: &[Item], at: usize) -> Result<Arrangement> {
        let mut limits_by = vec![];
        if !select.distinct_on.is_empty() {
            limits_by.push((
                Slice { offset: 0, count: Some(1) },
                self.limit_keys(&select.distinct_on, items, at).await?,
            ));
        }
        if let Some((limit, keys)) = &select.limit_by {
            limits_by.push((self.slice(limit, at).await?, self.limit_keys(keys, items, at).await?));
        }
        let mut order = vec![];
        for element in &select.order_by {
            order.extend(self.order(element, select.order_by.len() == 1, items, at).await?);
        }
        let limit = self.slice(&select.limit, at).await?;
        Ok(Arrangement {
            is_distinct: select.is_distinct,
            order,
            limits_by,
            limit,
            with_ties: select.with_ties,
        })
    }

    async fn order(
        &mut self,
        order: &Order,
        is_alone: bool,
        items: &[Item],
        at: usize,
    ) -> Result<Vec<Located<SortExpr>>> {
        let values = match is_alone && order.key.is_all() {
            true => items.iter().map(|item| (item.value.clone(), item.span.clone())).collect(),
            false => self.elements(&order.key, items, at).await?,
        };
        let mut keys = vec![];
        for (mut value, span) in values.into_iter().filter(|(value, _)| value.value().is_none()) {
            let (is_ascending, nulls_first) =
                (order.is_descending != Some(true), order.nulls_first == Some(true));
            if let Kind::Variant(members) = &value.of.kind
                && members.iter().all(ColumnType::has_order)
            {
                if !self.execution.settings.sql.allow_suspicious_types_in_order_by {
                    let error = error!(Invalid, "values of {} have no order but by their types", value.of);
                    let advice = "sort by a subcolumn of one type, or set allow_suspicious_types_in_order_by";
                    return Err(span.mark(error.advising(advice)));
                }
                let own = variant_keys(&value, members, is_ascending, nulls_first)?;
                keys.extend(own.into_iter().map(|key| (key, span.clone())));
                continue;
            } else if !value.of.has_order()
                && value.of.contains(&|part| part.kind.is_mixed() || matches!(part.kind, Kind::Json(_)))
            {
                let error = error!(Invalid, "values of {} have no order", value.of);
                return Err(span.mark(error.advising("cast them, or sort by a subcolumn of one type")));
            }
            // A scan knows the order of its own columns.
            if let Some(column) =
                self.frames[at].scope.column_of(&value).filter(|_| !value.of.kind.is_float())
            {
                value.expr = Expr::Column(column);
            }
            let own = sort_keys(&value, is_ascending, nulls_first)?;
            keys.extend(own.into_iter().map(|key| (key, span.clone())));
        }
        Ok(keys)
    }

    async fn limit_keys(&mut self, nodes: &[Node], items: &[Item], at: usize) -> Result<Vec<Located>> {
        let mut keys = vec![];
        if matches!(nodes, [only] if only.is_all()) {
            let is_key = |item: &&Item| self.frames[at].derived.stage(&item.value.expr) == Stage::Rows;
            keys.extend(items.iter().filter(is_key).map(|item| (item.value.clone(), item.span.clone())));
        } else {
            for node in nodes {
                keys.extend(self.elements(node, items, at).await?);
            }
        }
        Ok(keys
            .into_iter()
            .filter(|(key, _)| key.value().is_none())
            .map(|(key, span)| (key.expr, span))
            .collect())
    }

    pub async fn slice(&mut self, limit: &Limit, at: usize) -> Result<Slice> {
        let mut slice = Slice::default();
        if let Some(offset) = &limit.offset {
            slice.offset = self.count(offset, at, "OFFSET").await?.unwrap_or(0);
        }
        if let Some(count) = &limit.count {
            slice.count = self.count(count, at, "LIMIT").await?;
        }
        Ok(slice)
    }
}
