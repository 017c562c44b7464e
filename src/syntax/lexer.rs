//! From text to tokens.

use std::fmt::{self, Display};
use std::ops::Range;
use std::sync::Arc;

use super::quote;
use super::scanner::{Lexeme, Scanner};
use super::span::Span;
use crate::error::{Error, Result, error};

pub(crate) fn syntax_error(cause: impl Display) -> Error {
    error!(Invalid, "Syntax error: {cause}").named("SYNTAX_ERROR")
}

/// A keyword or an identifier. Only the grammar can tell which.
#[derive(Clone, Debug, Eq)]
pub(crate) struct Name {
    pub text: String,
    pub quote: Option<u8>,
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Name {
    pub fn bare(text: impl Into<String>) -> Self {
        Self { text: text.into(), quote: None }
    }

    pub fn is(&self, keyword: &str) -> bool {
        self.quote.is_none() && self.text.eq_ignore_ascii_case(keyword)
    }

    /// `keywords` have spaces between.
    pub fn is_among(&self, keywords: &str) -> bool {
        keywords.split_ascii_whitespace().any(|keyword| self.is(keyword))
    }

    /// With dots between.
    pub fn joined(names: &[Self]) -> String {
        names.iter().map(|name| name.text.as_str()).collect::<Vec<_>>().join(".")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    Word(Name),
    /// In decimal, without a sign.
    Number(String),
    String(String),
    /// A string that is not UTF-8.
    Bytes(Vec<u8>),
    Caret,
    LParen,
    RParen,
    LBracket,
    RBracket,
    LBrace,
    RBrace,
    Comma,
    Period,
    Colon,
    DoubleColon,
    Question,
    Arrow,
    Plus,
    Minus,
    Mul,
    Div,
    Mod,
    Concat,
    Eq,
    NotEq,
    Less,
    LessOrEq,
    Greater,
    GreaterOrEq,
    NotDistinct,
    Semicolon,
    End,
}

/// Each comes before those that it starts with.
static SYMBOLS: [(&str, Token); 29] = [
    ("^", Token::Caret),
    (",", Token::Comma),
    ("(", Token::LParen),
    (")", Token::RParen),
    ("[", Token::LBracket),
    ("]", Token::RBracket),
    ("{", Token::LBrace),
    ("}", Token::RBrace),
    (".", Token::Period),
    ("::", Token::DoubleColon),
    (":", Token::Colon),
    ("?", Token::Question),
    ("->", Token::Arrow),
    ("+", Token::Plus),
    ("-", Token::Minus),
    ("*", Token::Mul),
    ("/", Token::Div),
    ("%", Token::Mod),
    ("||", Token::Concat),
    ("==", Token::Eq),
    ("=", Token::Eq),
    ("<=>", Token::NotDistinct),
    ("<>", Token::NotEq),
    ("!=", Token::NotEq),
    ("<=", Token::LessOrEq),
    ("<", Token::Less),
    (">=", Token::GreaterOrEq),
    (">", Token::Greater),
    (";", Token::Semicolon),
];

impl Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Word(name) => name.fmt(f),
            Self::Number(digits) => f.write_str(digits),
            // It may be a secret.
            Self::String(_) | Self::Bytes(_) => f.write_str("a string"),
            _ => f.write_str(
                SYMBOLS
                    .iter()
                    .rfind(|(_, token)| token == self)
                    .map_or("the end of the statement", |found| found.0),
            ),
        }
    }
}

fn word_length(text: &str) -> usize {
    text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
}

/// Of the digits that `text` starts with, which may have single underscores between them.
fn digits_length(text: &[u8]) -> usize {
    let is_digit = |at: usize| text.get(at).is_some_and(u8::is_ascii_digit);
    (0..)
        .find(|&at| !(is_digit(at) || (at > 0 && text.get(at) == Some(&b'_') && is_digit(at + 1))))
        .unwrap_or(0)
}

/// `text` starts with a digit, or with a dot and a digit. A name can start with a digit too.
fn number_or_word(text: &str, follows_dot: bool) -> (Token, usize) {
    let (bytes, word) = (text.as_bytes(), &text[..word_length(text)]);
    for (prefix, radix) in [("0x", 16), ("0X", 16), ("0b", 2), ("0B", 2)] {
        if let Some(Ok(number)) = word.strip_prefix(prefix).map(|digits| u64::from_str_radix(digits, radix)) {
            return (Token::Number(number.to_string()), word.len());
        }
    }
    let mut length = digits_length(bytes);
    // In `t.1.2` each number is a position.
    if !follows_dot {
        if bytes.get(length) == Some(&b'.') {
            length += 1 + digits_length(&bytes[length + 1..]);
        }
        if let Some(b'e' | b'E') = bytes.get(length) {
            let start = length + 1 + usize::from(matches!(bytes.get(length + 1), Some(b'+' | b'-')));
            let exponent = digits_length(&bytes[start..]);
            length = if exponent > 0 { start + exponent } else { length };
        }
    }
    let is_before_keyword =
        || Name::bare(&word[length..]).is_among("AND OR THEN ELSE END FROM AS IN WHEN UNION");
    if word.len() > length && !is_before_keyword() {
        (Token::Word(Name::bare(word)), word.len())
    } else {
        (Token::Number(text[..length].replace('_', "")), length)
    }
}

fn inside_quotes(text: &str) -> Result<&str> {
    match Scanner::new(text).next() {
        Some((Lexeme::Quoted(whole), _)) => Ok(&whole[1..whole.len() - 1]),
        _ => Err(syntax_error("this quote is never closed")),
    }
}

/// What is inside the quotes that `text` starts with, and the length with them.
fn unquoted(text: &str) -> Result<(String, usize)> {
    let inside = inside_quotes(text)?;
    Ok((quote::unescape(inside, text.bytes().next())?.into_owned(), inside.len() + 2))
}

fn string(bytes: Vec<u8>) -> Token {
    String::from_utf8(bytes).map_or_else(|fault| Token::Bytes(fault.into_bytes()), Token::String)
}

/// `x'4142'`, without the `x`.
fn hexadecimal_string(text: &str) -> Result<(Token, usize)> {
    let (digits, length) = unquoted(text)?;
    let byte =
        |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok().filter(|_| pair.len() == 2);
    let bytes = digits.as_bytes().chunks(2).map(byte).collect::<Option<Vec<_>>>();
    Ok((string(bytes.ok_or_else(|| syntax_error("x'...' takes pairs of hexadecimal digits"))?), length + 1))
}

/// The token that `text` starts with, and its length. `touches` is the token before it, if no blank comes between.
fn next(text: &str, touches: Option<&Token>) -> Result<(Token, usize)> {
    let follows_value =
        matches!(touches, Some(Token::Word(_) | Token::Number(_) | Token::RParen | Token::RBracket));
    Ok(match *text.as_bytes() {
        [b'/', b'*', ..] => return Err(syntax_error("this comment is never closed")),
        [b'\'', ..] => {
            let inside = inside_quotes(text)?;
            (string(quote::unescape_bytes(inside.as_bytes(), Some(b'\'')).into_owned()), inside.len() + 2)
        }
        [quote @ (b'"' | b'`'), ..] => {
            unquoted(text).map(|(text, length)| (Token::Word(Name { text, quote: Some(quote) }), length))?
        }
        [b'x' | b'X', b'\'', ..] => hexadecimal_string(&text[1..])?,
        [b'0'..=b'9', ..] => number_or_word(text, touches == Some(&Token::Period)),
        [b'.', b'0'..=b'9', ..] if !follows_value => number_or_word(text, false),
        _ if let length @ 1.. = word_length(text) => (Token::Word(Name::bare(&text[..length])), length),
        _ => match SYMBOLS.iter().find(|(symbol, _)| text.starts_with(symbol)) {
            Some((symbol, token)) => (token.clone(), symbol.len()),
            None => return Err(syntax_error(format_args!("{text:.1} means nothing here"))),
        },
    })
}

/// Each token with its bytes. The last is [`Token::End`].
pub(super) fn tokenize(sql: &Arc<str>) -> Result<Vec<(Token, Range<usize>)>> {
    let (mut scanner, mut tokens) = (Scanner::new(sql), Vec::<(Token, Range<usize>)>::new());
    loop {
        let (rest, start) = (scanner.skip_blanks(), scanner.position);
        match rest.chars().next() {
            None => break,
            Some(blank) if blank.is_whitespace() => scanner.position += blank.len_utf8(),
            Some(first) => {
                let touches = tokens.last().filter(|(_, bytes)| bytes.end == start).map(|(token, _)| token);
                let here = |error| Span::new(sql, start..start + first.len_utf8()).mark(error);
                let (token, length) = next(rest, touches).map_err(here)?;
                scanner.position += length;
                tokens.push((token, start..scanner.position));
            }
        }
    }
    let end = tokens.last().map_or(0, |(_, bytes)| bytes.end);
    tokens.push((Token::End, end..end));
    Ok(tokens)
}
