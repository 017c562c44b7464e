//! Disguises calls and their literals, so that DataFusion's planner hands them to ours.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Query, VisitorMut,
};

use super::planner::{Planner, disguised, disguised_over};
use super::{flow, visit};
use crate::error::{Error, Result, bail};
use crate::functions::{Aggregate, Operand};
use crate::syntax::Literal;

pub(super) fn disguise(query: &mut Query, planner: &mut Planner, current_database: &str) -> Result<()> {
    visit(query, &mut Disguise { planner, current_database })
}

struct Disguise<'a> {
    planner: &'a mut Planner,
    current_database: &'a str,
}

impl VisitorMut for Disguise<'_> {
    type Break = Error;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        let Expr::Function(function) = expr else { return ControlFlow::Continue(()) };
        flow(self.function(function).map(|disguised| *expr = disguised))
    }
}

impl Disguise<'_> {
    /// A literal that is no argument, such as a `LIMIT` or a position, is left for DataFusion to read.
    fn argument(&mut self, arg: Expr) -> Result<Expr> {
        let Expr::Value(value) = &arg else { return Ok(arg) };
        Ok(self.planner.constant(Operand::literal(&Literal::try_from(&value.value)?)?))
    }

    fn function(&mut self, function: &mut Function) -> Result<Expr> {
        let mut name = function.name.to_string();
        let FunctionArguments::List(list) = &mut function.args else {
            bail!(Unsupported, "{name} with a bare query as its argument is not supported");
        };
        let mut args = vec![];
        for arg in std::mem::take(&mut list.args) {
            match arg {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(arg)) => args.push(arg),
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if name.eq_ignore_ascii_case("count") => {}
                other => bail!(Unsupported, "{name} cannot take {other}"),
            }
        }
        if list.duplicate_treatment == Some(DuplicateTreatment::Distinct) {
            name = name
                .strip_suffix("If")
                .map_or_else(|| format!("{name}Distinct"), |name| format!("{name}DistinctIf"));
        }
        if let Some(condition) = function.filter.take() {
            name += "If";
            args.push(*condition);
        }
        if function.parameters != FunctionArguments::None {
            if Aggregate::find(&name).is_none() {
                bail!(Unsupported, "{name} with parameters is not supported");
            }
            name += &function.parameters.to_string();
        }
        let is_combined = name != function.name.to_string() && Aggregate::find(&name).is_none();
        if is_combined
            || !list.clauses.is_empty()
            || !function.within_group.is_empty()
            || function.null_treatment.is_some()
        {
            bail!(Unsupported, "{} does not take the clauses that it is given", function.name);
        }
        if let Some(window) = function.over.take() {
            let args = args.into_iter().map(|arg| self.argument(arg)).collect::<Result<_>>()?;
            return Ok(disguised_over(&name, args, window));
        }
        Ok(match (name.as_str(), <[Expr; 2]>::try_from(args)) {
            ("in" | "notIn", Ok([x, Expr::Subquery(subquery)])) => {
                Expr::InSubquery { expr: Box::new(self.argument(x)?), subquery, negated: name == "notIn" }
            }
            (_, Err(none))
                if none.is_empty()
                    && ["currentDatabase", "database"].iter().any(|n| n.eq_ignore_ascii_case(&name)) =>
            {
                self.planner.constant(Operand::string(self.current_database))
            }
            (_, args) => {
                let args = args.map_or_else(|args| args, Vec::from).into_iter().map(|arg| self.argument(arg));
                disguised(&name, args.collect::<Result<_>>()?)
            }
        })
    }
}
