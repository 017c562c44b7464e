//! What the strings that match a pattern start with.

use regex_syntax::hir::literal::Extractor;
use regex_syntax::hir::{HirKind, Look};

use super::value_set::{Value, ValueSet};

/// The strings that have one of a pattern's prefixes.
pub(super) struct Prefixes {
    pub strings: ValueSet,
    /// Whether all of them match.
    pub is_exact: bool,
}

impl Prefixes {
    pub fn of_like(pattern: &str) -> Option<Self> {
        let (prefix, rest) = fixed_prefix(pattern);
        Self::new([prefix.as_bytes()], rest == "%")
    }

    pub fn of_regex(pattern: &str) -> Option<Self> {
        let hir = regex_syntax::parse(pattern).ok()?;
        if !hir.properties().look_set_prefix().contains(Look::Start) {
            return None;
        }
        let is_exact = matches!(hir.kind(), HirKind::Concat(all)
            if matches!(&all[..], [start, text] if *start.kind() == HirKind::Look(Look::Start) && text.properties().is_literal()));
        let prefixes = Extractor::new().extract(&hir);
        Self::new(
            prefixes.literals()?.iter().map(|prefix| prefix.as_bytes()),
            is_exact && prefixes.is_exact(),
        )
    }

    fn new<'a>(prefixes: impl IntoIterator<Item = &'a [u8]>, is_exact: bool) -> Option<Self> {
        let range = |prefix: &[u8]| (!prefix.is_empty()).then(|| Value::starting_with(prefix));
        Some(Self { strings: prefixes.into_iter().map(range).collect::<Option<_>>()?, is_exact })
    }
}

/// The text that a LIKE pattern must start with, and the rest of the pattern.
pub(crate) fn fixed_prefix(pattern: &str) -> (String, &str) {
    let (mut prefix, mut characters) = (String::new(), pattern.char_indices());
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' if let Some((_, escaped @ ('%' | '_' | '\\'))) = characters.next() => prefix.push(escaped),
            '%' | '_' | '\\' => return (prefix, &pattern[at..]),
            _ => prefix.push(character),
        }
    }
    (prefix, "")
}
