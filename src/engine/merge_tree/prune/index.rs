//! Rows of keys, and the search of a [`Condition`] through them.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::{is_null, nullif};
use serde::{Deserialize, Serialize};

use super::condition::{Condition, Node};
use super::fields::Place;
use super::term::Applied;
use super::value_set::{Overlap, Value};
use crate::error::Result;
use crate::schema::Key;
use crate::storage::envelope;
use crate::types::{AnyInt, compacted, integers};

/// A part's primary index, or the bounds of its partition. It has a column for each element of the key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Index {
    #[serde(with = "envelope::ipc")]
    rows: RecordBatch,
    #[serde(skip)]
    levels: OnceLock<Vec<Level>>,
}

/// An element of the key, or a field of one. Rows that are equal in all earlier levels are in order by this one.
#[derive(Clone, Debug)]
struct Level {
    place: Place,
    array: ArrayRef,
    /// `None` if their order is not known.
    values: Option<Vec<Value>>,
    /// Whether it is a tuple whose fields follow. They tell rows apart in its place.
    has_fields: bool,
}

impl Level {
    /// Those of `array` and of all fields inside it.
    fn all(place: Place, array: &ArrayRef) -> Vec<Self> {
        let own = Self { place, array: Arc::clone(array), values: Value::all(array), has_fields: false };
        let fields = array.as_struct_opt().and_then(|tuples| {
            let nulls = is_null(tuples).ok()?;
            tuples.columns().iter().map(|field| nullif(field, &nulls).ok()).collect::<Option<Vec<_>>>()
        });
        let Some(fields) = fields.filter(|fields| !fields.is_empty()) else { return vec![own] };
        let mut levels = vec![Self { has_fields: true, ..own.clone() }];
        levels.extend(
            fields.iter().enumerate().flat_map(|(at, field)| Self::all(own.place.inside(&[at]), field)),
        );
        // Its fields cannot tell a tuple of NULLs from a tuple that is NULL.
        levels.extend(fields.iter().all(|field| field.logical_null_count() > 0).then_some(own));
        levels
    }
}

impl Index {
    pub fn new(columns: Vec<ArrayRef>) -> Result<Self> {
        let columns = columns.iter().map(compacted).collect::<Result<Vec<_>>>()?.into_iter().enumerate();
        let rows = RecordBatch::try_from_iter_with_nullable(
            columns.map(|(at, column)| (at.to_string(), column, true)),
        )?;
        Ok(Self { rows, levels: OnceLock::new() })
    }

    pub fn rows(&self) -> &RecordBatch {
        &self.rows
    }

    pub fn columns(&self) -> &[ArrayRef] {
        self.rows.columns()
    }

    /// Prepares to ask which rows lie around keys that can satisfy `condition`.
    pub fn search<'a>(&'a self, condition: &'a Condition) -> Search<'a> {
        let levels = self.levels.get_or_init(|| {
            let of_column = |(element, column)| Level::all(Place { element, path: vec![] }, column);
            self.columns().iter().enumerate().flat_map(of_column).collect()
        });
        let terms = condition.terms.iter().map(|term| {
            let level = levels.iter().position(|level| level.place == term.place)?;
            Some((level, term.function.as_ref().and_then(|function| function.apply(&levels[level].array))))
        });
        Search { condition, levels, terms: terms.collect(), limits: vec![], descends: &[] }
    }
}

/// The values of one level that lie between two rows. `None` is no bound.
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
    levels: &'a [Level],
    /// For each term: its level, and if it is a function its value in each row and then at the level's limits.
    terms: Vec<Option<(usize, Option<Applied>)>>,
    /// For each level: its least and greatest value in the part, if they are known.
    limits: Vec<Option<[Value; 2]>>,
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
    pub fn within(mut self, bounds: &[Option<[AnyInt; 2]>]) -> Self {
        let of = |level: &Level| bounds.get(level.place.element)?.filter(|_| level.place.path.is_empty());
        for (term, found) in self.condition.terms.iter().zip(&mut self.terms) {
            if let (Some(function), Some((level, Some(applied)))) = (&term.function, found)
                && let Some(bounds) = of(&self.levels[*level])
                && let Ok(limits) = integers::make(self.levels[*level].array.data_type(), &bounds, None)
                && let Some(more) = function.apply(&limits)
            {
                applied.append(more);
            }
        }
        Self {
            limits: self.levels.iter().map(|level| Some(of(level)?.map(Value::Integer))).collect(),
            ..self
        }
    }

    /// For an index of pairs of rows that bound each element by itself.
    pub fn may_match_bounds(&self, pair: usize) -> bool {
        let (low, high) = (2 * pair, 2 * pair + 1);
        let side = |level: &Level| {
            let leads = level.place.path.iter().all(|position| *position == 0);
            if leads { Side::closed(low, high) } else { Side::default() }
        };
        let sides: Vec<_> = self.levels.iter().map(side).collect();
        // A tuple's bounds are two keys, with its fields for elements.
        let mut end = 0;
        let may_match = |levels: &[Level]| {
            end += levels.len();
            levels.len() == 1
                || self.between(Some(low), Some(high), end - levels.len()..end, &mut sides.clone())
                    != Some(Overlap::None)
        };
        self.overlap(&self.condition.root, &sides) != Overlap::None
            && self.levels.chunk_by(|a, b| a.place.element == b.place.element).all(may_match)
    }

    /// For a primary index: those of `granules` that may match.
    pub fn granules(&self, granules: Range<usize>) -> Vec<Range<usize>> {
        let (mut kept, mut pending) = (Vec::<Range<usize>>::new(), vec![granules]);
        let mut sides = vec![Side::default(); self.levels.len()];
        while let Some(range) = pending.pop() {
            match (
                self.between(Some(range.start), Some(range.end), 0..sides.len(), &mut sides),
                kept.last_mut(),
            ) {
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

    /// Tests the keys from row `low` to row `high`, by `levels`. The other levels are given in `sides`.
    ///
    /// The keys from (1, 7) to (4, 2) are three boxes: 1 with 7 and up, 2 to 3 with anything, and 4 with
    /// up to 2.
    fn between(
        &self,
        low: Option<usize>,
        high: Option<usize>,
        levels: Range<usize>,
        sides: &mut [Side],
    ) -> Option<Overlap> {
        sides[levels.clone()].fill(Side::default());
        let Some(Level { place, values: Some(values), has_fields, .. }) = self.levels[levels.clone()].first()
        else {
            return Some(self.overlap(&self.condition.root, sides));
        };
        let (level, later) = (levels.start, levels.start + 1..levels.end);
        let (least, greatest) =
            if self.descends.get(place.element) == Some(&true) { (high, low) } else { (low, high) };
        if *has_fields || low.zip(high).is_some_and(|(first, last)| values[first] == values[last]) {
            sides[level] = Side { low: least, high: greatest, is_open: false };
            return self.between(low, high, later, sides);
        }
        let is_last = later.is_empty();
        sides[level] = Side { low: least, high: greatest, is_open: !is_last };
        let mut found =
            (!sides[level].range(values).is_empty()).then(|| self.overlap(&self.condition.root, sides));
        for (low, high) in [(low, None), (None, high)] {
            if let (Some(row), false) = (low.or(high), is_last || found == Some(Overlap::Some)) {
                sides[level] = Side::closed(row, row);
                let edge = self.between(low, high, later.clone(), sides);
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
        let Some((level, applied)) = &self.terms[number] else { return Overlap::All };
        let (side, limits) = (sides[*level], self.limits.get(*level).and_then(Option::as_ref));
        match (&self.levels[*level].values, &self.condition.terms[number].function, applied) {
            (Some(values), None, _) => {
                let mut range = side.range(values);
                if let Some([least, greatest]) = limits {
                    range = range.start.max(least.clone())..range.end.min(greatest.next());
                }
                if range.is_empty() { Overlap::None } else { set.overlap(&range) }
            }
            (Some(values), Some(function), Some(applied)) => {
                let limit = |at: usize| Some(values.len() + at).filter(|row| *row < applied.results.len());
                let side = Side { low: side.low.or(limit(0)), high: side.high.or(limit(1)), is_open: false };
                let value = |row: usize| values.get(row).or_else(|| limits?.get(row - values.len()));
                match side.low.zip(side.high) {
                    _ if function.is_monotonic => set.overlap(&side.range(&applied.results)),
                    Some((low, high)) if value(low) == value(high) || applied.is_steady(low, high) => {
                        let (a, b) = (&applied.results[low], &applied.results[high]);
                        set.overlap(&(a.min(b).clone()..a.max(b).next()))
                    }
                    _ => Overlap::Some,
                }
            }
            _ => Overlap::All,
        }
    }
}
