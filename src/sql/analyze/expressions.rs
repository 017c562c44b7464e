//! Binds an expression.

use datafusion::logical_expr::Expr;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::analyzer::{Analyzer, Place};
use crate::error::{Result, bail, error};
use crate::functions::{Operand, Term};
use crate::sql::plan::Stage;
use crate::stack::polled_with_stack;
use crate::syntax::tree::{Form, Node};
use crate::syntax::{Name, Span};
use crate::types::{Kind, Overflow};

/// The aliases in `node`, each after those inside it.
fn aliases_in<'n>(node: &'n Node, found: &mut Vec<(&'n Name, &'n Node)>) {
    if !matches!(node.form(), Form::Lambda(..)) {
        node.form().children().into_iter().for_each(|child| aliases_in(child, found));
    }
    if let Form::Alias(named, alias) = node.form() {
        found.push((alias, named));
    }
}

impl Analyzer<'_> {
    pub fn term<'s>(&'s mut self, node: &'s Node, place: &'s Place) -> BoxFuture<'s, Result<Term>> {
        let bind = async move {
            let levels = usize::from(!matches!(node.form(), Form::Alias(..)));
            self.reach(levels)?;
            self.depth += levels;
            let term = match self.key_written_as(node, place) {
                Some(key) => Ok(Term::Value(key)),
                None => self.form(node, place).await.and_then(|term| self.finished(term, place.frame)),
            };
            self.depth -= levels;
            term.map_err(|error| node.span.mark(error))
        };
        polled_with_stack(bind).boxed()
    }

    /// `term` in the session's time zone, and as the subtotals show it if it is a key of theirs.
    pub fn finished(&self, term: Term, frame: usize) -> Result<Term> {
        let Term::Value(value) = term else { return Ok(term) };
        Ok(Term::Value(self.shown_in_subtotals(self.execution.in_session_zone(value)?, frame)))
    }

    async fn form(&mut self, node: &Node, place: &Place) -> Result<Term> {
        Ok(match node.form() {
            Form::Literal(literal) => Term::Value(Operand::literal(literal)?),
            Form::Parameter { name, of } => Term::Value(self.execution.settings.parameters.value(name, of)?),
            Form::Name(names) => self.name(names, place).await?,
            Form::Call(call) => self.call(call, place).boxed().await?,
            Form::Alias(named, alias) => {
                let is_known = self.frames[place.frame].aliases.get(&alias.text) == Some(named);
                let is_open = self.frames[place.frame].expanding.contains(&alias.text);
                match place.locals.is_empty() && is_known && !is_open {
                    true => self.alias(&alias.text, named, place).await?,
                    false if let Some(term) = place.local(&alias.text) => term.clone(),
                    false => self.term(named, place).await?,
                }
            }
            Form::Lambda(names, body) => {
                let own = place.parameters..place.parameters + names.len();
                let inside = Place { parameters: own.end, ..place.clone() };
                let body = self
                    .applied(names, body, own.clone().map(Term::Parameter).collect(), inside)
                    .boxed()
                    .await?;
                Term::Lambda(own, Box::new(body))
            }
            Form::Subquery(query) => Term::Value(self.scalar(query, place).boxed().await?),
            Form::Exists(query) => Term::Value(self.exists(query, place).boxed().await?),
            Form::Matcher(_) => {
                bail!(Invalid, "{node} stands for several columns, and one value is needed here")
            }
        })
    }

    /// The `body` of a lambda, with `args` for its parameters.
    pub async fn applied(
        &mut self,
        names: &[Name],
        body: &Node,
        args: Vec<Term>,
        mut place: Place,
    ) -> Result<Term> {
        if names.len() != args.len() {
            bail!(Invalid, "the lambda takes {} arguments, and is given {}", names.len(), args.len());
        }
        place.locals.extend(names.iter().map(|name| name.text.clone()).zip(args));
        let mut aliases = vec![];
        aliases_in(body, &mut aliases);
        for (alias, named) in aliases {
            let term = self.term(named, &place).await?;
            place.locals.push((alias.text.clone(), term));
        }
        self.term(body, &place).await
    }

    /// An expression of a clause of the query at `frame`.
    pub async fn value(&mut self, node: &Node, frame: usize) -> Result<Operand> {
        self.term(node, &Place::of(frame)).await?.into_value().map_err(|error| node.span.mark(error))
    }

    /// Fails unless `expr` exists at the `latest` stage, which `clause` is at.
    pub fn check_stage(&self, expr: &Expr, frame: usize, latest: Stage, clause: &str) -> Result<()> {
        match self.frames[frame].derived.stage(expr) {
            stage if stage <= latest => Ok(()),
            Stage::Windows => {
                Err(error!(Invalid, "a window function cannot stand in {clause}")
                    .named("ILLEGAL_AGGREGATION"))
            }
            _ => Err(error!(Invalid, "an aggregate cannot stand in {clause}").named("ILLEGAL_AGGREGATION")),
        }
    }

    /// Fails if `expr`, which is in the `FROM`, needs more than the tables before it.
    pub fn check_in_from(&self, expr: &Expr, frame: usize, clause: &str, span: &Span) -> Result<()> {
        self.check_stage(expr, frame, Stage::Rows, clause).map_err(|error| span.mark(error))?;
        match self.frames[frame].derived.is_used_by(expr) {
            true => Err(span.mark(error!(
                Unsupported,
                "arrayJoin, a random alias or a subquery over outer columns cannot stand in {clause}"
            ))),
            false => Ok(()),
        }
    }

    pub async fn condition(
        &mut self,
        node: &Node,
        frame: usize,
        latest: Stage,
        clause: &str,
    ) -> Result<Operand> {
        let value = self.value(node, frame).await?;
        let checked = value.condition().and_then(|expr| self.check_stage(&expr, frame, latest, clause));
        checked.map(|()| value).map_err(|error| node.span.mark(error))
    }

    /// `what` is the place that takes only constants.
    pub async fn constant(&mut self, node: &Node, frame: usize, what: &str) -> Result<Operand> {
        let value = self.value(node, frame).await?;
        if value.expr.any_column_refs() || value.expr.contains_outer() {
            return Err(node.span.mark(error!(Invalid, "{what} takes a constant")));
        }
        value.evaluated().map_err(|error| node.span.mark(error))
    }

    /// A constant number of rows. `None` for NULL.
    pub async fn count(&mut self, node: &Node, frame: usize, what: &str) -> Result<Option<u64>> {
        let value = self.constant(node, frame, what).await?;
        if value.value().is_some_and(|value| value.is_null()) {
            return Ok(None);
        }
        let whole = value
            .converted(&Kind::UINT64.into(), Overflow::Refuse)
            .ok()
            .filter(|_| value.of.kind.as_int().is_some());
        let count = whole.and_then(|whole| u64::try_from(whole.integer()?).ok());
        count.map(Some).ok_or_else(|| {
            node.span.mark(error!(Invalid, "{what} takes a whole number that is not negative"))
        })
    }
}
