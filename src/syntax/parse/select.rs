//! The clauses of a `SELECT`.

use crate::error::{Result, error};
use crate::syntax::cursor::Cursor;
use crate::syntax::expression::Literal;
use crate::syntax::lexer::{Name, Token};
use crate::syntax::limits::{MAX_SELECTS, too_many_selects};
use crate::syntax::tree::{Form, Limit, Node, Select, Subtotals};

/// Without `AS`, these are no aliases.
pub(super) const CLAUSES: &str =
    "END EXCEPT FETCH FROM GROUP HAVING INTERSECT INTO LIMIT MINUS OFFSET ORDER SELECT UNION WHERE WITH";
/// These are aliases only where the item ends after them.
const RARE_CLAUSES: &str = "ARRAY COMMENT FORMAT LEFT PREWHERE QUALIFY SETTINGS WINDOW";

impl Cursor {
    /// Up to its `ORDER BY`.
    pub(super) fn select(&mut self) -> Result<Select> {
        self.selects += 1;
        if self.selects > MAX_SELECTS {
            return Err(too_many_selects());
        }
        let mut select =
            Select { from: self.eat("FROM").then(|| self.tables()).transpose()?, ..Select::default() };
        self.expect("SELECT")?;
        self.quantifiers(&mut select)?;
        loop {
            select.items.push(self.item()?);
            let ends = |cursor: &Self| {
                ["FROM", "ORDER BY", "UNION ALL", "UNION DISTINCT"].iter().any(|words| cursor.sees(words))
                    || (cursor.is_at(0, "LIMIT WHERE") && matches!(cursor.peek(1), Token::Number(_)))
                    || matches!(cursor.peek(0), Token::End | Token::RParen)
            };
            if !self.eat_token(Token::Comma) || ends(self) {
                break;
            }
        }
        if select.from.is_none() && self.eat("FROM") {
            select.from = Some(self.tables()?);
        }
        select.prewhere = self.clause("PREWHERE")?;
        select.filter = self.clause("WHERE")?;
        if self.eat("GROUP BY") {
            self.group_by(&mut select)?;
        }
        select.with_totals = self.eat("WITH TOTALS");
        select.having = self.clause("HAVING")?;
        select.qualify = self.clause("QUALIFY")?;
        if self.eat("WINDOW") {
            select.windows = self
                .list(|cursor| Ok((cursor.word()?, cursor.expect("AS").and_then(|()| cursor.window())?)))?;
        }
        if select.qualify.is_none() {
            select.qualify = self.clause("QUALIFY")?;
        }
        Ok(select)
    }

    fn clause(&mut self, keyword: &str) -> Result<Option<Node>> {
        self.eat(keyword).then(|| self.aliased()).transpose()
    }

    /// `DISTINCT` and `TOP`.
    fn quantifiers(&mut self, select: &mut Select) -> Result<()> {
        if self.sees("DISTINCT ON") && self.peek(2) == &Token::LParen {
            self.advance(3);
            select.distinct_on = self.list(Self::aliased)?;
            self.expect_token(Token::RParen)?;
        } else if self.is_operand_at(1)
            || matches!(self.peek(1), Token::Mul | Token::LBracket | Token::Plus)
            || self.sees("DISTINCT")
        {
            select.is_distinct = self.eat_any(&["DISTINCT", "ALL"]) == Some("DISTINCT");
        }
        if self.sees("TOP") && matches!(self.peek(1), Token::Number(_)) {
            self.advance(1);
            select.limit.count = Some(self.operand()?);
            select.with_ties = self.eat("WITH TIES");
        }
        Ok(())
    }

    fn item(&mut self) -> Result<Node> {
        if self.sees("FROM") {
            return Err(self.expected("an expression"));
        }
        let item = self.node()?;
        let is_last_word =
            matches!(self.peek(1), Token::Comma | Token::RParen | Token::End) || self.is_at(1, CLAUSES);
        let has_alias = match self.peek(0) {
            Token::Word(word) => !word.is_among(CLAUSES) && (is_last_word || !word.is_among(RARE_CLAUSES)),
            next => matches!(next, Token::String(_)),
        };
        if self.eat("AS") || has_alias { self.named(item) } else { Ok(item) }
    }

    fn group_by(&mut self, select: &mut Select) -> Result<()> {
        let named = |words: &str| if words.ends_with("CUBE") { Subtotals::Cube } else { Subtotals::Rollup };
        if self.eat("GROUPING SETS") {
            let sets = self.bracketed(|cursor| {
                let set = cursor.aliased()?;
                Ok(if let Some(("tuple", keys)) = set.as_call() { keys.to_vec() } else { vec![set] })
            })?;
            select.subtotals = Some(Subtotals::Sets(sets.iter().map(Vec::len).collect()));
            select.group_by = sets.concat();
        } else if self.peek(1) == &Token::LParen
            && let Some(word) = self.eat_any(&["ROLLUP", "CUBE"])
        {
            (select.subtotals, select.group_by) = (Some(named(word)), self.bracketed(Self::aliased)?);
        } else {
            select.group_by = self.list(Self::aliased)?;
            select.subtotals = self.eat_any(&["WITH ROLLUP", "WITH CUBE"]).map(named);
        }
        Ok(())
    }

    fn interpolation(&mut self) -> Result<(Name, Node)> {
        let name = self.word()?;
        let same = Node::leaf(Form::Name(vec![name.clone()]), self.last_span());
        Ok((name, if self.eat("AS") { self.node()? } else { same }))
    }

    /// Reads `ORDER BY`, `LIMIT BY` and `LIMIT` into `select`, and says whether there was any.
    pub(super) fn arrangement(&mut self, select: &mut Select) -> Result<bool> {
        if !self.is_at(0, "ORDER LIMIT OFFSET FETCH") {
            return Ok(false);
        }
        select.order_by = self.order_by()?;
        if select.order_by.iter().any(|order| order.fill.is_some()) && self.eat("INTERPOLATE") {
            select.interpolate = Some(self.arguments(Self::interpolation)?);
        }
        select.limit = self.limit()?;
        if select.limit.count.is_some() && self.eat("BY") {
            select.limit_by = Some((std::mem::take(&mut select.limit), self.list(Self::aliased)?));
            select.limit = self.limit()?;
        }
        if select.limit.count.is_none() && self.eat_any(&["FETCH FIRST", "FETCH NEXT"]).is_some() {
            let is_one = self.is_at(0, "ROW ROWS");
            select.limit.count =
                Some(if is_one { self.literal(Literal::Number("1".into())) } else { self.node()? });
            self.eat_any(&["ROW", "ROWS"]);
            if !self.sees("WITH TIES") {
                self.expect("ONLY")?;
            }
        }
        select.with_ties = select.limit.count.is_some() && self.eat("WITH TIES");
        if select.with_ties && select.order_by.is_empty() {
            return Err(self.last_span().mark(error!(Invalid, "WITH TIES needs an ORDER BY")));
        }
        Ok(true)
    }

    fn limit(&mut self) -> Result<Limit> {
        let mut limit = Limit { offset: self.offset()?, count: None };
        if self.eat("LIMIT") && !self.eat("ALL") {
            limit.count = Some(self.node()?);
            if limit.offset.is_none() && self.eat_token(Token::Comma) {
                limit.offset = limit.count.replace(self.node()?);
            }
        }
        if limit.offset.is_none() {
            limit.offset = self.offset()?;
        }
        Ok(limit)
    }

    fn offset(&mut self) -> Result<Option<Node>> {
        if !self.eat("OFFSET") {
            return Ok(None);
        }
        let offset = self.node()?;
        self.eat_any(&["ROW", "ROWS"]);
        Ok(Some(offset))
    }
}
