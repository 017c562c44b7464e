//! A table's parts at one moment, ready to be scanned.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::union::UnionExec;
use futures::future::BoxFuture;

use super::exec::MergeTreeExec;
use super::plan::{Pruners, Scan};
use super::{filter_schema, spread};
use crate::engine::batches::{self, Buffered};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{Part, ReadMetrics};
use crate::engine::merge_tree::skip_index::with_tokenizers;
use crate::engine::merge_tree::table::Table;
use crate::engine::{Request, Snapshot};
use crate::error::Result;
use crate::functions::{INDEX_HINT, Kernel, Operand, PREWHERE};
use crate::schema::{DefaultKind, Settings};

#[derive(Debug)]
pub(crate) struct PartsSnapshot {
    pub table: Arc<Table>,
    pub manifest: Arc<Manifest>,
    /// What keeps the parts from being collected.
    pub(super) held: Arc<Manifest>,
    /// Whether it has been chosen as a step of another scan.
    pub(super) is_step: bool,
}

/// A request with its `PREWHERE` and `SAMPLE` turned into its first filters.
pub(super) struct Prepared<'a> {
    pub request: Request<'a>,
    /// How many those are. They come before `FINAL`.
    pub fixed: usize,
    /// The conditions of `indexHint`, which prune and filter nothing.
    pub hints: Vec<Expr>,
    pub sample_factor: Option<f64>,
    pub settings: Settings,
    pub counters: ReadMetrics,
    pub metrics: ExecutionPlanMetricsSet,
}

/// The conditions in a filter, and whether they are a `PREWHERE`.
pub(crate) fn without_prewhere(filter: Expr) -> (Vec<Expr>, bool) {
    match Kernel::args_of(&filter, PREWHERE) {
        Some(args) => (split_conjunction_owned(args[0].clone()), true),
        None => (vec![filter], false),
    }
}

/// An ALIAS arrives inside a cast, which would keep a function of it from matching a key or an index.
fn without_idle_casts(filter: Expr, schema: &DFSchema) -> Result<Expr> {
    let strip = |expr: Expr| match expr {
        Expr::Cast(cast) if cast.expr.get_type(schema).is_ok_and(|of| of == *cast.field.data_type()) => {
            Ok(Transformed::yes(*cast.expr))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(filter.transform_up(strip)?.data)
}

impl PartsSnapshot {
    pub fn new(table: Arc<Table>, manifest: Arc<Manifest>) -> Self {
        Self { table, held: Arc::clone(&manifest), manifest, is_step: false }
    }

    /// Some of its parts, or of their projections' parts.
    pub fn step(&self, table: &Arc<Table>, parts: impl IntoIterator<Item = Part>) -> Self {
        Self {
            table: Arc::clone(table),
            manifest: Arc::new(Manifest::listing(parts)),
            held: Arc::clone(&self.held),
            is_step: true,
        }
    }

    pub(super) async fn prepare<'a>(
        &self,
        mut request: Request<'a>,
        settings: &Settings,
    ) -> Result<Prepared<'a>> {
        let (metrics, schema) = (ExecutionPlanMetricsSet::new(), &self.table.schema);

        let (counters, mut first, mut rest, mut sample_factor) =
            (ReadMetrics::new(&metrics), vec![], vec![], None);
        let has_aliases =
            schema.columns().iter().any(|column| column.default_kind == Some(DefaultKind::Alias));
        let (types, mut hints) = (has_aliases.then(|| filter_schema(schema)).transpose()?, vec![]);
        for filter in std::mem::take(&mut request.filters) {
            let filter = types.iter().try_fold(filter, without_idle_casts)?;
            let (conditions, is_prewhere) = without_prewhere(with_tokenizers(filter, &self.table)?);
            for condition in conditions {
                match Kernel::args_of(&condition, INDEX_HINT) {
                    Some(args) => hints.extend(split_conjunction_owned(args[0].clone())),
                    None => if is_prewhere { &mut first } else { &mut rest }.push(condition),
                }
            }
        }
        // At the edges of what a hint leaves, FINAL would show replaced rows.
        if request.modifiers.is_final {
            rest.append(&mut hints);
        }
        if let Some((sample, position)) = request.modifiers.sample.zip(schema.sample_by) {
            let mut rows = request.pending.iter().map(RecordBatch::num_rows).sum();
            if sample.is_in_rows() {
                let filters = [&first[..], &rest].concat();
                rows += Pruners { rows: &[], ..Pruners::all(&filters) }
                    .prune(&self.table, &self.manifest, &settings.unforced(), &counters)
                    .await?
                    .rows();
            }
            let (filters, factor) = sample.filters(
                &Operand {
                    expr: schema.primary_key.exprs[position].clone(),
                    of: schema.primary_key.types[position].clone(),
                },
                rows,
            )?;
            first.splice(..0, filters);
            sample_factor = Some(factor);
        }
        let (fixed, settings) =
            (first.len(), if self.is_step { settings.unforced() } else { settings.clone() });
        request.filters = [first, rest].concat();
        Ok(Prepared { request, fixed, hints, sample_factor, settings, counters, metrics })
    }

    async fn plan(&self, state: &dyn Session, request: Request<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let mut prepared = self.prepare(request, &Settings::of(state.config())).await?;
        if prepared.request.modifiers.is_final {
            prepared.settings.check_projection_used(&[])?;
            return self.scan_final(state, prepared).await;
        }
        let mut choice = self.choose(&prepared).await?;
        prepared
            .settings
            .check_indexes_used(&choice.table.indexes.iter().map(String::as_str).collect::<Vec<_>>())?;
        // A bare count reads no granule that a hint could save, and ClickHouse counts them all.
        if !prepared.hints.is_empty()
            && prepared.request.columns.is_empty()
            && prepared.request.filters.is_empty()
        {
            (prepared.hints, prepared.settings) =
                (vec![], Settings { max_rows_to_read: 0, ..prepared.settings.unforced() });
            choice = self.choose(&prepared).await?;
        }
        let Prepared { request, fixed, settings, mut metrics, .. } = prepared;
        if !self.manifest.parts.is_empty() {
            settings.check_projection_used(&choice.projections)?;
        }
        let (rows, mut inputs) = (choice.cost().rows, Vec::<Arc<dyn ExecutionPlan>>::new());
        let own = (choice.sorted.is_none() || !choice.table.parts.is_empty())
            .then_some((&self.table, choice.table));
        for (table, pruned) in choice.sorted.into_iter().chain(own) {
            let mut scan =
                Scan::new(table, Arc::clone(&self.held), pruned, request.clone(), fixed, &settings).await?;
            scan.rows_elsewhere = if request.limit.is_some() { 0 } else { rows - scan.rows };
            let partitions = spread::partitions(scan.rows, state.config());
            inputs.push(Arc::new(MergeTreeExec::new(scan, partitions, std::mem::take(&mut metrics))));
        }
        if !request.pending.is_empty() {
            let (definition, now) = (&self.table.schema.definition, self.table.environment.now());
            let chunks = request
                .pending
                .into_iter()
                .map(|rows| Arc::new(Buffered { rows, definition: Arc::clone(definition), now }) as _);
            inputs.push(batches::scan(
                chunks.collect(),
                definition,
                state,
                request.columns,
                request.filters,
            )?);
        }
        Ok(UnionExec::try_new(inputs)?)
    }
}

impl Snapshot for PartsSnapshot {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(self.plan(state, request))
    }

    fn parts(&self) -> Option<&Self> {
        Some(self)
    }

    fn mark(&self, writer: &str) -> Option<u64> {
        self.manifest.writers.get(writer).copied()
    }
}
