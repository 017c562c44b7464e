//! The ways to cut text into tokens. What each gives is part of the stored format.

use std::fmt;
use std::fmt::Display;

use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Result, error};
use crate::syntax::{Expression, Literal, quote};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Tokenizer {
    /// At each ASCII character that is no letter or digit.
    NonAlpha,
    Separators(Vec<String>),
    /// Each run of so many characters.
    Ngrams(usize),
    /// Each run of `min` to `max` characters whose first and last `min - 1` hash higher than any between.
    /// Those shorter than `cutoff` are left out.
    SparseGrams {
        min: usize,
        max: usize,
        cutoff: usize,
    },
    Whole,
}

fn is_in_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || !byte.is_ascii()
}

/// Where each character starts, and where the last ends.
fn characters(text: &[u8]) -> Vec<usize> {
    (0..text.len()).filter(|at| text[*at] & 0xC0 != 0x80).chain([text.len()]).collect()
}

impl Tokenizer {
    pub fn new(given: &Expression) -> Result<Self> {
        let (name, args) = match given {
            Expression::Literal(Literal::String(text))
                if let Ok(inner @ (Expression::Column(_) | Expression::Call(..))) = text.parse() =>
            {
                return Self::new(&inner);
            }
            Expression::Literal(Literal::String(name)) | Expression::Column(name) => (name.as_str(), &[][..]),
            Expression::Call(name, args) => (name.as_str(), &args[..]),
            _ => ("", &[][..]),
        };
        let text = |arg: &Expression| {
            if let Expression::Literal(Literal::String(text)) = arg {
                Some(text.clone()).filter(|text| !text.is_empty())
            } else {
                None
            }
        };
        let numbers: Option<Vec<usize>> = args.iter().map(|arg| arg.to_string().parse().ok()).collect();
        let found = match (name, args, numbers.as_deref()) {
            ("splitByNonAlpha", [], _) => Some(Self::NonAlpha),
            ("array", [], _) => Some(Self::Whole),
            ("splitByString", [], _) => Some(Self::Separators(vec![" ".into()])),
            ("splitByString", [Expression::Call(array, separators)], _)
                if array == "array" && !separators.is_empty() =>
            {
                separators.iter().map(text).collect::<Option<_>>().map(Self::Separators)
            }
            ("ngrams", _, Some([])) => Some(Self::Ngrams(3)),
            ("ngrams", _, Some([length @ 1..=100])) => Some(Self::Ngrams(*length)),
            ("sparseGrams", _, Some(lengths)) if lengths.len() <= 3 => Self::sparse(lengths),
            _ => None,
        };
        found.ok_or_else(|| error!(Invalid, "{given} is not a tokenizer: use splitByNonAlpha, splitByString([separators]), ngrams(n), sparseGrams(min, max[, cutoff]) with 3 <= min <= max <= 1000, or array"))
    }

    pub fn sparse(lengths: &[usize]) -> Option<Self> {
        let [min, max, cutoff] =
            [(0, 3), (1, 100), (2, 0)].map(|(at, default)| lengths.get(at).copied().unwrap_or(default));
        (3 <= min && min <= max && max <= 1000 && cutoff <= max).then_some(Self::SparseGrams {
            min,
            max,
            cutoff,
        })
    }

    /// No token is empty, and one may come twice.
    pub fn tokens<'a>(&self, text: &'a [u8], mut emit: impl FnMut(&'a [u8])) {
        match self {
            Self::NonAlpha => {
                text.split(|byte| !is_in_word(byte)).filter(|word| !word.is_empty()).for_each(emit)
            }
            Self::Whole => Some(text).filter(|text| !text.is_empty()).into_iter().for_each(emit),
            Self::Separators(separators) => {
                let (mut start, mut at) = (0, 0);
                while start < text.len() {
                    match separators.iter().find(|separator| text[at..].starts_with(separator.as_bytes())) {
                        None if at < text.len() => at += 1,
                        found => {
                            if start < at {
                                emit(&text[start..at]);
                            }
                            at += found.map_or(0, String::len);
                            start = at;
                        }
                    }
                }
            }
            Self::Ngrams(length) if text.is_ascii() => text.windows(*length).for_each(emit),
            Self::Ngrams(length) => {
                characters(text).windows(length + 1).for_each(|run| emit(&text[run[0]..run[*length]]))
            }
            Self::SparseGrams { min, max, cutoff } => {
                // The borders that no later one has reached yet, from the highest.
                let (starts, mut open) = (characters(text), Vec::<(usize, u64)>::new());
                for (right, run) in starts.windows(*min).enumerate() {
                    let hash = xxh3_64(&text[run[0]..run[min - 1]]);
                    while let Some(&(left, other)) = open.last() {
                        if (*cutoff..=*max).contains(&(right - left + min - 1)) {
                            emit(&text[starts[left]..run[min - 1]]);
                        }
                        if other <= hash {
                            open.pop();
                        }
                        if other >= hash {
                            break;
                        }
                    }
                    open.push((right, hash));
                }
            }
        }
    }

    /// Tokens that every text has which contains `fragment`. It may be known to be at the start, and at the end.
    pub fn certain<'a>(&self, fragment: &'a [u8], [starts, ends]: [bool; 2]) -> Vec<&'a [u8]> {
        let (mut tokens, whole) = (vec![], fragment.as_ptr_range());
        self.tokens(fragment, |token| tokens.push(token));
        tokens.retain(|token| match self {
            Self::Ngrams(_) | Self::SparseGrams { .. } => true,
            // What lies outside could make a long separator match elsewhere.
            Self::Separators(separators)
                if separators.iter().any(|separator| separator.chars().count() > 1) =>
            {
                starts && ends
            }
            _ => (starts || token.as_ptr() != whole.start) && (ends || token.as_ptr_range().end != whole.end),
        });
        tokens
    }
}

/// Whether `word`, which is one token, is among those of `text`.
pub(super) fn has_word(text: &[u8], word: &memchr::memmem::Finder) -> bool {
    word.find_iter(text).any(|at| {
        !text[..at].last().is_some_and(is_in_word)
            && !text.get(at + word.needle().len()).is_some_and(is_in_word)
    })
}

pub(super) fn is_word(text: &str) -> bool {
    text.as_bytes().iter().all(is_in_word)
}

/// As [`Tokenizer::new`] reads it.
impl Display for Tokenizer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NonAlpha => f.write_str("splitByNonAlpha"),
            Self::Separators(separators) => write!(
                f,
                "splitByString([{}])",
                separators.iter().map(|text| quote::string(text)).collect::<Vec<_>>().join(", ")
            ),
            Self::Ngrams(length) => write!(f, "ngrams({length})"),
            Self::SparseGrams { min, max, cutoff } => write!(f, "sparseGrams({min}, {max}, {cutoff})"),
            Self::Whole => f.write_str("array"),
        }
    }
}
