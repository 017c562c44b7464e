//! Tells statements apart, and reads the short ones.

use super::alter::partition;
use super::create::stored_query;
use super::parser::{Parser, on_cluster};
use super::statement::{CatalogChange, KillMode, NameFilter, Rows, Show, Statement};
use crate::catalog::TableName;
use crate::engine::merge_tree::merge::Switch;
use crate::error::{Result, bail};
use crate::format::Format;
use crate::syntax::tree::{Body, Query, Select, Source, Table, With};
use crate::syntax::{Cursor, Name, Token, syntax_error};

fn kill(cursor: &mut Cursor) -> Result<Statement<'static>> {
    let span = on_cluster(cursor).and_then(|()| cursor.expect("WHERE")).map(|()| cursor.span())?;
    let processes = Table::new(Source::Named(["system", "processes"].map(Name::bare).into()), span.clone());
    let select = Select { filter: Some(cursor.node()?), ..Select::all_of(processes) };
    let mode = match cursor.eat_any(&["ASYNC", "SYNC", "TEST"]) {
        Some("SYNC") => KillMode::Sync,
        Some("TEST") => KillMode::Test,
        _ => KillMode::Async,
    };
    Ok(Statement::Kill(Query::new(With::default(), Body::Select(Box::new(select)), span)?, mode))
}

impl<'a> Parser<'a, '_> {
    pub fn statement(&mut self, cursor: &mut Cursor) -> Result<Statement<'a>> {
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
            "SYSTEM FLUSH LOGS",
            "KILL QUERY",
            "USE",
            "SET",
            "EXPLAIN",
            "SHOW",
            "DESCRIBE",
            "DESC",
            "EXISTS",
            "CHECK TABLE",
            "BACKUP TABLE",
            "BACKUP DATABASE",
            "RESTORE TABLE",
            "RESTORE DATABASE",
        ];
        if cursor.sees_query() {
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
            "ALTER TABLE" => {
                match (self.table(cursor)?, cursor.eat("MODIFY QUERY")) {
                    (view, true) => stored_query(cursor, true)
                        .map(|(query, sql, _)| Statement::ModifyQuery { view, query, sql })?,
                    (table, false) => self.alter(cursor, table)?,
                }
            }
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
                on_cluster(cursor).and_then(|()| cursor.refuse(&["ON VOLUME"]))?;
                let table = (!cursor.at_end()).then(|| self.table(cursor)).transpose()?;
                Statement::Switch { table, switch, is_on: start.contains("START") }
            }
            "CHECK TABLE" => Statement::Show(Show::Check(self.table(cursor)?, partition(cursor)?)),
            "SYSTEM FLUSH LOGS" => Statement::FlushLogs,
            "KILL QUERY" => kill(cursor)?,
            "BACKUP TABLE" | "BACKUP DATABASE" | "RESTORE TABLE" | "RESTORE DATABASE" => {
                self.backup(start, cursor)?
            }
            "USE" => Statement::Use(cursor.name()?),
            "SET" => Statement::Set(cursor.list(Cursor::setting)?),
            "EXPLAIN" => {
                cursor.refuse(&["AST", "SYNTAX", "QUERY TREE", "ESTIMATE"])?;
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
                function: on_cluster(cursor).and_then(|()| cursor.function())?,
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
        cursor.refuse(&["FUNCTION", "TABLE FUNCTION"])?;
        cursor.eat("TABLE");
        let table = self.table(cursor)?;
        let has_columns = cursor.peek(0) == &Token::LParen && !cursor.sees_query();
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
            _ if cursor.sees_query() => Rows::Select(self.query(cursor)?),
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
            "SHOW" => &["DATABASES", "TABLES", "COLUMNS", "FIELDS", "CREATE TABLE", "CREATE VIEW", "CREATE"],
            "EXISTS" => &["DATABASE", "TABLE", "TEMPORARY TABLE"],
            _ => &["TABLE"],
        };
        Ok(match (start, cursor.eat_any(kinds)) {
            ("SHOW", Some("DATABASES")) => Show::Databases(filter(cursor)?),
            ("SHOW", Some("TABLES")) => {
                let database = cursor.eat_any(&["FROM", "IN"]).map(|_| cursor.name()).transpose()?;
                Show::Tables(database.unwrap_or_else(|| self.database.into()), filter(cursor)?)
            }
            ("SHOW", Some("COLUMNS" | "FIELDS")) => {
                cursor.eat_any(&["FROM", "IN"]).ok_or_else(|| cursor.expected("FROM"))?;
                let mut table = self.table(cursor)?;
                if cursor.eat_any(&["FROM", "IN"]).is_some() {
                    table = TableName::new(&cursor.name()?, &table.table);
                }
                Show::Fields(table, filter(cursor)?)
            }
            ("SHOW", Some(_)) => Show::Create(self.table(cursor)?),
            ("SHOW", None) => bail!(Unsupported, "SHOW {} is not supported", cursor.peek(0)),
            ("EXISTS", Some("DATABASE")) => Show::DatabaseExists(cursor.name()?),
            ("EXISTS", Some("TEMPORARY TABLE")) => Show::TableExists(self.temporary_name(cursor)?),
            ("EXISTS", _) => Show::TableExists(self.table(cursor)?),
            _ if cursor.sees_query() => Show::Structure(self.query(cursor)?),
            _ if cursor.peek(1) == &Token::LParen => Show::Structure(Query::all_of(cursor.table()?)?),
            _ => Show::Columns(self.table(cursor)?),
        })
    }
}
