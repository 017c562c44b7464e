//! A table's parts at one moment, ready to be scanned.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;

use super::pruning::Pruners;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{Part, ReadMetrics, filter_schema};
use crate::engine::merge_tree::skip_index::with_tokenizers;
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::Request;
use crate::error::Result;
use crate::functions::{INDEX_HINT, Kernel, Operand, PREWHERE};
use crate::schema::{DefaultKind, Settings};

#[derive(Debug)]
pub(crate) struct PartsSnapshot {
    pub table: Arc<Table>,
    pub manifest: Arc<Manifest>,
    /// What keeps the parts from being collected.
    pub held: Arc<Manifest>,
    /// Whether it has been chosen as a step of another scan.
    pub(super) is_step: bool,
}

/// A request with its `PREWHERE` and `SAMPLE` turned into its first filters.
pub(crate) struct Prepared<'a> {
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

    pub async fn prepare<'a>(&self, mut request: Request<'a>, settings: &Settings) -> Result<Prepared<'a>> {
        let (metrics, schema) = (ExecutionPlanMetricsSet::new(), &self.table.schema);

        let (counters, mut first, mut rest, mut sample_factor) =
            (ReadMetrics::new(&metrics), vec![], vec![], None);
        let has_aliases =
            schema.columns().iter().any(|column| column.default_kind == Some(DefaultKind::Alias));
        rest.extend(self.table.rule.shown(schema.columns())?);
        let (types, mut hints) = (has_aliases.then(|| filter_schema(schema)).transpose()?, vec![]);
        for filter in std::mem::take(&mut request.filters) {
            let filter = types.iter().try_fold(filter, without_idle_casts)?;
            let (conditions, is_prewhere) =
                without_prewhere(with_tokenizers(filter, schema, &self.table.indexes)?);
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
}
