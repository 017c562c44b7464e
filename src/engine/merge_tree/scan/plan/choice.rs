//! Chooses between a table and its sorted projections, and narrows the table by those that hold offsets.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Add, Range};
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::logical_expr::Expr;
use futures::TryStreamExt;

use super::pruning::{Pruned, Pruners};
use super::snapshot::{PartsSnapshot, Prepared};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::PartName;
use crate::engine::merge_tree::scan::read::{PartRanges, Reading};
use crate::engine::merge_tree::table::{Projection, Table};
use crate::engine::provider::Request;
use crate::error::{ErrorKind, Result};
use crate::exec::needed;
use crate::functions::UsesColumns;
use crate::schema::{PART_OFFSET, Settings};

/// Granules decide, and then rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cost {
    granules: usize,
    pub rows: usize,
}

impl Cost {
    fn of<'a>(parts: impl IntoIterator<Item = &'a PartRanges>) -> Self {
        let own = |part: &PartRanges| Self {
            granules: part.granules.iter().map(Range::len).sum(),
            rows: part.rows(),
        };
        parts.into_iter().map(own).fold(Self::default(), Add::add)
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { granules: self.granules + other.granules, rows: self.rows + other.rows }
    }
}

pub(crate) struct Choice<'a> {
    /// What is read from the table itself.
    pub table: Pruned,
    pub sorted: Option<(&'a Arc<Table>, Pruned)>,
    /// All that it uses.
    pub projections: Vec<&'a str>,
}

impl Choice<'_> {
    pub fn cost(&self) -> Cost {
        Cost::of(self.sorted.iter().flat_map(|(_, pruned)| &pruned.parts).chain(&self.table.parts))
    }
}

/// What `filters` leave of the parts that a projection has in `parents`, and the names of all those parts.
async fn prune(
    projection: &Projection,
    parents: &Pruned,
    columns: &[&str],
    filters: &[Expr],
    prepared: &Prepared<'_>,
) -> Result<(Pruned, BTreeSet<PartName>)> {
    let mut parts = vec![];
    for parent in &parents.parts {
        parts.extend(projection.part_with(&parent.reader.part, columns).await?);
    }
    let names = parts.iter().map(|part| part.name.clone()).collect();
    Ok((
        Pruners::all(filters)
            .prune(
                &projection.table,
                &Manifest::listing(parts),
                &prepared.settings.unforced(),
                &prepared.counters,
            )
            .await?,
        names,
    ))
}

/// Leaves only the rows of `parents` that the projection finds, if it is selective enough. Says whether it was.
async fn look_up(projection: &Projection, parents: &mut Pruned, prepared: &Prepared<'_>) -> Result<bool> {
    let has_columns = |filter: &&Expr| {
        !filter.is_volatile()
            && filter.columns().iter().all(|used| projection.schema.declared.names(&used.name))
    };
    let filters: Vec<_> = prepared.request.filters.iter().filter(has_columns).cloned().collect();
    if filters.is_empty()
        || (parents.rows() as u64) < prepared.settings.min_table_rows_to_use_projection_index
    {
        return Ok(false);
    }
    let (pruned, names) = prune(projection, parents, &[], &filters, prepared).await?;
    let covered: usize = parents
        .parts
        .iter()
        .filter(|parent| names.contains(&parent.reader.part.name))
        .map(PartRanges::rows)
        .sum();
    if names.is_empty()
        || pruned.rows() > covered / 2
        || pruned.rows() as u64 > prepared.settings.max_projection_rows_to_use_projection_index
    {
        return Ok(false);
    }
    let (reading, mut found) =
        (Arc::new(Reading::new(&projection.table.schema, &[PART_OFFSET], &filters)?), BTreeMap::new());
    for part in pruned.parts {
        let name = part.reader.part.name.clone();
        match Arc::new(part).stream(&reading, usize::MAX).try_collect::<Vec<_>>().await {
            // A filter that it lacks may guard one that it has.
            Err(error) if error.kind() == ErrorKind::Invalid => return Ok(false),
            batches => found.insert(name, batches?),
        };
    }
    for parent in parents.parts.iter_mut().filter(|parent| names.contains(&parent.reader.part.name)) {
        let (all, groups) = (&parent.reader.meta.layout.groups, parent.groups());
        let mut bits: Vec<_> =
            groups.iter().map(|group| vec![0_u8; all[*group].shape.rows.div_ceil(8)]).collect();
        for offset in found
            .get(&parent.reader.part.name)
            .into_iter()
            .flatten()
            .flat_map(|rows| rows.column(0).as_primitive::<UInt64Type>().values())
        {
            let group = all.partition_point(|group| group.first_row as u64 <= *offset) - 1;
            let row = *offset as usize - all[group].first_row;
            groups.binary_search(&group).into_iter().for_each(|at| bits[at][row / 8] |= 1 << (row % 8));
        }
        let rows = groups
            .iter()
            .zip(bits)
            .map(|(group, bits)| BooleanBuffer::new(bits.into(), 0, all[*group].shape.rows))
            .collect();
        parent.narrow(&groups, rows);
    }
    parents.record(format!("projection {}", projection.name()));
    Ok(true)
}

impl PartsSnapshot {
    /// Of the best way to read `columns`, leaving aside projections that only find rows.
    pub async fn cost(&self, columns: &[&str], filters: &[Expr], settings: &Settings) -> Result<Cost> {
        let prepared = self
            .prepare(
                Request { columns, filters: filters.to_vec(), ..Request::default() },
                &settings.unforced(),
            )
            .await?;
        Ok(self.choose_sorted(&prepared).await?.cost())
    }

    fn sorted_projections(&self, settings: &Settings) -> impl Iterator<Item = &Projection> {
        let are_used = settings.optimize_use_projections && !self.is_step;
        self.table
            .projections
            .iter()
            .filter(move |projection| are_used && !projection.schema.declared.is_aggregate)
    }

    async fn choose_sorted(&self, prepared: &Prepared<'_>) -> Result<Choice<'_>> {
        let Prepared { request, hints, settings, counters, sample_factor, .. } = prepared;
        let hinted = [&request.filters[..], hints].concat();
        let table = Pruners { sample_factor: *sample_factor, ..Pruners::all(&hinted) }
            .prune(&self.table, &self.manifest, settings, counters)
            .await?;
        let (columns, mut least, mut best) =
            (needed(request.columns, &request.filters), Cost::of(&table.parts), None);
        for projection in self.sorted_projections(settings).collect::<Vec<_>>() {
            let is_forced = settings.force_optimize_projection_name == projection.name()
                || (settings.force_optimize_projection && best.is_none());
            if (request.filters.is_empty() && !is_forced)
                || !columns.iter().all(|name| projection.table.schema.columns().find(name).is_ok())
            {
                continue;
            }
            let (pruned, names) = prune(projection, &table, &columns, &request.filters, prepared).await?;
            let cost = Cost::of(
                table
                    .parts
                    .iter()
                    .filter(|part| !names.contains(&part.reader.part.name))
                    .chain(&pruned.parts),
            );
            if !names.is_empty()
                && (cost.granules < least.granules || (cost.granules == least.granules && is_forced))
            {
                (least, best) = (cost, Some((projection, pruned, names)));
            }
        }
        let mut choice = Choice { table, sorted: None, projections: vec![] };
        if let Some((projection, pruned, names)) = best {
            choice.table.parts.retain(|part| !names.contains(&part.reader.part.name));
            choice.table.record(format!("without {}", projection.name()));
            (choice.sorted, choice.projections) =
                (Some((&projection.table, pruned)), vec![projection.name()]);
        }
        Ok(choice)
    }

    pub async fn choose(&self, prepared: &Prepared<'_>) -> Result<Choice<'_>> {
        let mut choice = self.choose_sorted(prepared).await?;
        for projection in self.sorted_projections(&prepared.settings).collect::<Vec<_>>() {
            if projection.schema.has_offsets && look_up(projection, &mut choice.table, prepared).await? {
                choice.projections.push(projection.name());
            }
        }
        #[cfg(feature = "vector")]
        if let Some(nearest) =
            prepared.request.modifiers.nearest.as_ref().filter(|_| prepared.request.filters.is_empty())
        {
            let name = nearest.narrow(&mut choice.table, &self.table, &prepared.settings).await?;
            choice.table.indexes.extend(name.map(String::from));
        }
        Ok(choice)
    }
}
