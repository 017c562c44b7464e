//! Prunes a snapshot to the granules that a scan must read.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use futures::{StreamExt, TryStreamExt, stream};

use super::unique_key::{look_up, wanted_keys};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{Part, PartReader, Place, ReadMetrics};
use crate::engine::merge_tree::prune::Condition;
use crate::engine::merge_tree::scan::read::{PartRanges, Reading, fields_of};
use crate::engine::merge_tree::skip_index::IndexSearch;
use crate::engine::merge_tree::table::{Table, open_parts};
use crate::error::{Error, Result, error};
use crate::exec::{Encoded, Memo, Step, needed};
use crate::functions::UsesColumns;
use crate::schema::{Settings, TableSchema};
use crate::storage::BlockCache;
use crate::syntax::Expression;

/// The parts and granules that are left after a step of pruning.
#[derive(Clone, Debug)]
struct Left {
    step: String,
    parts: usize,
    pub(super) granules: u64,
}

/// The whole table first, and then each step that had a condition. And the projection, if it is of one.
#[derive(Clone, Debug)]
pub(crate) struct Pruning(Vec<Left>, Option<String>);

impl Pruning {
    /// For parts that have been pruned elsewhere.
    #[cfg(feature = "distributed")]
    pub fn of(parts: &[PartRanges]) -> Self {
        let mut pruning = Self(vec![], None);
        pruning.record_ranges("share", parts);
        pruning
    }

    pub fn record_ranges(&mut self, step: impl Into<String>, parts: &[PartRanges]) {
        self.0.push(Left {
            step: step.into(),
            parts: parts.len(),
            granules: parts.iter().flat_map(|part| &part.granules).map(|g| g.len() as u64).sum(),
        });
    }

    fn record(&mut self, step: &'static str, parts: &[(Place, &Part)]) {
        self.0.push(Left {
            step: step.into(),
            parts: parts.len(),
            granules: parts.iter().map(|(_, part)| part.data.granules).sum(),
        });
    }
}

impl Display for Pruning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (all, left) = (&self.0[0], &self.0[self.0.len() - 1]);
        self.1.iter().try_for_each(|name| write!(f, "projection={name}, "))?;
        write!(f, "parts={}/{}, granules={}/{}", left.parts, all.parts, left.granules, all.granules)?;
        self.0.iter().zip(&self.0[1..]).try_for_each(|(before, Left { step, parts, granules })| {
            write!(f, ", {step}=[parts {parts}/{}, granules {granules}/{}]", before.parts, before.granules)
        })
    }
}

/// The filters that may rule out each kind of thing.
#[derive(Clone, Copy)]
pub(crate) struct Pruners<'a> {
    pub partitions: &'a [Expr],
    pub keys: &'a [Expr],
    /// Any other set of rows.
    pub rows: &'a [Expr],
    pub sample_factor: Option<f64>,
}

/// What is left of a snapshot.
pub(crate) struct Pruned {
    pub parts: Vec<PartRanges>,
    pub pruning: Pruning,
    pub indexes: Vec<String>,
}

impl Pruned {
    pub fn rows(&self) -> usize {
        self.parts.iter().map(PartRanges::rows).sum()
    }

    /// Ends a step that has narrowed its parts.
    pub fn record(&mut self, step: String) {
        self.parts.retain(|part| !part.granules.is_empty());
        debug_assert!(self.parts.iter().all(PartRanges::is_sound));
        self.pruning.record_ranges(step, &self.parts);
    }

    pub async fn search(&mut self, search: &IndexSearch, cache: &BlockCache) -> Result<()> {
        const PARTS_AT_ONCE: usize = 32;
        for (step, names) in search.steps().collect::<Vec<_>>().into_iter().enumerate() {
            let narrow = async |part: &mut PartRanges| {
                let groups = part.groups();
                if let Some((rows, settled)) = search.run(step, &part.reader, cache, &groups).await? {
                    part.narrow(&groups, rows);
                    part.settled.extend(settled);
                }
                Ok::<_, Error>(())
            };
            let work: Vec<_> = self.parts.iter_mut().map(&narrow).collect();
            stream::iter(work).buffer_unordered(PARTS_AT_ONCE).try_collect::<()>().await?;
            let names: Vec<_> = names.into_iter().map(String::from).collect();
            self.record(format!("index {}", names.join(" or ")));
            self.indexes.extend(names);
        }
        self.indexes.extend_from_slice(&search.fitting);
        Ok(())
    }
}

impl<'a> Pruners<'a> {
    pub fn all(filters: &'a [Expr]) -> Self {
        Self { partitions: filters, keys: filters, rows: filters, sample_factor: None }
    }

    pub async fn prune(
        self,
        table: &Table,
        snapshot: &Manifest,
        settings: &Settings,
        metrics: &ReadMetrics,
    ) -> Result<Pruned> {
        let schema = &table.schema;
        let types = DFSchema::try_from(Schema::new(fields_of(&needed(&[], self.keys), schema)?.1))?;
        let bounded = [&schema.partition_key.exprs[..], &schema.min_max_key.exprs].concat();
        let [partition, min_max, primary] = [
            (self.partitions, &schema.partition_key.exprs),
            (self.rows, &bounded),
            (self.keys, &schema.primary_key.exprs),
        ]
        .map(|(filters, key)| Condition::new(filters, key, &types));
        check_indexes_used(schema, [&partition, &min_max], &primary, settings)?;
        let mut pruning = Pruning(vec![], table.projection_name.clone());
        let (places, parts) = prune_parts(snapshot, schema, self, [&partition, &min_max], &mut pruning)?;
        let readers = open_parts(table, parts, settings.use_uncompressed_cache, metrics).await?;
        // A column's bounds leave out its NULLs.
        let bounded_column = |element: &Expr| {
            let column = schema.columns().find(&element.try_as_col()?.name).ok()?;
            (!column.of().nullable).then_some(column.id)
        };
        let key_columns: Vec<_> = schema.primary_key.exprs.iter().map(bounded_column).collect();
        let ranges = |(place, reader): (Place, PartReader)| {
            let all = 0..reader.meta.layout.granules;
            let granules = match &reader.meta.index {
                Some(index) if !primary.is_vacuous() => {
                    let bounds: Vec<_> =
                        key_columns.iter().map(|id| reader.meta.column((*id)?)?.bounds).collect();
                    index.search(&primary).along(&schema.primary_key).within(&bounds).granules(all)
                }
                _ => vec![all],
            };
            (!granules.is_empty()).then(|| PartRanges { granules, ..PartRanges::whole(reader, place) })
        };
        let parts: Vec<_> = places.into_iter().zip(readers).filter_map(ranges).collect();
        debug_assert!(parts.iter().all(PartRanges::is_sound));
        if !primary.is_vacuous() {
            pruning.record_ranges("primary_key", &parts);
        }
        let mut pruned = Pruned { parts, pruning, indexes: vec![] };
        if let Some(key) = &table.unique_key
            && let Some(hashes) = wanted_keys(key, self.rows, &types)?
        {
            Box::pin(look_up(&mut pruned.parts, table, &hashes)).await?;
            pruned.record("unique_key".into());
        }
        pruned
            .search(&IndexSearch::new(self.rows, &table.indexes, settings), &table.environment.cache)
            .await
            .map(|()| pruned)
    }
}

fn check_indexes_used(
    schema: &TableSchema,
    partition: [&Condition; 2],
    primary: &Condition,
    settings: &Settings,
) -> Result<()> {
    let unused = |setting, what, key: &[_]| {
        let key = Expression::list(key);
        Err(error!(Invalid, "{setting} is set, but the filter cannot use the {what} ({key})")
            .named("INDEX_NOT_USED"))
    };
    if settings.force_index_by_date
        && !schema.partition_key.is_empty()
        && !partition.iter().any(|condition| condition.is_selective())
    {
        return unused("force_index_by_date", "partition key", &schema.definition.partition_by);
    }
    if settings.force_primary_key && !primary.is_selective() {
        return unused("force_primary_key", "primary key", &schema.definition.primary_key());
    }
    Ok(())
}

/// All that can be done from the manifest alone.
fn prune_parts(
    snapshot: &Manifest,
    schema: &Arc<TableSchema>,
    pruners: Pruners,
    conditions: [&Condition; 2],
    pruning: &mut Pruning,
) -> Result<(Vec<Place>, Vec<Part>)> {
    let is_virtual = |filter: &&Expr| {
        !filter.is_volatile()
            && filter.columns().iter().all(|used| schema.columns().find(&used.name).is_err())
    };
    let reading =
        Reading::new(schema, &[], &pruners.rows.iter().filter(is_virtual).cloned().collect::<Vec<_>>())?;
    let mut rows = 0;
    let place = |(part, index): (&Part, u64)| {
        rows += part.data.rows;
        Place { index, starting_offset: rows - part.data.rows, sample_factor: pruners.sample_factor }
    };
    let mut parts: Vec<(Place, &Part)> =
        snapshot.parts.iter().zip(0..).map(place).zip(&snapshot.parts).collect();
    pruning.record("table", &parts);

    let of_part =
        |at: &usize| reading.sources[*at].computed.filter(|column| column.is_same_throughout_part());
    let steps: Vec<_> =
        reading.steps.iter().filter(|step| step.columns.iter().all(|at| of_part(at).is_some())).collect();
    if !steps.is_empty() {
        let rules_out = |step: &Step, place: Place, part: &Part| -> Result<bool> {
            let values = step
                .columns
                .iter()
                .filter_map(of_part)
                .map(|column| column.first(part, place, &reading.schema));
            let arrays = values
                .collect::<Result<Vec<_>>>()?
                .iter()
                .map(|value| value.to_array().map(Encoded::Plain))
                .collect::<Result<Vec<_>, _>>()?;
            Ok(!step.narrow(&arrays, 1, None, &mut Memo::default())?.value(0))
        };
        // A step that fails here may be guarded by another, and fails again later if it is not.
        parts
            .retain(|(place, part)| !steps.iter().any(|step| rules_out(step, *place, part).unwrap_or(false)));
        pruning.record("virtual_columns", &parts);
    }
    for (step, condition) in
        ["partition", "min_max"].into_iter().zip(conditions).filter(|(_, c)| !c.is_vacuous())
    {
        parts.retain(|(_, part)| {
            part.data.partition.bounds.as_ref().is_none_or(|b| b.search(condition).may_match_bounds(0))
        });
        pruning.record(step, &parts);
    }
    Ok(parts.into_iter().map(|(place, part)| (place, part.clone())).unzip())
}
