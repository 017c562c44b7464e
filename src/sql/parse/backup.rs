//! `BACKUP` and `RESTORE`.

use super::parser::{Parser, on_cluster};
use super::statement::Statement;
use crate::catalog::Subject;
use crate::error::{Result, bail};
use crate::syntax::{Cursor, Token};

impl Parser<'_, '_> {
    /// After the two words of `start`.
    pub(super) fn backup(&self, start: &str, cursor: &mut Cursor) -> Result<Statement<'static>> {
        let restores = start.starts_with("RESTORE");
        let subject = if start.ends_with("DATABASE") {
            let name = cursor.name()?;
            cursor.refuse(&["AS", "EXCEPT"]).and_then(|()| on_cluster(cursor))?;
            Subject::Database(name)
        } else {
            let table = self.table(cursor)?;
            if restores && cursor.eat("TO") {
                let as_of =
                    cursor.as_of()?.ok_or_else(|| cursor.expected("VERSION AS OF or TIMESTAMP AS OF"))?;
                return Ok(Statement::Rewind(table, as_of));
            }
            if table.is_temporary() {
                bail!(Invalid, "{table} is in no database, so it has no backups");
            }
            let copy = if cursor.eat("AS") { self.name_in(cursor, self.database)? } else { table.clone() };
            cursor.refuse(&["PARTITION", "PARTITIONS"])?;
            Subject::Table(table, copy)
        };
        if cursor.peek(0) == &Token::Comma {
            bail!(Unsupported, "{start} takes one name: write a statement for each");
        }
        cursor.expect(if restores { "FROM" } else { "TO" })?;
        let place = (cursor.name()?, cursor.bracketed(Cursor::node)?);
        cursor.refuse(&["ASYNC"])?;
        Ok(Statement::Backup { subject, place, restores })
    }
}
