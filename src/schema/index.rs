//! The declaration of a skip index.

use std::fmt;
use std::fmt::Display;

use super::column::ColumnId;
use super::columns::Columns;
use crate::error::{Result, bail};
use crate::syntax::{Cursor, Expression, Literal, Token, quote};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct IndexDefinition {
    /// From the same series as the columns' ids, so that a name that is used again finds no old file.
    pub id: ColumnId,
    pub name: String,
    pub elements: Vec<Expression>,
    pub kind: String,
    pub arguments: Vec<Expression>,
    pub granularity: u64,
}

impl IndexDefinition {
    /// What follows `INDEX`.
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        let (name, elements) = (cursor.name()?, cursor.expression()?.into_elements());
        cursor.expect("TYPE")?;
        // `tokenizer = array` is a bare word, which an expression could not be.
        let argument = |cursor: &mut Cursor| match cursor.sees("tokenizer")
            && matches!(cursor.peek(2), Token::Word(_))
            && cursor.peek(3) != &Token::LParen
        {
            true => {
                let name = cursor.name()?;
                cursor.expect_token(Token::Eq)?;
                Ok(Expression::Call(
                    "equals".into(),
                    vec![Expression::Column(name), Expression::Literal(Literal::String(cursor.name()?))],
                ))
            }
            false => cursor.expression(),
        };
        let (kind, arguments) = (cursor.name()?, cursor.arguments(argument)?);
        let granularity = if cursor.eat("GRANULARITY") { cursor.integer()? } else { 1 };
        if granularity < 1 || elements.is_empty() {
            bail!(Invalid, "index {name} needs an expression, and a GRANULARITY above 0");
        }
        Ok(Self { id: 0, name, elements, kind, arguments, granularity: granularity as u64 })
    }

    pub fn full_type(&self) -> String {
        if self.arguments.is_empty() {
            self.kind.clone()
        } else {
            format!("{}({})", self.kind, Expression::list(&self.arguments))
        }
    }

    pub fn uses(&self, column: &str, columns: &Columns) -> bool {
        self.elements.iter().any(|element| columns.reads(element, column))
    }

    /// What it holds, over stored columns.
    pub fn stored_elements(&self, columns: &Columns) -> Vec<Expression> {
        self.elements.iter().map(|element| columns.without_aliases(element)).collect()
    }
}

impl Display for IndexDefinition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "INDEX {} {} TYPE {} GRANULARITY {}",
            quote::identifier(&self.name),
            Expression::of_elements(&self.elements),
            self.full_type(),
            self.granularity
        )
    }
}
