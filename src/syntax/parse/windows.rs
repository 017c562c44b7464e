//! Windows, and the elements of an `ORDER BY`.

use super::operators::Level;
use crate::error::Result;
use crate::syntax::cursor::Cursor;
use crate::syntax::lexer::{Token, syntax_error};
use crate::syntax::tree::{Bound, Fill, Frame, Order, Units, Window};

impl Cursor {
    /// The elements of an `ORDER BY`, if one comes next.
    pub(super) fn order_by(&mut self) -> Result<Vec<Order>> {
        if !self.eat("ORDER BY") {
            return Ok(vec![]);
        }
        self.list(|cursor| {
            let order = Order {
                key: cursor.aliased()?,
                is_descending: cursor
                    .eat_any(&["ASC", "ASCENDING", "DESC", "DESCENDING"])
                    .map(|word| word.starts_with("DESC")),
                nulls_first: cursor
                    .eat_any(&["NULLS FIRST", "NULLS LAST"])
                    .map(|words| words == "NULLS FIRST"),
                fill: cursor.eat("WITH FILL").then(|| cursor.fill()).transpose()?,
            };
            cursor.refuse(&["COLLATE"]).map(|()| order)
        })
    }

    fn fill(&mut self) -> Result<Box<Fill>> {
        let mut part = |keyword| self.eat(keyword).then(|| self.node()).transpose();
        Ok(Box::new(Fill {
            from: part("FROM")?,
            to: part("TO")?,
            step: part("STEP")?,
            staleness: part("STALENESS")?,
        }))
    }

    /// A window's name, or its definition in brackets.
    pub(super) fn window(&mut self) -> Result<Window> {
        if !self.eat_token(Token::LParen) {
            return Ok(Window { base: Some(self.word()?), ..Window::default() });
        }
        let has_base = self.is_name_at(0) && !self.is_at(0, "PARTITION ORDER ROWS RANGE GROUPS");
        let window = Window {
            base: has_base.then(|| self.word()).transpose()?,
            partition_by: if self.eat("PARTITION BY") { self.list(Self::aliased)? } else { vec![] },
            order_by: self.order_by()?,
            frame: self.frame()?,
        };
        if window.order_by.iter().any(|order| order.fill.is_some()) {
            return Err(self.last_span().mark(syntax_error("a window takes no WITH FILL")));
        }
        self.refuse(&["EXCLUDE"])?;
        self.expect_token(Token::RParen).map(|()| window)
    }

    fn frame(&mut self) -> Result<Option<Frame>> {
        let units = match self.eat_any(&["ROWS", "RANGE", "GROUPS"]) {
            None => return Ok(None),
            Some("ROWS") => Units::Rows,
            Some("RANGE") => Units::Range,
            Some(_) => Units::Groups,
        };
        let (has_end, start) = (self.eat("BETWEEN"), self.bound()?);
        let end = has_end.then(|| self.expect("AND").and_then(|()| self.bound())).transpose()?;
        Ok(Some(Frame { units, start, end }))
    }

    fn bound(&mut self) -> Result<Bound> {
        if self.eat("CURRENT ROW") {
            return Ok(Bound::CurrentRow);
        }
        let offset = (!self.eat("UNBOUNDED")).then(|| self.above(Level::Comparison)).transpose()?;
        match self.eat_any(&["PRECEDING", "FOLLOWING"]) {
            Some("PRECEDING") => Ok(Bound::Preceding(offset)),
            Some(_) => Ok(Bound::Following(offset)),
            None => Err(self.expected("PRECEDING or FOLLOWING")),
        }
    }
}
