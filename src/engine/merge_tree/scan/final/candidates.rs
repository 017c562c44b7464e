//! Skip indexes under FINAL. A granule that has no match may still replace a row that does, so they only find
//! the ranges of keys that are worth merging.

use std::collections::BTreeMap;

use datafusion::logical_expr::Expr;

use super::key_ranges::sharing_keys;
use crate::engine::merge_tree::scan::plan::Pruned;
use crate::engine::merge_tree::scan::read::PartRanges;
use crate::engine::merge_tree::skip_index::IndexSearch;
use crate::engine::merge_tree::table::Table;
use crate::error::Result;
use crate::exec::is_plain;
use crate::schema::{Merging, Settings};

/// Leaves the granules that can have a key of a row that passes `filters`, which are tested after the merge.
///
/// Those granules have other keys too, and a row of these may then outlive the one that replaced it. It is
/// in no granule that the indexes found, so the filters drop it.
pub(super) async fn narrow(
    pruned: &mut Pruned,
    filters: &[Expr],
    table: &Table,
    are_partitions_apart: bool,
    settings: &Settings,
) -> Result<()> {
    // These make values that no index has seen.
    if matches!(
        table.schema.definition.merging,
        Merging::Summing { .. } | Merging::Aggregating | Merging::Coalescing { .. }
    ) {
        return Ok(());
    }
    let search = |filters: &[Expr]| IndexSearch::new(filters, &table.indexes, settings);
    // Such a row must be dropped before it meets a filter that could fail on it.
    let (plain, others): (Vec<_>, Vec<_>) = filters.iter().cloned().partition(is_plain);
    let is_served = |filter: &Expr| search(std::slice::from_ref(filter)).steps().next().is_some();
    let used = Vec::from_iter(plain.into_iter().chain(others.into_iter().take_while(is_served)));
    pruned.indexes.extend(search(filters).fitting);
    let search = search(&used);
    if search.steps().next().is_none() {
        return Ok(());
    }
    let all = pruned.parts.clone();
    pruned.search(&search, &table.environment.cache).await?;

    let mut scopes = BTreeMap::<_, [Vec<PartRanges>; 2]>::new();
    for (side, parts) in [all, std::mem::take(&mut pruned.parts)].into_iter().enumerate() {
        for part in parts {
            let scope = are_partitions_apart.then(|| part.reader.part.name.partition_id.clone());
            scopes.entry(scope).or_default()[side].push(part);
        }
    }
    for [all, found] in scopes.into_values().filter(|[_, found]| !found.is_empty()) {
        pruned.parts.extend(sharing_keys(all, &found, &table.schema.sorting_key)?);
    }
    pruned.record("same_keys".into());
    Ok(())
}
