//! Tells our own tables from others' providers, as destinations.

use std::sync::Arc;

use datafusion::catalog::TableProvider;

use super::destination::Destination;
use super::handle::Buffer;
use crate::engine::log::Log;
use crate::engine::memory::Memory;
use crate::engine::merge_tree::MergeTree;
use crate::engine::null::Null;

pub(crate) fn destination_of(provider: Arc<dyn TableProvider>) -> Destination {
    let buffer = provider.downcast_ref::<Buffer>();
    let views = [
        provider.downcast_ref::<MergeTree>().map(|table| &table.view),
        provider.downcast_ref::<Log>().map(|table| &table.view),
        provider.downcast_ref::<Memory>().map(|table| &table.view),
        provider.downcast_ref::<Null>().map(|table| &table.view),
        buffer.map(|table| &table.view),
    ];
    let ours = views.into_iter().flatten().next().cloned();
    let next = buffer.and_then(|buffer| buffer.queue.destination.clone());
    Destination { provider, ours, next }
}
