//! A coarse pass over SQL that finds boundaries without tokenising, so that it can stop at data.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lexeme<'a> {
    Word(&'a str),
    /// A string or a name, with its quotes.
    Quoted(&'a str),
    /// A quote or comment that is never closed.
    Unclosed,
    Symbol(u8),
}

impl Lexeme<'_> {
    pub fn is(self, word: &str) -> bool {
        matches!(self, Self::Word(found) if found.eq_ignore_ascii_case(word))
    }

    /// How it changes the depth of brackets.
    pub fn nesting(self) -> i32 {
        match self {
            Self::Symbol(b'(' | b'[' | b'{') => 1,
            Self::Symbol(b')' | b']' | b'}') => -1,
            _ => 0,
        }
    }
}

/// Yields each lexeme with its bytes, skipping spaces and comments.
#[derive(Clone, Debug)]
pub(crate) struct Scanner<'a> {
    text: &'a str,
    pub position: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, position: 0 }
    }

    pub fn peek(&self) -> Option<Lexeme<'a>> {
        self.clone().next().map(|(lexeme, _)| lexeme)
    }

    /// Moves past the next lexeme if it is `symbol`.
    pub fn eat(&mut self, symbol: u8) -> bool {
        self.skip_blanks();
        let found = self.text.as_bytes().get(self.position) == Some(&symbol);
        self.position += usize::from(found);
        found
    }

    /// Moves to the next lexeme, and gives the text from there on.
    pub fn skip_blanks(&mut self) -> &'a str {
        loop {
            let rest = &self.text.as_bytes()[self.position..];
            self.position += match rest {
                [byte, ..] if byte.is_ascii_whitespace() => 1,
                [b'-', b'-', ..] => memchr::memchr(b'\n', rest).unwrap_or(rest.len()),
                [b'/', b'*', ..] if let Some(length) = comment_length(rest) => length,
                _ => return &self.text[self.position..],
            };
        }
    }
}

fn comment_length(text: &[u8]) -> Option<usize> {
    let (mut depth, mut length) = (1, 2);
    while depth > 0 {
        let change = match text.get(length..length + 2)? {
            b"/*" => 1,
            b"*/" => -1,
            _ => 0,
        };
        depth += change;
        length += if change == 0 { 1 } else { 2 };
    }
    Some(length)
}

fn quoted_length(text: &[u8]) -> Option<usize> {
    let (quote, mut length) = (text[0], 1);
    loop {
        length += memchr::memchr2(quote, b'\\', text.get(length..)?)?;
        if text[length] == quote && text.get(length + 1) != Some(&quote) {
            return Some(length + 1);
        }
        length += 2;
    }
}

impl<'a> Iterator for Scanner<'a> {
    type Item = (Lexeme<'a>, Range<usize>);

    fn next(&mut self) -> Option<Self::Item> {
        let rest = self.skip_blanks();
        let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii();
        let (lexeme, length) = match rest.as_bytes() {
            [] => return None,
            [b'/', b'*', ..] => (Lexeme::Unclosed, rest.len()),
            bytes @ [b'\'' | b'"' | b'`', ..] => match quoted_length(bytes) {
                Some(length) => (Lexeme::Quoted(&rest[..length]), length),
                None => (Lexeme::Unclosed, rest.len()),
            },
            bytes @ [first, ..] if is_word(first) => {
                let length = bytes.iter().take_while(|byte| is_word(byte)).count();
                (Lexeme::Word(&rest[..length]), length)
            }
            [symbol, ..] => (Lexeme::Symbol(*symbol), 1),
        };
        self.position += length;
        Some((lexeme, self.position - length..self.position))
    }
}

#[cfg(test)]
mod tests {
    use super::Lexeme::*;
    use super::*;

    #[test]
    fn quotes_and_comments_hide_symbols() {
        let text = "é1 -- ;\n'a''\\';' /* /* ; */ */ ; `x";
        let found: Vec<_> = Scanner::new(text).map(|(lexeme, _)| lexeme).collect();
        assert_eq!(found, [Word("é1"), Quoted("'a''\\';'"), Symbol(b';'), Unclosed]);
    }
}
