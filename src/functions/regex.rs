//! Regular expressions. ClickHouse's are RE2's, in which `\w`, `\d`, `\s` and `\b` know only ASCII.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringViewArray};

use super::{Kernel, Operand};
use crate::error::Result;
use crate::types::Kind;

/// A pattern that starts with this has the classes of Unicode. RE2 has no such flag.
pub(crate) const UNICODE_CLASSES: &str = "(?u)";

/// The functions whose second argument is a pattern.
const TAKERS: [&str; 5] = ["match", "extract", "extractAll", "replaceRegexpAll", "replaceRegexpOne"];

/// Whether the second argument of a function, given by its own name and not an alias, is a pattern.
pub(super) fn takes_pattern(function: &str) -> bool {
    TAKERS.contains(&function)
}

/// What RE2 means by a backslash and `escaped`, where the regex crate means something else.
fn ascii_form(escaped: char) -> Option<&'static str> {
    // The regex crate takes a class inside a class, so these also serve there.
    Some(match escaped {
        'd' => "[0-9]",
        'D' => "[^0-9]",
        's' => r"[\t\n\f\r\x20]",
        'S' => r"[^\t\n\f\r\x20]",
        'w' => "[0-9A-Z_a-z]",
        'W' => "[^0-9A-Z_a-z]",
        'b' => r"(?-u:\b)",
        'B' => r"(?-u:\B)",
        '<' => r"\x3C",
        '>' => r"\x3E",
        _ => return None,
    })
}

/// `pattern` as the regex crate must read it. One that is malformed stays, so that the error shows what was written.
pub(crate) fn translated(pattern: &str) -> Cow<'_, str> {
    if let Some(rest) = pattern.strip_prefix(UNICODE_CLASSES) {
        return rest.into();
    }
    if !pattern.contains('\\') || regex_syntax::ast::parse::Parser::new().parse(pattern).is_err() {
        return pattern.into();
    }
    let (mut characters, mut translated) = (pattern.chars(), String::new());
    while let Some(character) = characters.next() {
        let escaped = if character == '\\' { characters.next() } else { None };
        match escaped.and_then(ascii_form) {
            Some(ascii) => translated += ascii,
            None => translated.extend([character].into_iter().chain(escaped)),
        }
    }
    translated.into()
}

/// [`translated`] for each of `patterns`. Pruning and skip indexes then see a constant as DataFusion runs it.
pub(super) fn translate(patterns: &Operand) -> Result<Operand> {
    let kernel = Kernel::new("re2", Kind::String, |args| {
        let patterns = args[0].as_string_view().iter().map(|pattern| pattern.map(translated));
        Ok(Arc::new(patterns.collect::<StringViewArray>()))
    });
    kernel.call([patterns])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_classes_of_a_sound_pattern_change() {
        assert_eq!(translated(r"\d[^\d.]\\d\pL\."), r"[0-9][^[0-9].]\\d\pL\.");
        assert_eq!(translated(r"(?u)\d"), r"\d");
        for malformed in [r"[.-\w]", r"(\d", r"\d\"] {
            assert_eq!(translated(malformed), malformed);
        }
    }
}
