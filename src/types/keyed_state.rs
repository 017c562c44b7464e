//! A state that holds a state of another function for each key.

use std::any::Any;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;

use super::column_type::ColumnType;
use super::datum::Datum;
use super::state_rules::{Adder, Group, Rules, State, tree_bytes};
use crate::error::Result;

/// A batch of arguments, taken apart.
pub(super) struct Entries {
    /// The arguments of each inner function, with a row for each entry.
    pub args: Vec<Vec<ArrayRef>>,
    pub keys: Vec<Datum>,
    /// Where the entries of each row begin, and then where the last end.
    pub offsets: Vec<usize>,
}

pub(super) struct Keyed {
    inner: Arc<[Rules]>,
    /// A group for each inner function.
    pub groups: BTreeMap<Datum, Vec<Group>>,
    heap_bytes: usize,
}

impl Keyed {
    fn change(&mut self, key: Datum, change: impl FnOnce(&mut [Group]) -> Option<()>) -> Option<()> {
        let bytes = |groups: &[Group]| {
            groups.iter().flatten().map(|state| size_of_val(&**state) + state.heap_bytes()).sum::<usize>()
        };
        let own = key.heap_bytes() + self.inner.len() * size_of::<Group>();
        let groups = self.groups.entry(key).or_insert_with(|| {
            self.heap_bytes += own;
            self.inner.iter().map(|_| None).collect()
        });
        let before = bytes(groups);
        change(groups)?;
        self.heap_bytes = (self.heap_bytes + bytes(groups)).saturating_sub(before);
        Some(())
    }

    /// The result of an inner function for a key.
    pub fn result(&self, key: &Datum, function: usize) -> Option<Datum> {
        let rules = &self.inner[function];
        rules.finished(self.groups.get(key).map_or(&None, |groups| &groups[function]), rules.result.nullable)
    }

    pub fn rules(
        inner: Vec<Rules>,
        result: ColumnType,
        entries: impl Fn(&[ArrayRef]) -> Result<Entries> + Send + Sync + 'static,
        finish: impl Fn(&Self) -> Option<Datum> + Send + Sync + 'static,
    ) -> Rules {
        let inner: Arc<[Rules]> = inner.into();
        let empty = move || Self { inner: Arc::clone(&inner), groups: BTreeMap::new(), heap_bytes: 0 };
        let (for_start, for_read) = (empty.clone(), empty.clone());
        let read = move |args: &[ArrayRef]| -> Result<Adder> {
            let (Entries { args, mut keys, offsets }, empty) = (entries(args)?, for_read.clone());
            let mut adders = empty()
                .inner
                .iter()
                .zip(&args)
                .map(|(rules, args)| (rules.read)(args))
                .collect::<Result<Vec<_>>>()?;
            Ok(Box::new(move |row, group| {
                let state: &mut dyn Any = &mut **group.get_or_insert_with(|| Box::new(empty()));
                let state = state.downcast_mut::<Self>()?;
                (offsets[row]..offsets[row + 1]).try_for_each(|entry| {
                    match std::mem::take(&mut keys[entry]) {
                        Datum::Null => Some(()),
                        key => state.change(key, |groups| {
                            adders.iter_mut().zip(groups).try_for_each(|(add, group)| add(entry, group))
                        }),
                    }
                })
            }))
        };
        Rules {
            result,
            start: Arc::new(move || Box::new(for_start())),
            read: Arc::new(read),
            finish: Arc::new(move |group| match group.as_deref() {
                Some(state) => finish((state as &dyn Any).downcast_ref()?),
                None => finish(&empty()),
            }),
            default: Datum::Null,
        }
    }
}

impl State for Keyed {
    /// Its rules add to the states inside.
    fn add(&mut self, _: Datum) -> Option<()> {
        None
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let (Datum::List(entries), inner) = (stored, Arc::clone(&self.inner)) else { return None };
        entries.into_iter().try_for_each(|entry| {
            let Datum::List(mut states) = entry else { return None };
            self.change(states.pop()?, |groups| {
                let each = inner.iter().zip(groups).zip(states);
                each.filter(|(_, state)| *state != Datum::Null)
                    .try_for_each(|((rules, group), state)| rules.merge(group, state))
            })
        })
    }

    /// For each key, its states and then itself.
    fn stored(&self) -> Cow<'_, Datum> {
        let entry = |(key, groups): (&Datum, &Vec<Group>)| {
            let states = groups
                .iter()
                .map(|group| group.as_ref().map(|state| state.stored().into_owned()).unwrap_or_default());
            Datum::List(states.chain([key.clone()]).collect())
        };
        Cow::Owned(Datum::List(self.groups.iter().map(entry).collect()))
    }

    fn heap_bytes(&self) -> usize {
        tree_bytes::<(Datum, Vec<Group>)>(self.groups.len()) + self.heap_bytes
    }
}
