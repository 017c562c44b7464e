//! The one hash set. It cannot be walked, so its order, which differs from run to run, cannot reach a result.
//!
//! `clippy.toml` bans the others. Where the speed of a lookup does not matter, use a `BTreeSet` or a `BTreeMap`.

#![expect(clippy::disallowed_types)]

use std::borrow::Borrow;
use std::hash::Hash;

#[derive(Clone, Debug)]
pub(crate) struct Members<T>(foldhash::HashSet<T>);

impl<T: Hash + Eq> Members<T> {
    pub fn new() -> Self {
        Self(Default::default())
    }

    /// Whether it is new.
    pub fn insert(&mut self, member: T) -> bool {
        self.0.insert(member)
    }

    pub fn contains<Q: Hash + Eq + ?Sized>(&self, member: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.0.contains(member)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl<T: Hash + Eq> FromIterator<T> for Members<T> {
    fn from_iter<I: IntoIterator<Item = T>>(members: I) -> Self {
        Self(members.into_iter().collect())
    }
}
