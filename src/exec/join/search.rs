//! Finds the cheapest order for some inner joins, by trying each way to split each set of their inputs.

use super::estimate::UNKNOWN_SHARE;

/// Some of the inputs, with a bit for each.
pub(super) type Inputs = usize;

/// The search takes three times as long with each input.
pub(super) const MAX_INPUTS: usize = 10;

/// What it costs to put a row in a hash table and to look one up, if making a joined row costs 1.
const BUILD_COST: f64 = 2.0;
const PROBE_COST: f64 = 0.25;

/// Columns that must all be equal, at most one of each input.
pub(super) struct Key {
    pub inputs: Inputs,
    pub distinct: f64,
}

pub(super) struct Problem {
    /// For each input: its rows, and those that it would have without filters.
    pub rows: Vec<[f64; 2]>,
    pub keys: Vec<Key>,
    /// For each further condition, the inputs that it needs.
    pub conditions: Vec<Inputs>,
}

/// The best way to join a set of inputs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Best {
    pub rows: f64,
    cost: f64,
    /// Those that go into the hash table of its last join. None, for a single input.
    pub build: Inputs,
}

impl Problem {
    /// The share of all pairs of rows that match. `None` if the sides have no key in common.
    fn share(&self, left: Inputs, right: Inputs) -> Option<f64> {
        let shared = self.keys.iter().filter(|key| key.inputs & left != 0 && key.inputs & right != 0);
        let (distinct, with_all) =
            shared.map(|key| (key.distinct, key.inputs)).reduce(|a, b| (a.0 * b.0, a.1 & b.1))?;
        // The columns of a composite key go together, so it has no more values than a table that has all of them.
        let is_composite = with_all & left != 0 && with_all & right != 0;
        let holders = self.rows.iter().enumerate().filter(|(at, _)| is_composite && with_all >> at & 1 == 1);
        let distinct = holders.map(|(_, [_, all])| *all).fold(distinct, f64::min);
        let is_new = |needed: &&Inputs| {
            **needed & !(left | right) == 0 && **needed & left != 0 && **needed & right != 0
        };
        Some(UNKNOWN_SHARE.powi(self.conditions.iter().filter(is_new).count() as i32) / distinct.max(1.0))
    }

    /// For each set of inputs. `None` for one that only a cross join could join.
    pub fn solve(&self) -> Vec<Option<Best>> {
        let mut best: Vec<Option<Best>> = vec![None; 1 << self.rows.len()];
        for (at, [rows, _]) in self.rows.iter().enumerate() {
            best[1 << at] = Some(Best { rows: *rows, cost: 0.0, build: 0 });
        }
        for set in 1..best.len() {
            let subsets =
                std::iter::successors(Some(set), |subset| subset.checked_sub(1).map(|less| less & set));
            for build in subsets {
                let (Some(left), Some(right)) = (best[build], best[set ^ build]) else { continue };
                let Some(share) = self.share(build, set ^ build) else { continue };
                let rows = (left.rows * right.rows * share).max(1.0);
                let cost = left.cost + right.cost + BUILD_COST * left.rows + PROBE_COST * right.rows + rows;
                if best[set].is_none_or(|known| cost < known.cost) {
                    best[set] = Some(Best { rows, cost, build });
                }
            }
        }
        best
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_filtered_dimension_is_joined_first_and_never_to_another_dimension() {
        let (facts, filtered, whole) = (1, 2, 4);
        let problem = Problem {
            rows: vec![[1e6, 1e6], [10.0, 1e4], [1e5, 1e5]],
            keys: vec![
                Key { inputs: facts | filtered, distinct: 1e4 },
                Key { inputs: facts | whole, distinct: 1e5 },
            ],
            conditions: vec![],
        };
        let best = problem.solve();
        let all = best[facts | filtered | whole].unwrap();
        assert_eq!((all.build, all.rows.round()), (facts | filtered, 1000.0));
        assert_eq!(best[facts | filtered].unwrap().build, filtered);
        assert!(best[filtered | whole].is_none());
    }

    #[test]
    fn a_composite_key_has_no_more_values_than_its_table_has_rows() {
        let keys = vec![Key { inputs: 3, distinct: 1e5 }, Key { inputs: 3, distinct: 1e4 }];
        let best = Problem { rows: vec![[6e6; 2], [8e5; 2]], keys, conditions: vec![] }.solve();
        assert_eq!(best[3].unwrap().rows.round(), 6e6);
    }
}
