//! `FINAL` and `SAMPLE` after a table's name, which `sqlparser` cannot read.

use datafusion::sql::sqlparser::keywords::{Keyword, RESERVED_FOR_TABLE_ALIAS};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// The table hints that stand for them. That of a sample goes on with its size, a space and its offset.
pub(crate) const FINAL_HINT: &str = "#final";
pub(crate) const SAMPLE_HINT: &str = "#sample ";

/// A number or a fraction that starts `at`, which moves past it.
fn ratio(tokens: &[TokenWithSpan], at: &mut usize) -> Option<String> {
    let token = |ahead: usize| tokens.get(*at + ahead).map(|found| &found.token);
    let (text, length) = match (token(0)?, token(1), token(2)) {
        (Token::Number(above, _), Some(Token::Div), Some(Token::Number(below, _))) => {
            (format!("{above}/{below}"), 3)
        }
        (Token::Number(number, _), ..) => (number.clone(), 1),
        _ => return None,
    };
    *at += length;
    Some(text)
}

/// The hints for what starts `at`, which moves past it.
fn hints(tokens: &[TokenWithSpan], at: &mut usize) -> Vec<String> {
    let is_final = keyword(tokens, *at) == Some(Keyword::FINAL);
    *at += usize::from(is_final);
    let mut after = |word| {
        let mut end = *at + 1;
        let found = ratio(tokens, &mut end).filter(|_| keyword(tokens, *at) == Some(word))?;
        *at = end;
        Some(found)
    };
    let sample = after(Keyword::SAMPLE)
        .map(|size| format!("{SAMPLE_HINT}{size} {}", after(Keyword::OFFSET).unwrap_or("0".into())));
    is_final.then(|| FINAL_HINT.into()).into_iter().chain(sample).collect()
}

fn keyword(tokens: &[TokenWithSpan], at: usize) -> Option<Keyword> {
    if let Token::Word(word) = &tokens.get(at)?.token { Some(word.keyword) } else { None }
}

/// Where the name that starts at `at` ends, with its alias.
fn after_table(tokens: &[TokenWithSpan], mut at: usize) -> Option<usize> {
    keyword(tokens, at)?;
    at += if tokens.get(at + 1)?.token == Token::Period { 3 } else { 1 };
    Some(match keyword(tokens, at)? {
        Keyword::AS => at + 2,
        word if matches!(word, Keyword::FINAL | Keyword::SAMPLE)
            || RESERVED_FOR_TABLE_ALIAS.contains(&word) =>
        {
            at
        }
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
        let Some(start) = after_table(tokens, at).filter(|_| starts_table) else { continue };
        let mut end = start;
        let mut list: Vec<_> = hints(tokens, &mut end)
            .iter()
            .flat_map(|hint| [Token::Comma, Token::make_word(hint, Some('`'))])
            .collect();
        if let Some(first) = list.first_mut() {
            *first = Token::LParen;
            let (span, all) = (
                tokens[start].span,
                [Token::make_keyword("WITH")].into_iter().chain(list).chain([Token::RParen]),
            );
            tokens.splice(start..end, all.map(|token| TokenWithSpan::new(token, span)));
        }
    }
}
