//! How a scan's work is divided among threads and workers.

use datafusion::prelude::SessionConfig;

/// Fewer rows than this are not worth another thread.
const PARTITION_ROWS: usize = 32 << 10;

/// In the configuration of a session that has workers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread {
    pub workers: usize,
    /// A smaller scan is not shared among them.
    pub min_rows: usize,
}

/// The number of machines that may share a scan of `rows`. `None` if it stays here.
pub(crate) fn workers(rows: usize, config: &SessionConfig) -> Option<usize> {
    config.get_extension::<Spread>().filter(|spread| rows >= spread.min_rows).map(|spread| spread.workers)
}

/// The number of partitions for `rows`.
pub(crate) fn partitions(rows: usize, config: &SessionConfig) -> usize {
    // DataFusion plans no gathering step for one partition, so that could not be shared.
    let least = if workers(rows, config).is_some() { 2 } else { 1 };
    (rows / PARTITION_ROWS).max(least).min(config.target_partitions().max(1))
}
