//! What the rules of all statements share: the names of tables, and the clauses that any can end in.

use std::sync::Arc;

use super::statement::Assignments;
use crate::catalog::TableName;
use crate::error::{Result, bail};
use crate::format::Format;
use crate::syntax::Cursor;
use crate::syntax::tree::Query;

/// Every process that opens the database shares its tables, so there is no other node to tell.
pub(super) fn on_cluster(cursor: &mut Cursor) -> Result<()> {
    if cursor.eat("ON CLUSTER") { cursor.string().or_else(|_| cursor.name()).map(drop) } else { Ok(()) }
}

pub(super) struct Parser<'a, 'd> {
    pub database: &'d str,
    pub is_temporary: &'d dyn Fn(&str) -> bool,
    /// The rows that follow an `INSERT`.
    pub data: Option<&'a str>,
    pub settings: Assignments,
    pub format: Option<Format>,
}

impl<'a> Parser<'a, '_> {
    pub fn table(&self, cursor: &mut Cursor) -> Result<TableName> {
        let name = self.name_in(cursor, "")?;
        let is_in_database = name.is_temporary() && !(self.is_temporary)(&name.table);
        Ok(if is_in_database { TableName::new(self.database, name.table) } else { name })
    }

    /// A name that no temporary table hides.
    pub fn name_in(&self, cursor: &mut Cursor, database: &str) -> Result<TableName> {
        let name = TableName::read(cursor, database)?;
        on_cluster(cursor).map(|()| name)
    }

    pub fn temporary_name(&self, cursor: &mut Cursor) -> Result<TableName> {
        match self.name_in(cursor, "")? {
            name if name.is_temporary() => Ok(name),
            name => bail!(Invalid, "a temporary table belongs to no database, so it cannot be {name}"),
        }
    }

    pub fn ending(&mut self, cursor: &mut Cursor) -> Result<()> {
        loop {
            match cursor.eat_any(&["SETTINGS", "FORMAT"]) {
                Some("SETTINGS") => self.settings.extend(cursor.list(Cursor::setting)?),
                Some(_) => self.format = Some(cursor.name()?.parse()?),
                None if cursor.sees("ON CLUSTER") => on_cluster(cursor)?,
                None => return cursor.refuse(&["FINAL"]),
            }
        }
    }

    /// A query, and the `SETTINGS` and the `FORMAT` after it, which are the statement's.
    pub fn query(&mut self, cursor: &mut Cursor) -> Result<Arc<Query>> {
        let query = cursor.query()?;
        self.ending(cursor)?;
        if cursor.is_at(0, "UNION INTERSECT EXCEPT") {
            bail!(Unsupported, "SETTINGS and FORMAT can only end the whole statement");
        }
        Ok(query)
    }
}
