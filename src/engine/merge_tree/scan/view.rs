//! A choice of a table's columns, as a `TableProvider`.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType, ident};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};
use datafusion::physical_plan::projection::ProjectionExec;

use super::exec::MergeTreeExec;
use super::plan::Scan;
use super::sink::{Sink, column_defaults};
use super::source::Virtual;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::ReadMetrics;
use crate::engine::merge_tree::table::Table;
use crate::error::{Result, error};
use crate::functions::evaluator;
use crate::schema::{Column, DefaultKind, Settings};

#[derive(Clone, Debug)]
pub(crate) struct View {
    table: Arc<Table>,
    /// The ordinary columns, and then the hidden ones that it shows.
    schema: SchemaRef,
    /// Without one, each scan takes its own.
    snapshot: Option<Arc<Manifest>>,
    defaults: Arc<HashMap<String, Expr>>,
}

impl View {
    /// The columns of `SELECT *`.
    pub fn new(table: &Arc<Table>) -> Result<Self> {
        let (columns, metadata) = (table.schema.columns(), table.schema.definition.metadata.clone());
        let schema = Schema::new_with_metadata(
            columns.schema(Column::is_ordinary).fields().clone(),
            metadata.into_iter().collect(),
        );
        Ok(Self {
            table: Arc::clone(table),
            schema: Arc::new(schema),
            snapshot: None,
            defaults: Arc::new(column_defaults(columns)?),
        })
    }

    /// Adds the MATERIALIZED, ALIAS and virtual columns whose names are `wanted`.
    pub fn showing(&self, wanted: impl Fn(&str) -> bool) -> Self {
        let table = &self.table.schema;
        let is_hidden = |column: &&Column| !column.is_insertable() && wanted(&column.name);
        let hidden = table.columns().iter().filter(is_hidden).map(Column::field);
        let computed =
            Virtual::of(table).filter(|(name, _)| wanted(name)).map(|(_, column)| column.field(table));
        let fields: Vec<_> = self
            .schema
            .fields()
            .iter()
            .cloned()
            .chain(hidden.chain(computed).map(Arc::<Field>::new))
            .collect();
        Self {
            schema: Arc::new(Schema::new_with_metadata(fields, self.schema.metadata().clone())),
            ..self.clone()
        }
    }

    /// Fixes the rows that it shows to those of now.
    pub async fn pinned(self) -> Result<Self> {
        Ok(Self { snapshot: Some(self.table.snapshot().await?), ..self })
    }

    /// `expr` with each ALIAS replaced by its expression.
    fn without_aliases(&self, expr: Expr) -> Result<Expr> {
        let (columns, now) = (self.table.schema.columns(), self.table.environment.now());
        let replace = |expr: Expr| {
            let is_alias = |column: &&Column| {
                column.default_kind == Some(DefaultKind::Alias)
                    && expr.try_as_col().is_some_and(|used| used.name == column.name)
            };
            let Some(alias) = columns.iter().find(is_alias) else { return Ok(Transformed::no(expr)) };
            let bound = columns.default_of(alias, now)?.map_or(expr, |bound| bound.expr);
            Ok(Transformed::yes(datafusion::logical_expr::cast(bound, alias.field().data_type().clone())))
        };
        Ok(unnormalize_col(expr).transform_up(replace)?.data)
    }
}

#[async_trait]
impl TableProvider for View {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.defaults.get(column)
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        // A random ALIAS must be filtered on the value that the query shows.
        let support = |filter: &&Expr| match self.without_aliases((*filter).clone())?.is_volatile() {
            true => Ok(TableProviderFilterPushDown::Unsupported),
            false => Ok(TableProviderFilterPushDown::Exact),
        };
        filters.iter().map(support).collect()
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let wanted = projection
            .map_or_else(|| Ok(self.schema.as_ref().clone()), |columns| self.schema.project(columns))?;
        let outputs = wanted
            .fields()
            .iter()
            .map(|field| self.without_aliases(ident(field.name())))
            .collect::<Result<Vec<_>>>()?;
        let mut columns: Vec<&str> = vec![];
        for used in outputs.iter().flat_map(Expr::column_refs) {
            if !columns.contains(&used.name.as_str()) {
                columns.push(&used.name);
            }
        }
        let filters =
            filters.iter().map(|filter| self.without_aliases(filter.clone())).collect::<Result<Vec<_>>>()?;
        let filters = filters.into_iter().flat_map(split_conjunction_owned).collect();

        let snapshot = match &self.snapshot {
            Some(snapshot) => Arc::clone(snapshot),
            None => self.table.snapshot().await?,
        };
        let metrics = ExecutionPlanMetricsSet::new();
        let [bytes, requests, cached_blocks, decoded_blocks] =
            ["bytes_read", "requests", "blocks_from_cache", "blocks_decoded"]
                .map(|name| MetricBuilder::new(&metrics).global_counter(name));
        let counters = ReadMetrics { bytes, requests, cached_blocks, decoded_blocks };
        let scan = Scan::plan(
            &self.table,
            snapshot,
            &columns,
            filters,
            limit,
            &Settings::of(state.config()),
            &counters,
        )
        .await?;
        let exec = Arc::new(MergeTreeExec::new(scan, state.config().target_partitions(), metrics));
        if outputs.iter().all(|output| matches!(output, Expr::Column(_))) {
            return Ok(exec);
        }
        let read = DFSchema::try_from(exec.schema())?;
        let computed = outputs
            .iter()
            .zip(wanted.fields())
            .map(|(output, field)| Ok((evaluator(output, &read)?, field.name().clone())));
        Ok(Arc::new(ProjectionExec::try_new(computed.collect::<Result<Vec<_>>>()?, exec)?))
    }

    async fn insert_into(
        &self,
        _: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        op: InsertOp,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let sink = Sink::new(&self.table);
        if op != InsertOp::Append {
            return Err(error!(Unsupported, "{op} is not supported: a MergeTree takes INSERT INTO").into());
        }
        if self.table.schema.columns().iter().filter(|column| column.is_ordinary()).count()
            < self.schema.fields().len()
        {
            return Err(
                error!(Invalid, "hidden columns cannot be inserted: insert into the table itself").into()
            );
        }
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), None)))
    }
}
