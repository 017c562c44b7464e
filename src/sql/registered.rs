//! The functions and tables that an application gives a session.
//!
//! No other process has them, and the next run of this one may not. So nothing that is stored can name one.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;

use crate::error::{Error, Result, bail, error};
use crate::functions::{self, RegisteredFunction};
use crate::syntax::Expression;

#[derive(Debug, Default)]
pub(super) struct Registered {
    /// By name in lower case.
    functions: BTreeMap<String, RegisteredFunction>,
    pub tables: BTreeMap<String, Arc<dyn TableProvider>>,
}

pub(super) fn function_out_of_reach(name: &str) -> Error {
    error!(
        Unsupported,
        "the function {name} is registered with this session, so only a query can call it, and not a table's definition, a view, \
         CREATE FUNCTION, a mutation or VALUES"
    )
}

pub(super) fn table_out_of_reach(name: &str) -> Error {
    error!(
        Unsupported,
        "the table {name} is registered with this session, so it takes only SELECT and INSERT, and no view can use it"
    )
}

impl Registered {
    pub fn add_function(&mut self, function: &RegisteredFunction) -> Result<()> {
        // In a default or in a view, the name would mean the other function.
        let is_ours = |name: &&str| {
            functions::is_reserved(name)
                || functions::is_reserved_window(name)
                || ["arrayJoin", "currentDatabase", "database"]
                    .iter()
                    .any(|ours| ours.eq_ignore_ascii_case(name))
        };
        if let Some(name) = function.names().into_iter().find(is_ours) {
            bail!(AlreadyExists, "ClickHouse's SQL has a function {name}: register yours under another name");
        }
        self.functions
            .extend(function.names().into_iter().map(|name| (name.to_ascii_lowercase(), function.clone())));
        Ok(())
    }

    pub fn function(&self, name: &str) -> Option<&RegisteredFunction> {
        if self.functions.is_empty() { None } else { self.functions.get(&name.to_ascii_lowercase()) }
    }

    /// Fails if `expression`, which is to be stored, calls one of the functions.
    pub fn check_unused(&self, expression: &Expression) -> Result<()> {
        expression.nodes().into_iter().try_for_each(|node| match node {
            Expression::Call(name, _) if self.function(name).is_some() => Err(function_out_of_reach(name)),
            _ => Ok(()),
        })
    }

    /// Definitions and mutations are bound without a session, so to them a registered function is an unknown one.
    pub fn explained(&self, error: Error) -> Error {
        match functions::name_in_unknown(&error).filter(|name| self.function(name).is_some()) {
            Some(name) => function_out_of_reach(&name),
            None => error,
        }
    }
}
