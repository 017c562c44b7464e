//! Tells our own tables from others' providers, as destinations.

use std::sync::Arc;

use datafusion::catalog::TableProvider;

use super::destination::Destination;
use super::handle::Buffer;
use crate::engine::log::Log;
use crate::engine::memory::Memory;
use crate::engine::merge_tree::MergeTree;
use crate::engine::null::Null;
use crate::engine::provider::Live;

/// `None` unless `provider` is one of our tables itself.
pub(crate) fn live_of(provider: &dyn TableProvider) -> Option<&Arc<Live>> {
    (provider.downcast_ref::<MergeTree>().map(|table| &table.live))
        .or_else(|| provider.downcast_ref::<Log>().map(|table| &table.live))
        .or_else(|| provider.downcast_ref::<Memory>().map(|table| &table.live))
        .or_else(|| provider.downcast_ref::<Null>().map(|table| &table.live))
        .or_else(|| provider.downcast_ref::<Buffer>().map(|table| &table.live))
}

pub(crate) fn destination_of(provider: Arc<dyn TableProvider>) -> Destination {
    let ours = live_of(&*provider).map(|live| live.latest.view());
    let next = provider.downcast_ref::<Buffer>().and_then(|buffer| buffer.queue.destination.clone());
    let has_unique_key = ours.as_ref().is_some_and(|table| table.storage.definition().has_unique_key());
    Destination { provider, ours, next, has_unique_key }
}
