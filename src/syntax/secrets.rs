//! Keeps keys out of what is shown of a statement.

use std::borrow::Cow;

use super::scanner::{Lexeme, Scanner};

const HIDDEN: &str = "'[HIDDEN]'";

/// The arguments of `s3` and `disk` can be keys.
fn takes_secrets(function: Lexeme, rest: &Scanner) -> bool {
    (function.is("s3") || function.is("disk")) && rest.peek() == Some(Lexeme::Symbol(b'('))
}

fn has_lexeme(text: &str, test: impl Fn(Lexeme, &Scanner) -> bool) -> bool {
    let mut scanner = Scanner::new(text);
    while let Some((lexeme, _)) = scanner.next() {
        if test(lexeme, &scanner) {
            return true;
        }
    }
    false
}

pub(super) fn may_hold_secrets(text: &str) -> bool {
    has_lexeme(text, takes_secrets)
}

/// `statement` without the arguments of `s3` and `disk`.
///
/// A key can also reach those from elsewhere: from a `WITH`, or from a query parameter that an earlier statement has set.
/// So such statements lose all their strings.
pub(crate) fn without_secrets(statement: &str) -> Cow<'_, str> {
    let is_suspect = |lexeme: Lexeme, rest: &Scanner| match lexeme {
        Lexeme::Word(word) => word.starts_with("param_") || takes_secrets(lexeme, rest),
        // The setting `disk` also takes its call as a string.
        Lexeme::Quoted(text) => text[1..].starts_with("param_") || may_hold_secrets(&text[1..]),
        _ => false,
    };
    if !has_lexeme(statement, is_suspect) {
        return statement.into();
    }
    let (mut scanner, mut shown, mut copied) = (Scanner::new(statement), String::new(), 0);
    while let Some((lexeme, bytes)) = scanner.next() {
        if takes_secrets(lexeme, &scanner) {
            let mut depth = 0;
            scanner.find(|(inner, _)| {
                depth += inner.nesting();
                depth == 0
            });
            shown.extend([&statement[copied..bytes.end], "(", HIDDEN, ")"]);
        } else if lexeme == Lexeme::Unclosed
            || matches!(lexeme, Lexeme::Quoted(text) if text.starts_with('\''))
        {
            shown.extend([&statement[copied..bytes.start], HIDDEN]);
        } else {
            continue;
        }
        copied = scanner.position;
    }
    (shown + &statement[copied..]).into()
}
