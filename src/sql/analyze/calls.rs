//! Binds a call: of a function, an aggregate, a window function or a named lambda.

use futures::FutureExt;

use super::analyzer::{Analyzer, Clause, Frame, Place, Role};
use super::names::Meaning;
use crate::error::{Result, bail};
use crate::functions::{self, Aggregate, Operand, RegisteredFunction, Term, call_over};
use crate::sql::plan::{Computation, Stage, elements_type};
use crate::syntax::suggesting;
use crate::syntax::tree::{Call, Choice, Form, Node};
use crate::syntax::{Name, is_membership};
use crate::types::Kind;

/// The aggregate that `call` is, with `DISTINCT` and `FILTER` as its combinators.
fn combined_name(call: &Call) -> String {
    let name = match (call.is_distinct, call.name.strip_suffix("If")) {
        (false, _) => call.name.clone(),
        (true, None) => format!("{}Distinct", call.name),
        (true, Some(name)) => format!("{name}DistinctIf"),
    };
    name + if call.filter.is_some() { "If" } else { "" }
}

/// Whether `aggregate_functions_null_for_empty` changes the aggregate `name`.
fn takes_or_null(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    !(["count", "uniq", "grouparray", "groupuniqarray"].iter().any(|start| name.starts_with(start))
        || name.ends_with("ornull")
        || name.ends_with("state"))
}

impl Analyzer<'_> {
    pub async fn call(&mut self, call: &Call, place: &Place) -> Result<Term> {
        if let ([x, set], true) = (&call.args[..], is_membership(&call.name) && call.over.is_none())
            && let Some(query) = self.query_of_set(set, place).boxed().await?
        {
            let x = self.term(x, place).await?;
            if let Form::Name(names) = set.form() {
                self.set_after_in = self.execution.table_name(names).ok();
            }
            let found = self.membership(&call.name, x, &query, place).boxed().await;
            self.set_after_in = None;
            return found;
        }
        // The arguments of an aggregate or of `arrayJoin` are computed before the filter that they stand in.
        let clause = self.frames[place.frame].clause;
        if clause == Clause::Filter && (call.over.is_some() || !functions::is_scalar(&call.name)) {
            self.frames[place.frame].clause = Clause::Other;
        }
        let sees_rows = self.frames[place.frame].subtotals.is_some() && self.is_aggregate(call);
        let grouping = sees_rows.then(|| self.leave_subtotals(place.frame)).flatten();
        let mut args = vec![];
        for arg in call.args.iter().chain(&call.filter) {
            match arg.form() {
                // This keeps a list of a million values quick.
                Form::Literal(literal) => {
                    args.push(Term::Value(Operand::literal(literal).map_err(|error| arg.span.mark(error))?))
                }
                Form::Matcher(star)
                    if star.choice == Choice::All
                        && star.transformers.is_empty()
                        && call.name.eq_ignore_ascii_case("count") => {}
                Form::Matcher(matcher) => {
                    let matched = self.matched(matcher, &arg.span, place).boxed().await?;
                    args.extend(matched.into_iter().map(|column| column.term));
                }
                Form::Name(names)
                    if args.is_empty()
                        && Name::bare(&call.name).is_among("joinGet joinGetOrNull")
                        && self.meaning(names, place)?.is_none() =>
                {
                    args.push(Term::Value(Operand::string(Name::joined(names))))
                }
                Form::Name(_)
                    if args.is_empty()
                        && let Some(lambda) = self.function_as_lambda(call, place) =>
                {
                    args.push(lambda)
                }
                _ => args.push(self.term(arg, place).await?),
            }
        }
        self.return_to_subtotals(grouping, place.frame);
        let term = self.call_with(call, args, place).await;
        self.frames[place.frame].clause = clause;
        term
    }

    fn is_aggregate(&self, call: &Call) -> bool {
        call.over.is_none()
            && match self.execution.session.registered.lock().function(&call.name) {
                Some(function) => matches!(function, RegisteredFunction::Aggregate(_)),
                None => !functions::is_scalar(&call.name) && Aggregate::find(&call.name).is_some(),
            }
    }

    /// In `arrayMap(toString, a)` the first argument is `x -> toString(x)`, unless it names a value.
    fn function_as_lambda(&self, call: &Call, place: &Place) -> Option<Term> {
        let (first, arrays) = call.args.split_first().filter(|(_, arrays)| !arrays.is_empty())?;
        let name = first
            .as_name()
            .filter(|name| functions::takes_lambda(&call.name) && functions::is_scalar(&name.text))?;
        let own = place.parameters..place.parameters + arrays.len();
        let body = Term::Call(name.text.clone(), own.clone().map(Term::Parameter).collect());
        matches!(self.meaning(std::slice::from_ref(name), place), Ok(None))
            .then(|| Term::Lambda(own, Box::new(body)))
    }

    /// `call` with `args` in place of its own, and of its `FILTER`.
    pub async fn call_with(&mut self, call: &Call, mut args: Vec<Term>, place: &Place) -> Result<Term> {
        let (name, is_plain) =
            (call.name.as_str(), !call.is_distinct && call.filter.is_none() && call.parameters.is_none());
        if is_plain
            && call.over.is_none()
            && let Ok(Some((Meaning::Alias(named), _))) = self.meaning(&[Name::bare(name)], place)
            && let Form::Lambda(names, body) = named.form()
        {
            self.growth.add(body.size.terms)?;
            return self.applied(names, body, args, Place { locals: vec![], ..*place }).boxed().await;
        }
        let registered = self.execution.session.registered.lock().function(name).cloned();
        if let Some(function) = registered {
            return self.registered_call(&function, call, args, place).boxed().await.map(Term::Value);
        }
        let or_null = (self.execution.settings.sql.aggregate_functions_null_for_empty
            && call.over.is_none()
            && takes_or_null(name))
        .then(|| Aggregate::find(&(combined_name(call) + "OrNull")));
        let aggregate = or_null.flatten().or_else(|| Aggregate::find(&combined_name(call)));
        if aggregate.is_none() && !is_plain {
            self.check_known(name, place)?;
            match call.parameters {
                Some(_) => bail!(Unsupported, "{name} with parameters is not supported"),
                None => bail!(Unsupported, "{name} does not take the clauses that it is given"),
            }
        }
        if aggregate.is_some() || call.over.is_some() {
            return self.spanning_rows(call, aggregate, args, place).boxed().await.map(Term::Value);
        }
        let is_named = |known: &str| known.eq_ignore_ascii_case(name);
        if !functions::is_scalar(name)
            && let Some(value) = self.session_function(name, &args, place.frame).boxed().await?
        {
            Ok(Term::Value(value))
        } else if args.len() == 1 && is_named("arrayJoin") {
            let array = args.remove(0).into_value()?;
            let of = elements_type(&array.of)?;
            Ok(Term::Value(Operand {
                expr: self.frames[place.frame].derived.computed(Computation::Element, array),
                of,
            }))
        } else {
            self.check_known(name, place)?;
            self.execution.call(name, args)
        }
    }

    fn check_known(&self, name: &str, place: &Place) -> Result<()> {
        if functions::exists(name) {
            return Ok(());
        } else if functions::is_window(name) {
            bail!(Invalid, "the window function {name} needs OVER");
        } else if name.eq_ignore_ascii_case("arrayJoin") {
            bail!(Invalid, "arrayJoin takes one array or map");
        }
        let aliases = self.frames[place.frame].aliases.iter();
        let lambdas = aliases
            .filter(|(_, named)| matches!(named.form(), Form::Lambda(..)))
            .map(|(name, _)| name.as_str());
        Err(suggesting(
            functions::unknown(name),
            name,
            lambdas.chain(functions::names().map(|name| name as &str)),
        ))
    }

    /// An aggregate, or with `OVER` any function.
    async fn spanning_rows(
        &mut self,
        call: &Call,
        aggregate: Option<Aggregate>,
        args: Vec<Term>,
        place: &Place,
    ) -> Result<Operand> {
        let (at, mut parameters) = (place.frame, vec![]);
        let args = args.into_iter().map(Term::into_value).collect::<Result<Vec<_>>>()?;
        for parameter in call.parameters.iter().flatten() {
            parameters.push(self.parameter(parameter, at).await?);
        }
        let (latest, clause) = if call.over.is_some() {
            (Stage::Groups, "a window function")
        } else {
            (Stage::Rows, "an aggregate")
        };
        args.iter().try_for_each(|arg| self.check_stage(&arg.expr, at, latest, clause))?;
        let result = match (&call.over, aggregate) {
            (Some(window), _) => {
                call_over(&combined_name(call), parameters, args, self.window(window, at).await?)?
            }
            (None, Some(aggregate)) => {
                self.frames[at].follows_order |= aggregate.follows_order();
                let result = aggregate.with_parameters(parameters).call(args)?;
                if is_for_each_outer_row(&self.frames[at]) {
                    self.null_for_no_rows(&call.name, result)?
                } else {
                    result
                }
            }
            (None, None) => return Err(functions::unknown(&call.name)),
        };
        self.frames[at].derived.extract(result)
    }

    /// A parameter of an aggregate, as the text of a literal.
    async fn parameter(&mut self, node: &Node, frame: usize) -> Result<String> {
        if let Form::Literal(literal) = node.form() {
            return Ok(literal.to_string());
        }
        let value = self.constant(node, frame, "the parameter of an aggregate").await?;
        Ok(match value.to(&Kind::String)?.text() {
            None => "NULL".into(),
            Some(text) if value.of.kind.is_number() => text.into(),
            Some(text) => crate::syntax::quote::string(text),
        })
    }

    /// An outer row that matches nothing gets NULL, as from a join, and not the sum of no rows. A count is still 0.
    fn null_for_no_rows(&self, name: &str, result: Operand) -> Result<Operand> {
        let is_count = ["count", "uniq"].iter().any(|start| name.to_ascii_lowercase().starts_with(start));
        let has_null = !result.of.kind.is_composite() && !matches!(result.of.kind, Kind::State(_));
        let Some(count) = Aggregate::find("count").filter(|_| has_null && !is_count) else {
            return Ok(result);
        };
        functions::call("if", vec![count.call(vec![])?, result, Operand::null()], self.execution.now)
    }
}

fn is_for_each_outer_row(frame: &Frame) -> bool {
    frame.is_correlated
        && !frame.has_group_by
        && frame.parent.as_ref().is_some_and(|link| matches!(link.role, Role::Value(_)))
}
