//! Decides how the first stage of a grouping treats its rows, from what its table has made of the latest ones.

/// The first stage only has to make the rows fewer. The second finds all those of one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Way {
    Table,
    /// Neighbours with the same key become one group. For rows that are sorted by the key, that is all there is to do.
    Runs,
    /// Each row is a group.
    Rows,
}

/// A table with fewer groups fits in the processor's cache.
pub(super) const FEW_GROUPS: usize = 16 << 10;

#[derive(Clone, Copy, Debug)]
pub(super) struct Seen {
    pub groups: usize,
    pub key_bytes: usize,
    /// The shares of the latest rows that began a group, and that began a run.
    pub new: f64,
    pub runs: f64,
}

/// The way to go on once the table has been emptied. `None` keeps it.
pub(super) fn next_way(Seen { groups, key_bytes, new, runs }: Seen) -> Option<Way> {
    let without_table = if runs < 0.7 { Way::Runs } else { Way::Rows };
    let is_large = groups >= 16 * FEW_GROUPS || key_bytes >= 8 << 20;
    match new {
        ..0.02 => None,
        _ if runs < 0.7 && runs < 1.3 * new => Some(Way::Runs),
        0.9.. if groups >= 2 * FEW_GROUPS => Some(without_table),
        0.15.. if is_large => Some(without_table),
        0.1.. if groups >= 64 * FEW_GROUPS => Some(Way::Table),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_stays_only_while_it_finds_more_than_neighbours_do() {
        let way = |groups, new, runs| next_way(Seen { groups, key_bytes: 16 * groups, new, runs });
        assert_eq!(way(20_000, 0.25, 0.25), Some(Way::Runs), "sorted by the key");
        assert_eq!(way(40_000, 0.99, 1.0), Some(Way::Rows), "no key repeats");
        assert_eq!(way(60_000, 0.7, 1.0), None, "200,000 keys in no order");
        assert_eq!(way(300_000, 0.5, 1.0), Some(Way::Rows), "a long tail of rare keys");
        assert_eq!(way(5_000_000, 0.01, 1.0), None, "it has found nearly all");
    }
}
