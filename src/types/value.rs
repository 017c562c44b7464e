//! A value as text formats give it, before it has a type.

use std::borrow::Cow;
use std::fmt::{self, Display};

use crate::error::{Error, Result, error};
use crate::syntax::{Lexeme, Scanner, quote};

const MAX_DEPTH: u8 = 32;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value<'a> {
    Null,
    /// A number, `true` or `false`, as written.
    Bare(&'a str),
    Text(Cow<'a, str>),
    /// Text that is not UTF-8.
    Bytes(Vec<u8>),
    Array(Vec<Self>),
    Tuple(Vec<Self>),
    Map(Vec<(Self, Self)>),
}

impl<'a> Value<'a> {
    /// All of `text`, as a SQL literal.
    pub fn parse(text: &'a str) -> Result<Self> {
        let mut scanner = Scanner::new(text);
        let value = Self::scan(&mut scanner).filter(|_| scanner.peek().is_none());
        value.ok_or_else(|| {
            error!(Invalid, "{} is not an array, tuple or map literal", Value::Text(text.into()))
        })
    }

    /// The text of a number or a string. Anything else has none.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Bare(text) => text,
            Self::Text(text) => text,
            _ => "",
        }
    }

    pub fn of_bytes(bytes: Cow<'a, [u8]>) -> Self {
        match bytes {
            Cow::Borrowed(bytes) => str::from_utf8(bytes)
                .map_or_else(|_| Self::Bytes(bytes.into()), |text| Self::Text(text.into())),
            Cow::Owned(bytes) => String::from_utf8(bytes)
                .map_or_else(|error| Self::Bytes(error.into_bytes()), |text| Self::Text(text.into())),
        }
    }

    pub(super) fn unreadable_as(&self, of: impl Display) -> Error {
        error!(Invalid, "cannot read {self} as {of}")
    }

    /// The SQL literal that comes next, if one does.
    pub fn scan(scanner: &mut Scanner<'a>) -> Option<Self> {
        Self::scan_at(scanner, 0)
    }

    fn scan_at(scanner: &mut Scanner<'a>, depth: u8) -> Option<Self> {
        let rest = scanner.skip_blanks();
        if let Some(length) = number_length(rest) {
            scanner.position += length;
            return Some(Self::Bare(&rest[..length]));
        }
        let inner = |scanner: &mut Scanner<'a>| Self::scan_at(scanner, depth + 1);
        let (lexeme, _) = scanner.next().filter(|_| depth < MAX_DEPTH)?;
        Some(match lexeme {
            Lexeme::Quoted(text) if text.starts_with('\'') => {
                Self::of_bytes(quote::unescape_bytes(&text.as_bytes()[1..text.len() - 1], Some(b'\'')))
            }
            _ if lexeme.is("null") => Self::Null,
            Lexeme::Word(word) if lexeme.is("true") || lexeme.is("false") => Self::Bare(word),
            Lexeme::Symbol(b'[') => Self::Array(items(scanner, b']', inner)?),
            Lexeme::Symbol(b'(') => Self::Tuple(items(scanner, b')', inner)?),
            Lexeme::Symbol(b'{') => Self::Map(items(scanner, b'}', |scanner| {
                Some((inner(scanner).filter(|_| scanner.eat(b':'))?, inner(scanner)?))
            })?),
            _ => return None,
        })
    }
}

fn items<'a, T>(
    scanner: &mut Scanner<'a>,
    end: u8,
    item: impl Fn(&mut Scanner<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let mut items = vec![];
    while !scanner.eat(end) {
        items.push(item(scanner)?);
        if !scanner.eat(b',') {
            return scanner.eat(end).then_some(items);
        }
    }
    Some(items)
}

fn number_length(text: &str) -> Option<usize> {
    let mut previous = b'e';
    let is_part = |byte: &u8| {
        let may_be_sign = std::mem::replace(&mut previous, *byte).eq_ignore_ascii_case(&b'e');
        byte.is_ascii_alphanumeric() || *byte == b'.' || (may_be_sign && matches!(byte, b'-' | b'+'))
    };
    let length = text.bytes().take_while(is_part).count();
    text[..length].parse::<f64>().is_ok().then_some(length)
}

/// Short enough for an error message.
impl Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Bare(text) => write!(f, "{text:.60}"),
            Self::Text(text) if text.len() > 80 => write!(f, "{}...", quote::string(&format!("{text:.60}"))),
            Self::Text(text) => f.write_str(&quote::string(text)),
            Self::Bytes(bytes) => write!(f, "'{}'", bytes[..bytes.len().min(30)].escape_ascii()),
            Self::Array(items) => write!(f, "an array of {}", items.len()),
            Self::Tuple(items) => write!(f, "a tuple of {}", items.len()),
            Self::Map(_) => f.write_str("a map"),
        }
    }
}
