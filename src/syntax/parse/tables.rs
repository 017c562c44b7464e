//! What follows `FROM`: tables and joins.

use super::select::CLAUSES;
use crate::error::{Result, bail, error};
use crate::syntax::cursor::Cursor;
use crate::syntax::lexer::{Token, syntax_error};
use crate::syntax::limits::MAX_JOINED_TABLES;
use crate::syntax::tree::{AsOf, Constraint, Join, JoinKind, Node, Source, Step, Strictness, Table, Tables};

const BEFORE_JOIN: &str = "ALL ANTI ANY ASOF CROSS FULL GLOBAL INNER LEFT NATURAL OUTER PASTE RIGHT SEMI";
/// With the clauses and the words of a join, these are no aliases without `AS`.
const AFTER_TABLE: &str =
    "ARRAY FINAL FOR FORMAT JOIN ON PREWHERE QUALIFY SAMPLE SETTINGS TABLESAMPLE USING WINDOW";

fn cross_join(table: Table) -> Step {
    let (kind, strictness) = (JoinKind::Inner, Strictness::All);
    Step::Join(Box::new(Join { kind, strictness, table, constraint: Constraint::None }))
}

/// Whether its result would change if the tables before a comma were on its left too.
fn looks_left(step: &Step) -> bool {
    matches!(step, Step::Join(join) if matches!(join.kind, JoinKind::Right | JoinKind::Full)
        || matches!(join.constraint, Constraint::Using(_) | Constraint::Natural | Constraint::Position))
}

impl Cursor {
    pub(super) fn tables(&mut self) -> Result<Tables> {
        let mut tables = Tables { first: self.table()?, steps: self.steps()? };
        while self.eat_token(Token::Comma) {
            let (first, mut steps) = (self.table()?, self.steps()?);
            let joins = steps.iter().take_while(|step| matches!(step, Step::Join(_))).count();
            // A comma binds less tightly than JOIN.
            tables.steps.push(cross_join(if steps[..joins].iter().any(looks_left) {
                let (span, steps) = (first.span.clone(), steps.drain(..joins).collect());
                Table::new(Source::Joined(Box::new(Tables { first, steps })), span)
            } else {
                first
            }));
            tables.steps.extend(steps);
        }
        if tables.steps.len() >= MAX_JOINED_TABLES {
            bail!(Limit, "a query joins more than {MAX_JOINED_TABLES} tables");
        }
        Ok(tables)
    }

    fn steps(&mut self) -> Result<Vec<Step>> {
        let mut steps = vec![];
        loop {
            steps.push(match self.eat_any(&["ARRAY JOIN", "LEFT ARRAY JOIN", "INNER ARRAY JOIN"]) {
                Some(words) => Step::ArrayJoin {
                    is_left: words.starts_with("LEFT"),
                    arrays: self.list(Self::joined_array)?,
                },
                None if self.sees_join() => Step::Join(Box::new(self.join()?)),
                None => return Ok(steps),
            });
        }
    }

    fn joined_array(&mut self) -> Result<Node> {
        let array = self.node()?;
        if self.eat("AS") || self.sees_bare_alias() { self.named(array) } else { Ok(array) }
    }

    fn sees_bare_alias(&self) -> bool {
        match self.peek(0) {
            Token::Word(word) if word.is("COMMENT") => !matches!(self.peek(1), Token::String(_)),
            Token::Word(_) if self.sees("VERSION AS OF") || self.sees("TIMESTAMP AS OF") => false,
            Token::Word(word) if word.is_among("ALL ANY PASTE") => !self.sees_join(),
            Token::Word(word) => {
                ![CLAUSES, BEFORE_JOIN, AFTER_TABLE].iter().any(|words| word.is_among(words))
            }
            next => matches!(next, Token::String(_)),
        }
    }

    fn sees_join(&self) -> bool {
        (0..).find(|at| !self.is_at(*at, BEFORE_JOIN)).is_some_and(|at| self.is_at(at, "JOIN"))
    }

    fn join(&mut self) -> Result<Join> {
        let (start, mut words) = (self.span(), vec![]);
        while !self.eat("JOIN") {
            words.push(self.name()?.to_ascii_uppercase());
        }
        let span = self.since(&start);
        if words == ["PASTE"] {
            let (kind, strictness) = (JoinKind::Inner, Strictness::All);
            return Ok(Join { kind, strictness, table: self.table()?, constraint: Constraint::Position });
        }
        let take = |word: &str| words.extract_if(.., |found| found == word).count() > 0;
        let [_, _, is_natural, is_outer] = ["GLOBAL", "ALL", "NATURAL", "OUTER"].map(take);
        words.sort();
        let (kind, strictness) = match words.join(" ").as_str() {
            "" | "INNER" | "CROSS" if !is_outer => (JoinKind::Inner, Strictness::All),
            "LEFT" => (JoinKind::Left, Strictness::All),
            "RIGHT" => (JoinKind::Right, Strictness::All),
            "FULL" => (JoinKind::Full, Strictness::All),
            "ANY" | "ANY INNER" => (JoinKind::Inner, Strictness::Any),
            "ANY LEFT" => (JoinKind::Left, Strictness::Any),
            "ANY RIGHT" => (JoinKind::Right, Strictness::Any),
            "ASOF" | "ASOF INNER" => (JoinKind::Inner, Strictness::Asof),
            "ASOF LEFT" => (JoinKind::Left, Strictness::Asof),
            "SEMI" | "LEFT SEMI" => (JoinKind::Left, Strictness::Semi),
            "RIGHT SEMI" => (JoinKind::Right, Strictness::Semi),
            "ANTI" | "ANTI LEFT" => (JoinKind::Left, Strictness::Anti),
            "ANTI RIGHT" => (JoinKind::Right, Strictness::Anti),
            _ => return Err(span.mark(syntax_error("there is no such kind of join"))),
        };
        let table = self.table()?;
        let constraint = if is_natural {
            Constraint::Natural
        } else if words == ["CROSS"] {
            Constraint::None
        } else if self.eat("ON") {
            Constraint::On(self.node()?)
        } else if self.eat("USING") {
            let is_bracketed = self.eat_token(Token::LParen);
            let columns = self.list(Self::column)?;
            is_bracketed.then(|| self.expect_token(Token::RParen)).transpose()?;
            Constraint::Using(columns)
        } else if (kind, strictness) == (JoinKind::Inner, Strictness::All) {
            Constraint::None
        } else {
            return Err(self.expected("ON or USING"));
        };
        Ok(Join { kind, strictness, table, constraint })
    }

    /// A table, with its alias, `FINAL` and `SAMPLE`.
    pub fn table(&mut self) -> Result<Table> {
        let start = self.span();
        let mut table = Table::new(self.nested(Self::source)?, self.since(&start));
        table.as_of = self.as_of()?;
        table.is_final = self.eat("FINAL");
        if self.eat("AS") || self.sees_bare_alias() {
            (table.alias, table.columns) = (Some(self.alias()?), self.arguments(Self::word)?);
        }
        table.is_final |= self.eat("FINAL");
        if table.as_of.is_none() {
            table.as_of = self.as_of()?;
            table.is_final |= self.eat("FINAL");
        }
        if table.as_of.is_some() && !matches!(table.source, Source::Named(_)) {
            return Err(table.span.mark(syntax_error("AS OF stands only after the name of a table")));
        }
        if self.eat("SAMPLE") {
            table.sample = Some([self.ratio()?, if self.eat("OFFSET") { self.ratio()? } else { "0".into() }]);
        }
        self.refuse(&["TABLESAMPLE", "FOR"]).map(|()| table)
    }

    pub fn as_of(&mut self) -> Result<Option<Box<AsOf>>> {
        let Some(words) = self.eat_any(&["VERSION AS OF", "TIMESTAMP AS OF"]) else { return Ok(None) };
        Ok(Some(Box::new(AsOf { is_time: words.starts_with("TIME"), value: self.node()? })))
    }

    fn ratio(&mut self) -> Result<String> {
        let number = |cursor: &mut Self| {
            let Token::Number(digits) = cursor.peek(0).clone() else {
                return Err(cursor.expected("the number or the fraction of a SAMPLE"));
            };
            cursor.advance(1);
            Ok(digits)
        };
        self.separated(Token::Div, number).map(|numbers| numbers.join("/"))
    }

    fn source(&mut self) -> Result<Source> {
        if self.is_bracketed_query_at(1) {
            self.refuse(&["LATERAL"])?;
        }
        if !self.eat_token(Token::LParen) {
            let name = self.separated(Token::Period, Self::alias)?;
            if self.peek(0) != &Token::LParen {
                return Ok(Source::Named(name));
            }
            let argument = |cursor: &mut Self| {
                if cursor.is_operand_at(1) && cursor.eat("SETTINGS") {
                    let error = error!(Unsupported, "SETTINGS inside a table function are not supported");
                    return Err(cursor
                        .last_span()
                        .mark(error.advising("put them at the end of the statement")));
                }
                cursor.node()
            };
            return Ok(Source::Called(name, self.bracketed(argument)?));
        }
        // `values(...)` is a table function, and `(VALUES (...))` a query.
        if self.is_query_at(0) || (self.sees("VALUES") && self.peek(1) == &Token::LParen) {
            return self.query().and_then(|query| self.rest_of_subquery(query)).map(Source::Query);
        }
        let tables = self.tables()?;
        if let (Table { source: Source::Query(query), alias: None, is_final: false, sample: None, .. }, []) =
            (&tables.first, &tables.steps[..])
        {
            return self.rest_of_subquery(query.clone()).map(Source::Query);
        }
        self.expect_token(Token::RParen).map(|()| Source::Joined(Box::new(tables)))
    }
}
