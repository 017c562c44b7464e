//! `ARRAY JOIN` and `LIMIT BY`, put into forms that `sqlparser` can read.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// What follows `BY` starts with this string, the offset and the count. The `LIMIT` before it is the query's own.
pub(crate) const LIMIT_BY: &str = "#by";

fn token(tokens: &[TokenWithSpan], at: usize) -> &Token {
    tokens.get(at).map_or(&Token::EOF, |found| &found.token)
}

fn is(tokens: &[TokenWithSpan], at: usize, keyword: Keyword) -> bool {
    matches!(token(tokens, at), Token::Word(word) if word.keyword == keyword)
}

/// Where the list of expressions that starts `at` ends.
fn end_of_list(tokens: &[TokenWithSpan], start: usize) -> usize {
    use Keyword::*;
    const CLAUSES: [Keyword; 20] = [
        ARRAY, CROSS, EXCEPT, FORMAT, FULL, GROUP, HAVING, INNER, INTERSECT, JOIN, LEFT, LIMIT, ORDER,
        PREWHERE, QUALIFY, RIGHT, SETTINGS, UNION, WHERE, WINDOW,
    ];
    let mut depth = 0;
    let is_end = |at: &usize| {
        match token(tokens, *at) {
            Token::LParen | Token::LBracket | Token::LBrace => depth += 1,
            Token::RParen | Token::RBracket | Token::RBrace => depth -= 1,
            // Where an expression or an alias must start, these words are names.
            Token::Word(word) if depth == 0 && CLAUSES.contains(&word.keyword) && *at > start => {
                let is_call =
                    matches!(word.keyword, ARRAY | LEFT | RIGHT) && *token(tokens, at + 1) == Token::LParen;
                return !is_call
                    && !matches!(token(tokens, at - 1), Token::Comma | Token::Period)
                    && !is(tokens, at - 1, AS);
            }
            Token::SemiColon => return true,
            _ => {}
        }
        depth < 0
    };
    (start..tokens.len()).find(is_end).unwrap_or(tokens.len())
}

/// The offset and the count of the `LIMIT` of numbers that stands `at`, and where it ends.
fn limit(tokens: &[TokenWithSpan], at: usize) -> Option<([Token; 2], usize)> {
    let number =
        |ahead| Some(token(tokens, at + ahead)).filter(|token| matches!(token, Token::Number(..))).cloned();
    let first = number(1).filter(|_| is(tokens, at, Keyword::LIMIT))?;
    Some(match number(3) {
        Some(count) if *token(tokens, at + 2) == Token::Comma => ([first, count], at + 4),
        Some(offset) if is(tokens, at + 2, Keyword::OFFSET) => ([offset, first], at + 4),
        _ => ([Token::Number("0".into(), false), first], at + 2),
    })
}

/// `tokens` have no whitespace.
pub(super) fn rewrite(tokens: &mut Vec<TokenWithSpan>) {
    // From the last, so that nothing moves under a clause that is yet to be seen.
    for at in (0..tokens.len()).rev() {
        let (before, list, after, end) = if is(tokens, at, Keyword::ARRAY)
            && is(tokens, at + 1, Keyword::JOIN)
        {
            let (opening, end) = (["ARRAY", "JOIN"].map(Token::make_keyword), end_of_list(tokens, at + 2));
            (
                [&opening[..], &[Token::LParen, Token::make_keyword("SELECT")]].concat(),
                at + 2..end,
                vec![Token::RParen],
                end,
            )
        } else if let Some(([offset, count], by)) =
            limit(tokens, at).filter(|(_, by)| is(tokens, *by, Keyword::BY))
        {
            let list = by + 1..end_of_list(tokens, by + 1);
            let (own, after, end) = match limit(tokens, list.end) {
                Some(([offset, count], end)) => (count, vec![Token::make_keyword("OFFSET"), offset], end),
                None => (Token::make_keyword("ALL"), vec![], list.end),
            };
            let numbers = [Token::SingleQuotedString(LIMIT_BY.into()), offset, count]
                .into_iter()
                .flat_map(|item| [item, Token::Comma]);
            (
                [Token::make_keyword("LIMIT"), own, Token::make_keyword("BY")]
                    .into_iter()
                    .chain(numbers)
                    .collect(),
                list,
                after,
                end,
            )
        } else {
            continue;
        };
        // A view's text is cut out by where its last token ends.
        let [first, last] = [at, end - 1].map(|at| tokens[at].span);
        let placed =
            |new: Vec<Token>, span| new.into_iter().map(move |token| TokenWithSpan::new(token, span));
        let clause: Vec<_> =
            placed(before, first).chain(tokens[list].to_vec()).chain(placed(after, last)).collect();
        tokens.splice(at..end, clause);
    }
}
