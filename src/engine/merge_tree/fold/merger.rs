//! Sorted streams as one folded stream, a window of keys at a time.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::DFSchema;
use datafusion::physical_expr::PhysicalExpr;
use futures::TryStreamExt;
use futures::future::try_join_all;
use futures::stream::BoxStream;

use super::groups::Groups;
use super::pass::Pass;
use super::rule::Rule;
use crate::error::{Error, Result};
use crate::functions::evaluator;
use crate::schema::Key;
use crate::tasks::Workers;
use crate::types::{batch_of, compacted};

pub(crate) type Input = BoxStream<'static, Result<RecordBatch>>;

/// The first values of a key's prefix that are wanted, and the first that are not. Each is one row.
pub(crate) type Bounds = [Option<Vec<ArrayRef>>; 2];

/// A window is cut down if it has this many times the rows that are wanted.
const MAX_WINDOWS: usize = 4;

struct Head {
    rest: Input,
    rows: RecordBatch,
    key: Vec<ArrayRef>,
}

impl Head {
    fn take(&mut self, count: usize) -> RecordBatch {
        let (taken, left) = (self.rows.slice(0, count), self.rows.num_rows() - count);
        self.rows = self.rows.slice(count, left);
        self.key.iter_mut().for_each(|element| *element = element.slice(count, left));
        taken
    }

    fn last_key(&self) -> Vec<ArrayRef> {
        self.key_at(self.rows.num_rows() - 1)
    }

    fn key_at(&self, row: usize) -> Vec<ArrayRef> {
        self.key.iter().map(|element| element.slice(row, 1)).collect()
    }

    /// How many rows come before `bound`, counting its equals if they `tie_before`.
    fn count_before(&self, bound: &[ArrayRef], ties_before: bool) -> Result<usize> {
        let elements = self
            .key
            .iter()
            .zip(bound)
            .map(|(own, bound)| Key::comparator(own, bound))
            .collect::<Result<Vec<_>>>()?;
        let (mut low, mut high) = (0, self.rows.num_rows());
        while low < high {
            // The last row goes first, as it often settles the matter.
            let middle = if high == self.rows.num_rows() { high - 1 } else { low.midpoint(high) };
            let order = elements.iter().map(|compare| compare(middle, 0)).find(|order| order.is_ne());
            if order.map_or(ties_before, Ordering::is_lt) { low = middle + 1 } else { high = middle }
        }
        Ok(low)
    }
}

pub(crate) struct Merger {
    /// From the oldest to the newest.
    heads: Vec<Head>,
    folding: Arc<Folding>,
    /// The rows of the last key, of which more may come.
    carried: Option<RecordBatch>,
    pub bounds: Bounds,
    /// It folds no fewer rows at a time.
    window_rows: usize,
    /// Where folding runs, if not on the thread that polls.
    pub workers: Option<Workers>,
}

struct Folding {
    schema: SchemaRef,
    key: Key,
    elements: Vec<Arc<dyn PhysicalExpr>>,
    rule: Arc<Rule>,
    pass: Pass,
    width: usize,
}

impl Folding {
    fn key_of(&self, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let values =
            self.elements.iter().map(|element| Ok(element.evaluate(rows)?.into_array(rows.num_rows())?));
        self.key.ascending(values.collect::<Result<_>>()?)
    }

    /// The rows that are settled, and those to carry over.
    fn run(&self, runs: &[RecordBatch], is_last: bool) -> Result<(RecordBatch, Option<RecordBatch>)> {
        let rows = concat_batches(&self.schema, runs)?;
        let mut groups = Groups::by(&self.key_of(&rows)?, rows.num_rows(), true)?;
        let carry = || {
            let rows = self.rule.fold(&rows, &groups.split_last(), Pass::Partial, rows.num_columns())?;
            batch_of(
                &self.schema,
                rows.columns().iter().map(compacted).collect::<Result<_>>()?,
                rows.num_rows(),
            )
        };
        let carried = (!is_last && !self.rule.keeps_all()).then(carry).transpose()?;
        Ok((self.rule.fold(&rows, &groups, self.pass, self.width)?, carried))
    }
}

impl Merger {
    /// `inputs` have `schema`, and run from the oldest to the newest. It gives their first `width` columns.
    pub fn new(
        inputs: Vec<Input>,
        schema: &SchemaRef,
        key: &Key,
        rule: Arc<Rule>,
        pass: Pass,
        width: usize,
    ) -> Result<Self> {
        let types = DFSchema::try_from(Arc::clone(schema))?;
        let elements = key.exprs.iter().map(|element| evaluator(element, &types)).collect::<Result<_>>()?;
        let empty = RecordBatch::new_empty(Arc::clone(schema));
        Ok(Self {
            heads: inputs.into_iter().map(|rest| Head { rest, rows: empty.clone(), key: vec![] }).collect(),
            folding: Arc::new(Folding {
                schema: Arc::clone(schema),
                key: key.clone(),
                elements,
                rule,
                pass,
                width,
            }),
            carried: None,
            bounds: [None, None],
            window_rows: 16 << 10,
            workers: None,
        })
    }

    /// Folds about `bytes` at a time, if that is fewer rows of `row_bytes` than usual.
    pub fn limit_window(&mut self, bytes: usize, row_bytes: usize) {
        self.window_rows = self.window_rows.min(bytes / row_bytes.max(1)).max(1);
    }

    /// Gives each head some rows, and drops those that have no more.
    async fn refill(&mut self) -> Result<()> {
        let (folding, [low, high]) = (&self.folding, &self.bounds);
        let refill = async |head: &mut Head| {
            while head.rows.num_rows() == 0
                && let Some(rows) = head.rest.try_next().await?
            {
                (head.key, head.rows) = (folding.key_of(&rows)?, rows);
                if let Some(low) = low {
                    head.take(head.count_before(low, false)?);
                }
                if let Some(high) = high {
                    let count = head.count_before(high, false)?;
                    head.key.iter_mut().for_each(|element| *element = element.slice(0, count));
                    head.rows = head.rows.slice(0, count);
                }
            }
            Ok::<_, Error>(())
        };
        let refills: Vec<_> =
            self.heads.iter_mut().filter(|head| head.rows.num_rows() == 0).map(&refill).collect();
        try_join_all(refills).await?;
        self.heads.retain(|head| head.rows.num_rows() > 0);
        Ok(())
    }

    /// Takes the rows that no row yet to be read can come before.
    fn window(&mut self) -> Result<Vec<RecordBatch>> {
        let (mut first, mut bound) = (0, self.heads[0].last_key());
        for (position, head) in self.heads.iter().enumerate().skip(1) {
            if head.count_before(&bound, false)? == head.rows.num_rows() {
                (first, bound) = (position, head.last_key());
            }
        }
        let mut counts = self.counts(first, self.heads[first].rows.num_rows())?;
        // That can be a whole block of every input, and folding copies it twice.
        let max_rows = self.window_rows * MAX_WINDOWS;
        while let (total, Some((longest, count @ 2..))) =
            (counts.iter().sum::<usize>(), counts.iter().copied().enumerate().max_by_key(|(_, count)| *count))
            && total > max_rows
        {
            counts = self.counts(longest, (count * self.window_rows / total).max(1))?;
        }
        Ok(self
            .heads
            .iter_mut()
            .zip(counts)
            .filter(|(_, count)| *count > 0)
            .map(|(head, count)| head.take(count))
            .collect())
    }

    /// How many rows of each head come no later than the first `rows` of the head at `last`.
    fn counts(&self, last: usize, rows: usize) -> Result<Vec<usize>> {
        let bound = self.heads[last].key_at(rows - 1);
        let count = |(position, head): (usize, &Head)| {
            if position == last { Ok(rows) } else { head.count_before(&bound, position < last) }
        };
        self.heads.iter().enumerate().map(count).collect()
    }

    /// A batch may have no rows.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let mut runs = Vec::from_iter(self.carried.take());
        // At least as many rows as are carried, so that a huge group is not copied over and over.
        let mut wanted = runs.first().map_or(0, RecordBatch::num_rows).max(self.window_rows);
        self.refill().await?;
        while wanted > 0 && !self.heads.is_empty() {
            let window = self.window()?;
            wanted = wanted.saturating_sub(window.iter().map(RecordBatch::num_rows).sum());
            runs.extend(window);
            self.refill().await?;
        }
        if runs.is_empty() {
            return Ok(None);
        }
        let (folding, is_last) = (Arc::clone(&self.folding), self.heads.is_empty());
        let (rows, carried) = match &self.workers {
            Some(workers) => workers.run(move || folding.run(&runs, is_last)).await?,
            None => folding.run(&runs, is_last)?,
        };
        self.carried = carried;
        Ok(Some(rows))
    }
}
