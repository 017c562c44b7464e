//! The stored forms of a setting's value and of a function. An expression is stored as its text. See [`stored_as`].

use serde::{Deserialize, Serialize};

use super::{Expression, Lambda, Literal};
use crate::storage::envelope::stored_as;

stored_as! {
    Literal => StoredLiteral,
    Lambda => StoredLambda,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Literal")]
enum StoredLiteral {
    Null,
    Bool(bool),
    Number(String),
    String(String),
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Lambda")]
struct StoredLambda {
    parameters: Vec<String>,
    body: Expression,
}
