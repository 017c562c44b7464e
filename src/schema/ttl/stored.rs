//! The stored forms of a TTL's rules and of a part's expiries. See [`stored_as`].

use serde::{Deserialize, Serialize};

use super::rule::Action;
use super::{Expiry, TtlRule};
use crate::storage::Destination;
use crate::storage::envelope::stored_as;
use crate::syntax::Expression;

stored_as! {
    TtlRule => StoredTtlRule,
    Action => StoredAction,
    Expiry => StoredExpiry,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "TtlRule")]
struct StoredTtlRule {
    expiry: Expression,
    action: Action,
    condition: Option<Expression>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Action")]
enum StoredAction {
    Delete,
    GroupBy { key: Vec<Expression>, set: Vec<(String, Expression)> },
    Recompress(Vec<Expression>),
    Move { to: Destination, is_lenient: bool },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Expiry")]
struct StoredExpiry {
    first: i64,
    last: i64,
    due: i64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_of_some: Option<i64>,
}
