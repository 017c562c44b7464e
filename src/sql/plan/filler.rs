//! Adds the rows of `WITH FILL`. Each can be computed from the one before, so this goes a row at a time.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalExpr;
use futures::TryStreamExt;

use super::fill::{Fill, FilledKey};
use crate::error::{Result, error};
use crate::functions::evaluator;
use crate::types::ColumnType;

type Row = Vec<ScalarValue>;
type Computed = Arc<dyn PhysicalExpr>;

/// How far a key has been filled, among the rows that are alike in the keys before it.
struct Progress {
    /// The value that comes next, unless a row has it.
    due: Option<ScalarValue>,
    /// Where the filling after the last row stops, if it has a `STALENESS`.
    stale: Option<ScalarValue>,
    /// Whether the first row is yet to set `due`, for want of a `FROM`.
    awaits_row: bool,
    /// Whether the key before it has just been added, so that there must be a row.
    owes_row: bool,
}

pub(super) struct Filler {
    fill: Arc<Fill>,
    schema: SchemaRef,
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    /// The rows of the input's batch that are not given yet, the last first.
    waiting: Vec<Row>,
    /// For an added row: the prefix of the present run, the present keys, and defaults.
    blank: Row,
    /// The last row given, or defaults before the first.
    last: Row,
    /// For the keys up to the one that is being filled. Empty between runs.
    progress: Vec<Progress>,
    /// The `steps` and the `stale` of each key.
    keys: Vec<(Vec<Computed>, Option<Computed>)>,
    values: Vec<(usize, Computed)>,
}

impl Filler {
    pub fn new(fill: &Arc<Fill>, schema: &SchemaRef, input: SendableRecordBatchStream) -> Result<Self> {
        let columns = DFSchema::try_from(Arc::clone(schema))?;
        let computed = |expr| evaluator(expr, &columns);
        let mut keys = vec![];
        for key in &fill.keys {
            let steps = key.steps.iter().map(computed).collect::<Result<_>>()?;
            keys.push((steps, key.stale.as_ref().map(computed).transpose()?));
        }
        let mut filler = Self {
            fill: Arc::clone(fill),
            schema: Arc::clone(schema),
            input: Some(input),
            waiting: vec![],
            blank: vec![],
            last: defaults(fill)?,
            progress: vec![],
            keys,
            values: fill
                .values
                .iter()
                .map(|(at, value)| Ok((*at, computed(value)?)))
                .collect::<Result<_>>()?,
        };
        if fill.prefix.is_empty() {
            filler.begin_run()?;
        }
        Ok(filler)
    }

    fn begin_run(&mut self) -> Result<()> {
        self.blank = defaults(&self.fill)?;
        for (at, first) in self.fill.prefix.iter().zip(self.waiting.last().into_iter().cycle()) {
            self.blank[*at] = first[*at].clone();
        }
        self.begin_key(true, false);
        Ok(())
    }

    /// Starts on the next key. Unless it `is_filled`, its rows only pass.
    fn begin_key(&mut self, is_filled: bool, owes_row: bool) {
        let from = self.fill.keys[self.progress.len()].from.clone().filter(|_| is_filled);
        self.progress.push(Progress {
            awaits_row: is_filled && from.is_none(),
            due: from,
            stale: None,
            owes_row,
        });
    }

    fn batch(&self, rows: &[Row]) -> Result<RecordBatch> {
        let column = |at: usize| ScalarValue::iter_to_array(rows.iter().map(|row| row[at].clone()));
        Ok(RecordBatch::try_new(
            Arc::clone(&self.schema),
            (0..self.fill.types.len()).map(column).collect::<Result<_, _>>()?,
        )?)
    }

    fn computed(&self, expr: &Computed, row: &Row) -> Result<ScalarValue> {
        Ok(ScalarValue::try_from_array(
            &expr.evaluate(&self.batch(std::slice::from_ref(row))?)?.into_array(1)?,
            0,
        )?)
    }

    /// What `expr` makes of a `value` of `key`. `None` unless that is later, as past the end of its type.
    fn after(&self, key: &FilledKey, expr: &Computed, value: &ScalarValue) -> Option<ScalarValue> {
        let mut row = self.blank.clone();
        row[key.column] = value.clone();
        self.computed(expr, &row).ok().filter(|next| key.is_before(value, next))
    }

    /// The first step from `due` that is not before `value`. Leaps that double cross a long gap quickly.
    fn caught_up(&self, level: usize, mut due: ScalarValue, value: &ScalarValue) -> Option<ScalarValue> {
        let (key, steps, mut leap) = (&self.fill.keys[level], &self.keys[level].0, 0);
        while key.is_before(&due, value) {
            match self.after(key, &steps[leap], &due) {
                Some(next) if leap == 0 || key.is_before(&next, value) => {
                    (due, leap) = (next, (leap + 1).min(steps.len() - 1))
                }
                _ => leap = leap.checked_sub(1)?,
            }
        }
        Some(due)
    }

    pub async fn next_batch(&mut self, most: usize) -> Result<Option<RecordBatch>> {
        let mut rows = vec![];
        while rows.len() < most {
            while self.waiting.is_empty()
                && let Some(input) = &mut self.input
            {
                let Some(batch) = input.try_next().await? else {
                    self.input = None;
                    break;
                };
                let row = |at| {
                    batch.columns().iter().map(|column| ScalarValue::try_from_array(column, at)).collect()
                };
                self.waiting = (0..batch.num_rows()).rev().map(row).collect::<Result<_, _>>()?;
            }
            let Some(row) = self.next_row()? else { break };
            rows.push(row);
        }
        (!rows.is_empty()).then(|| self.batch(&rows)).transpose()
    }

    fn next_row(&mut self) -> Result<Option<Row>> {
        let fill = Arc::clone(&self.fill);
        loop {
            let Some(level) = self.progress.len().checked_sub(1) else {
                if self.waiting.is_empty() {
                    return Ok(None);
                }
                self.begin_run()?;
                continue;
            };
            let (key, is_last) = (&fill.keys[level], level + 1 == fill.keys.len());
            let mut earlier = fill.prefix.iter().chain(fill.keys[..level].iter().map(|key| &key.column));
            let own = self.waiting.last().filter(|row| earlier.all(|at| self.blank[*at] == row[*at]));
            let own = own.map(|row| row[key.column].clone());
            let (value, is_added) = match (self.missing(level, own.as_ref())?, own) {
                (Some(value), _) => (value, true),
                (None, Some(own)) => (own, false),
                (None, None) => {
                    self.progress.pop();
                    continue;
                }
            };
            let is_on_step = is_added || self.pass(level, &value)?;
            key.copies.iter().for_each(|at| self.blank[*at] = value.clone());
            match (is_last, is_added) {
                (false, _) => self.begin_key(is_on_step, is_added),
                (true, true) => return self.added_row().map(Some),
                (true, false) => {
                    return Ok(self.waiting.pop().inspect(|row| self.last.clone_from(row)));
                }
            }
        }
    }

    /// The value of a key to add before the next row's `own`, or else at the end.
    fn missing(&mut self, level: usize, own: Option<&ScalarValue>) -> Result<Option<ScalarValue>> {
        let (key, progress) = (&self.fill.keys[level], &self.progress[level]);
        // Among several keys, each has its FROM even if no row comes after that.
        let is_at_from = self.fill.keys.len() > 1 && progress.due == key.from;
        let has_end = key.to.is_some() || progress.stale.is_some() || is_at_from;
        let is_missing = |due: &ScalarValue| {
            key.to.iter().chain(&progress.stale).all(|end| key.is_before(due, end))
                && match own {
                    Some(own) if is_ordered(own) => key.is_before(due, own),
                    Some(_) => !key.nulls_first && has_end,
                    None => has_end,
                }
        };
        let Some(value) = progress.due.clone().filter(|due| progress.owes_row || is_missing(due)) else {
            let owes_row = std::mem::take(&mut self.progress[level].owes_row);
            return owes_row.then(|| self.fill.types[key.column].default_value()).transpose();
        };
        let next = self.after(key, &self.keys[level].0[0], &value);
        (self.progress[level].due, self.progress[level].owes_row) = (next, false);
        Ok(Some(value))
    }

    /// Goes past a row's own `value` of a key, and says whether that is one of its steps.
    fn pass(&mut self, level: usize, value: &ScalarValue) -> Result<bool> {
        if !is_ordered(value) {
            return Ok(false);
        }
        let (key, (steps, stale)) = (&self.fill.keys[level], &self.keys[level]);
        let mut due = match std::mem::take(&mut self.progress[level].awaits_row) {
            true => Some(value.clone()),
            false => self.progress[level].due.take(),
        };
        if let Some(stale) = stale {
            due = due.and_then(|due| self.caught_up(level, due, value));
            let mut row = self.blank.clone();
            row[key.column] = value.clone();
            let end = self.computed(stale, &row).ok().filter(|end| !key.is_before(end, value));
            let too_far = || {
                error!(
                    Invalid,
                    "the STALENESS of WITH FILL goes past the end of {}", self.fill.types[key.column]
                )
            };
            self.progress[level].stale = Some(end.ok_or_else(too_far)?);
        }
        let is_on_step = due.as_ref() == Some(value);
        self.progress[level].due = if is_on_step { self.after(key, &steps[0], value) } else { due };
        Ok(is_on_step && key.to.as_ref().is_none_or(|to| key.is_before(value, to)))
    }

    fn added_row(&mut self) -> Result<Row> {
        let mut row = self.blank.clone();
        for (at, value) in &self.values {
            row[*at] = self.computed(value, &self.last)?;
        }
        self.last.clone_from(&row);
        Ok(row)
    }
}

fn defaults(fill: &Fill) -> Result<Row> {
    fill.types.iter().map(ColumnType::default_value).collect()
}

/// NULL, NaN and the infinities have no gap before them.
fn is_ordered(key: &ScalarValue) -> bool {
    match key {
        ScalarValue::Float32(Some(number)) => number.is_finite(),
        ScalarValue::Float64(Some(number)) => number.is_finite(),
        _ => !key.is_null(),
    }
}
