//! The functions of `CREATE FUNCTION`.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::expression::Expression;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Lambda {
    pub parameters: Vec<String>,
    /// Its parameters are columns to it.
    pub body: Expression,
}

pub(crate) type Lambdas = Arc<BTreeMap<String, Lambda>>;
