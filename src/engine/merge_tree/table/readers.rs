//! Opens parts for reading.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::shared::Table;
use crate::engine::merge_tree::part::{Part, PartReader, ReadMetrics};

use crate::error::Result;

pub(crate) async fn open_parts(
    table: &Table,
    parts: Vec<Part>,
    is_cached: bool,
    metrics: &ReadMetrics,
) -> Result<Vec<PartReader>> {
    const REQUESTS_AT_ONCE: usize = 32;
    let open = |part: Part| async move {
        let (data, metadata) = (table.folder_of(&part)?, &table.environment.budget.metadata);
        let (meta, cache) =
            (part.meta(&data, metadata).await?, is_cached.then(|| Arc::clone(&table.environment.cache)));
        Ok(PartReader {
            deleted: part.deleted(&data, metadata).await?,
            part,
            meta,
            data,
            cache,
            metrics: metrics.clone(),
        })
    };
    stream::iter(parts).map(open).buffered(REQUESTS_AT_ONCE).try_collect().await
}
