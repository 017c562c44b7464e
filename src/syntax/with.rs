//! `WITH expression AS name`, which `sqlparser` cannot read.

use datafusion::sql::sqlparser::ast::{Cte, Expr, SelectItem};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// Marks a query that only carries an expression.
const CARRIED: &str = "#expression";

fn is(token: &TokenWithSpan, keyword: Keyword) -> bool {
    matches!(&token.token, Token::Word(word) if word.keyword == keyword)
}

/// Rewrites each as `name AS (SELECT expression AS marker)`. `tokens` have no whitespace.
pub(super) fn as_queries(tokens: &mut Vec<TokenWithSpan>) {
    // From the last, so that what is inside an item has been rewritten before the item is.
    for with in (0..tokens.len()).rev() {
        let is_modifier = |next| {
            [Keyword::TOTALS, Keyword::ROLLUP, Keyword::CUBE, Keyword::FILL, Keyword::TIES]
                .iter()
                .any(|k| is(next, *k))
        };
        if is(&tokens[with], Keyword::WITH) && !tokens.get(with + 1).is_some_and(is_modifier) {
            items(tokens, with + 1);
        }
    }
}

fn items(tokens: &mut Vec<TokenWithSpan>, mut start: usize) {
    let (mut at, mut depth) = (start, 0);
    while let Some(token) = tokens.get(at).filter(|_| depth >= 0) {
        let is_last = is(token, Keyword::SELECT);
        match token.token {
            Token::LParen | Token::LBracket | Token::LBrace => depth += 1,
            Token::RParen | Token::RBracket | Token::RBrace => depth -= 1,
            _ if depth == 0 && (is_last || token.token == Token::Comma) => {
                if let [expression @ .., keyword, name @ TokenWithSpan { token: Token::Word(_), span }] =
                    &tokens[start..at]
                    && is(keyword, Keyword::AS)
                {
                    let new = |token| TokenWithSpan::new(token, *span);
                    let opening = [
                        name.clone(),
                        keyword.clone(),
                        new(Token::LParen),
                        new(Token::make_keyword("SELECT")),
                    ];
                    let closing =
                        [keyword.clone(), new(Token::make_word(CARRIED, Some('`'))), new(Token::RParen)];
                    let item = [&opening, expression, &closing].concat();
                    let replaced = start..std::mem::replace(&mut at, start + item.len());
                    tokens.splice(replaced, item);
                }
                if is_last {
                    return;
                }
                start = at + 1;
            }
            _ => {}
        }
        at += 1;
    }
}

/// The expression that `cte` names, unless it names a query.
pub(crate) fn named_expression(cte: &Cte) -> Option<&Expr> {
    match &cte.query.body.as_select()?.projection[..] {
        [SelectItem::ExprWithAlias { expr, alias }] if alias.value == CARRIED => Some(expr),
        _ => None,
    }
}
