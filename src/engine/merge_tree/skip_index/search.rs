//! A query's conditions across all of a table's indexes.

use std::collections::BTreeSet;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::{split_binary, split_conjunction_owned};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, Like, Operator};
use futures::future::{BoxFuture, try_join_all};

use super::demand::bare;
use super::table_index::{Role, TableIndex};
use crate::engine::merge_tree::part::{PartReader, filter_schema};
use crate::error::{Result, error};
use crate::functions::TokenSearch;
use crate::schema::{Settings, TableSchema};
use crate::skip_index::{Probe, Segment};
use crate::storage::BlockCache;

#[derive(Debug)]
enum Term {
    /// With the filters that it settles.
    Probe(TableIndex, Box<dyn Probe>, Vec<usize>),
    /// The sides of an `OR`, each a conjunction.
    Any(Vec<Vec<Term>>),
}

#[derive(Debug, Default)]
pub(crate) struct IndexSearch {
    /// They all hold.
    terms: Vec<Term>,
    /// The indexes that ClickHouse would count as used, whether or not they can rule anything out.
    pub fitting: Vec<String>,
}

/// Holds just where `expr` gives `wanted`.
fn pushed(expr: Expr, wanted: bool) -> Expr {
    match expr {
        Expr::Not(inner) => pushed(*inner, !wanted),
        Expr::IsTrue(inner) if wanted => pushed(*inner, true),
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
            (if (op == Operator::And) == wanted { Expr::and } else { Expr::or })(
                pushed(*left, wanted),
                pushed(*right, wanted),
            )
        }
        other if wanted => other,
        Expr::BinaryExpr(binary) if let Some(op) = binary.op.negate() => {
            Expr::BinaryExpr(BinaryExpr { op, ..binary })
        }
        Expr::InList(list) => list.expr.in_list(list.list, !list.negated),
        Expr::Like(like) => Expr::Like(Like { negated: !like.negated, ..like }),
        Expr::Between(between) => Expr::Between(Between { negated: !between.negated, ..between }),
        other => Expr::Not(Box::new(other)),
    }
}

/// What `AND` and `OR` join in `condition`.
fn leaves(condition: &Expr) -> Vec<&Expr> {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => {
            [leaves(left), leaves(right)].concat()
        }
        leaf => vec![leaf],
    }
}

/// `origins` has the filter that each of `conditions` is, if it is the whole of one.
fn terms(conditions: &[Expr], origins: &[Option<usize>], indexes: &[&TableIndex]) -> Vec<Term> {
    let probe = |index: &&TableIndex| {
        let probe = index.kind.probe(conditions)?;
        let settled = probe.settled().iter().filter_map(|position| *origins.get(*position)?).collect();
        Some(Term::Probe((*index).clone(), probe, settled))
    };
    let any = |condition: &Expr| {
        let sides = Some(split_binary(condition, Operator::Or)).filter(|sides| sides.len() > 1)?;
        let side = |side: &Expr| {
            Some(terms(&split_conjunction_owned(side.clone()), &[], indexes))
                .filter(|terms| !terms.is_empty())
        };
        sides.into_iter().map(side).collect::<Option<_>>().map(Term::Any)
    };
    indexes.iter().filter_map(probe).chain(conditions.iter().filter_map(any)).collect()
}

impl Term {
    fn names(&self) -> BTreeSet<&str> {
        match self {
            Self::Probe(index, ..) => [index.name.as_str()].into(),
            Self::Any(sides) => sides.iter().flatten().flat_map(Self::names).collect(),
        }
    }

    /// The rows of each of `groups` that may match. `None` if the part lacks what it needs.
    pub(super) fn search<'a>(
        &'a self,
        reader: &'a PartReader,
        cache: &'a BlockCache,
        groups: &'a [usize],
    ) -> BoxFuture<'a, Result<Option<Vec<BooleanBuffer>>>> {
        Box::pin(async move {
            let joined = |a: Vec<BooleanBuffer>, b: Vec<BooleanBuffer>, is_all| {
                a.iter().zip(&b).map(|(a, b)| if is_all { a & b } else { a | b }).collect()
            };
            match self {
                Self::Probe(index, probe, _) => {
                    let Some(file) = reader.part.data.indexes.get(&index.id) else { return Ok(None) };
                    let search = |segment: &Segment| match probe.search(segment)? {
                        rows if rows.len() == segment.rows() => Ok(rows),
                        _ => Err(error!(Invalid, "index {} did not answer for each row", index.name)),
                    };
                    file.read(index, reader, cache, groups, &|count| probe.blocks(count))
                        .await?
                        .iter()
                        .map(search)
                        .collect::<Result<_>>()
                        .map(Some)
                }
                Self::Any(sides) => {
                    let mut found = vec![];
                    for side in sides {
                        let searches: Vec<_> =
                            side.iter().map(|term| term.search(reader, cache, groups)).collect();
                        found.push(
                            try_join_all(searches)
                                .await?
                                .into_iter()
                                .flatten()
                                .reduce(|a, b| joined(a, b, true)),
                        );
                    }
                    Ok(found.into_iter().reduce(|a, b| Some(joined(a?, b?, false))).flatten())
                }
            }
        })
    }
}

impl IndexSearch {
    /// `filters` must all hold.
    pub fn new(filters: &[Expr], indexes: &[TableIndex], settings: &Settings) -> Self {
        let is_used =
            |index: &&TableIndex| !matches!(index.role, Role::Statistics) && settings.uses_index(&index.name);
        let (indexes, mut conditions, mut origins) =
            (Vec::from_iter(indexes.iter().filter(is_used)), vec![], vec![]);
        for (position, filter) in filters.iter().enumerate().filter(|_| !indexes.is_empty()) {
            let own = split_conjunction_owned(pushed(filter.clone(), true));
            origins.extend(own.iter().map(|_| (own.len() == 1).then_some(position)));
            conditions.extend(own);
        }
        let is_asked = !settings.force_data_skipping_indices.is_empty();
        let fits = |index: &&&TableIndex| {
            is_asked && conditions.iter().flat_map(leaves).any(|leaf| index.takes(leaf))
        };
        Self {
            terms: if conditions.is_empty() { vec![] } else { terms(&conditions, &origins, &indexes) },
            fitting: indexes.iter().filter(fits).map(|index| index.name.clone()).collect(),
        }
    }

    /// For each step, the indexes that it uses.
    pub fn steps(&self) -> impl Iterator<Item = BTreeSet<&str>> {
        self.terms.iter().map(Term::names)
    }

    /// What one step finds in `groups`, and the filters that this settles.
    pub async fn run(
        &self,
        step: usize,
        reader: &PartReader,
        cache: &BlockCache,
        groups: &[usize],
    ) -> Result<Option<(Vec<BooleanBuffer>, &[usize])>> {
        let settled = if let Term::Probe(.., settled) = &self.terms[step] { &settled[..] } else { &[] };
        Ok(self.terms[step].search(reader, cache, groups).await?.map(|rows| (rows, settled)))
    }
}

/// `filter` with each search for tokens that names no tokenizer given that of its text's index.
pub(crate) fn with_tokenizers(filter: Expr, table: &TableSchema, indexes: &[TableIndex]) -> Result<Expr> {
    let rebind = |expr: Expr| {
        let Some(search) = TokenSearch::of(&expr).filter(|search| search.tokenizer.is_none()) else {
            return Ok(Transformed::no(expr));
        };
        let schema = filter_schema(table)?;
        let own = indexes.iter().find_map(|index| match &index.role {
            Role::Text(tokenizer) if bare(&index.exprs[0], &schema) == bare(search.text, &schema) => {
                Some(tokenizer)
            }
            _ => None,
        });
        Ok(own
            .map(|tokenizer| search.with(tokenizer, &schema))
            .transpose()?
            .map_or(Transformed::no(expr), Transformed::yes))
    };
    Ok(if indexes.is_empty() { filter } else { filter.transform_up(rebind)?.data })
}

impl TableIndex {
    /// Whether `condition` is of a form that it takes, even if that lets it rule nothing out.
    fn takes(&self, condition: &Expr) -> bool {
        let is_read = |condition: &Expr| {
            self.texts
                .iter()
                .flat_map(|texts| texts.subjects())
                .any(|subject| subject.demand(condition).is_some())
        };
        self.kind.probe(std::slice::from_ref(condition)).is_some()
            || is_read(condition)
            || (matches!(self.role, Role::Skip) && is_read(&pushed(condition.clone(), false)))
    }
}
