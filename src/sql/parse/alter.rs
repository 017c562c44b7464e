//! `ALTER TABLE` and `DELETE FROM`.

use datafusion::sql::sqlparser::tokenizer::Token;

use super::create::column;
use super::{Alteration, Parser, Statement, refuse};
use crate::engine::memory::Mutation;
use crate::error::{Result, bail};
use crate::syntax::Cursor;

/// Items with commas between, where a comma may also start the next command.
fn assignments<T>(cursor: &mut Cursor, item: impl Fn(&mut Cursor) -> Result<T>) -> Result<Vec<T>> {
    let mut items = vec![item(cursor)?];
    while cursor.peek(2) == &Token::Eq && cursor.eat_token(Token::Comma) {
        items.push(item(cursor)?);
    }
    Ok(items)
}

fn mutation(cursor: &mut Cursor, is_update: bool) -> Result<Mutation> {
    let assignment = |cursor: &mut Cursor| {
        Ok((cursor.dotted_name()?, cursor.expect_token(Token::Eq).and_then(|()| cursor.expression())?))
    };
    let assignments = is_update.then(|| cursor.list(assignment)).transpose()?;
    cursor.expect("WHERE")?;
    Ok(Mutation { assignments, condition: cursor.expression()? })
}

impl<'a> Parser<'a, '_> {
    pub(super) fn delete(&self, cursor: &mut Cursor) -> Result<Statement<'a>> {
        Ok(Statement::Mutate { table: self.table(cursor)?, mutations: vec![mutation(cursor, false)?] })
    }

    pub(super) fn alter(&self, cursor: &mut Cursor) -> Result<Statement<'a>> {
        let (table, mut mutations, mut alterations) = (self.table(cursor)?, vec![], vec![]);
        cursor.list(|cursor| {
            match cursor.eat_any(&["UPDATE", "DELETE", "ADD COLUMN", "DROP COLUMN", "MODIFY SETTING"]) {
                Some(command @ ("UPDATE" | "DELETE")) => {
                    mutations.push(mutation(cursor, command == "UPDATE")?)
                }
                Some("ADD COLUMN") => {
                    let (is_lenient, name) = (cursor.eat("IF NOT EXISTS"), cursor.dotted_name()?);
                    refuse(cursor, &["Nested"])?;
                    let (column, false) = column(&name, cursor)? else {
                        bail!(Invalid, "a new column cannot join the primary key")
                    };
                    refuse(cursor, &["FIRST", "AFTER"])?;
                    alterations.push(Alteration::AddColumn { column, is_lenient });
                }
                Some("DROP COLUMN") => alterations.push(Alteration::DropColumn {
                    is_lenient: cursor.eat("IF EXISTS"),
                    name: cursor.dotted_name()?,
                }),
                Some(_) => {
                    alterations.push(Alteration::ModifySettings(assignments(cursor, Cursor::setting)?))
                }
                None => bail!(
                    Unsupported,
                    "ALTER TABLE ... {} {} is not supported",
                    cursor.peek(0),
                    cursor.peek(1)
                ),
            }
            Ok(())
        })?;
        match (mutations.is_empty(), alterations.is_empty()) {
            (true, _) => Ok(Statement::Alter { table, alterations }),
            (_, true) => Ok(Statement::Mutate { table, mutations }),
            _ => bail!(Unsupported, "one ALTER cannot change both rows and the definition"),
        }
    }
}
