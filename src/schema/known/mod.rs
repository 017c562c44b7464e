//! What becomes of each of ClickHouse's settings here.
//!
//! A line of the two lists is a name and then `works`, `no_effect`, or `only` and the one value that is accepted.

use super::settings::{read, unknown};
use crate::error::{Result, bail};
use crate::syntax::suggesting;

pub(crate) struct Known(&'static str);

pub(crate) const QUERY_SETTINGS: Known = Known(include_str!("query_settings.txt"));
pub(crate) const TABLE_SETTINGS: Known = Known(include_str!("table_settings.txt"));

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Support {
    Works,
    /// It cannot change a result, so any value is accepted.
    NoEffect,
    /// Any other value would ask for something that does not happen.
    Only(&'static str),
}

impl Support {
    pub fn word(self) -> &'static str {
        match self {
            Self::Works => "works",
            Self::NoEffect => "no effect",
            Self::Only(_) => "fixed",
        }
    }
}

impl Known {
    pub fn all(&self) -> impl Iterator<Item = (&'static str, Support)> {
        self.0.lines().filter_map(|line| line.split_once(' ')).map(|(name, rest)| {
            match rest.strip_prefix("only") {
                Some(value) => (name, Support::Only(value.strip_prefix(' ').unwrap_or(value))),
                None if rest == "works" => (name, Support::Works),
                None => (name, Support::NoEffect),
            }
        })
    }

    pub fn support(&self, name: &str) -> Option<Support> {
        // These only let ClickHouse accept something, which here is accepted or refused anyway.
        let is_gate =
            ["allow_experimental_", "allow_suspicious_"].iter().any(|start| name.starts_with(start));
        self.all()
            .find(|(known, _)| *known == name)
            .map(|(_, support)| support)
            .or(is_gate.then_some(Support::NoEffect))
    }

    /// For a setting that nothing implements.
    pub fn check(&self, name: &str, text: &str) -> Result<()> {
        match self.support(name) {
            Some(Support::NoEffect) => Ok(()),
            Some(Support::Only(only)) if is_same(only, text) => Ok(()),
            Some(Support::Only("")) => bail!(Unsupported, "the setting {name} can only be empty"),
            Some(Support::Only(only)) => bail!(Unsupported, "the setting {name} can only be {only}"),
            Some(Support::Works) => bail!(Unsupported, "the setting {name} is only for a Replicated engine"),
            None => Err(suggesting(unknown(name), name, self.all().map(|(known, _)| known as &str))),
        }
    }
}

fn is_same(a: &str, b: &str) -> bool {
    let number = |text: &str| text.parse::<f64>().ok().or_else(|| read::<bool>("", text).ok().map(f64::from));
    a.eq_ignore_ascii_case(b) || number(a).is_some_and(|a| number(b) == Some(a))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::TableSettings;

    #[test]
    fn the_lists_are_well_formed() {
        for known in [QUERY_SETTINGS, TABLE_SETTINGS] {
            assert!(known.all().map(|(name, _)| name).is_sorted_by(|a, b| a < b));
            assert!(
                known
                    .0
                    .lines()
                    .all(|line| matches!(line.split(' ').nth(1), Some("works" | "no_effect" | "only")))
            );
        }
    }

    #[test]
    fn a_setting_of_tables_is_listed_as_working_if_it_is_implemented() {
        for (name, support) in TABLE_SETTINGS.all() {
            let is_implemented = TableSettings::default().assign(name, "1").unwrap_or(true);
            // A Replicated engine gives this one another name.
            assert_eq!(
                is_implemented || name == "replicated_deduplication_window",
                support == Support::Works,
                "{name}"
            );
        }
    }
}
