//! `LIKE '%text%'` and `LIKE '%text%more%'`, by one search through the buffers that hold a column's strings.

use datafusion::arrow::array::{Array, BooleanArray, ByteView, MAX_INLINE_VIEW_LEN, StringViewArray};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer};
use datafusion::logical_expr::Expr;
use memchr::memmem::Finder;

/// With less than this between matches, or more than this for each row, testing each row is faster.
const BYTES_PER_MATCH: usize = 128;
const BYTES_PER_ROW: usize = 1024;

#[derive(Clone, Debug)]
pub(super) struct Substring {
    finder: Finder<'static>,
    /// The texts that must follow the first, in this order.
    later: Vec<Finder<'static>>,
    is_negated: bool,
}

/// The buffers of the last array, and where the matches start in each. Blocks share their dictionary's.
#[derive(Default)]
pub(super) struct Searched(Vec<(Buffer, Option<Vec<usize>>)>);

impl Substring {
    /// `None` for any other expression.
    pub fn of(filter: &Expr) -> Option<Self> {
        let Expr::Like(like) = filter else { return None };
        let text = like.pattern.as_literal()?.try_as_str()??.strip_prefix('%')?.strip_suffix('%')?;
        let is_plain =
            !like.case_insensitive && like.escape_char.is_none() && like.expr.try_as_col().is_some();
        let mut finders =
            text.split('%').filter(|text| !text.is_empty()).map(|text| Finder::new(text).into_owned());
        let finder = finders.next().filter(|_| is_plain && !text.contains(['_', '\\']))?;
        Some(Self { finder, later: finders.collect(), is_negated: like.negated })
    }

    fn is_in(&self, text: &[u8]) -> bool {
        let after = |text: &[u8], start: usize, finder: &Finder| {
            Some(start + finder.find(&text[start..])? + finder.needle().len())
        };
        [&self.finder]
            .into_iter()
            .chain(&self.later)
            .try_fold(0, |start, finder| after(text, start, finder))
            .is_some()
    }

    /// Overlapping ones too, since a match that spans two strings may hide a true one. `None` if they are many.
    fn matches(&self, bytes: &[u8]) -> Option<Vec<usize>> {
        let (mut starts, mut from) = (vec![], 0);
        while let Some(at) = self.finder.find(&bytes[from..]) {
            starts.push(from + at);
            from += at + 1;
            if starts.len() > 64 + from / BYTES_PER_MATCH {
                return None;
            }
        }
        Some(starts)
    }

    /// `None` if it would be no faster than testing each of the `wanted` rows.
    pub fn test(
        &self,
        strings: &StringViewArray,
        wanted: usize,
        searched: &mut Searched,
    ) -> Option<BooleanArray> {
        let buffers = strings.data_buffers();
        if wanted < strings.len() / 4
            || buffers.iter().map(Buffer::len).sum::<usize>() > wanted * BYTES_PER_ROW
        {
            return None;
        }
        let mut earlier = std::mem::take(&mut searched.0).into_iter();
        let search = |buffer: &Buffer| {
            earlier
                .next()
                .filter(|(known, _)| known.ptr_eq(buffer))
                .unwrap_or_else(|| (buffer.clone(), self.matches(buffer)))
        };
        searched.0 = buffers.iter().map(search).collect();
        let starts: Vec<&[usize]> =
            searched.0.iter().map(|(_, starts)| starts.as_deref()).collect::<Option<_>>()?;
        let (views, needle) = (strings.views(), self.finder.needle().len());
        // Strings mostly lie in the order of their rows, so the next match is mostly the one that it was.
        let mut next = 0;
        let contains = |row: usize| {
            let view = ByteView::from(views[row]);
            let (start, length) = (view.offset as usize, view.length as usize);
            if length < needle {
                return false;
            }
            if view.length <= MAX_INLINE_VIEW_LEN {
                return self.is_in(&views[row].to_le_bytes()[4..4 + length]);
            }
            let starts = starts.get(view.buffer_index as usize).copied().unwrap_or_default();
            let is_next = |at: usize| {
                at <= starts.len()
                    && starts.get(at).is_none_or(|found| *found >= start)
                    && (at == 0 || starts[at - 1] < start)
            };
            if !is_next(next) {
                next = if is_next(next + 1) { next + 1 } else { starts.partition_point(|at| *at < start) };
            }
            starts.get(next).is_some_and(|at| at + needle <= start + length)
                && (self.later.is_empty() || self.is_in(strings.value(row).as_bytes()))
        };
        let found = BooleanBuffer::collect_bool(strings.len(), contains);
        Some(BooleanArray::new(if self.is_negated { !&found } else { found }, strings.nulls().cloned()))
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::StringViewBuilder;
    use datafusion::prelude::{col, lit};
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn agrees_with_a_search_of_each_string() {
        let (mut random, mut answered) = (StdRng::seed_from_u64(1), 0);
        for _ in 0..500 {
            let mut text = |lengths| -> String {
                (0..random.random_range(lengths))
                    .map(|_| ['a', 'a', 'é'][random.random_range(0..3)])
                    .collect()
            };
            let (needle, mut strings) = (text(1..9), StringViewBuilder::new().with_fixed_block_size(100));
            (0..30).for_each(|row| strings.append_option((row % 7 > 0).then(|| text(0..20))));
            let (strings, mut searched) = (strings.finish(), Searched::default());
            let more = text(0..3);
            let search =
                Substring::of(&col("s").like(lit(format!("%{needle}%{more}%")))).expect("a plain pattern");
            for slice in [strings.slice(0, 10), strings.slice(10, 20)] {
                let Some(found) = search.test(&slice, slice.len(), &mut searched) else { continue };
                let has = |text: &str| text.split_once(&needle).is_some_and(|(_, rest)| rest.contains(&more));
                assert_eq!(found, slice.iter().map(|text| text.map(has)).collect());
                answered += 1;
            }
        }
        assert!(answered > 500, "{answered}");
    }
}
