//! The states of an [`Aggregation`] for many groups.
//!
//! A stored state is an encoded [`Datum`], or no bytes at all for a state of no rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;

use super::aggregation::{Aggregation, Reducer};
use super::datum::Datum;
use super::sketch::{Digest, DistinctSample};
use super::spread::Spread;
use crate::error::{Error, Result, error};
use crate::types::{Kind, Overflow, cast, convert};

/// As in ClickHouse, `uniq` and `quantile` are exact up to these sizes.
type Uniq = DistinctSample<65_536>;
type Quantile = Digest<8192>;

#[derive(Clone, Debug, Default)]
enum State {
    #[default]
    Empty,
    /// A number, a chosen value, a list of items, or a pair: a sum and its count, or a value and its rank.
    Value(Datum),
    Set(BTreeSet<Datum>),
    Uniq(Box<Uniq>),
    Quantile(Quantile),
    Spread(Spread),
}

#[derive(Debug)]
pub(crate) struct States {
    aggregation: Arc<Aggregation>,
    states: Vec<State>,
    /// Roughly.
    heap_bytes: usize,
}

fn add(total: &mut Datum, more: &Datum) -> Option<()> {
    match (total, more) {
        (Datum::Integer(total), Datum::Integer(more)) => *total = total.wrapping_add(*more),
        (Datum::Float(total), Datum::Float(more)) => total.0 += more.0,
        _ => return None,
    }
    Some(())
}

/// NaN wins only against nothing.
fn beats(new: &Datum, old: &Datum, wants_least: bool) -> bool {
    let is_nan = |value: &Datum| matches!(value, Datum::Float(float) if float.0.is_nan());
    !is_nan(new) && (is_nan(old) || if wants_least { new < old } else { new > old })
}

impl State {
    /// `None` if `other` is not a state of `reducer`.
    fn merge(&mut self, reducer: Reducer, other: Datum) -> Option<()> {
        use Reducer::*;
        match (&mut *self, reducer, other) {
            (Self::Empty, UniqExact | GroupUniqArray | GroupUniqArrayArray, Datum::List(items)) => {
                *self = Self::Set(items.into_iter().collect())
            }
            (Self::Empty, Uniq | Quantile | Quantiles, other) => {
                *self = if reducer == Uniq {
                    Self::Uniq(Box::default())
                } else {
                    Self::Quantile(Digest::default())
                };
                self.merge(reducer, other)?;
            }
            (Self::Empty, _, other) if reducer.family() == VarPop => {
                *self = Self::Spread(Spread::from_datum(&other)?)
            }
            (Self::Spread(spread), _, other) => spread.merge(Spread::from_datum(&other)?),
            (Self::Empty, _, other) => *self = Self::Value(other),
            (Self::Set(set), _, Datum::List(items)) => set.extend(items),
            (Self::Uniq(sample), _, other) => sample.merge(&other)?,
            (Self::Quantile(digest), _, other) => digest.merge(&other)?,
            (Self::Value(total), Count | Sum | SumWithOverflow, more) => add(total, &more)?,
            (Self::Value(Datum::List(totals)), Avg, more) => {
                totals.iter_mut().zip(more.items()).try_for_each(|(total, more)| add(total, more))?
            }
            (Self::Value(Datum::List(items)), GroupArray | GroupArrayArray, Datum::List(more)) => {
                items.extend(more)
            }
            (Self::Value(Datum::Integer(bits)), BitAnd, Datum::Integer(more)) => *bits &= more,
            (Self::Value(Datum::Integer(bits)), BitOr, Datum::Integer(more)) => *bits |= more,
            (Self::Value(Datum::Integer(bits)), BitXor, Datum::Integer(more)) => *bits ^= more,
            (Self::Value(old), Any | AnyLast | Min | Max | ArgMin | ArgMax, new) => {
                let wins = match reducer {
                    Min | Max => beats(&new, old, reducer == Min),
                    ArgMin | ArgMax => beats(new.items().get(1)?, old.items().get(1)?, reducer == ArgMin),
                    _ => reducer == AnyLast,
                };
                if wins {
                    *old = new;
                }
            }
            _ => return None,
        }
        Some(())
    }

    /// `row` is the one argument, or a list of them.
    fn add(&mut self, reducer: Reducer, row: Datum, scratch: &mut Vec<u8>) -> Option<()> {
        use Reducer::*;
        match (&mut *self, reducer) {
            (Self::Empty, Uniq | Quantile | Quantiles) => {
                *self = if reducer == Uniq {
                    Self::Uniq(Box::default())
                } else {
                    Self::Quantile(Digest::default())
                };
                self.add(reducer, row, scratch)?;
            }
            (Self::Empty, _) if reducer.family() == VarPop => {
                *self = Self::Spread(Spread::of(row.as_float()?))
            }
            (Self::Spread(spread), _) => spread.merge(Spread::of(row.as_float()?)),
            (Self::Uniq(sample), _) => sample.add(row.hash(scratch)),
            (Self::Quantile(digest), _) => digest.add(row.as_float()?, 1.0),
            (Self::Set(set), UniqExact | GroupUniqArray) => _ = set.insert(row),
            (_, Count) => self.merge(reducer, Datum::Integer(1))?,
            (_, Avg) => self.merge(reducer, Datum::List(vec![row, Datum::Integer(1)]))?,
            (_, GroupArray | GroupUniqArray | UniqExact) => self.merge(reducer, Datum::List(vec![row]))?,
            _ => self.merge(reducer, row)?,
        }
        Some(())
    }

    fn encoded(&self) -> Vec<u8> {
        match self {
            Self::Empty => vec![],
            Self::Value(value) => value.encoded(),
            Self::Set(set) => Datum::List(set.iter().cloned().collect()).encoded(),
            Self::Uniq(sample) => sample.to_datum().encoded(),
            Self::Quantile(digest) => digest.to_datum().encoded(),
            Self::Spread(spread) => spread.to_datum().encoded(),
        }
    }

    /// NULL for no rows.
    fn result(&self, aggregation: &Aggregation) -> Option<Datum> {
        let reducer = aggregation.reducer;
        Some(match (self, reducer) {
            (Self::Empty, Reducer::Count | Reducer::Uniq | Reducer::UniqExact) => Datum::Integer(0),
            (Self::Empty, Reducer::Quantiles) => Self::Quantile(Digest::default()).result(aggregation)?,
            (Self::Empty, _) => Datum::Null,
            (Self::Value(pair), Reducer::Avg) => {
                let [sum, count] = pair.items() else { return None };
                Datum::float(sum.as_float()? / aggregation.args[0].kind.unit() as f64 / count.as_float()?)
            }
            (Self::Value(pair), Reducer::ArgMin | Reducer::ArgMax) => pair.items().first()?.clone(),
            (Self::Value(value), _) => value.clone(),
            (Self::Set(set), Reducer::UniqExact) => Datum::Integer(set.len() as i128),
            (Self::Set(set), _) => Datum::List(set.iter().cloned().collect()),
            (Self::Uniq(sample), _) => Datum::Integer(sample.count() as i128),
            (Self::Spread(spread), _) => spread.result(reducer).map_or(Datum::Null, Datum::float),
            (Self::Quantile(digest), _) => {
                let is_float = aggregation.result.contains(&|of| of.kind.is_float());
                let point = |level| match digest.quantile(level).unwrap_or(f64::NAN) {
                    point if is_float => Datum::float(point),
                    point => Datum::Integer(point as i128),
                };
                let mut points: Vec<_> = aggregation.levels().into_iter().map(point).collect();
                if reducer == Reducer::Quantiles { Datum::List(points) } else { points.pop()? }
            }
        })
    }
}

impl States {
    pub fn new(aggregation: &Arc<Aggregation>, groups: usize) -> Self {
        Self { aggregation: Arc::clone(aggregation), states: vec![State::Empty; groups], heap_bytes: 0 }
    }

    /// A group for each of `stored`.
    pub fn of(aggregation: &Arc<Aggregation>, stored: &ArrayRef) -> Result<Self> {
        let mut states = Self::new(aggregation, stored.len());
        states.merge(stored, (0..stored.len()).map(|row| (row, row))).map(|()| states)
    }

    pub fn groups(&self) -> usize {
        self.states.len()
    }

    pub fn grow(&mut self, groups: usize) {
        self.states.resize(groups.max(self.states.len()), State::Empty);
    }

    /// Takes out the first `groups`.
    pub fn split_off(&mut self, groups: usize) -> Self {
        self.heap_bytes -= self.heap_bytes / self.states.len().max(1) * groups;
        Self { states: self.states.drain(..groups).collect(), ..Self::new(&self.aggregation, 0) }
    }

    pub fn size(&self) -> usize {
        self.states.capacity() * size_of::<State>() + self.heap_bytes
    }

    fn unfit(&self) -> Error {
        error!(Invalid, "a value is not a state of AggregateFunction({})", self.aggregation)
    }

    fn held_bytes(&self, group: usize) -> usize {
        match &self.states[group] {
            State::Set(set) => set.len(),
            State::Value(Datum::List(items)) => items.len(),
            _ => 0,
        }
        .saturating_mul(2 * size_of::<Datum>())
    }

    /// Adds each `(row, group)` once, in order, unless an argument of that row is NULL.
    pub fn add(&mut self, args: &[ArrayRef], rows: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        let (reducer, mut scratch) = (self.aggregation.reducer, vec![]);
        let nulls = args.iter().fold(None, |nulls: Option<NullBuffer>, arg| {
            NullBuffer::union(nulls.as_ref(), arg.logical_nulls().as_ref())
        });
        let mut values = match reducer.family() {
            Reducer::Count => vec![],
            // Its state does not depend on the scale of a Decimal.
            Reducer::VarPop => {
                let (from, to) = (&self.aggregation.args[0], Kind::Float64.nullable_if(true));
                Datum::read(&convert(&args[0], from, &to, Overflow::Wrap)?)?
            }
            _ => Datum::rows_or_values(args, args[0].len())?,
        };
        for (row, group) in rows.filter(|(row, _)| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row))) {
            let (value, before) =
                (values.get_mut(row).map(std::mem::take).unwrap_or_default(), self.held_bytes(group));
            let bytes = value.heap_bytes();
            self.states[group].add(reducer, value, &mut scratch).ok_or_else(|| self.unfit())?;
            self.heap_bytes +=
                self.held_bytes(group).checked_sub(before + 1).map_or(0, |grown| grown + bytes);
        }
        Ok(())
    }

    /// As [`Self::add`], for stored states.
    pub fn merge(&mut self, stored: &ArrayRef, rows: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        let stored = cast(stored, &DataType::BinaryView)?;
        let stored = stored.as_binary_view();
        for (row, group) in rows.filter(|(row, _)| stored.is_valid(*row) && !stored.value(*row).is_empty()) {
            let before = self.held_bytes(group);
            let merged = Datum::decode(stored.value(row))
                .and_then(|state| self.states[group].merge(self.aggregation.reducer, state));
            merged.ok_or_else(|| self.unfit())?;
            self.heap_bytes += self.held_bytes(group).saturating_sub(before);
        }
        Ok(())
    }

    pub fn stored(&self) -> ArrayRef {
        Arc::new(BinaryViewArray::from_iter_values(self.states.iter().map(State::encoded)))
    }

    /// With `or_null`, a group of no rows gives NULL, as in standard SQL.
    pub fn results(&self, or_null: bool) -> Result<ArrayRef> {
        let (of, reducer) = (self.aggregation.result.or_null(or_null), self.aggregation.reducer);
        let is_nan = matches!(reducer.family(), Reducer::Avg | Reducer::Quantile | Reducer::VarPop)
            && of.kind.is_float()
            && !of.nullable;
        let result = |state: &State| match state.result(&self.aggregation) {
            Some(Datum::Null) if is_nan => Some(Datum::float(f64::NAN)),
            result => result,
        };
        let results =
            self.states.iter().map(result).collect::<Option<Vec<_>>>().ok_or_else(|| self.unfit())?;
        Datum::build(&results.iter().collect::<Vec<_>>(), &of)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int64Array;

    use super::*;

    #[test]
    fn stored_states_never_change() -> Result<()> {
        let values: ArrayRef = Arc::new(Int64Array::from(vec![3, -1, 3]));
        for (name, golden) in [
            ("count", "0106"),
            ("sum", "010a"),
            ("avg", "0402010a0106"),
            ("varSamp", "0403010602aaaaaaaaaaaafa3f025555555555552540"),
            ("min", "0101"),
            ("anyLast", "0106"),
            ("argMax", "040201060106"),
            ("groupArray", "0403010601010106"),
            ("uniqExact", "040201010106"),
            ("uniq", "040201000310f36568a7d6800d07d3b544313a67b3b0"),
            ("quantile", "040602000000000000f0bf010202000000000000084001020200000000000008400102"),
        ] {
            let args = vec![Arc::clone(&values); if name == "argMax" { 2 } else { 1 }];
            let aggregation = Aggregation::new(
                Reducer::find(name).expect("a name"),
                vec![],
                &vec![Kind::INT64.into(); args.len()],
            )?;
            let mut states = States::new(&Arc::new(aggregation), 1);
            states.add(&args, (0..3).map(|row| (row, 0)))?;
            assert_eq!(
                states.states[0].encoded().iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
                golden,
                "{name}"
            );
        }
        Ok(())
    }
}
