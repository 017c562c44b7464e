//! One rule of a table's `TTL` clause, as it is written.

use std::fmt::{self, Display};

use crate::error::Result;
use crate::storage::Destination;
use crate::syntax::{Cursor, Expression, Token, is_or_is_in, quote};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TtlRule {
    pub expiry: Expression,
    pub(super) action: Action,
    pub(super) condition: Option<Expression>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Action {
    Delete,
    GroupBy {
        key: Vec<Expression>,
        set: Vec<(String, Expression)>,
    },
    Recompress(Vec<Expression>),
    /// With `IF EXISTS` it does nothing under a policy that lacks the destination.
    Move {
        to: Destination,
        is_lenient: bool,
    },
}

/// Whether a comma comes next, and then `column =`.
fn sees_assignment(cursor: &Cursor) -> bool {
    let mut after_name = (1..)
        .map(|ahead| cursor.peek(ahead))
        .skip_while(|token| matches!(token, Token::Word(_) | Token::Period));
    cursor.peek(0) == &Token::Comma && after_name.next() == Some(&Token::Eq) && !cursor.sees_command(1)
}

impl TtlRule {
    /// What follows `TTL`.
    pub fn parse_all(cursor: &mut Cursor) -> Result<Vec<Self>> {
        let mut rules = vec![Self::parse(cursor)?];
        while !cursor.sees_command(1) && cursor.eat_token(Token::Comma) {
            rules.push(Self::parse(cursor)?);
        }
        Ok(rules)
    }

    fn parse(cursor: &mut Cursor) -> Result<Self> {
        let filter = |cursor: &mut Cursor| cursor.eat("WHERE").then(|| cursor.expression()).transpose();
        let (expiry, mut condition) = (cursor.expression()?, None);
        let action = match cursor.eat_any(&["TO DISK", "TO VOLUME", "RECOMPRESS"]) {
            Some("RECOMPRESS") => Action::Recompress(
                cursor.expect("CODEC").and_then(|()| cursor.bracketed(Cursor::expression))?,
            ),
            Some(to) => Action::Move {
                is_lenient: cursor.eat("IF EXISTS"),
                to: if to == "TO DISK" { Destination::Disk } else { Destination::Volume }(cursor.string()?),
            },
            None => {
                let deletes = cursor.eat("DELETE");
                condition = filter(cursor)?;
                if !deletes && cursor.eat("GROUP BY") { Self::group_by(cursor)? } else { Action::Delete }
            }
        };
        Ok(Self { expiry, action, condition })
    }

    fn group_by(cursor: &mut Cursor) -> Result<Action> {
        let (mut key, mut set) = (vec![cursor.expression()?], vec![]);
        while !cursor.sees_command(1) && cursor.eat_token(Token::Comma) {
            key.push(cursor.expression()?);
        }
        while if set.is_empty() {
            cursor.eat("SET")
        } else {
            sees_assignment(cursor) && cursor.eat_token(Token::Comma)
        } {
            set.push((
                cursor.dotted_name()?,
                cursor.expect_token(Token::Eq).and_then(|()| cursor.expression())?,
            ));
        }
        Ok(Action::GroupBy { key: Expression::of_elements(&key).into_elements(), set })
    }

    pub fn uses(&self, column: &str) -> bool {
        let mut renamed = self.clone();
        renamed.rename(column, "");
        renamed != *self
    }

    pub fn rename(&mut self, from: &str, to: &str) {
        self.condition
            .iter_mut()
            .chain([&mut self.expiry])
            .for_each(|expression| expression.rename(from, to));
        for (name, value) in
            if let Action::GroupBy { set, .. } = &mut self.action { &mut set[..] } else { &mut [] }
        {
            if is_or_is_in(name, from) {
                name.replace_range(..from.len(), to);
            }
            value.rename(from, to);
        }
    }

    pub fn list(rules: &[Self]) -> String {
        rules.iter().map(Self::to_string).collect::<Vec<_>>().join(", ")
    }
}

impl Display for TtlRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.expiry.fmt(f)?;
        self.condition.iter().try_for_each(|condition| write!(f, " WHERE {condition}"))?;
        match &self.action {
            Action::Delete => Ok(()),
            Action::Recompress(codec) => write!(f, " RECOMPRESS CODEC({})", Expression::list(codec)),
            Action::Move { to, is_lenient } => {
                let (Destination::Disk(name) | Destination::Volume(name)) = to;
                let kind = if matches!(to, Destination::Disk(_)) { "DISK" } else { "VOLUME" };
                write!(f, " TO {kind} {}{}", if *is_lenient { "IF EXISTS " } else { "" }, quote::string(name))
            }
            Action::GroupBy { key, set } => {
                write!(
                    f,
                    " GROUP BY {}",
                    if key.is_empty() { "tuple()".into() } else { Expression::list(key) }
                )?;
                set.iter().enumerate().try_for_each(|(at, (name, value))| {
                    write!(f, "{}{} = {value}", if at == 0 { " SET " } else { ", " }, quote::identifier(name))
                })
            }
        }
    }
}

impl TtlRule {
    pub fn is_move(&self) -> bool {
        matches!(self.action, Action::Move { .. })
    }
}
