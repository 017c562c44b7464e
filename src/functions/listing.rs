//! Every function with its description.

use super::registry::{FUNCTIONS, entries};
use crate::types::Reducer;

pub(crate) struct Described {
    pub name: &'static str,
    /// Empty unless it is another spelling.
    pub alias_to: &'static str,
    /// `Scalar`, `Aggregate` or `Window`.
    pub kind: &'static str,
    /// What follows its name in a call.
    pub arguments: &'static str,
    pub description: &'static str,
}

/// As in a [`Family`](super::Family). Only a query knows what these give.
const OF_QUERIES: &str = "
    arrayJoin(array): A row for each item.
    untuple(tuple): A column for each element.
    grouping(key, ...): A bit for each key, which is 1 where a subtotal leaves that key out.
    getSetting('name'): The value of a setting.
    joinGet joinGetOrNull('table', 'column', key, ...): That column of the row of a Join table with the key.
    currentDatabase(): The name of the session's database.
    timezone(): The name of the session's time zone.
    version(): The version of this crate.";

/// By kind, and then by name.
pub(crate) fn described() -> Vec<Described> {
    let new = |kind, name: &'static str, own: &'static str, text: &'static str| {
        let (arguments, description) = text.split_once(": ").unwrap_or_default();
        Described { name, alias_to: if name == own { "" } else { own }, kind, arguments, description }
    };
    let listed = |kind, text| entries(text).into_iter().map(move |(name, text)| new(kind, name, name, text));
    let scalars = FUNCTIONS.values().filter(|function| function.name != super::PREWHERE);
    let mut all = Vec::from_iter(
        scalars.map(|function| new("Scalar", function.spelling, function.name, function.description)),
    );
    all.extend(Reducer::all().flat_map(|reducer| {
        reducer.spellings().map(move |name| new("Aggregate", name, reducer.name(), reducer.description))
    }));
    all.extend(listed("Scalar", OF_QUERIES).chain(listed("Window", super::window::DESCRIPTIONS)));
    all.sort_by_key(|function| {
        (function.kind != "Scalar", function.kind, function.name.to_ascii_lowercase())
    });
    all
}
