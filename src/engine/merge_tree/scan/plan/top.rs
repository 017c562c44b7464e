//! `ORDER BY x LIMIT k` in two passes. The first reads only `x` and the filters' columns, to find the few
//! blocks of which the second must read everything.

use std::collections::BinaryHeap;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ident, lit};

use super::scan::Scan;
use crate::engine::merge_tree::scan::read::{Reading, Task, Tightened};
use crate::error::Result;
use crate::types::{AnyInt, integers};

/// With fewer rows than this for each winner, most blocks have one.
const ROWS_PER_WINNER: usize = 32 << 10;

/// What the sort above a scan keeps, as far as its first column tells.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Top {
    /// In the scan's output.
    pub column: usize,
    pub is_descending: bool,
    pub count: usize,
}

impl Top {
    pub fn pays(&self, scan: &Scan) -> bool {
        let (output, field) = (&scan.reading.output, scan.reading.output.field(self.column));
        output.fields().len() > 1
            && scan.rows / ROWS_PER_WINNER >= self.count
            && integers::holds(field.data_type())
            && field.data_type().is_primitive()
            && !field.is_nullable()
            && !scan.filters.iter().any(Expr::is_volatile)
            // One task after another would wait for each request.
            && !scan.parts.iter().any(|part| part.reader.data.disk.is_remote)
    }

    /// Turns a value into one of which less is better, and back.
    fn rank(&self, value: AnyInt) -> AnyInt {
        if self.is_descending { !value } else { value }
    }

    /// The filter that passes values of this rank and better ones.
    fn within(&self, rank: AnyInt, reading: &Reading) -> Result<Expr> {
        let field = reading.output.field(0);
        let value =
            ScalarValue::try_from_array(&integers::make(field.data_type(), &[self.rank(rank)], None)?, 0)?;
        let (column, value) = (ident(field.name()), lit(value));
        Ok(if self.is_descending { column.gt_eq(value) } else { column.lt_eq(value) })
    }

    /// The pieces of `tasks` that have the winners, and the rows that tie with the last of them.
    pub async fn narrow(self, scan: &Scan, tasks: Vec<Task>) -> Result<Vec<Task>> {
        let name = scan.reading.output.field(self.column).name();
        let reading = scan.reading.with_columns(&[name], &scan.filters)?;
        let (mut winners, mut last, mut tightened) = (BinaryHeap::new(), None, Tightened::default());
        let mut candidates = vec![];
        for task in tasks {
            let mut best = vec![];
            for slot in task.select(&reading, &tightened).await? {
                let (rows, piece) = (slot.output(&reading.output)?, slot.piece);
                let ranks: Vec<_> =
                    integers::read(rows.column(0))?.into_iter().map(|value| self.rank(value)).collect();
                best.extend(ranks.iter().min().map(|rank| (piece, *rank)));
                for rank in ranks {
                    if winners.len() < self.count {
                        winners.push(rank);
                    } else if let Some(mut worst) = winners.peek_mut().filter(|worst| rank < **worst) {
                        *worst = rank;
                    }
                }
            }
            candidates.push((task, best));
            if let Some(&worst) =
                winners.peek().filter(|worst| winners.len() == self.count && last != Some(**worst))
            {
                (last, tightened) =
                    (Some(worst), Tightened::new(&[self.within(worst, &reading)?], &reading, scan)?);
            }
            tokio::task::consume_budget().await;
        }
        let narrowed = candidates.into_iter().filter_map(|(mut task, mut best)| {
            best.retain(|(_, rank)| last.is_none_or(|last| *rank <= last));
            task.pieces.retain(|piece| best.iter().any(|(found, _)| found.granules == piece.granules));
            Some((best.iter().map(|(_, rank)| *rank).min()?, task))
        });
        // The best first, so that the sort's own filter is tight from the start.
        let mut narrowed: Vec<_> = narrowed.collect();
        narrowed.sort_by_key(|(rank, _)| *rank);
        Ok(narrowed.into_iter().map(|(_, task)| task).collect())
    }
}
