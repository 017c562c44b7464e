//! What a name in an expression stands for.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::Expr;

use super::analyzer::{Analyzer, Clause, Place, Role};
use super::scope::Entry;
use crate::error::{Error, Result, bail, error};
use crate::functions::{Operand, Term};
use crate::sql::plan::Computation;
use crate::syntax::tree::{Form, Node};
use crate::syntax::{Name, suggesting};

pub(super) enum Meaning {
    Term(Term),
    /// An expression that is bound in the query that uses it.
    Alias(Node),
    Column(Entry),
    /// Of the query at this frame.
    OuterColumn(usize, Entry),
    OuterAlias(usize, Node),
}

/// Adds the aliases that `node` gives, but for those inside lambdas and subqueries.
pub(super) fn collect_aliases(node: &Node, aliases: &mut BTreeMap<String, Node>) -> Result<()> {
    match node.form() {
        Form::Lambda(..) => return Ok(()),
        Form::Alias(named, alias) if aliases.entry(alias.text.clone()).or_insert(named.clone()) != named => {
            let error = error!(Invalid, "the alias {alias} is given to two expressions");
            return Err(node.span.mark(error.named("MULTIPLE_EXPRESSIONS_FOR_ALIAS")));
        }
        _ => {}
    }
    node.form().children().into_iter().try_for_each(|child| collect_aliases(child, aliases))
}

impl Analyzer<'_> {
    /// What `names` start with, and the names of its elements after that.
    pub fn meaning<'n>(&self, names: &'n [Name], place: &Place) -> Result<Option<(Meaning, &'n [Name])>> {
        let (frame, first, rest) = (&self.frames[place.frame], &names[0].text, &names[1..]);
        if let Some(term) = place.local(first) {
            return Ok(Some((Meaning::Term(term.clone()), rest)));
        }
        let alias = frame.aliases.get(first).filter(|_| frame.expanding.last() != Some(first));
        let alias = alias.map(|named| (Meaning::Alias(named.clone()), rest));
        let is_in_on = frame.clause == Clause::On;
        if rest.is_empty() && alias.is_some() && (!is_in_on || frame.shared.contains_key(first)) {
            return Ok(alias);
        } else if let Some(result) =
            frame.results.get(first).filter(|_| rest.is_empty() && frame.expanding.is_empty())
        {
            return Ok(Some((Meaning::Term(Term::Value(result.clone())), rest)));
        }
        match frame.scope.find(names, !is_in_on || alias.is_none()) {
            Ok(Some((entry, elements))) => Ok(Some((Meaning::Column(entry.clone()), elements))),
            _ if alias.is_some() => Ok(alias),
            Ok(None) => self.outer_meaning(names, place.frame),
            Err(ambiguous) => Err(ambiguous),
        }
    }

    fn outer_meaning<'n>(&self, names: &'n [Name], frame: usize) -> Result<Option<(Meaning, &'n [Name])>> {
        let (first, rest) = (&names[0].text, &names[1..]);
        let mut is_own = self.frames[frame].expanding.contains(first);
        for link in self.links(frame) {
            let outer = &self.frames[link.frame];
            is_own |= outer.expanding.contains(first);
            if matches!(&link.role, Role::Value(parameters) if parameters.contains(first)) {
                bail!(Unsupported, "a subquery cannot use {first}, the parameter of a lambda");
            } else if let Some(named) = outer.shared.get(first).filter(|_| !is_own) {
                return Ok(Some((Meaning::Alias(named.clone()), rest)));
            } else if !matches!(link.role, Role::Value(_)) {
                continue;
            } else if let Some((entry, elements)) = outer.scope.find(names, true)? {
                return Ok(Some((Meaning::OuterColumn(link.frame, entry.clone()), elements)));
            } else if let Some(named) = outer.aliases.get(first).filter(|_| !is_own) {
                return Ok(Some((Meaning::OuterAlias(link.frame, named.clone()), rest)));
            }
        }
        Ok(None)
    }

    pub fn unknown_column(&self, names: &[Name], frame: usize) -> Error {
        let frames =
            [frame].into_iter().chain(self.links(frame).map(|link| link.frame)).map(|at| &self.frames[at]);
        let known = Vec::from_iter(
            frames.flat_map(|frame| frame.scope.spellings().into_iter().chain(frame.aliases.keys().cloned())),
        );
        let written = Name::joined(names);
        let error = error!(Invalid, "there is no column {written}").named("UNKNOWN_IDENTIFIER");
        suggesting(error, &written, known.iter().map(String::as_str))
    }

    pub async fn name(&mut self, names: &[Name], place: &Place) -> Result<Term> {
        // The name of a subcolumn can be in one pair of quotes.
        let parts;
        let found = match self.meaning(names, place)? {
            None => {
                parts = Vec::from_iter(Name::joined(names).split('.').map(Name::bare));
                self.meaning(&parts, place)?
            }
            found => found,
        };
        let Some((meaning, elements)) = found else {
            return Err(self.unknown_column(names, place.frame));
        };
        let whole = match meaning {
            Meaning::Term(term) => self.growth.add(term.size() - 1).map(|()| term)?,
            Meaning::Alias(named) => self.alias(&names[0].text, &named, place).await?,
            Meaning::Column(entry) => Term::Value(entry.operand()),
            Meaning::OuterColumn(outer, entry) => {
                Term::Value(self.correlated(entry.operand(), place.frame, outer)?)
            }
            Meaning::OuterAlias(outer, named) => {
                let value = self.alias(&names[0].text, &named, &Place::of(outer)).await?.into_value()?;
                Term::Value(self.correlated(value, place.frame, outer)?)
            }
        };
        if elements.is_empty() {
            return Ok(whole);
        }
        let subcolumn = Term::Value(Operand::string(Name::joined(elements)));
        Term::call("getSubcolumn", vec![whole, subcolumn], self.execution.now)
    }

    /// The value of the alias `name`, whose expression is `named`. That is bound once, and sees no lambda around `place`.
    pub async fn alias(&mut self, name: &str, named: &Node, place: &Place) -> Result<Term> {
        let frame = &mut self.frames[place.frame];
        if let Some((value, depth)) = frame.bound.get(name).cloned() {
            return self.reach(depth).map(|()| Term::Value(value));
        }
        if let Some(first) = frame.expanding.iter().position(|open| open == name) {
            let error = error!(
                Invalid,
                "the aliases {} are defined by each other",
                frame.expanding[first..].join(" and ")
            );
            return Err(error.named("CYCLIC_ALIASES"));
        }
        frame.expanding.push(name.into());
        let deepest = std::mem::replace(&mut self.deepest, self.depth);
        let term = self.term(named, &Place { locals: vec![], ..*place }).await?;
        let depth = self.deepest - self.depth;
        self.deepest = self.deepest.max(deepest);
        self.frames[place.frame].expanding.pop();
        let Term::Value(value) = term else { return Ok(term) };
        let value = self.fixed(value, place.frame);
        self.frames[place.frame].bound.insert(name.into(), (value.clone(), depth));
        Ok(Term::Value(value))
    }

    /// `value`, so that all its uses in one row see the same.
    pub fn fixed(&mut self, value: Operand, frame: usize) -> Operand {
        if !value.expr.is_volatile() {
            return value;
        }
        Operand {
            of: value.of.clone(),
            expr: self.frames[frame].derived.computed(Computation::Random, value),
        }
    }

    /// `value` of the query at `outer`, as the one at `inner` sees it.
    fn correlated(&mut self, value: Operand, inner: usize, outer: usize) -> Result<Operand> {
        let between = Vec::from_iter(self.links(inner).map(|link| link.frame).take_while(|at| *at != outer));
        for at in between.into_iter().chain([inner]) {
            self.frames[at].is_correlated |= value.expr.any_column_refs();
        }
        self.as_outer(value, outer)
    }

    /// `value` of the query at `outer`, for the plan of a subquery.
    pub fn as_outer(&mut self, value: Operand, outer: usize) -> Result<Operand> {
        let frame = &mut self.frames[outer];
        let unfit = || {
            error!(
                Unsupported,
                "a subquery can use the columns of the query around it, but not its aggregates or windows"
            )
        };
        let expr = value.expr.transform_up(|part| {
            let Expr::Column(column) = part else { return Ok(Transformed::no(part)) };
            let field = Arc::clone(frame.scope.field_of(&column).ok_or_else(unfit)?);
            frame.reached.insert(column.clone());
            Ok(Transformed::yes(Expr::OuterReferenceColumn(field, column)))
        })?;
        Ok(Operand { expr: expr.data, of: value.of })
    }
}
