//! The names of HDFS's unfinished files.
//!
//! Its client writes `name` as `.name.tmp.1` and then renames that, so a crash or a lost race leaves one behind. Collectors
//! know a leftover by the name that it starts with, so they are shown `name.hdfs.1.tmp` in its place.

use std::borrow::Cow;

fn is_counter(text: &str) -> bool {
    text.is_empty() || text.strip_prefix('.').is_some_and(|number| number.parse::<u64>().is_ok())
}

pub(in crate::storage) fn listed_name(stored: String) -> String {
    match stored.strip_prefix('.').and_then(|rest| rest.rsplit_once(".tmp")) {
        Some((name, counter)) if is_counter(counter) => format!("{name}.hdfs{counter}.tmp"),
        _ => stored,
    }
}

/// The opposite of [`listed_name`].
pub(in crate::storage) fn stored_name(listed: &str) -> Cow<'_, str> {
    match listed.strip_suffix(".tmp").and_then(|rest| rest.rsplit_once(".hdfs")) {
        Some((name, counter)) if is_counter(counter) => format!(".{name}.tmp{counter}").into(),
        _ => listed.into(),
    }
}
