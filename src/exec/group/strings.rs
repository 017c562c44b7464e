//! Numbers distinct strings.

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayBuilder, ArrayRef, AsArray, MAX_INLINE_VIEW_LEN, StringViewBuilder,
};
use foldhash::fast::RandomState;

use super::numbering::Keys;
use super::table::{STRIDE, Table, UNKNOWN, positions};
use crate::error::Result;

pub(super) struct Strings {
    /// By the view, which holds the whole string.
    short: Table<u128>,
    /// By the hash.
    long: Table<u64>,
    null: Option<usize>,
    values: StringViewBuilder,
    hasher: RandomState,
}

fn is_short(view: u128) -> bool {
    view as u32 <= MAX_INLINE_VIEW_LEN
}

impl Strings {
    pub fn new() -> Self {
        Self {
            short: Table::new(),
            long: Table::new(),
            null: None,
            values: StringViewBuilder::new(),
            hasher: RandomState::default(),
        }
    }

    /// Gives their groups to the `rows` of a stride that are long, new or displaced.
    fn settle<'a>(&mut self, rows: &[usize], value: impl Fn(usize) -> (u128, &'a str), groups: &mut [usize]) {
        let (mut hashes, mut guesses) = ([0; STRIDE], [0; STRIDE]);
        for (hash, (_, text)) in hashes
            .iter_mut()
            .zip(rows.iter().map(|row| value(*row)))
            .filter(|(_, (view, _))| !is_short(*view))
        {
            let mut hasher = self.hasher.build_hasher();
            hasher.write(text.as_bytes());
            *hash = hasher.finish();
        }
        self.long.guess(&hashes[..rows.len()], &mut guesses);
        // This brings in the strings that are about to be compared, again all together.
        let known = positions(&guesses[..rows.len()], &mut [0; STRIDE], |group| group != UNKNOWN)
            .iter()
            .fold(0, |seen, at| seen ^ self.values.get_value(guesses[*at])[0]);
        std::hint::black_box(known);
        for (row, hash) in rows.iter().zip(hashes) {
            let ((view, text), next) = (value(*row), self.values.len());
            groups[*row] = match is_short(view) {
                true => self.short.group(view, next, |_| true),
                false => self.long.group(hash, next, |group| self.values.get_value(group) == text.as_bytes()),
            };
            if groups[*row] == next {
                self.values.append_value(text);
            }
        }
    }
}

impl Keys for Strings {
    fn assign(&mut self, columns: &[ArrayRef], groups: &mut [usize]) {
        let (strings, mut scratch) = (columns[0].as_string_view(), [0; STRIDE]);
        for (stride, (views, groups)) in
            strings.views().chunks(STRIDE).zip(groups.chunks_mut(STRIDE)).enumerate()
        {
            let first = stride * STRIDE;
            self.short.guess(views, groups);
            if strings.null_count() > 0 {
                for (_, group) in groups.iter_mut().enumerate().filter(|(at, _)| strings.is_null(first + at))
                {
                    *group = *self.null.get_or_insert_with(|| {
                        self.values.append_null();
                        self.values.len() - 1
                    });
                }
            }
            let unknown = positions(groups, &mut scratch, |group| group == UNKNOWN);
            if !unknown.is_empty() {
                self.settle(unknown, |at| (views[at], strings.value(first + at)), groups);
            }
        }
    }

    fn len(&self) -> usize {
        self.values.len()
    }

    fn bytes(&self) -> usize {
        self.short.bytes() + self.long.bytes() + self.values.allocated_size()
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<ArrayRef>> {
        Ok(vec![Arc::new(self.values.finish())])
    }
}
