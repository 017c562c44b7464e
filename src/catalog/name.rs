//! A table's full name.

use std::fmt::{self, Display};

use crate::error::Result;
use crate::syntax::{Cursor, Token, quote};

pub(super) const SYSTEM_DATABASE: &str = "system";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TableName {
    pub database: String,
    pub table: String,
}

impl TableName {
    pub fn new(database: impl Into<String>, table: impl Into<String>) -> Self {
        Self { database: database.into(), table: table.into() }
    }

    /// A session's temporary table belongs to no database.
    pub fn temporary(table: impl Into<String>) -> Self {
        Self::new("", table)
    }

    pub fn is_temporary(&self) -> bool {
        self.database.is_empty()
    }

    pub fn is_system(&self) -> bool {
        self.database == SYSTEM_DATABASE
    }

    pub fn parse(text: &str, current_database: &str) -> Result<Self> {
        Cursor::parse(text, |cursor| Self::read(cursor, current_database))
    }

    pub fn read(cursor: &mut Cursor, current_database: &str) -> Result<Self> {
        let first = cursor.name()?;
        Ok(if cursor.eat_token(Token::Period) {
            Self::new(first, cursor.name()?)
        } else {
            Self::new(current_database, first)
        })
    }
}

impl From<&[String; 2]> for TableName {
    fn from([database, table]: &[String; 2]) -> Self {
        Self::new(database, table)
    }
}

impl Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_temporary() {
            return f.write_str(&quote::identifier(&self.table));
        }
        write!(f, "{}.{}", quote::identifier(&self.database), quote::identifier(&self.table))
    }
}

pub(super) const SYSTEM_TABLES: [&str; 20] = [
    "columns",
    "data_skipping_indices",
    "databases",
    "detached_parts",
    "disks",
    "errors",
    "history",
    "merges",
    "metrics",
    "mutations",
    "one",
    "part_log",
    "parts",
    "parts_columns",
    "processes",
    "projection_parts",
    "projections",
    "query_log",
    "storage_policies",
    "tables",
];
