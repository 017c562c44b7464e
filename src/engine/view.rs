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
use datafusion::physical_plan::projection::ProjectionExec;

use super::sink::{Sink, column_defaults};
use super::{Insert, Snapshot, Storage};
use crate::error::{Result, error};
use crate::functions::evaluator;
use crate::schema::{Column, DefaultKind};

#[derive(Clone, Debug)]
pub(crate) struct View {
    pub storage: Arc<dyn Storage>,
    /// The ordinary columns, and then the hidden ones that it shows.
    schema: SchemaRef,
    /// Without one, each scan takes its own.
    snapshot: Option<Arc<dyn Snapshot>>,
    defaults: Arc<HashMap<String, Expr>>,
}

impl View {
    /// The columns of `SELECT *`.
    pub fn new(storage: Arc<dyn Storage>) -> Result<Self> {
        let (columns, metadata) = (&storage.definition().columns, storage.definition().metadata.clone());
        let schema = Schema::new_with_metadata(
            columns.schema(Column::is_ordinary).fields().clone(),
            metadata.into_iter().collect(),
        );
        Ok(Self {
            schema: Arc::new(schema),
            snapshot: None,
            defaults: Arc::new(column_defaults(columns)?),
            storage,
        })
    }

    /// Adds the MATERIALIZED, ALIAS and virtual columns whose names are `wanted`.
    pub fn showing(&self, wanted: impl Fn(&str) -> bool) -> Self {
        let hidden = self
            .storage
            .definition()
            .columns
            .iter()
            .filter(|column| !column.is_insertable())
            .map(Column::field);
        let hidden = hidden.chain(self.storage.virtual_fields()).filter(|field| wanted(field.name()));
        let fields: Vec<_> =
            self.schema.fields().iter().cloned().chain(hidden.map(Arc::<Field>::new)).collect();
        Self {
            schema: Arc::new(Schema::new_with_metadata(fields, self.schema.metadata().clone())),
            ..self.clone()
        }
    }

    /// Fixes the rows that it shows to those of now.
    pub async fn pinned(self) -> Result<Self> {
        Ok(Self { snapshot: Some(Arc::clone(&self.storage).read().await?), ..self })
    }

    /// Of the rows that it is pinned to.
    pub fn mark(&self, writer: &str) -> Option<u64> {
        self.snapshot.as_ref()?.mark(writer)
    }

    pub async fn insert(&self, insert: Insert) -> Result<u64> {
        if insert.mark.is_some() && !self.storage.keeps_marks() {
            return Err(error!(
                Unsupported,
                "a {} table keeps no writers' marks",
                self.storage.definition().engine.name()
            ));
        }
        Arc::clone(&self.storage).write(insert).await
    }

    /// `expr` with each ALIAS replaced by its expression.
    fn without_aliases(&self, expr: Expr) -> Result<Expr> {
        let (columns, now) = (&self.storage.definition().columns, self.storage.environment().now());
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
            None => Arc::clone(&self.storage).read().await?,
        };
        let exec = snapshot.scan(state, &columns, filters, limit).await?;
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
        let sink = Sink::new(&self.storage);
        if op != InsertOp::Append {
            return Err(error!(Unsupported, "{op} is not supported: this table takes INSERT INTO").into());
        }
        if self.storage.definition().columns.iter().filter(|column| column.is_ordinary()).count()
            < self.schema.fields().len()
        {
            return Err(
                error!(Invalid, "hidden columns cannot be inserted: insert into the table itself").into()
            );
        }
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), None)))
    }
}

/// Makes a public table of a type with a `view`.
macro_rules! provider {
    ($table:ty) => {
        const _: () = {
            use std::sync::Arc;

            use async_trait::async_trait;
            use datafusion::arrow::datatypes::SchemaRef;
            use datafusion::catalog::{Session, TableProvider};
            use datafusion::error::Result as DataFusionResult;
            use datafusion::logical_expr::dml::InsertOp;
            use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
            use datafusion::physical_plan::ExecutionPlan;

            impl $table {
                /// Adds a batch, several, or a stream of them, and gives the number of rows added.
                ///
                /// Columns are matched by name and converted to the table's types. One that is left out
                /// takes its default, or NULL. After an error nothing has been added, unless its kind is
                /// [`CommitUnknown`](crate::ErrorKind::CommitUnknown).
                pub async fn insert(&self, rows: impl Into<$crate::Insert>) -> $crate::Result<u64> {
                    self.view.insert(rows.into()).await
                }

                /// The table with its MATERIALIZED, ALIAS and virtual columns after the others.
                pub fn with_hidden_columns(&self) -> Arc<dyn TableProvider> {
                    Arc::new(self.view.showing(|_| true))
                }
            }

            #[async_trait]
            impl TableProvider for $table {
                fn schema(&self) -> SchemaRef {
                    self.view.schema()
                }

                fn table_type(&self) -> TableType {
                    self.view.table_type()
                }

                fn get_column_default(&self, column: &str) -> Option<&Expr> {
                    self.view.get_column_default(column)
                }

                fn supports_filters_pushdown(
                    &self,
                    filters: &[&Expr],
                ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
                    self.view.supports_filters_pushdown(filters)
                }

                async fn scan(
                    &self,
                    state: &dyn Session,
                    projection: Option<&Vec<usize>>,
                    filters: &[Expr],
                    limit: Option<usize>,
                ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
                    self.view.scan(state, projection, filters, limit).await
                }

                async fn insert_into(
                    &self,
                    state: &dyn Session,
                    input: Arc<dyn ExecutionPlan>,
                    op: InsertOp,
                ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
                    self.view.insert_into(state, input, op).await
                }
            }
        };
    };
}

pub(super) use provider;
