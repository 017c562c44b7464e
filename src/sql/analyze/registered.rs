//! Binds a call of a function that the application has registered.

use super::analyzer::{Analyzer, Place};
use crate::error::{Result, bail};
use crate::functions::{CallClauses, Operand, RegisteredFunction, Term};
use crate::sql::plan::Stage;
use crate::sql::registered::function_out_of_reach;
use crate::syntax::tree::Call;

impl Analyzer<'_> {
    /// `args` end with the condition of the call's `FILTER`, if it has one.
    pub async fn registered_call(
        &mut self,
        function: &RegisteredFunction,
        call: &Call,
        args: Vec<Term>,
        place: &Place,
    ) -> Result<Operand> {
        let (name, at) = (&call.name, place.frame);
        if self.execution.view_depth > 0 {
            return Err(function_out_of_reach(name));
        } else if call.parameters.is_some() {
            bail!(Unsupported, "{name} with parameters is not supported");
        } else if !args.iter().all(|arg| matches!(arg, Term::Value(_))) {
            bail!(
                Unsupported,
                "the registered function {name} takes neither a lambda nor the parameter of one"
            );
        }
        let mut args = args.into_iter().map(Term::into_value).collect::<Result<Vec<_>>>()?;
        let is_aggregate = call.over.is_none() && matches!(function, RegisteredFunction::Aggregate(_));
        for arg in &args {
            match (&call.over, is_aggregate) {
                (Some(_), _) => self.check_stage(&arg.expr, at, Stage::Groups, "a window function")?,
                (None, true) => self.check_stage(&arg.expr, at, Stage::Rows, "an aggregate")?,
                (None, false) => {}
            }
        }
        let filter = args.pop_if(|_| call.filter.is_some()).map(|filter| filter.condition()).transpose()?;
        let mut clauses = CallClauses { is_distinct: call.is_distinct, filter, window: None };
        if let Some(window) = &call.over {
            clauses.window = Some(self.window(window, at).await?);
        }
        // Nothing says that the order of its rows makes no difference.
        self.frames[at].follows_order |= is_aggregate;
        let result = function.call(&args, clauses)?;
        if is_aggregate || call.over.is_some() { self.frames[at].derived.extract(result) } else { Ok(result) }
    }
}
