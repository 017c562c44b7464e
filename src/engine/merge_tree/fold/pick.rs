//! The rules that keep some rows as they are. Each group's rows run from the oldest to the newest.

use datafusion::arrow::row::Rows;

use super::groups::Groups;
use super::pass::Pass;
use crate::members::Members;

/// The newest row of the highest version.
pub(super) fn replacing(
    groups: &Groups,
    versions: Option<&[u64]>,
    stands: impl Fn(u32) -> bool,
    pass: Pass,
) -> Vec<u32> {
    let winner = |rows: &[u32]| match versions {
        Some(versions) => rows.iter().copied().max_by_key(|row| versions[*row as usize]),
        None => rows.last().copied(),
    };
    let mut kept = Vec::with_capacity(groups.iter().len());
    kept.extend(groups.iter().filter_map(winner).filter(|row| pass != Pass::Final || stands(*row)));
    kept
}

/// The first row that cancels and the last state, as far as the others leave them unmatched.
pub(super) fn collapsing(groups: &Groups, is_state: impl Fn(u32) -> bool, pass: Pass) -> Vec<u32> {
    // The outcome depends on the count of each sign.
    if pass == Pass::Partial {
        return groups.rows().to_vec();
    }
    let mut kept = vec![];
    for rows in groups.iter() {
        let balance = (2 * rows.iter().filter(|row| is_state(**row)).count()).cmp(&rows.len());
        if balance.is_ne() || is_state(rows[rows.len() - 1]) {
            kept.extend(
                rows.iter().find(|row| !is_state(**row)).filter(|_| balance.is_le() && pass != Pass::Final),
            );
            kept.extend(rows.iter().rfind(|row| is_state(**row)).filter(|_| balance.is_ge()));
        }
    }
    kept
}

/// Each row cancels the latest of the other sign. The version is part of the key.
pub(super) fn versioned_collapsing(groups: &Groups, is_state: impl Fn(u32) -> bool) -> Vec<u32> {
    let mut kept = vec![];
    for rows in groups.iter() {
        let start = kept.len();
        for &row in rows {
            match kept[start..].last() {
                Some(&last) if is_state(last) != is_state(row) => _ = kept.pop(),
                _ => kept.push(row),
            }
        }
    }
    kept
}

pub(super) fn distinct(rows: &Rows) -> Vec<u32> {
    let mut seen = Members::new();
    rows.iter().zip(0..).filter(|(row, _)| seen.insert(*row)).map(|(_, position)| position).collect()
}
