//! `CREATE TABLE`.

use std::sync::Arc;

use super::parser::Parser;
use super::statement::{CreateTable, Engine, View};
use crate::error::{Result, bail};
use crate::schema::{Column, DefaultKind, IndexDefinition, ProjectionDefinition, Statistic, TtlRule};
use crate::schema::{Constraint, descending, unique_columns};
use crate::syntax::tree::Query;
use crate::syntax::{Cursor, Expression, Literal, Placeholders, Token, quote, syntax_error};
use crate::types::{ColumnType, Element, Kind, parse_arrow_field};

fn once<T>(slot: &mut Option<T>, clause: &str, value: T) -> Result<()> {
    slot.replace(value).map_or(Ok(()), |_| Err(syntax_error(format_args!("{clause} is given twice"))))
}

/// Whether a list comes next that has `ASC` or `DESC` in it, and so is no expression.
fn sees_directions(cursor: &Cursor) -> bool {
    let (start, mut depth) = (usize::from(cursor.sees("tuple")), 0);
    let inside = (start..).map(|ahead| cursor.peek(ahead)).take_while(|token| {
        depth += i32::from(**token == Token::LParen) - i32::from(**token == Token::RParen);
        depth > 0 && **token != Token::End
    });
    let is_direction = |token: &Token| matches!(token, Token::Word(word) if word.is_among("ASC DESC"));
    Vec::from_iter(inside)
        .windows(2)
        .any(|pair| is_direction(pair[1]) && !matches!(pair[0], Token::LParen | Token::Comma))
}

/// Whether names without types come next, in brackets.
fn sees_names(cursor: &Cursor) -> bool {
    cursor.peek(0) == &Token::LParen && matches!(cursor.peek(2), Token::Comma | Token::RParen)
}

/// The query of a view, its text, and whether it has parameters.
pub(super) fn stored_query(cursor: &mut Cursor, is_materialized: bool) -> Result<(Arc<Query>, String, bool)> {
    // They get their values when the view is read.
    cursor.placeholders = Placeholders::new(|name, _| Ok(Literal::String(name.into())));
    let before = cursor.parameters;
    let (query, sql) = cursor.with_text(Cursor::query)?;
    if cursor.eat("SETTINGS") {
        bail!(Unsupported, "SETTINGS in a view's query are not supported");
    } else if is_materialized && cursor.parameters > before {
        bail!(Unsupported, "a materialized view cannot have query parameters");
    }
    Ok((query, sql, cursor.parameters > before))
}

pub(super) fn key(cursor: &mut Cursor) -> Result<Vec<Expression>> {
    let elements = |cursor: &mut Cursor| {
        let element = cursor.expression()?;
        Ok(if cursor.eat_any(&["ASC", "DESC"]) == Some("DESC") {
            element.into_elements().into_iter().map(descending).collect()
        } else {
            element.into_elements()
        })
    };
    if !sees_directions(cursor) {
        return elements(cursor);
    }
    cursor.eat("tuple");
    Ok(cursor.bracketed(elements)?.concat())
}

impl Parser<'_, '_> {
    pub(super) fn create_table(&mut self, cursor: &mut Cursor) -> Result<CreateTable> {
        let replaces = cursor.eat("OR REPLACE");
        cursor.refuse(&["DICTIONARY", "INDEX", "USER"])?;
        let is_temporary = cursor.eat("TEMPORARY");
        let is_materialized = !is_temporary && cursor.eat("MATERIALIZED VIEW");
        let is_view = is_materialized || (!is_temporary && cursor.eat("VIEW"));
        if !is_view {
            cursor.expect("TABLE")?;
        }
        let is_lenient = cursor.eat("IF NOT EXISTS");
        let name =
            if is_temporary { self.temporary_name(cursor) } else { self.name_in(cursor, self.database) }?;
        let (engine, comment) = (Engine::default(), None);
        let mut table = CreateTable {
            name,
            replaces,
            is_lenient,
            columns: None,
            like: None,
            engine,
            comment,
            query: None,
            view: None,
        };
        cursor.refuse(&["REFRESH"])?;
        let target =
            (is_materialized && cursor.eat("TO")).then(|| self.name_in(cursor, self.database)).transpose()?;
        let names = (is_view && sees_names(cursor)).then(|| cursor.bracketed(Cursor::name)).transpose()?;
        if cursor.peek(0) == &Token::LParen {
            table.columns = Some(columns(cursor, &mut table.engine)?);
        }
        let clauses = [
            "ENGINE",
            "PARTITION BY",
            "ORDER BY",
            "PRIMARY KEY",
            "UNIQUE KEY",
            "SAMPLE BY",
            "TTL",
            "SETTINGS",
            "COMMENT",
            if is_materialized { "POPULATE AS" } else { "EMPTY AS" },
            "AS",
        ];
        while let Some(clause) = cursor.eat_any(&clauses) {
            let engine = &mut table.engine;
            match clause {
                "ENGINE" => {
                    cursor.eat_token(Token::Eq);
                    once(&mut engine.name, clause, (cursor.name()?, cursor.arguments(Cursor::expression)?))
                }
                "PARTITION BY" => {
                    once(&mut engine.partition_by, clause, cursor.expression()?.into_elements())
                }
                "ORDER BY" => once(&mut engine.order_by, clause, key(cursor)?),
                "PRIMARY KEY" => once(&mut engine.primary_key, clause, key(cursor)?),
                "UNIQUE KEY" => once(&mut engine.unique_key, clause, unique_columns(key(cursor)?)?),
                "SAMPLE BY" => once(&mut engine.sample_by, clause, cursor.expression()?),
                "TTL" => once(&mut engine.ttl, clause, TtlRule::parse_all(cursor)?),
                "SETTINGS" => once(&mut engine.settings, clause, cursor.list(Cursor::setting)?),
                "COMMENT" => once(&mut table.comment, clause, cursor.string()?),
                _ if is_view => {
                    let (query, mut sql, has_parameters) = stored_query(cursor, is_materialized)?;
                    if let Some(names) = &names {
                        let names =
                            Vec::from_iter(names.iter().map(|name| quote::identifier(name))).join(", ");
                        sql = format!(
                            "SELECT * FROM ({sql}) AS {} ({names})",
                            quote::identifier(&table.name.table)
                        );
                    }
                    table.view = Some(View { is_materialized, has_parameters, target: target.clone(), sql });
                    once(&mut table.query, "AS SELECT", (query, clause == "POPULATE AS"))
                }
                _ if cursor.sees_query() => {
                    once(&mut table.query, "AS SELECT", (self.query(cursor)?, clause == "AS"))
                }
                _ if table.columns.is_some() => Err(cursor.expected("SELECT")),
                _ => once(&mut table.like, clause, self.table(cursor)?),
            }?;
        }
        cursor.refuse(&["CLONE AS"])?;
        if is_view && table.view.is_none() { Err(cursor.expected("AS SELECT")) } else { Ok(table) }
    }
}

fn columns(cursor: &mut Cursor, engine: &mut Engine) -> Result<Vec<Column>> {
    let (mut columns, mut marked) = (vec![], vec![]);
    cursor.bracketed(|cursor| {
        if cursor.eat("PRIMARY KEY") {
            return once(&mut engine.primary_key, "PRIMARY KEY", key(cursor)?);
        }
        if cursor.eat("UNIQUE KEY") {
            return once(&mut engine.unique_key, "UNIQUE KEY", unique_columns(key(cursor)?)?);
        }
        // A column can have these names too, and then its type follows.
        let is_column = |cursor: &Cursor| matches!(cursor.peek(2), Token::Comma | Token::RParen);
        match (!is_column(cursor)).then(|| cursor.eat_any(&["INDEX", "PROJECTION", "CONSTRAINT"])).flatten() {
            Some("INDEX") => return IndexDefinition::parse(cursor).map(|index| engine.indexes.push(index)),
            Some("CONSTRAINT") => {
                return Constraint::parse(cursor).map(|constraint| engine.constraints.push(constraint));
            }
            Some(_) => {
                return ProjectionDefinition::parse(cursor)
                    .map(|projection| engine.projections.push(projection));
            }
            None => {}
        }
        let name = cursor.dotted_name()?;
        let (own, is_key) = columns_of(&name, cursor, false)?;
        marked.extend(is_key.then_some(Expression::Column(name)));
        columns.extend(own);
        Ok(())
    })?;
    if !marked.is_empty() {
        once(&mut engine.primary_key, "PRIMARY KEY", marked)?;
    }
    Ok(columns)
}

/// What a name declares, and whether it is marked as part of the primary key. A `MODIFY` can leave out the type.
pub(super) fn columns_of(name: &str, cursor: &mut Cursor, modifies: bool) -> Result<(Vec<Column>, bool)> {
    let is_nested = cursor.sees("Nested");
    let (column, is_key) =
        column(name, cursor, modifies).map_err(|error| error.at(format_args!("column {name}")))?;
    Ok((if is_nested { flattened(&column)? } else { vec![column] }, is_key))
}

fn column(name: &str, cursor: &mut Cursor, modifies: bool) -> Result<(Column, bool)> {
    let others: &[&str] =
        if modifies { &["COMMENT", "CODEC", "STATISTICS", "TTL", "SETTINGS", "FIRST", "AFTER"] } else { &[] };
    let has_type =
        !DefaultKind::ALL.map(DefaultKind::keyword).iter().chain(others).any(|word| cursor.sees(word));
    let mut column = match parse_arrow_field(name, cursor)? {
        Some(field) => Column::from_arrow_in_sql(field),
        None => {
            let (function, of) =
                has_type.then(|| ColumnType::parse_with_function(cursor)).transpose()?.unzip();
            let mut column = Column::new(name, of);
            column.function = function.flatten();
            column
        }
    };
    let (mut is_key, mut seen) = (false, vec![]);
    let clauses = ["NULL", "NOT NULL", "COMMENT", "CODEC", "STATISTICS", "TTL", "SETTINGS", "PRIMARY KEY"];
    // Without brackets, SETTINGS are the statement's.
    while !(cursor.sees("SETTINGS") && cursor.peek(1) != &Token::LParen)
        && let Some(clause) =
            cursor.eat_any(&clauses).or_else(|| cursor.eat_any(&DefaultKind::ALL.map(DefaultKind::keyword)))
    {
        if seen.contains(&clause) {
            return Err(syntax_error(format_args!("{clause} is given twice")));
        }
        seen.push(clause);
        match clause {
            "NULL" | "NOT NULL" if !has_type => bail!(Invalid, "{clause} needs a type before it"),
            "NULL" => column = column.into_nullable()?,
            "NOT NULL" if column.of().nullable => bail!(Invalid, "{} cannot be NOT NULL", column.of()),
            "NOT NULL" => {}
            "COMMENT" => column.comment = cursor.string()?,
            "STATISTICS" => column.statistics = cursor.bracketed(Statistic::parse)?,
            "TTL" => column.ttl = Some(cursor.expression()?),
            "CODEC" => column.codec = cursor.bracketed(Cursor::expression)?,
            "SETTINGS" => column.settings = cursor.bracketed(Cursor::setting)?,
            "PRIMARY KEY" => is_key = true,
            _ => {
                let kind = DefaultKind::ALL.into_iter().find(|kind| kind.keyword() == clause);
                if std::mem::replace(&mut column.default_kind, kind).is_some() {
                    return Err(syntax_error(
                        "a column takes one of DEFAULT, MATERIALIZED, ALIAS and EPHEMERAL",
                    ));
                }
                let is_bare = matches!(cursor.peek(0), Token::Comma | Token::RParen | Token::End)
                    || cursor.sees("COMMENT");
                column.default = (!(clause == "EPHEMERAL" && is_bare && has_type))
                    .then(|| cursor.expression())
                    .transpose()?;
            }
        }
    }
    cursor.refuse(&["AUTO_INCREMENT"]).map(|()| (column, is_key))
}

/// A Nested is an array column for each of its fields.
fn flattened(nested: &Column) -> Result<Vec<Column>> {
    let of = nested.of();
    let (Some(Kind::Tuple(fields)), None) = (of.children().first().map(|row| &row.kind), nested.default_kind)
    else {
        bail!(Invalid, "the Nested column {} cannot have a default", nested.name);
    };
    let column = |field: &Element| {
        let Some(name) = &field.name else {
            bail!(Invalid, "each field of the Nested column {} needs a name", nested.name)
        };
        let mut column = nested.with_type(Kind::array(field.of.clone()).into());
        column.name = format!("{}.{name}", nested.name);
        Ok(column)
    };
    fields.iter().map(column).collect()
}
