//! `LIKE '%text%'`, by one search through the buffers that hold a column's strings.

use datafusion::arrow::array::{Array, BooleanArray, ByteView, MAX_INLINE_VIEW_LEN, StringViewArray};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer};
use datafusion::logical_expr::Expr;
use memchr::memmem::Finder;

/// With less than this between matches, or more than this for each row, testing each row is faster.
const BYTES_PER_MATCH: usize = 512;
const BYTES_PER_ROW: usize = 1024;

#[derive(Clone, Debug)]
pub(super) struct Substring {
    finder: Finder<'static>,
    is_negated: bool,
}

/// The buffers of the last array, and where the matches start in each. Blocks share their dictionary's.
#[derive(Default)]
pub(crate) struct Searched(Vec<(Buffer, Option<Vec<usize>>)>);

impl Substring {
    /// `None` for any other expression.
    pub fn of(filter: &Expr) -> Option<Self> {
        let Expr::Like(like) = filter else { return None };
        let text = like.pattern.as_literal()?.try_as_str()??.strip_prefix('%')?.strip_suffix('%')?;
        let is_plain =
            !like.case_insensitive && like.escape_char.is_none() && like.expr.try_as_col().is_some();
        (is_plain && !text.is_empty() && !text.contains(['%', '_', '\\']))
            .then(|| Self { finder: Finder::new(text).into_owned(), is_negated: like.negated })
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
        let contains = |row: usize| {
            let view = ByteView::from(views[row]);
            let (start, length) = (view.offset as usize, view.length as usize);
            if length < needle {
                return false;
            }
            if view.length <= MAX_INLINE_VIEW_LEN {
                return self.finder.find(&views[row].to_le_bytes()[4..4 + length]).is_some();
            }
            let starts = starts.get(view.buffer_index as usize).copied().unwrap_or_default();
            !starts.is_empty()
                && starts
                    .get(starts.partition_point(|at| *at < start))
                    .is_some_and(|at| at + needle <= start + length)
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
            let search = Substring::of(&col("s").like(lit(format!("%{needle}%")))).expect("a plain pattern");
            for slice in [strings.slice(0, 10), strings.slice(10, 20)] {
                let Some(found) = search.test(&slice, slice.len(), &mut searched) else { continue };
                assert_eq!(found, slice.iter().map(|text| Some(text?.contains(&needle))).collect());
                answered += 1;
            }
        }
        assert!(answered > 500, "{answered}");
    }
}
