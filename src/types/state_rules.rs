//! What an aggregate function does with the rows of one group.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};

use datafusion::arrow::datatypes::DataType;

use super::column_type::ColumnType;
use super::datum::Datum;
use crate::error::Result;
use crate::types::{any_null, cast};

/// What an aggregate function remembers of some rows. `None` means that it was given what it cannot take.
pub(super) trait State: Any + Send + Sync {
    /// What [`Self::add`] gets for each row: the one argument, or a list of them.
    fn read(args: &[ArrayRef]) -> Result<Vec<Datum>>
    where
        Self: Sized,
    {
        Datum::rows_or_values(args, args[0].len())
    }

    /// Rows with a NULL argument never get here.
    fn add(&mut self, row: Datum) -> Option<()>;

    /// Adds the later rows that `stored` stands for. It may come from a user, and so be anything.
    fn merge(&mut self, stored: Datum) -> Option<()>;

    /// This is part of the stored format.
    fn stored(&self) -> Cow<'_, Datum>;

    /// Roughly, for a state that grows. It is asked for each row, so it must not have to count.
    fn heap_bytes(&self) -> usize {
        0
    }
}

/// Roughly what a `BTreeSet` or a `BTreeMap` of `len` entries takes. Its nodes have room for eleven, and are half full.
pub(super) fn tree_bytes<Entry>(len: usize) -> usize {
    size_of::<Entry>() * (2 * len).max(12)
}

/// `None` for a group of no rows.
pub(super) type Group = Option<Box<dyn State>>;

/// Adds one row of a batch to a group. Each row can be added once.
pub(super) type Adder = Box<dyn FnMut(usize, &mut Group) -> Option<()>>;

type Start = Arc<dyn Fn() -> Box<dyn State> + Send + Sync>;
type Read = Arc<dyn Fn(&[ArrayRef]) -> Result<Adder> + Send + Sync>;
type Finish = Arc<dyn Fn(&Group) -> Option<Datum> + Send + Sync>;

/// An aggregate function for certain types of arguments. A combinator replaces some of these fields.
#[derive(Clone)]
pub(super) struct Rules {
    pub result: ColumnType,
    pub start: Start,
    /// Takes a batch of arguments.
    pub read: Read,
    /// NULL where there is no result, as for no rows.
    pub finish: Finish,
    /// Takes the place of NULL if the result is not nullable. NULL itself stands for the type's default.
    pub default: Datum,
}

impl Rules {
    pub fn new<S: State + Clone>(
        result: ColumnType,
        empty: S,
        finish: impl Fn(&S) -> Option<Datum> + Send + Sync + 'static,
    ) -> Self {
        let start: Start = Arc::new(move || Box::new(empty.clone()));
        let starter = Arc::clone(&start);
        Self {
            result,
            start,
            read: Arc::new(move |args| Ok(adder(args, S::read(args)?, Arc::clone(&starter)))),
            finish: Arc::new(move |group| match group.as_deref() {
                Some(state) => finish((state as &dyn Any).downcast_ref()?),
                None => Some(Datum::Null),
            }),
            default: Datum::Null,
        }
    }

    /// For a function whose result is its stored state.
    pub fn of_state(result: ColumnType, empty: impl State + Clone) -> Self {
        Self::new(result, empty, |state| Some(state.stored().into_owned()))
    }

    /// With the result for no rows, even of a nullable argument.
    pub fn of_no_rows(self, result: Datum) -> Self {
        let finish = self.finish;
        let finish: Finish =
            Arc::new(move |group| if group.is_some() { finish(group) } else { Some(result.clone()) });
        Self { finish, ..self }
    }

    /// With NaN as the default of a float.
    pub fn or_nan(self) -> Self {
        if self.result.kind.is_float() { Self { default: Datum::float(f64::NAN), ..self } } else { self }
    }

    pub fn merge(&self, group: &mut Group, stored: Datum) -> Option<()> {
        group.get_or_insert_with(&*self.start).merge(stored)
    }

    /// As `read`, for a batch of [`encoded`] states.
    pub fn read_states(&self, states: &ArrayRef) -> Result<Adder> {
        let states = cast(states, &DataType::BinaryView)?.as_binary_view().clone();
        let start = Arc::clone(&self.start);
        Ok(Box::new(move |row, group| {
            if states.is_null(row) || states.value(row).is_empty() {
                return Some(());
            }
            group.get_or_insert_with(&*start).merge(Datum::decode(states.value(row))?)
        }))
    }

    pub fn finished(&self, group: &Group, is_nullable: bool) -> Option<Datum> {
        match (self.finish)(group)? {
            Datum::Null if !is_nullable => Some(self.default.clone()),
            result => Some(result),
        }
    }
}

fn adder(args: &[ArrayRef], mut values: Vec<Datum>, start: Start) -> Adder {
    let nulls = any_null(args);
    Box::new(move |row, group| {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Some(());
        }
        group.get_or_insert_with(&*start).add(values.get_mut(row).map(std::mem::take).unwrap_or_default())
    })
}

/// A state as a column holds it: an encoded [`Datum`], or no bytes at all for no rows.
pub(super) fn encoded(group: &Group) -> Vec<u8> {
    group.as_ref().map_or_else(Vec::new, |state| state.stored().encoded())
}
