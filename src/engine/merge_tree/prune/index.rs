//! Rows of keys, and the search of a [`Condition`] through them.

use std::ops::Range;
use std::sync::OnceLock;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use serde::{Deserialize, Serialize};

use super::condition::{Condition, Node, Term};
use super::term::Applied;
use super::value_set::{Overlap, Value};
use crate::error::Result;
use crate::schema::Key;
use crate::storage::envelope;
use crate::types::compacted;

/// A part's primary index, or the bounds of its partition. It has a column for each element of the key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Index {
    #[serde(with = "envelope::ipc")]
    rows: RecordBatch,
    /// `None` for a column whose order is not known.
    #[serde(skip)]
    values: OnceLock<Vec<Option<Vec<Value>>>>,
}

impl Index {
    pub fn new(columns: Vec<ArrayRef>) -> Result<Self> {
        let columns = columns.iter().map(compacted).collect::<Result<Vec<_>>>()?.into_iter().enumerate();
        let rows = RecordBatch::try_from_iter_with_nullable(
            columns.map(|(at, column)| (at.to_string(), column, true)),
        )?;
        Ok(Self { rows, values: OnceLock::new() })
    }

    pub fn rows(&self) -> &RecordBatch {
        &self.rows
    }

    pub fn columns(&self) -> &[ArrayRef] {
        self.rows.columns()
    }

    /// Prepares to ask which rows lie around keys that can satisfy `condition`.
    pub fn search<'a>(&'a self, condition: &'a Condition) -> Search<'a> {
        let elements = self.values.get_or_init(|| self.columns().iter().map(Value::all).collect());
        let apply = |term: &Term| term.function.as_ref()?.apply(&self.columns()[term.element]);
        Search {
            condition,
            elements,
            results: condition.terms.iter().map(apply).collect(),
            limits: vec![],
            descends: &[],
        }
    }
}

/// The values of one element that lie between two rows. `None` is no bound.
#[derive(Clone, Copy, Debug, Default)]
struct Side {
    low: Option<usize>,
    high: Option<usize>,
    /// Whether the rows' own values are left out.
    is_open: bool,
}

impl Side {
    fn closed(low: usize, high: usize) -> Self {
        Self { low: Some(low), high: Some(high), is_open: false }
    }

    fn range(self, values: &[Value]) -> Range<Value> {
        let bound =
            |row: usize, is_after: bool| if is_after { values[row].next() } else { values[row].clone() };
        self.low.map_or(Value::Least, |row| bound(row, self.is_open))
            ..self.high.map_or(Value::Greatest, |row| bound(row, !self.is_open))
    }
}

pub(crate) struct Search<'a> {
    condition: &'a Condition,
    elements: &'a [Option<Vec<Value>>],
    /// For each term that is a function: its value in each row.
    results: Vec<Option<Applied>>,
    /// For each element: what it stays within throughout the part, if that is known.
    limits: Vec<Option<Range<Value>>>,
    /// For each element: whether its rows run from the greatest value to the least.
    descends: &'a [bool],
}

impl<'a> Search<'a> {
    /// For a primary index, which has the directions of `key`.
    pub fn along(self, key: &'a Key) -> Self {
        Self { descends: &key.descends, ..self }
    }

    /// Adds the least and greatest stored integer of each element. Without them, the later elements could
    /// be anything wherever an earlier one changes.
    pub fn within(self, bounds: impl Iterator<Item = Option<[i128; 2]>>) -> Self {
        let range = |[least, greatest]: [i128; 2]| Value::Integer(least)..Value::Integer(greatest).next();
        Self { limits: bounds.map(|bounds| bounds.map(range)).collect(), ..self }
    }

    /// For an index of pairs of rows that bound each element by itself.
    pub fn may_match_bounds(&self, pair: usize) -> bool {
        self.overlap(&self.condition.root, &vec![Side::closed(2 * pair, 2 * pair + 1); self.elements.len()])
            != Overlap::None
    }

    /// For a primary index: those of `granules` that may match.
    pub fn granules(&self, granules: Range<usize>) -> Vec<Range<usize>> {
        let (mut kept, mut pending) = (Vec::<Range<usize>>::new(), vec![granules]);
        let mut sides = vec![Side::default(); self.elements.len()];
        while let Some(range) = pending.pop() {
            match (self.between(Some(range.start), Some(range.end), 0, &mut sides), kept.last_mut()) {
                (Some(Overlap::None), _) => {}
                (Some(Overlap::Some), _) if range.len() > 1 => {
                    let middle = range.start.midpoint(range.end);
                    pending.extend([middle..range.end, range.start..middle]);
                }
                (_, Some(last)) if last.end == range.start => last.end = range.end,
                _ => kept.push(range),
            }
        }
        kept
    }

    /// Tests the keys from row `low` to row `high`, whose elements before `element` are fixed in `sides`.
    ///
    /// The keys from (1, 7) to (4, 2) are three boxes: 1 with 7 and up, 2 to 3 with anything, and 4 with
    /// up to 2.
    fn between(
        &self,
        low: Option<usize>,
        high: Option<usize>,
        element: usize,
        sides: &mut [Side],
    ) -> Option<Overlap> {
        sides[element..].fill(Side::default());
        let Some(Some(values)) = self.elements.get(element) else {
            return Some(self.overlap(&self.condition.root, sides));
        };
        if let (Some(first), Some(last)) = (low, high)
            && values[first] == values[last]
        {
            sides[element] = Side::closed(first, first);
            return self.between(low, high, element + 1, sides);
        }
        let is_last = element + 1 == self.elements.len();
        let (least, greatest) =
            if self.descends.get(element) == Some(&true) { (high, low) } else { (low, high) };
        sides[element] = Side { low: least, high: greatest, is_open: !is_last };
        let mut found =
            (!sides[element].range(values).is_empty()).then(|| self.overlap(&self.condition.root, sides));
        for (low, high) in [(low, None), (None, high)] {
            if let (Some(row), false) = (low.or(high), is_last || found == Some(Overlap::Some)) {
                sides[element] = Side::closed(row, row);
                let edge = self.between(low, high, element + 1, sides);
                found = found.into_iter().chain(edge).reduce(|a, b| if a == b { a } else { Overlap::Some });
            }
        }
        found
    }

    /// `All` only means that looking closer would rule out nothing.
    fn overlap(&self, node: &Node, sides: &[Side]) -> Overlap {
        let (number, set) = match node {
            Node::All(nodes) => {
                return nodes.iter().map(|node| self.overlap(node, sides)).min().unwrap_or(Overlap::All);
            }
            Node::Any(nodes) => {
                return nodes.iter().map(|node| self.overlap(node, sides)).max().unwrap_or(Overlap::None);
            }
            Node::In(number, set) => (*number, set),
        };
        let term = &self.condition.terms[number];
        let side = sides[term.element];
        match (&self.elements[term.element], &term.function, &self.results[number]) {
            (Some(values), None, _) => {
                let mut range = side.range(values);
                if let Some(Some(limit)) = self.limits.get(term.element) {
                    range = range.start.max(limit.start.clone())..range.end.min(limit.end.clone());
                }
                if range.is_empty() { Overlap::None } else { set.overlap(&range) }
            }
            (Some(values), Some(function), Some(applied)) => match side.low.zip(side.high) {
                Some((low, high))
                    if !function.is_monotonic
                        && (values[low] == values[high] || applied.is_steady(low, high)) =>
                {
                    let (a, b) = (&applied.results[low], &applied.results[high]);
                    set.overlap(&(a.min(b).clone()..a.max(b).next()))
                }
                _ if function.is_monotonic => {
                    set.overlap(&Side { is_open: false, ..side }.range(&applied.results))
                }
                _ => Overlap::Some,
            },
            _ => Overlap::All,
        }
    }
}
