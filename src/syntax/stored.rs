//! The stored forms of a setting's value and of a function. An expression is stored as its text. See [`stored_as`].

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Expression, Lambda, Literal};
use crate::storage::envelope::stored_as;

stored_as! {
    Literal => StoredLiteral,
    Lambda => StoredLambda,
}

impl Serialize for Expression {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for Expression {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(de::Error::custom)
    }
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
