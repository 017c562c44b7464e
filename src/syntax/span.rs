//! Places in a statement, and how an error shows them.

use std::collections::BTreeSet;
use std::fmt::{self, Debug};
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::utils::datafusion_strsim::levenshtein;

use super::secrets::may_hold_secrets;
use crate::error::Error;

/// Of a long line, the characters that are shown on each side of the place.
const CONTEXT_CHARS: usize = 60;

/// Some bytes of a statement. All spans are equal, so that trees compare by what they say.
#[derive(Clone, Default)]
pub(crate) struct Span {
    text: Arc<str>,
    bytes: Range<usize>,
}

impl Span {
    pub(super) fn new(text: &Arc<str>, bytes: Range<usize>) -> Self {
        Self { text: Arc::clone(text), bytes }
    }

    /// From its start to the end of `last`.
    pub(super) fn to(&self, last: &Self) -> Self {
        Self::new(&self.text, self.bytes.start..last.bytes.end.max(self.bytes.start))
    }

    pub fn text(&self) -> &str {
        self.text.get(self.bytes.clone()).unwrap_or_default()
    }

    /// `error` pointing here, unless it points somewhere already.
    pub fn mark(&self, error: Error) -> Error {
        error.located(|| self.excerpt())
    }

    /// The number of its line, that line, and carets under it.
    fn excerpt(&self) -> String {
        let (before, rest) = self.text.split_at_checked(self.bytes.start).unwrap_or_default();
        let left = before.rsplit('\n').next().unwrap_or_default();
        let column = left.chars().count();
        let place = format!("at line {}, column {}", before.matches('\n').count() + 1, column + 1);
        // Errors end up in logs.
        if may_hold_secrets(&self.text) {
            return place;
        }
        let cut = |is_cut| if is_cut { "..." } else { "" };
        let shown = |c: char| if c.is_control() { ' ' } else { c };
        let skipped = column.saturating_sub(CONTEXT_CHARS);
        let left: String = cut(skipped > 0).chars().chain(left.chars().skip(skipped).map(shown)).collect();
        let mut line = rest.lines().next().unwrap_or_default().chars();
        let right: String = line.by_ref().take(CONTEXT_CHARS).map(shown).collect();
        let carets = "^".repeat(self.text().chars().count().min(right.chars().count()).max(1));
        let indent = " ".repeat(left.chars().count());
        format!("{place}:\n  {left}{right}{}\n  {indent}{carets}", cut(line.next().is_some()))
    }
}

impl PartialEq for Span {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes.fmt(f)
    }
}

/// The one of `known` that `written` is most likely a misspelling of.
fn nearest<'a>(written: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let (written, allowed) = (written.to_lowercase(), (written.chars().count() / 2).min(2));
    let letters = |name: &str| BTreeSet::from_iter(name.chars());
    let distance = |name: String| match levenshtein(&written, &name) {
        // Two letters that have changed places are one mistake.
        2 if name.len() == written.len() && letters(&name) == letters(&written) => 1,
        distance => distance,
    };
    known
        .into_iter()
        .filter(|name| name.len().abs_diff(written.len()) <= 4 * allowed && name.len() <= 200)
        .map(|name| (distance(name.to_lowercase()), name))
        .filter(|(distance, _)| *distance <= allowed)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

/// `error`, with the one of `known` that the user may have meant by `written`.
pub(crate) fn suggesting<'a>(error: Error, written: &str, known: impl IntoIterator<Item = &'a str>) -> Error {
    match nearest(written, known.into_iter().filter(|name| *name != written)) {
        Some(name) => error.advising(format_args!("did you mean {name}?")),
        None => error,
    }
}
