//! The parts of an insert that an `ALTER` has overtaken.

use std::sync::Arc;

use super::edit::{Edit, EditKind};
use super::revise;
use super::stage::Stage;
use crate::engine::merge_tree::part::{Part, PartData, PartName};
use crate::engine::merge_tree::write::Write;
use crate::error::Result;

/// Does to `parts` what the `ALTER` would have done had they come first. Gives `write` under the latest definition too.
pub(crate) async fn converted(write: &Write, parts: &[Arc<PartData>]) -> Result<(Write, Vec<Arc<PartData>>)> {
    let (from, to, now) = (&write.table, write.table.current()?, write.started());
    let (write, old, new) = (write.under(&to), &from.schema.definition, &to.schema.definition);
    let mut stages = Stage::between(from, &to, now)?;
    if !to.schema.ttls.iter().all(|ttl| from.schema.ttls.iter().any(|known| known.id == ttl.id)) {
        let edit = Edit { kind: EditKind::MaterializeTtl, partition_id: None, text: String::new() };
        stages.push(Stage::of(&edit, &to, now)?);
    }
    let named = |(data, block): (&Arc<PartData>, u64)| Part {
        name: PartName::of_block(&data.partition.id, block),
        committed: now,
        data: Arc::clone(data),
    };
    let outcome = revise::run(&write, &stages, parts.iter().zip(1..).map(named).collect()).await?;
    let parts: Vec<_> = outcome
        .revised
        .into_values()
        .flatten()
        .map(|data| data.folded(data.is_folded && old.folds_like(new)))
        .collect();
    write.discard_all_but(parts.iter()).await.map(|()| (write, parts))
}
