//! The combinators whose last argument is a key: `Resample` gives a result for each range of it, and `ArgMin` and `ArgMax`
//! take only the rows where it is least or greatest.

use std::any::Any;
use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;

use crate::error::{Result, bail};
use crate::types::aggregation::{Combinator, Combined};
use crate::types::datum::Datum;
use crate::types::keyed_state::{Entries, Keyed};
use crate::types::state_rules::{Adder, Group, Rules, State};
use crate::types::{AnyInt, ColumnType, Kind, any_null};

impl Combinator {
    pub const RESAMPLE: Self = Self { name: "Resample", wrap: resample };
    pub const ARG_MIN: Self =
        Self { name: "ArgMin", wrap: |inner, args| extreme(inner, args, Ordering::Less) };
    pub const ARG_MAX: Self =
        Self { name: "ArgMax", wrap: |inner, args| extreme(inner, args, Ordering::Greater) };
}

fn resample(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    const MAX_RANGES: AnyInt = 1 << 20;
    let mut function = inner.clone();
    let own = function.parameters.split_off(function.parameters.len().saturating_sub(3));
    let numbers = Vec::from_iter(own.iter().filter_map(|text| text.parse::<i64>().ok().map(AnyInt::from)));
    let (
        &[start, end, step @ 1..=AnyInt::MAX],
        [values @ .., ColumnType { kind: Kind::Int(_) | Kind::Date | Kind::DateTime(_), .. }],
    ) = (&numbers[..], args)
    else {
        bail!(Invalid, "write {}Resample(start, end, step)(..., key), with integers", inner.name());
    };
    let (rules, ranges) = (function.rules(values)?, (end - start + step - 1) / step);
    if ranges > MAX_RANGES {
        bail!(Limit, "Resample takes at most {MAX_RANGES} ranges");
    }
    let entries = move |args: &[ArrayRef]| {
        let (values, keys) = args.split_at(args.len() - 1);
        let range = |key: &Datum| {
            key.as_integer()
                .filter(|key| (start..end).contains(key))
                .map_or(Datum::Null, |key| Datum::Integer((key - start) / step))
        };
        Ok(Entries {
            args: vec![values.into()],
            keys: Datum::read(&keys[0])?.iter().map(range).collect(),
            offsets: (0..=keys[0].len()).collect(),
        })
    };
    let finish = move |state: &Keyed| {
        (0..ranges)
            .map(|range| state.result(&Datum::Integer(range), 0))
            .collect::<Option<_>>()
            .map(Datum::List)
    };
    Ok(Keyed::rules(vec![rules.clone()], Kind::array(rules.result).into(), entries, finish))
}

/// The best key so far, and the state of the rows that have it.
struct Best {
    inner: Rules,
    wanted: Ordering,
    key: Option<Datum>,
    group: Group,
}

impl Best {
    /// The group for rows of `key`, unless they do not count.
    fn group_of(&mut self, key: Datum) -> Option<&mut Group> {
        match self.key.as_ref().map_or(self.wanted, |best| key.cmp(best)) {
            _ if key == Datum::Null => return None,
            Ordering::Equal => {}
            order if order == self.wanted => (self.key, self.group) = (Some(key), None),
            _ => return None,
        }
        Some(&mut self.group)
    }
}

impl State for Best {
    /// Its rules add to the state inside.
    fn add(&mut self, _: Datum) -> Option<()> {
        None
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let (Datum::List(pair), inner) = (stored, self.inner.clone()) else { return None };
        let [key, state] = <[Datum; 2]>::try_from(pair).ok()?;
        self.group_of(key)
            .filter(|_| state != Datum::Null)
            .map_or(Some(()), |group| inner.merge(group, state))
    }

    fn stored(&self) -> Cow<'_, Datum> {
        let state = self.group.as_ref().map(|state| state.stored().into_owned());
        Cow::Owned(Datum::List(vec![self.key.clone().unwrap_or_default(), state.unwrap_or_default()]))
    }

    fn heap_bytes(&self) -> usize {
        self.group.as_ref().map_or(0, |state| state.heap_bytes())
    }
}

fn extreme(inner: &Combined, args: &[ColumnType], wanted: Ordering) -> Result<Rules> {
    let (by, values) =
        args.split_last().filter(|(key, _)| key.has_order()).ok_or_else(|| inner.inputs(args).misuse())?;
    // A nullable key can leave no rows, as a nullable value can.
    let values = Vec::from_iter(values.iter().map(|of| of.or_null(by.nullable)));
    let (rules, key) = (inner.rules(&values)?, values.len());
    let (own, read, finish) = (rules.clone(), Arc::clone(&rules.read), Arc::clone(&rules.finish));
    let start =
        move || -> Box<dyn State> { Box::new(Best { inner: own.clone(), wanted, key: None, group: None }) };
    let starter = start.clone();
    let read = move |args: &[ArrayRef]| -> Result<Adder> {
        let (mut add, mut keys, start) = (read(&args[..key])?, Datum::read(&args[key])?, starter.clone());
        let nulls = any_null(args);
        Ok(Box::new(move |row, group| {
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                return Some(());
            }
            let state: &mut dyn Any = &mut **group.get_or_insert_with(&start);
            state
                .downcast_mut::<Best>()?
                .group_of(std::mem::take(&mut keys[row]))
                .map_or(Some(()), |group| add(row, group))
        }))
    };
    let finish = move |group: &Group| match group.as_deref() {
        Some(state) => finish(&(state as &dyn Any).downcast_ref::<Best>()?.group),
        None => finish(&None),
    };
    Ok(Rules { start: Arc::new(start), read: Arc::new(read), finish: Arc::new(finish), ..rules })
}
