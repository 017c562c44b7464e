//! Prunes a snapshot to the granules that a scan must read.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use futures::{StreamExt, TryStreamExt, stream};

use super::source::{Place, Source};
use super::task::{PartRanges, Reading};
use crate::engine::Request;
use crate::engine::batches::needed;
use crate::engine::filter::Step;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{Part, PartReader, ReadMetrics};
use crate::engine::merge_tree::prune::Condition;
use crate::engine::merge_tree::table::Table;
use crate::error::{Result, error};
use crate::schema::{Settings, TableSchema};
use crate::syntax::Expression;
use crate::types::batch_of;

/// The parts and granules that are left after a step of pruning.
#[derive(Clone, Copy, Debug)]
struct Left {
    step: &'static str,
    parts: usize,
    granules: u64,
}

/// The whole table first, and then each step that had a condition.
#[derive(Clone, Debug)]
pub(super) struct Pruning(Vec<Left>);

impl Pruning {
    pub fn record_ranges(&mut self, step: &'static str, parts: &[PartRanges]) {
        self.0.push(Left {
            step,
            parts: parts.len(),
            granules: parts.iter().flat_map(|part| &part.granules).map(|g| g.len() as u64).sum(),
        });
    }

    fn record(&mut self, step: &'static str, parts: &[(Place, &Part)]) {
        self.0.push(Left {
            step,
            parts: parts.len(),
            granules: parts.iter().map(|(_, part)| part.data.granules).sum(),
        });
    }
}

impl Display for Pruning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (all, left) = (self.0[0], self.0[self.0.len() - 1]);
        write!(f, "parts={}/{}, granules={}/{}", left.parts, all.parts, left.granules, all.granules)?;
        self.0.iter().zip(&self.0[1..]).try_for_each(|(before, Left { step, parts, granules })| {
            write!(f, ", {step}=[parts {parts}/{}, granules {granules}/{}]", before.parts, before.granules)
        })
    }
}

#[derive(Debug)]
pub(super) struct Scan {
    pub reading: Reading,
    pub parts: Vec<Arc<PartRanges>>,
    pub rows: usize,
    pub filters: Vec<Expr>,
    pub pruning: Pruning,
    pub settings: Settings,
    /// Keeps the parts from being collected.
    pub snapshot: Arc<Manifest>,
}

pub(super) async fn open_parts(
    table: &Table,
    parts: Vec<Part>,
    is_cached: bool,
    metrics: &ReadMetrics,
) -> Result<Vec<PartReader>> {
    const REQUESTS_AT_ONCE: usize = 32;
    let open = |part: Part| async move {
        let (meta, cache) =
            (part.meta(&table.data).await?, is_cached.then(|| Arc::clone(&table.environment.cache)));
        Ok(PartReader {
            deleted: part.deleted(&table.data).await?,
            part,
            meta,
            data: table.data.clone(),
            cache,
            metrics: metrics.clone(),
        })
    };
    stream::iter(parts).map(open).buffered(REQUESTS_AT_ONCE).try_collect().await
}

/// The filters that may rule out each kind of thing.
#[derive(Clone, Copy)]
pub(super) struct Pruners<'a> {
    pub partitions: &'a [Expr],
    pub keys: &'a [Expr],
    /// Any other set of rows.
    pub rows: &'a [Expr],
}

/// What is left of a snapshot.
pub(super) struct Pruned {
    pub parts: Vec<PartRanges>,
    pub pruning: Pruning,
}

fn fields_of(names: &[&str], schema: &TableSchema) -> Result<(Vec<Source>, Vec<FieldRef>)> {
    names
        .iter()
        .map(|name| Source::named(name, schema).map(|source| (source.clone(), source.field)))
        .collect()
}

impl Reading {
    /// `columns` and `filters` name stored and virtual columns. `filters` must all hold.
    pub fn new(schema: &Arc<TableSchema>, columns: &[&str], filters: &[Expr]) -> Result<Self> {
        let (sources, fields) = fields_of(&needed(columns, filters), schema)?;
        let output = Schema::new_with_metadata(
            &fields[..columns.len()],
            schema.definition.metadata.clone().into_iter().collect(),
        );
        Ok(Self {
            schema: Arc::clone(schema),
            sources,
            output: Arc::new(output),
            steps: Step::plan(filters, &fields)?,
            workers: None,
        })
    }
}

impl Scan {
    pub fn new(
        schema: &Arc<TableSchema>,
        snapshot: Arc<Manifest>,
        Pruned { mut parts, mut pruning }: Pruned,
        request: Request,
        settings: &Settings,
    ) -> Result<Self> {
        let Request { columns, filters, limit, .. } = request;
        let is_plain = |part: &PartRanges| {
            part.reader.deleted.is_none() && part.rows() as u64 == part.reader.part.data.rows
        };
        if let Some(limit) = limit.filter(|_| filters.is_empty() && parts.iter().all(is_plain)) {
            keep_first_rows(&mut parts, limit);
            pruning.record_ranges("limit", &parts);
        }
        let (reading, rows) =
            (Reading::new(schema, columns, &filters)?, parts.iter().map(PartRanges::rows).sum());
        Ok(Self {
            reading,
            parts: parts.into_iter().map(Arc::new).collect(),
            rows,
            filters,
            pruning,
            settings: settings.clone(),
            snapshot,
        })
    }
}

impl<'a> Pruners<'a> {
    pub fn all(filters: &'a [Expr]) -> Self {
        Self { partitions: filters, keys: filters, rows: filters }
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
        let mut pruning = Pruning(vec![]);
        let (places, parts) = prune_parts(snapshot, schema, self.rows, [&partition, &min_max], &mut pruning)?;
        let readers = open_parts(table, parts, settings.use_uncompressed_cache, metrics).await?;
        // A column's bounds leave out its NULLs.
        let bounded_column = |element: &Expr| {
            let column = schema.columns().find(&element.try_as_col()?.name).ok()?;
            (!column.of().nullable).then_some(column.id)
        };
        let key_columns: Vec<_> = schema.primary_key.exprs.iter().map(bounded_column).collect();
        let ranges = |(place, reader): (Place, PartReader)| {
            let all = 0..reader.meta.marks.granules;
            let granules = match &reader.meta.index {
                Some(index) if !primary.is_vacuous() => {
                    let bounds = key_columns.iter().map(|id| reader.meta.column((*id)?)?.bounds);
                    index.search(&primary).within(bounds).granules(all)
                }
                _ => vec![all],
            };
            (!granules.is_empty()).then_some(PartRanges { reader, place, granules })
        };
        let parts: Vec<_> = places.into_iter().zip(readers).filter_map(ranges).collect();
        if !primary.is_vacuous() {
            pruning.record_ranges("primary_key", &parts);
        }
        Ok(Pruned { parts, pruning })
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
        return unused("force_primary_key", "primary key", schema.definition.primary_key());
    }
    Ok(())
}

/// All that can be done from the manifest alone.
fn prune_parts(
    snapshot: &Manifest,
    schema: &Arc<TableSchema>,
    filters: &[Expr],
    conditions: [&Condition; 2],
    pruning: &mut Pruning,
) -> Result<(Vec<Place>, Vec<Part>)> {
    let is_virtual = |filter: &&Expr| {
        !filter.is_volatile()
            && filter.column_refs().iter().all(|used| schema.columns().find(&used.name).is_err())
    };
    let reading = Reading::new(schema, &[], &filters.iter().filter(is_virtual).cloned().collect::<Vec<_>>())?;
    let mut rows = 0;
    let place = |(part, index): (&Part, u64)| {
        rows += part.data.rows;
        Place { index, starting_offset: rows - part.data.rows }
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
                .map(ScalarValue::to_array)
                .collect::<Result<_, _>>()?;
            Ok(!step.narrow(&batch_of(&step.schema, arrays, 1)?, None)?.value(0))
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
            part.data.partition.bounds.as_ref().is_none_or(|b| b.search(condition).may_match_bounds())
        });
        pruning.record(step, &parts);
    }
    Ok(parts.into_iter().map(|(place, part)| (place, part.clone())).unzip())
}

/// `parts` are whole.
fn keep_first_rows(parts: &mut Vec<PartRanges>, mut wanted: usize) {
    parts.retain_mut(|part| {
        let marks = &part.reader.meta.marks;
        let enough = (0..marks.granules).find(|count| marks.rows(&(0..*count)).len() >= wanted);
        part.granules[0].end = enough.unwrap_or(marks.granules);
        wanted = wanted.saturating_sub(part.rows());
        enough != Some(0)
    });
}
