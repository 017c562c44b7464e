//! What a type of skip index has to do. The built-in types do the same.

use std::collections::BTreeMap;
use std::fmt;
use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, BooleanBufferBuilder};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;

use crate::error::{Result, error};

/// An `INDEX` of a table's definition, as its type is given it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct IndexDeclaration<'a> {
    /// What it is on, as that stands in a query's filter.
    pub expressions: &'a [Expr],
    /// The types of the values that [`SkipIndex::build`] gets.
    pub types: &'a [DataType],
    /// Those of its `TYPE`, as SQL.
    pub arguments: &'a [String],
    /// The columns that filters are over.
    pub schema: &'a DFSchema,
}

/// A type of skip index. Register one with [`Environment::with_skip_index`](crate::Environment::with_skip_index).
///
/// A part's index has a segment for each row group, of about 130,000 rows. A segment is some blocks of
/// bytes, which are stored, checked and cached for it, and read only when a probe asks for them.
pub trait SkipIndex: Debug + Send + Sync {
    /// The blocks of one segment. `values` has an array for each expression, and each `granule_rows` of them
    /// are what `GRANULARITY` asks to be summarised together. An error refuses the insert.
    fn build(&self, values: &[ArrayRef], granule_rows: usize) -> Result<Vec<Vec<u8>>>;

    /// A search for the rows that meet all of `conditions`. It may heed only some, and gives `None` for none.
    ///
    /// `NOT` has been pushed down as far as it goes, and the sides of an `OR` are offered separately too.
    fn probe(&self, conditions: &[Expr]) -> Option<Box<dyn Probe>>;
}

/// One query's search of an index.
pub trait Probe: Debug + Send + Sync {
    /// Which of a segment's `count` blocks it needs.
    fn blocks(&self, count: usize) -> Vec<usize> {
        (0..count).collect()
    }

    /// A bit for each row, which must be set for all that meet the conditions.
    fn search(&self, segment: &Segment) -> Result<BooleanBuffer>;

    /// The positions of the conditions that every row it finds does meet, so that nothing is read to test them.
    fn settled(&self) -> &[usize] {
        &[]
    }
}

/// What a [`Probe`] is shown of one segment.
#[derive(Clone, Debug)]
pub struct Segment {
    pub(crate) rows: usize,
    pub(crate) granule_rows: usize,
    pub(crate) blocks: Vec<Option<Bytes>>,
}

impl Segment {
    /// The number of its rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// How many times [`SkipIndex::build`] summarised `granule_rows`, the last time perhaps fewer.
    pub fn granules(&self) -> usize {
        self.rows.div_ceil(self.granule_rows)
    }

    /// The number of its blocks, read or not.
    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// One of the blocks that [`Probe::blocks`] asked for.
    pub fn block(&self, number: usize) -> Result<&[u8]> {
        self.blocks
            .get(number)
            .and_then(Option::as_deref)
            .ok_or_else(|| error!(Corrupt, "block {number} of an index is missing, or was not asked for"))
    }

    /// The rows of the granules that `may_match`.
    pub fn rows_where(&self, mut may_match: impl FnMut(usize) -> bool) -> BooleanBuffer {
        let mut rows = BooleanBufferBuilder::new(self.rows);
        for granule in 0..self.granules() {
            rows.append_n(self.granule_rows.min(self.rows - rows.len()), may_match(granule));
        }
        rows.finish()
    }
}

type Make = dyn Fn(IndexDeclaration) -> Result<Arc<dyn SkipIndex>> + Send + Sync;

/// An application's own types, by name.
#[derive(Clone, Default)]
pub(crate) struct IndexTypes(pub Arc<BTreeMap<String, Arc<Make>>>);

impl Debug for IndexTypes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}
