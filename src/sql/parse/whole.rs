//! Reads a whole statement, from its text.

use super::parser::Parser;
use super::statement::{Parsed, Statement};
use crate::catalog::TableName;
use crate::error::{ErrorKind, Result};
use crate::sql::script::{inline_data, statements};
use crate::syntax::{Cursor, Lambdas, Placeholders, syntax_error};

/// What the names in a statement depend on.
pub(in crate::sql) struct Context<'a> {
    pub database: &'a str,
    pub is_temporary: &'a (dyn Fn(&str) -> bool + Sync),
    pub lambdas: Lambdas,
    pub placeholders: Placeholders,
}

impl<'a> Parsed<'a> {
    pub fn new(script: &'a str, context: Context) -> Result<Self> {
        let mut all = statements(script);
        let (Some(sql), None) = (all.next(), all.next()) else {
            return Err(syntax_error("expected one statement: run those of a script one at a time"));
        };
        let (head, data) =
            inline_data(sql).map_or((sql, None), |(_, start)| (&sql[..start], Some(&sql[start..])));
        let Context { database, is_temporary, lambdas, placeholders } = context;
        let parser = Parser { database, is_temporary, data, settings: vec![], format: None };
        Cursor::parse(head, |cursor| {
            (cursor.lambdas, cursor.placeholders) = (lambdas, placeholders);
            let parsed = parser.whole(cursor);
            parsed.map_err(|error| {
                if error.kind() == ErrorKind::Limit { error } else { cursor.last_span().mark(error) }
            })
        })
    }
}

impl<'a> Parser<'a, '_> {
    fn whole(mut self, cursor: &mut Cursor) -> Result<Parsed<'a>> {
        let (statement, mut outfile) = (self.statement(cursor)?, None);
        self.ending(cursor)?;
        if cursor.eat("INTO OUTFILE") {
            if !matches!(statement, Statement::Select(_) | Statement::Explain { .. } | Statement::Show(_)) {
                return Err(syntax_error("INTO OUTFILE needs a statement that gives rows"));
            }
            outfile = Some((cursor.string()?.into(), cursor.eat("TRUNCATE")));
            cursor.refuse(&["APPEND", "AND STDOUT", "COMPRESSION"])?;
            self.ending(cursor)?;
        }
        cursor.refuse(&["INTO", "FOR UPDATE", "FOR SHARE"])?;
        Ok(Parsed { statement, settings: self.settings, format: self.format, outfile })
    }
}

/// The commands of an `ALTER TABLE`, without the words before them.
pub(in crate::sql) fn alter_commands(text: &str) -> Result<Statement<'static>> {
    let parser =
        Parser { database: "", is_temporary: &|_| false, data: None, settings: vec![], format: None };
    Cursor::parse(text, |cursor| parser.alter(cursor, TableName::temporary("")))
}
