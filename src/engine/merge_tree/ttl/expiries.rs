//! Reads a stored part to learn when it expires.

use std::collections::BTreeMap;

use crate::engine::merge_tree::part::Part;
use crate::engine::merge_tree::scan::OpenPart;
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::write::Write;
use crate::error::Result;
use crate::exec::{needed, selected};
use crate::schema::{Effect, Expiry, Ttl};

/// The expiries of a stored part, read from its rows. A column that it lacks has nothing left to reset.
pub(crate) async fn measure(write: &Write, table: &Table, part: Part) -> Result<BTreeMap<u64, Expiry>> {
    let (inputs, mut all): (Vec<_>, BTreeMap<u64, Expiry>) =
        (table.schema.ttls.iter().flat_map(Ttl::inputs).cloned().collect(), BTreeMap::new());
    if inputs.is_empty() {
        return Ok(all);
    }
    let (part, names) = (OpenPart::all(table, vec![part]).await?.remove(0), needed(&[], &inputs));
    let reader = part.reader();
    for (number, group) in reader.meta.layout.groups.iter().enumerate() {
        let rows = selected(
            part.read(&table.schema, &names, number, &write.workers).await?,
            reader.live(number, 0..group.shape.rows).as_ref(),
        )?;
        for ttl in table.schema.ttls.iter().filter(|_| rows.num_rows() > 0) {
            let mut expiry = ttl.measure(&rows, None)?;
            if matches!(&ttl.effect, Effect::Reset(column) if reader.meta.column(column.id).is_none()) {
                expiry.due = Expiry::NEVER;
            }
            all.entry(ttl.id).and_modify(|all| *all = all.spanning(expiry)).or_insert(expiry);
        }
    }
    Ok(all)
}
