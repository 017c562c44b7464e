//! `FINAL` after a table's name, which `sqlparser` cannot read.

use datafusion::sql::sqlparser::keywords::{Keyword, RESERVED_FOR_TABLE_ALIAS};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// The table hint that stands for it.
pub(crate) const FINAL_HINT: &str = "#final";

fn keyword(tokens: &[TokenWithSpan], at: usize) -> Option<Keyword> {
    if let Token::Word(word) = &tokens.get(at)?.token { Some(word.keyword) } else { None }
}

/// Where the name that starts at `at` ends, with its alias.
fn after_table(tokens: &[TokenWithSpan], mut at: usize) -> Option<usize> {
    keyword(tokens, at)?;
    at += if tokens.get(at + 1)?.token == Token::Period { 3 } else { 1 };
    Some(match keyword(tokens, at)? {
        Keyword::AS => at + 2,
        word if word == Keyword::FINAL || RESERVED_FOR_TABLE_ALIAS.contains(&word) => at,
        _ => at + 1,
    })
}

/// `tokens` have no whitespace.
pub(super) fn as_hints(tokens: &mut Vec<TokenWithSpan>) {
    // For each open bracket, whether a comma in it starts a table.
    let (mut in_from, mut at) = (vec![false], 0);
    while at < tokens.len() {
        let depth = in_from.len() - 1;
        let starts_table = match (&tokens[at].token, keyword(tokens, at)) {
            (Token::LParen | Token::LBracket, _) => {
                in_from.push(false);
                false
            }
            (Token::RParen | Token::RBracket, _) => {
                in_from.truncate(depth.max(1));
                false
            }
            (
                _,
                Some(
                    word @ (Keyword::FROM
                    | Keyword::JOIN
                    | Keyword::SELECT
                    | Keyword::WHERE
                    | Keyword::BY
                    | Keyword::SETTINGS),
                ),
            ) => {
                in_from[depth] = matches!(word, Keyword::FROM | Keyword::JOIN);
                in_from[depth]
            }
            (token, _) => *token == Token::Comma && in_from[depth],
        };
        at += 1;
        if starts_table
            && let Some(end) = after_table(tokens, at)
            && keyword(tokens, end) == Some(Keyword::FINAL)
        {
            let (span, hint) = (
                tokens[end].span,
                [
                    Token::make_keyword("WITH"),
                    Token::LParen,
                    Token::make_word(FINAL_HINT, Some('`')),
                    Token::RParen,
                ],
            );
            tokens.splice(end..=end, hint.map(|token| TokenWithSpan::new(token, span)));
        }
    }
}
