//! `minmax`: one block, an Arrow IPC stream with each granule's least values and then its greatest.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::concat;
use datafusion::logical_expr::Expr;

use super::elements::Elements;
use crate::engine::merge_tree::part::extremes;
use crate::engine::merge_tree::prune::{Condition, Index};
use crate::error::{Result, bail};
use crate::skip_index::{Probe, Segment, SkipIndex};
use crate::storage::envelope;
use crate::types::Kind;

#[derive(Debug)]
pub(super) struct MinMax(Elements);

impl MinMax {
    pub fn new(elements: Elements) -> Result<Self> {
        match elements.types.iter().find(|of| of.contains(&|of| matches!(of.kind, Kind::State(_)))) {
            Some(of) => bail!(Invalid, "it takes values that have an order, and not {of}"),
            None => Ok(Self(elements)),
        }
    }
}

impl SkipIndex for MinMax {
    fn build(&self, values: &[ArrayRef], granule_rows: usize) -> Result<Vec<Vec<u8>>> {
        let bounds = |values: &ArrayRef| {
            let granule =
                |start: usize| extremes(&values.slice(start, granule_rows.min(values.len() - start)));
            let pairs = (0..values.len()).step_by(granule_rows).map(granule).collect::<Result<Vec<_>>>()?;
            Ok(concat(&pairs.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
        };
        Ok(vec![envelope::ipc::encode(
            Index::new(values.iter().map(bounds).collect::<Result<_>>()?)?.rows(),
        )?])
    }

    fn probe(&self, conditions: &[Expr]) -> Option<Box<dyn Probe>> {
        let condition = Condition::new(conditions, &self.0.exprs, &self.0.schema);
        (!condition.is_vacuous()).then(|| Box::new(condition) as _)
    }
}

impl Probe for Condition {
    fn search(&self, segment: &Segment) -> Result<BooleanBuffer> {
        let bounds = Index::new(envelope::ipc::decode(segment.block(0)?)?.columns().to_vec())?;
        let search = bounds.search(self);
        Ok(segment.rows_where(|granule| search.may_match_bounds(granule)))
    }
}
