//! What a scan's rows are like, going by the parts' metadata and by any statistics that the table declares.

use datafusion::logical_expr::{Expr, Operator};

use super::scan::Scan;
use crate::engine::merge_tree::scan::read::Source;
use crate::exec::{Comparison, Step};
use crate::types::AnyInt;

/// Values are seldom spread evenly, and a join that is told of too few rows may put too many in memory.
const MIN_COLUMN_SHARE: f64 = 0.01;
const MIN_SHARE: f64 = 0.001;

/// The share of rows that pass `filter`, going by its form alone.
#[recursive::recursive]
fn guess(filter: &Expr) -> f64 {
    const EQUAL: f64 = 0.1;
    let or_rest = |share: f64, is_negated: bool| if is_negated { 1.0 - share } else { share };
    match filter {
        Expr::BinaryExpr(binary) => match binary.op {
            Operator::And => guess(&binary.left) * guess(&binary.right),
            Operator::Or => 1.0 - (1.0 - guess(&binary.left)) * (1.0 - guess(&binary.right)),
            Operator::Eq | Operator::NotEq => or_rest(EQUAL, binary.op == Operator::NotEq),
            _ => 0.5,
        },
        Expr::InList(list) => or_rest((EQUAL * list.list.len() as f64).min(0.5), list.negated),
        Expr::Like(like) => or_rest(EQUAL, like.negated),
        Expr::IsNull(_) => EQUAL,
        Expr::IsNotNull(_) => 1.0 - EQUAL,
        Expr::Not(inner) => 1.0 - guess(inner),
        _ => 0.5,
    }
}

impl Scan {
    /// Those of its parts, with the granules that were pruned.
    pub fn part_rows(&self) -> usize {
        self.parts.iter().map(|part| part.reader.part.data.rows as usize).sum()
    }

    /// The least and greatest stored integer of a column, where every part knows them.
    pub fn bounds(&self, source: &Source) -> Option<[AnyInt; 2]> {
        let id = source.whole()?;
        let of_parts = self.parts.iter().map(|part| part.reader.meta.column(id)?.bounds);
        of_parts.reduce(|a, b| a.zip(b).map(|(a, b)| [a[0].min(b[0]), a[1].max(b[1])]))?
    }

    /// The most distinct values that a column may have in its parts.
    pub fn distinct(&self, source: &Source) -> Option<usize> {
        let (rows, declared) = (self.part_rows(), self.estimates.get(source.field.name()));
        let span = || {
            self.bounds(source).map(|[least, greatest]| {
                greatest.abs_diff(least).saturating_add(1).min(rows as u128) as usize
            })
        };
        declared.and_then(|estimate| estimate.distinct(rows)).or_else(span)
    }

    /// The share that passes `steps`, which are those that read just `source`.
    fn column_share(&self, steps: &[&Step], source: &Source) -> f64 {
        let (bounds, mut compared, mut share) = (self.bounds(source), vec![], 1.0);
        for (step, filter) in steps.iter().filter_map(|step| Some((step, &self.filters[step.filter?]))) {
            match (&step.comparison, filter, self.distinct(source)) {
                (Some(comparison), ..) if bounds.is_some() => compared.push(comparison),
                (_, Expr::InList(list), Some(distinct)) if !list.negated => {
                    share *= (list.list.len() as f64 / distinct as f64).min(1.0)
                }
                _ => share *= guess(filter),
            }
        }
        (share * bounds.map_or(1.0, |bounds| Comparison::share(compared.into_iter(), bounds)))
            .max(MIN_COLUMN_SHARE)
    }

    /// About how many rows pass its filters.
    pub fn passing_rows(&self) -> f64 {
        let (mut declared, mut guessed, mut by_column) = (1.0, 1.0, vec![]);
        for (step, filter) in self.reading.steps.iter().filter_map(|step| Some((step, step.filter?))) {
            match self.shares[filter] {
                Some(share) => declared *= share,
                None if step.columns.len() == 1 => by_column.push(step),
                None => guessed *= guess(&self.filters[filter]),
            }
        }
        by_column.sort_by_key(|step| step.columns[0]);
        for steps in by_column.chunk_by(|a, b| a.columns == b.columns) {
            guessed *= self.column_share(steps, &self.reading.sources[steps[0].columns[0]]);
        }
        // Statistics are of the granules that are left, and bounds are of whole parts.
        declared * (guessed.max(MIN_SHARE) * self.part_rows() as f64).min(self.rows as f64)
    }
}
