//! Binds a `FROM` and its joins.

use datafusion::logical_expr::JoinType;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::analyzer::{Analyzer, Clause};
use super::matching::Conjunct;
use super::scope::{Entry, Scope, Visibility};
use super::tables::Relation;
use crate::error::{Result, error};
use crate::functions::{Operand, apply, call};
use crate::sql::plan::{self, Source, Stage, has_empty_gaps};
use crate::stack::polled_with_stack;
use crate::storage::Millis;
use crate::syntax::suggesting;
use crate::syntax::tree::{Constraint, Form, Join, JoinKind, Node, Step, Strictness, Tables};
use crate::syntax::{Name, Span};
use crate::types::{Kind, common_type};

fn join_type(join: &Join) -> JoinType {
    match (join.kind, join.strictness) {
        (JoinKind::Inner, _) => JoinType::Inner,
        (JoinKind::Full, _) => JoinType::Full,
        (JoinKind::Left, Strictness::All | Strictness::Any | Strictness::Asof) => JoinType::Left,
        (JoinKind::Left, Strictness::Semi) => JoinType::LeftSemi,
        (JoinKind::Left, Strictness::Anti) => JoinType::LeftAnti,
        (JoinKind::Right, Strictness::All | Strictness::Any | Strictness::Asof) => JoinType::Right,
        (JoinKind::Right, Strictness::Semi) => JoinType::RightSemi,
        (JoinKind::Right, Strictness::Anti) => JoinType::RightAnti,
    }
}

/// The names that `join` matches its sides by.
fn using(join: &Join, left: &Scope, right: &Scope) -> Vec<(String, Span)> {
    match &join.constraint {
        Constraint::Using(nodes) => {
            let names = nodes.iter().filter_map(|node| {
                if let Form::Name(names) = node.form() { Some((names, node)) } else { None }
            });
            names.map(|(names, node)| (Name::joined(names), node.span.clone())).collect()
        }
        Constraint::Natural => {
            let (left, right) = (left.star(&[]), right.star(&[]));
            let shared = left.into_iter().filter(|(name, _)| right.iter().any(|(other, _)| other == name));
            shared.map(|(name, _)| (name, join.table.span.clone())).collect()
        }
        Constraint::None | Constraint::On(_) | Constraint::Position => vec![],
    }
}

/// The column of each of the `names` on one side of a join.
fn keys(names: &[(String, Span)], scope: &Scope, side: &str) -> Result<Vec<Entry>> {
    let key = |name: &String| match scope.find(&[Name::bare(name)], true)? {
        Some((entry, _)) => Ok(entry.clone()),
        None => {
            let error = error!(Invalid, "the {side} side of the join has no column {name}")
                .named("UNKNOWN_IDENTIFIER");
            Err(suggesting(error, name, scope.spellings().iter().map(String::as_str)))
        }
    };
    names.iter().map(|(name, span)| key(name).map_err(|error| span.mark(error))).collect()
}

/// In `ON id = id` both names would be the left side's column, which nobody means.
fn check_sides_differ(condition: &Node, scope: &Scope) -> Result<()> {
    match condition.as_call() {
        Some((_, [a, b]))
            if a == b
                && let Some(name) = a.as_name() =>
        {
            scope
                .find(std::slice::from_ref(name), false)
                .map(drop)
                .map_err(|error| condition.span.mark(error))
        }
        Some((_, args)) => args.iter().try_for_each(|arg| check_sides_differ(arg, scope)),
        None => Ok(()),
    }
}

/// The value of a `USING` column, in a type that holds both sides. `None` if it is the column of the side that is kept.
fn merged_value(kind: JoinKind, left: Operand, right: Operand) -> Result<Option<Operand>> {
    let common = common_type([&left.of, &right.of]).ok();
    let kept = match kind {
        JoinKind::Full if left.of.nullable => {
            return call("coalesce", vec![left, right], Millis::default()).map(Some);
        }
        // A gap has the type's default, and where both sides have a row they are equal.
        JoinKind::Full => {
            let is_gap = match left.of.kind {
                Kind::Array(_) | Kind::Map(_) => apply("empty", [&left])?,
                _ => apply("equals", [&left, &Operand::constant(left.of.default_value()?, left.of.clone())])?,
            };
            return call("if", vec![is_gap, right, left], Millis::default()).map(Some);
        }
        JoinKind::Right => right,
        JoinKind::Inner | JoinKind::Left => left,
    };
    common.filter(|common| common.kind != kept.of.kind).map(|common| kept.to(&common.kind)).transpose()
}

impl Analyzer<'_> {
    /// Gives the query at this frame its columns.
    pub async fn from(&mut self, tables: &Tables, at: usize) -> Result<Source> {
        let (source, scope) = self.joined(tables, at).await?;
        self.swap_scope(scope, at);
        Ok(source)
    }

    pub fn joined<'s>(&'s mut self, tables: &'s Tables, at: usize) -> BoxFuture<'s, Result<Relation>> {
        let bind = async move {
            let mut relation = self.table(&tables.first, at).await?;
            for step in &tables.steps {
                relation = match step {
                    Step::Join(join) => self.join(relation, join, at).boxed().await?,
                    Step::ArrayJoin { is_left, arrays } => {
                        self.array_join(relation, arrays, *is_left, at).boxed().await?
                    }
                };
            }
            Ok(relation)
        };
        polled_with_stack(bind).boxed()
    }

    /// Gives the scope that the frame had. Aliases are bound again, since their columns may be others now.
    pub fn swap_scope(&mut self, scope: Scope, at: usize) -> Scope {
        self.frames[at].bound.retain(|_, (value, _)| value.value().is_some());
        std::mem::replace(&mut self.frames[at].scope, scope)
    }

    async fn join(&mut self, (left, left_scope): Relation, join: &Join, at: usize) -> Result<Relation> {
        self.check_join_table(join, at).await?;
        let ((right, right_scope), kind, now) =
            (self.table(&join.table, at).await?, join_type(join), self.execution.now);
        if join.constraint == Constraint::Position {
            return Ok((Source::Paste(Box::new([left, right])), left_scope.beside(right_scope)));
        }
        let names = using(join, &left_scope, &right_scope);
        let pairs = keys(&names, &left_scope, "left")?.into_iter().zip(keys(&names, &right_scope, "right")?);
        let is_matching = matches!(join.strictness, Strictness::Any | Strictness::Asof);
        let (mut conditions, mut conjuncts) = (vec![], vec![]);
        for (position, ((a, b), (_, span))) in pairs.zip(&names).enumerate() {
            let is_time = join.strictness == Strictness::Asof && position + 1 == names.len();
            let (test, values) =
                (if is_time { "greaterOrEquals" } else { "equals" }, [a.operand(), b.operand()]);
            let whole = call(test, values.to_vec(), now).map_err(|error| span.mark(error))?;
            conditions.push(whole.condition()?);
            conjuncts.push(Conjunct::Comparison(test.into(), Box::new(values), whole));
        }
        if let Constraint::On(node) = &join.constraint {
            let outer = self.swap_scope(left_scope.clone().beside(right_scope.clone()), at);
            check_sides_differ(node, &self.frames[at].scope)?;
            self.frames[at].clause = Clause::On;
            let condition = self.condition(node, at, Stage::Rows, "ON").await?.condition()?;
            if is_matching {
                conjuncts = self.conjuncts(node, at).await?;
            }
            self.frames[at].clause = Clause::Other;
            self.swap_scope(outer, at);
            self.check_in_from(&condition, at, "ON", &node.span)?;
            conditions.push(condition);
        }

        let matching =
            is_matching.then(|| self.matching(join, conjuncts, [&left_scope, &right_scope])).transpose()?;
        let uses_nulls = self.execution.settings.sql.join_use_nulls;
        let misses_left = matches!(kind, JoinType::Right | JoinType::Full | JoinType::RightAnti);
        let misses_right = matches!(kind, JoinType::Left | JoinType::Full | JoinType::LeftAnti);
        let missing = [(&left_scope, misses_left), (&right_scope, misses_right)]
            .into_iter()
            .filter(|(_, can_miss)| *can_miss);
        let emptied = missing
            .flat_map(|(scope, _)| scope.fields())
            .filter(|(_, field)| if uses_nulls { has_empty_gaps(field) } else { !field.is_nullable() })
            .collect();
        let unfilled = [
            keys(&names, &left_scope.clone().or_null(true), "left")?,
            keys(&names, &right_scope.clone().or_null(true), "right")?,
        ];
        let (left_scope, right_scope) = if uses_nulls {
            (left_scope.or_null(misses_left), right_scope.or_null(misses_right))
        } else {
            (left_scope.or_default(misses_left), right_scope.or_default(misses_right))
        };
        let (mut shown, mut merged) = (vec![], [vec![], vec![]]);
        for (at, (a, b)) in keys(&names, &left_scope, "left")?
            .into_iter()
            .zip(keys(&names, &right_scope, "right")?)
            .enumerate()
        {
            // Once the gaps are filled, a default would pass for the key of a row whose own is NULL.
            let is_early = !uses_nulls
                && join.kind == JoinKind::Full
                && a.operand().of.nullable != b.operand().of.nullable;
            let [x, y] = if is_early { [&unfilled[0][at], &unfilled[1][at]] } else { [&a, &b] };
            let entry = if join.kind == JoinKind::Right { &b } else { &a };
            shown.push(match merged_value(join.kind, x.operand(), y.operand())? {
                None => entry.clone(),
                Some(value) => {
                    let name = self.plan_name("__using");
                    let entry = Entry::computed(&entry.name, Visibility::Shown, &name, &value.of);
                    merged[usize::from(!is_early)].push((value, name));
                    entry
                }
            });
        }
        let tested = match kind {
            JoinType::LeftSemi | JoinType::LeftAnti => right_scope.fields(),
            JoinType::RightSemi | JoinType::RightAnti => left_scope.fields(),
            _ => vec![],
        };
        let condition = datafusion::logical_expr::utils::conjunction(conditions);
        let source = Source::Join(Box::new(plan::Join {
            left,
            right,
            kind,
            condition,
            matching,
            tested,
            emptied,
            merged,
        }));
        let [tests_left, tests_right] = [JoinKind::Right, JoinKind::Left]
            .map(|kind| join.kind == kind && matches!(join.strictness, Strictness::Semi | Strictness::Anti));
        Ok((source, left_scope.tested(tests_left).beside(right_scope.tested(tests_right)).merging(shown)))
    }
}
