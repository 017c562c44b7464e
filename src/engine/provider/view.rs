//! A choice of a table's columns, as a `TableProvider`.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, ident};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use super::followers::{Followers, InsertTarget};
use super::macros::{Planned, table_methods};
use super::pins::QueryId;
use super::request::{Modifiers, Request};
use super::sink::{Sink, column_defaults};
use super::storage::{Snapshot, Storage};
use crate::engine::insert::Insert;
use crate::error::{Result, error};
use crate::exec::{in_session, needs_operator, simplify};
use crate::functions::{UsesColumns, evaluator};
use crate::schema::{Column, DefaultKind};

#[derive(Clone, Debug)]
pub(crate) struct View {
    pub storage: Arc<dyn Storage>,
    /// The ordinary columns, and then the hidden ones that it shows.
    pub schema: SchemaRef,
    /// Without one, each scan takes its own.
    snapshot: Option<Arc<dyn Snapshot>>,
    defaults: Arc<BTreeMap<String, Expr>>,
    modifiers: Modifiers,
    pending: Vec<RecordBatch>,
    /// A catalog sets them.
    pub followers: Arc<OnceLock<Arc<dyn Followers>>>,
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
            modifiers: Modifiers::default(),
            pending: vec![],
            followers: Arc::default(),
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
        Ok(Self { snapshot: Some(Arc::clone(&self.storage).read(None).await?), ..self })
    }

    pub(crate) async fn snapshot(&self, query: Option<QueryId>) -> Result<Arc<dyn Snapshot>> {
        match &self.snapshot {
            Some(snapshot) => Ok(Arc::clone(snapshot)),
            None => Arc::clone(&self.storage).read(query).await,
        }
    }

    /// Whether nothing has been asked of it yet.
    pub fn is_unmodified(&self) -> bool {
        self.modifiers.is_empty()
    }

    /// Whether it shows the latest rows under `FINAL` and nothing else.
    pub fn is_latest_final(&self) -> bool {
        self.modifiers.is_final && self.modifiers.sample.is_none() && self.snapshot.is_none()
    }

    pub fn pinned_to(self, snapshot: Arc<dyn Snapshot>) -> Self {
        Self { snapshot: Some(snapshot), ..self }
    }

    pub fn modified(self, modifiers: Modifiers) -> Result<Self> {
        self.storage.check(&modifiers).map(|()| Self { modifiers, ..self })
    }

    pub fn with_pending(self, pending: Vec<RecordBatch>) -> Self {
        Self { pending, ..self }
    }

    /// Of the rows that it is pinned to.
    pub fn mark(&self, writer: &str) -> Option<u64> {
        self.snapshot.as_ref()?.mark(writer)
    }

    pub fn target(&self) -> InsertTarget {
        InsertTarget { storage: Arc::clone(&self.storage), followers: Arc::clone(&self.followers) }
    }

    pub async fn insert(&self, insert: Insert) -> Result<u64> {
        self.target().insert(insert).await
    }

    /// An expression of a query over this view, as the optimiser would hand it to a scan.
    pub fn simplified(&self, expr: Expr, options: &Arc<ConfigOptions>) -> Result<Expr> {
        let context = SimplifyContext::builder()
            .with_schema(Arc::new(DFSchema::try_from(self.schema())?))
            .with_config_options(Arc::clone(options))
            .with_query_execution_start_time(Some(
                (std::time::UNIX_EPOCH + Duration::from_millis(self.storage.environment().now().0)).into(),
            ));
        self.without_aliases(simplify::simplified(
            unnormalize_col(expr),
            &ExprSimplifier::new(context.build()),
        )?)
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

impl TableProvider for View {
    table_methods!();
}

impl View {
    pub fn column_default(&self, column: &str) -> Option<&Expr> {
        self.defaults.get(column)
    }

    pub fn pushdown(&self, filters: &[&Expr]) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        // A random ALIAS must be filtered on the value that the query shows.
        let support = |filter: &&Expr| match self.without_aliases((*filter).clone())?.is_volatile()
            || needs_operator(filter)
        {
            true => Ok(TableProviderFilterPushDown::Unsupported),
            false => Ok(TableProviderFilterPushDown::Exact),
        };
        filters.iter().map(support).collect()
    }

    pub fn plan_scan<'a>(
        &'a self,
        state: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
        limit: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let wanted = projection
                .map_or_else(|| Ok(self.schema.as_ref().clone()), |columns| self.schema.project(columns))?;
            let outputs = wanted
                .fields()
                .iter()
                .map(|field| self.without_aliases(ident(field.name())))
                .collect::<Result<Vec<_>>>()?;
            let mut columns: Vec<&str> = vec![];
            for used in outputs.iter().flat_map(Expr::columns) {
                if !columns.contains(&used.name.as_str()) {
                    columns.push(&used.name);
                }
            }
            let filters = filters
                .iter()
                .map(|filter| self.without_aliases(in_session(filter.clone(), state)?))
                .collect::<Result<Vec<_>>>()?;
            let filters = filters.into_iter().flat_map(split_conjunction_owned).collect();

            let snapshot = self.snapshot(QueryId::of(state)).await?;
            let exec = snapshot
                .scan(
                    state,
                    Request {
                        columns: &columns,
                        filters,
                        limit,
                        modifiers: self.modifiers.clone(),
                        pending: self.pending.clone(),
                    },
                )
                .await?;
            if outputs.iter().eq(&columns.iter().map(|name| ident(*name)).collect::<Vec<_>>()) {
                return Ok(exec);
            }
            let read = DFSchema::try_from(exec.schema())?;
            let computed = outputs
                .iter()
                .zip(wanted.fields())
                .map(|(output, field)| Ok((evaluator(output, &read)?, field.name().clone())));
            Ok(Arc::new(ProjectionExec::try_new(computed.collect::<Result<Vec<_>>>()?, exec)?))
        })
    }

    pub fn plan_insert<'a>(&'a self, input: Arc<dyn ExecutionPlan>, op: InsertOp) -> Planned<'a> {
        Box::pin(async move {
            let sink = Sink::new(self.target());
            if self.snapshot.is_some() {
                return Err(error!(Invalid, "a snapshot can only be read").into());
            }
            if op != InsertOp::Append {
                return Err(error!(Unsupported, "{op} is not supported: this table takes INSERT INTO").into());
            }
            if self.storage.definition().columns.iter().filter(|column| column.is_ordinary()).count()
                < self.schema.fields().len()
            {
                return Err(error!(
                    Invalid,
                    "hidden columns cannot be inserted: insert into the table itself"
                )
                .into());
            }
            Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), None)) as _)
        })
    }
}
