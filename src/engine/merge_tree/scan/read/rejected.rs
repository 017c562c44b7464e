//! Remembers in which granules of a part a scan's filter has found no row, so that the same filter skips them next time.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::Expr;
use parking_lot::Mutex;
use roaring::RoaringBitmap;

use super::reading::Reading;
use crate::engine::merge_tree::part::PartReader;
use crate::functions::Kernel;
use crate::schema::ColumnId;
use crate::storage::{BlockCache, BlockKey};

/// No column has this id.
const CONDITIONS: ColumnId = ColumnId::MAX;
/// A larger filter would take much of the cache.
const MAX_NODES: usize = 256;

/// A scan's filters, if they give the same answer for the same stored values in any session and at any time.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Repeatable {
    filters: Vec<Expr>,
    /// The ids of their columns, since a name can come to mean another.
    columns: Vec<ColumnId>,
}

/// Each part has one for each filter.
pub(super) struct Rejected {
    filter: Arc<Repeatable>,
    granules: Mutex<RoaringBitmap>,
}

impl Repeatable {
    pub fn of(filters: &[Expr], reading: &Reading) -> Option<Self> {
        let mut nodes = 0;
        let mut is_unfit = |expr: &Expr| {
            nodes += 1;
            let is_known = match expr {
                Expr::ScalarFunction(_) => {
                    Kernel::of(expr).is_some_and(|(kernel, _)| kernel.members.is_none())
                        && !expr.is_volatile_node()
                }
                Expr::Literal(value, _) => value.size() <= 1024,
                _ => true,
            };
            Ok(!is_known || nodes > MAX_NODES)
        };
        if filters.is_empty() || filters.iter().any(|filter| filter.exists(&mut is_unfit).unwrap_or(true)) {
            return None;
        }
        let mut steps = Vec::from_iter(&reading.steps);
        steps.sort_by_key(|step| step.filter);
        let sources = steps.into_iter().flat_map(|step| &step.columns).map(|at| &reading.sources[*at]);
        let columns =
            sources.map(|source| Some(source.stored.as_ref().filter(|_| source.computed.is_none())?.id));
        Some(Self { filters: filters.to_vec(), columns: columns.collect::<Option<_>>()? })
    }

    /// `None` if the part lacks a column, whose default could then change.
    pub(super) fn rejected(
        self: &Arc<Self>,
        reader: &PartReader,
        cache: &BlockCache,
    ) -> Option<Arc<Rejected>> {
        self.columns.iter().try_for_each(|id| reader.meta.column(*id).map(drop))?;
        let hash = foldhash::quality::FixedState::default().hash_one(self);
        let key = BlockKey {
            part: reader.part.data.object,
            column: CONDITIONS,
            subcolumn: 0,
            block: hash as usize,
        };
        Some(cache.get::<Rejected>(&key).filter(|known| known.filter == *self).unwrap_or_else(|| {
            let new = Arc::new(Rejected { filter: Arc::clone(self), granules: Mutex::default() });
            cache.insert(key, Arc::clone(&new) as _, 2048 + reader.meta.layout.granules as u64 / 4);
            new
        }))
    }
}

impl Rejected {
    pub fn has(&self, granules: &Range<usize>) -> bool {
        self.granules.lock().contains_range(granules.start as u32..granules.end as u32)
    }

    pub fn add(&self, granules: &Range<usize>) {
        self.granules.lock().insert_range(granules.start as u32..granules.end as u32);
    }
}
