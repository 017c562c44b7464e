//! What each way to number the keys of a `GROUP BY` does.

use datafusion::arrow::array::ArrayRef;

use crate::error::Result;

pub(super) trait Keys: Send {
    /// Gives each row the number of its group.
    fn assign(&mut self, columns: &[ArrayRef], groups: &mut [usize]);

    /// The number of groups.
    fn len(&self) -> usize;

    fn bytes(&self) -> usize;

    /// The key of each group.
    fn finish(self: Box<Self>) -> Result<Vec<ArrayRef>>;
}
