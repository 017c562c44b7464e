//! Keeps keys out of what is shown of a statement.

use std::borrow::Cow;

use super::scanner::{Lexeme, Scanner};

const HIDDEN: &str = "'[HIDDEN]'";

/// A word, or what is between quotes.
fn name<'a>(lexeme: Lexeme<'a>) -> &'a str {
    match lexeme {
        Lexeme::Word(word) => word,
        Lexeme::Quoted(text) => text.get(1..text.len() - 1).unwrap_or_default(),
        _ => "",
    }
}

/// The arguments of `s3` and `disk` can be keys.
fn takes_secrets(function: Lexeme, rest: &Scanner) -> bool {
    ["s3", "disk"].iter().any(|known| name(function).eq_ignore_ascii_case(known))
        && rest.peek() == Some(Lexeme::Symbol(b'('))
}

fn sets_parameter(setting: Lexeme, rest: &Scanner) -> bool {
    name(setting).starts_with("param_") && rest.peek() == Some(Lexeme::Symbol(b'='))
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
    has_lexeme(text, |lexeme, rest| {
        // The setting `disk` also takes its call as a string.
        let quotes_call = matches!(lexeme, Lexeme::Quoted(_)) && has_lexeme(name(lexeme), takes_secrets);
        quotes_call || takes_secrets(lexeme, rest) || sets_parameter(lexeme, rest)
    })
}

/// `statement` without the arguments of `s3` and `disk`.
///
/// A key can also reach those from elsewhere: from a `WITH`, or from a query parameter that an earlier statement has set.
/// So such statements lose all their strings.
pub(crate) fn without_secrets(statement: &str) -> Cow<'_, str> {
    if !may_hold_secrets(statement) {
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
        } else if sets_parameter(lexeme, &scanner) {
            // Its value need not be in quotes.
            let mut depth = 0;
            while let Some(inner) = scanner.peek().filter(|inner| depth > 0 || *inner != Lexeme::Symbol(b','))
            {
                depth += inner.nesting();
                scanner.next();
            }
            shown.extend([&statement[copied..bytes.end], " = ", HIDDEN]);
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
