//! From text to a [`Statement`]. Queries and expressions are left to `sqlparser`.

mod alter;
mod create;
mod statement;

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{FormatClause, Query};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::script::{inline_data, statements};
use crate::catalog::TableName;
use crate::engine::merge_tree::merge::Switch;
use crate::error::{Result, bail};
use crate::format::Format;
use crate::syntax::{Cursor, Expression, Lambda, Lambdas, Scanner, syntax_error};

pub(super) use statement::{
    Alter, Assignments, CatalogChange, CreateTable, Deduplicate, Derived, Engine, NameFilter, Parsed,
    PartAction, PartitionName, RowAction, RowCommand, Rows, Show, Statement,
};

impl<'a> Parsed<'a> {
    pub fn new(
        script: &'a str,
        database: &str,
        is_temporary: &dyn Fn(&str) -> bool,
        lambdas: &Lambdas,
    ) -> Result<Self> {
        let mut all = statements(script);
        let (Some(sql), None) = (all.next(), all.next()) else {
            return Err(syntax_error("expected one statement; `statements` splits a script"));
        };
        let data = inline_data(sql);
        let head = data.map_or(sql, |(_, start)| &sql[..start]);
        // `sqlparser` would take these words for `SELECT ... INTO table`.
        let mut scanner = Scanner::new(head);
        let outfile =
            std::iter::from_fn(|| Some((scanner.next()?, scanner.peek()))).find(|((word, _), next)| {
                word.is("into") && next.is_some_and(|next| next.is("outfile")) && data.is_none()
            });
        let (head, tail) = head.split_at(outfile.map_or(head.len(), |((_, at), _)| at.start));

        let mut parser = Parser {
            database,
            is_temporary,
            data: data.map(|(_, start)| &sql[start..]),
            settings: vec![],
            format: None,
        };
        let statement = Cursor::parse(head, |cursor| {
            cursor.lambdas = Arc::clone(lambdas);
            parser.statement(cursor).and_then(|s| parser.ending(cursor).map(|()| s))
        })?;
        let outfile = Cursor::parse(tail, |cursor| {
            let outfile = if cursor.eat("INTO OUTFILE") {
                Some((cursor.string()?.into(), cursor.eat("TRUNCATE")))
            } else {
                None
            };
            refuse(cursor, &["APPEND", "AND STDOUT", "COMPRESSION"])?;
            parser.ending(cursor).map(|()| outfile)
        })?;
        if outfile.is_some()
            && !matches!(statement, Statement::Select(_) | Statement::Explain { .. } | Statement::Show(_))
        {
            return Err(syntax_error("INTO OUTFILE needs a statement that gives rows"));
        }
        Ok(Self { statement, settings: parser.settings, format: parser.format, outfile })
    }
}

/// The commands of an `ALTER TABLE`, without the words before them.
pub(super) fn alter_commands(text: &str) -> Result<Statement<'static>> {
    let parser =
        Parser { database: "", is_temporary: &|_| false, data: None, settings: vec![], format: None };
    Cursor::parse(text, |cursor| parser.alter(cursor, TableName::temporary("")))
}

/// An error for whichever of ClickHouse's `clauses` comes next.
fn refuse(cursor: &mut Cursor, clauses: &[&str]) -> Result<()> {
    cursor.eat_any(clauses).map_or(Ok(()), |clause| bail!(Unsupported, "{clause} is not supported here"))
}

/// Every process that opens the database shares its tables, so there is no other node to tell.
fn on_cluster(cursor: &mut Cursor) -> Result<()> {
    if cursor.eat("ON CLUSTER") { cursor.string().or_else(|_| cursor.name()).map(drop) } else { Ok(()) }
}

fn sees_query(cursor: &Cursor) -> bool {
    let first = (0..).map(|ahead| cursor.peek(ahead)).find(|token| **token != Token::LParen);
    matches!(first, Some(Token::Word(word)) if ["select", "with"].iter().any(|start| word.value.eq_ignore_ascii_case(start)))
}

struct Parser<'a, 'd> {
    database: &'d str,
    is_temporary: &'d dyn Fn(&str) -> bool,
    /// The rows that follow an `INSERT`.
    data: Option<&'a str>,
    settings: Assignments,
    format: Option<Format>,
}

impl<'a> Parser<'a, '_> {
    fn table(&self, cursor: &mut Cursor) -> Result<TableName> {
        let name = self.name_in(cursor, "")?;
        let is_in_database = name.is_temporary() && !(self.is_temporary)(&name.table);
        Ok(if is_in_database { TableName::new(self.database, name.table) } else { name })
    }

    /// A name that no temporary table hides.
    fn name_in(&self, cursor: &mut Cursor, database: &str) -> Result<TableName> {
        let name = TableName::read(cursor, database)?;
        on_cluster(cursor).map(|()| name)
    }

    fn temporary_name(&self, cursor: &mut Cursor) -> Result<TableName> {
        match self.name_in(cursor, "")? {
            name if name.is_temporary() => Ok(name),
            name => bail!(Invalid, "a temporary table belongs to no database, so it cannot be {name}"),
        }
    }

    fn ending(&mut self, cursor: &mut Cursor) -> Result<()> {
        loop {
            match cursor.eat_any(&["SETTINGS", "FORMAT"]) {
                Some("SETTINGS") => self.settings.extend(cursor.list(Cursor::setting)?),
                Some(_) => self.format = Some(cursor.name()?.parse()?),
                None if cursor.sees("ON CLUSTER") => on_cluster(cursor)?,
                None => return refuse(cursor, &["FINAL"]),
            }
        }
    }

    /// Takes over the query's own `SETTINGS` and `FORMAT`.
    fn query(&mut self, cursor: &mut Cursor) -> Result<Box<Query>> {
        let mut query = cursor.query()?;
        for setting in query.settings.take().into_iter().flatten() {
            let value = Expression::try_from(&setting.value)?.into_setting(&setting.key.value)?;
            self.settings.push((setting.key.value, value));
        }
        self.format = match query.format_clause.take() {
            Some(FormatClause::Identifier(name)) => Some(name.value.parse()?),
            Some(FormatClause::Null) => Some(Format::NULL),
            None => None,
        };
        Ok(query)
    }

    fn statement(&mut self, cursor: &mut Cursor) -> Result<Statement<'a>> {
        const STARTS: &[&str] = &[
            "INSERT INTO",
            "CREATE DATABASE",
            "CREATE FUNCTION",
            "CREATE OR REPLACE FUNCTION",
            "DROP FUNCTION",
            "CREATE",
            "DROP DATABASE",
            "DROP TABLE",
            "DROP TEMPORARY TABLE",
            "DROP VIEW",
            "DETACH VIEW",
            "UPDATE",
            "ALTER TABLE",
            "DELETE FROM",
            "DETACH TABLE",
            "ATTACH TABLE",
            "RENAME TABLE",
            "EXCHANGE TABLES",
            "TRUNCATE",
            "OPTIMIZE TABLE",
            "SYSTEM STOP",
            "SYSTEM START",
            "SYSTEM SYNC REPLICA",
            "SYSTEM REPAIR TABLE",
            "SYSTEM REPAIR DATABASE",
            "USE",
            "SET",
            "EXPLAIN",
            "SHOW",
            "DESCRIBE",
            "DESC",
            "EXISTS",
            "CHECK TABLE",
        ];
        if sees_query(cursor) {
            return self.query(cursor).map(Statement::Select);
        }
        let Some(start) = cursor.eat_any(STARTS) else {
            let others =
                ["ALTER", "DELETE", "SYSTEM", "CHECK", "EXCHANGE", "KILL", "GRANT", "BACKUP", "RESTORE"];
            return match cursor
                .eat_any(&others)
                .or_else(|| cursor.eat_any(&["DROP", "RENAME", "DETACH", "ATTACH"]))
            {
                Some(other) => bail!(Unsupported, "{other} {} is not supported", cursor.peek(0)),
                None => Err(cursor.expected("a statement, such as SELECT, INSERT INTO or CREATE TABLE")),
            };
        };
        Ok(match start {
            "INSERT INTO" => self.insert(cursor)?,
            "CREATE" => Statement::CreateTable(Box::new(self.create_table(cursor)?)),
            "ALTER TABLE" => match (self.table(cursor)?, cursor.eat("MODIFY QUERY")) {
                (view, true) => cursor
                    .with_text(Cursor::query)
                    .map(|(query, sql)| Statement::ModifyQuery { view, query, sql })?,
                (table, false) => self.alter(cursor, table)?,
            },
            "DELETE FROM" | "UPDATE" => self.mutation(cursor, start == "UPDATE")?,
            "TRUNCATE" => {
                cursor.eat_any(&["TABLE", "TEMPORARY TABLE"]);
                let (is_lenient, table) = (cursor.eat("IF EXISTS"), self.table(cursor)?);
                cursor.eat("SYNC");
                Statement::Truncate { table, is_lenient }
            }
            "OPTIMIZE TABLE" => self.optimize(cursor)?,
            "SYSTEM SYNC REPLICA" => {
                let table = on_cluster(cursor).and_then(|()| self.table(cursor))?;
                cursor.eat_any(&["STRICT", "LIGHTWEIGHT", "PULL"]);
                Statement::Sync(table)
            }
            "SYSTEM REPAIR TABLE" => Statement::Repair(Some(self.table(cursor)?)),
            "SYSTEM REPAIR DATABASE" => Statement::Repair(None),
            "SYSTEM STOP" | "SYSTEM START" => {
                let switch = match cursor.eat_any(&["MERGES", "TTL MERGES", "MOVES"]) {
                    Some("MERGES") => Switch::Merges,
                    Some("MOVES") => Switch::Moves,
                    Some(_) => Switch::Ttl,
                    None => bail!(Unsupported, "{start} {} is not supported", cursor.peek(0)),
                };
                on_cluster(cursor).and_then(|()| refuse(cursor, &["ON VOLUME"]))?;
                let table = (!cursor.at_end()).then(|| self.table(cursor)).transpose()?;
                Statement::Switch { table, switch, is_on: start.contains("START") }
            }
            "CHECK TABLE" => Statement::Show(Show::Check(self.table(cursor)?, alter::partition(cursor)?)),
            "USE" => Statement::Use(cursor.name()?),
            "SET" => Statement::Set(cursor.list(Cursor::setting)?),
            "EXPLAIN" => {
                refuse(cursor, &["AST", "SYNTAX", "QUERY TREE", "ESTIMATE"])?;
                let runs = cursor.eat_any(&["ANALYZE", "PLAN", "PIPELINE"]) == Some("ANALYZE");
                // What these would add is always shown.
                while (cursor.sees("indexes") || cursor.sees("actions")) && cursor.setting().map(|_| true)? {
                    cursor.eat_token(Token::Comma);
                }
                Statement::Explain { query: self.query(cursor)?, runs }
            }
            "SHOW" | "DESCRIBE" | "DESC" | "EXISTS" => Statement::Show(self.show(start, cursor)?),
            _ => self.catalog_change(start, cursor)?,
        })
    }

    fn catalog_change(&self, start: &str, cursor: &mut Cursor) -> Result<Statement<'a>> {
        let is_lenient = match start {
            "CREATE DATABASE" | "ATTACH TABLE" | "CREATE FUNCTION" => cursor.eat("IF NOT EXISTS"),
            "RENAME TABLE" | "EXCHANGE TABLES" => false,
            _ => cursor.eat("IF EXISTS"),
        };
        let change = match start {
            "CREATE DATABASE" => CatalogChange::CreateDatabase(cursor.name()?),
            "DROP FUNCTION" => CatalogChange::DropFunction(cursor.name()?),
            "CREATE FUNCTION" | "CREATE OR REPLACE FUNCTION" => CatalogChange::CreateFunction {
                name: cursor.name()?,
                function: on_cluster(cursor).and_then(|()| Lambda::parse(cursor))?,
                replaces: start.contains("REPLACE"),
            },
            "DROP DATABASE" => CatalogChange::DropDatabase(cursor.name()?),
            "DROP TABLE" => CatalogChange::DropTable(self.table(cursor)?),
            "DROP TEMPORARY TABLE" => CatalogChange::DropTable(self.temporary_name(cursor)?),
            "DROP VIEW" => CatalogChange::DropView(self.table(cursor)?),
            "DETACH TABLE" | "DETACH VIEW" => CatalogChange::Detach(self.table(cursor)?),
            "EXCHANGE TABLES" => CatalogChange::Exchange([
                self.table(cursor)?,
                cursor.expect("AND").and_then(|()| self.table(cursor))?,
            ]),
            "ATTACH TABLE" => CatalogChange::Attach(self.table(cursor)?),
            _ => CatalogChange::Rename(cursor.list(|cursor| {
                Ok((self.table(cursor)?, cursor.expect("TO").and_then(|()| self.table(cursor))?))
            })?),
        };
        on_cluster(cursor)?;
        if start == "CREATE DATABASE" && cursor.eat("ENGINE") {
            cursor.eat_token(Token::Eq);
            if cursor.eat_any(&["Atomic", "Replicated", "Shared"]).is_none() {
                bail!(Unsupported, "the database engine {} is not supported: use Atomic", cursor.peek(0));
            }
            cursor.arguments(Cursor::string)?;
        }
        if start == "DETACH TABLE" {
            cursor.eat("PERMANENTLY");
        }
        Ok(Statement::Catalog {
            change,
            is_lenient,
            is_sync: cursor.eat_any(&["SYNC", "NO DELAY"]).is_some(),
        })
    }

    fn insert(&mut self, cursor: &mut Cursor) -> Result<Statement<'a>> {
        refuse(cursor, &["FUNCTION", "TABLE FUNCTION"])?;
        cursor.eat("TABLE");
        let table = self.table(cursor)?;
        let has_columns = cursor.peek(0) == &Token::LParen && !sees_query(cursor);
        let columns = has_columns.then(|| cursor.bracketed(Cursor::dotted_name)).transpose()?;
        if columns.as_ref().is_some_and(Vec::is_empty) {
            return Err(syntax_error("the list of columns is empty"));
        }
        let files = cursor.eat("FROM INFILE").then(|| cursor.string()).transpose()?;
        self.ending(cursor)?;
        if cursor.eat("VALUES") {
            self.format = Some(Format::VALUES);
        }
        let rows = match (files, self.format.take(), self.data) {
            (Some(files), format, _) => Rows::Files(files, format),
            (None, Some(format), Some(data)) => Rows::Inline(format, data),
            (None, Some(format), None) => Rows::Input(format),
            _ if sees_query(cursor) => Rows::Select(self.query(cursor)?),
            _ => return Err(cursor.expected("VALUES, SELECT, FORMAT or FROM INFILE")),
        };
        Ok(Statement::Insert { table, columns, rows })
    }

    fn show(&mut self, start: &str, cursor: &mut Cursor) -> Result<Show> {
        fn filter(cursor: &mut Cursor) -> Result<Option<NameFilter>> {
            let forms =
                [("LIKE", "like"), ("ILIKE", "ilike"), ("NOT LIKE", "notLike"), ("NOT ILIKE", "notILike")];
            forms
                .into_iter()
                .find(|(words, _)| cursor.eat(words))
                .map(|(_, name)| Ok((name, cursor.string()?)))
                .transpose()
        }
        let kinds: &[&str] = match start {
            "SHOW" => &["DATABASES", "TABLES", "CREATE TABLE", "CREATE VIEW", "CREATE"],
            "EXISTS" => &["DATABASE", "TABLE", "TEMPORARY TABLE"],
            _ => &["TABLE"],
        };
        Ok(match (start, cursor.eat_any(kinds)) {
            ("SHOW", Some("DATABASES")) => Show::Databases(filter(cursor)?),
            ("SHOW", Some("TABLES")) => {
                let database = cursor.eat_any(&["FROM", "IN"]).map(|_| cursor.name()).transpose()?;
                Show::Tables(database.unwrap_or_else(|| self.database.into()), filter(cursor)?)
            }
            ("SHOW", Some(_)) => Show::Create(self.table(cursor)?),
            ("SHOW", None) => bail!(Unsupported, "SHOW {} is not supported", cursor.peek(0)),
            ("EXISTS", Some("DATABASE")) => Show::DatabaseExists(cursor.name()?),
            ("EXISTS", Some("TEMPORARY TABLE")) => Show::TableExists(self.temporary_name(cursor)?),
            ("EXISTS", _) => Show::TableExists(self.table(cursor)?),
            _ if sees_query(cursor) => Show::Structure(self.query(cursor)?),
            _ if cursor.peek(1) == &Token::LParen => Show::Structure(Cursor::parse(
                &format!("SELECT * FROM {}", cursor.expression()?),
                Cursor::query,
            )?),
            _ => Show::Columns(self.table(cursor)?),
        })
    }
}
