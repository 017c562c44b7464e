//! A choice of a table's columns, as a `TableProvider` whose schema never changes.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, ident};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use super::adapt::{Adapted, check_readable};
use super::defaults::column_defaults;
use super::followers::{Followers, InsertTarget};
use super::macros::{Planned, scan_methods};
use super::options::AsOf;
use super::pins::QueryId;
use super::request::{Modifiers, Request};
use super::storage::{Snapshot, Storage};
use crate::engine::insert::{Insert, Receipt};
use crate::error::{Result, error};
use crate::exec::{in_session, needed, needs_operator, simplify};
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
    /// Whether `schema` is from a definition before that of `storage`.
    is_outdated: bool,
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
            is_outdated: false,
            followers: Arc::default(),
            defaults: Arc::new(column_defaults(columns)?),
            storage,
        })
    }

    /// The columns of `SELECT *` in `storage`, which is the same table under another definition.
    pub fn over(&self, storage: Arc<dyn Storage>) -> Result<Self> {
        Ok(Self { followers: Arc::clone(&self.followers), ..Self::new(storage)? })
    }

    /// For a plan that was made when the table had the columns of `schema`.
    pub fn planned_as(&self, schema: SchemaRef) -> Self {
        Self { schema, is_outdated: true, ..self.clone() }
    }

    /// Its storage, if that is a `T`.
    pub fn engine<T: Storage>(&self) -> Option<Arc<T>> {
        (Arc::clone(&self.storage) as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    pub fn showing_all(&self) -> Self {
        self.showing(|name| self.schema.index_of(name).is_err())
    }

    pub fn columns(&self) -> Result<DFSchema> {
        Ok(DFSchema::try_from(self.schema())?)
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

    /// As [`Self::pinned`], with the columns that those rows have.
    pub async fn pinned_as_stored(&self) -> Result<Self> {
        self.showing_stored(Arc::clone(&self.storage).read(None).await?)
    }

    /// The rows and the columns of an earlier version.
    pub async fn as_of(&self, version: AsOf) -> Result<Self> {
        self.showing_stored(Arc::clone(&self.storage).read_as_of(version).await?)
    }

    fn showing_stored(&self, snapshot: Arc<dyn Snapshot>) -> Result<Self> {
        Ok(self
            .later(&*snapshot)
            .map_or_else(|| Ok(self.clone()), |storage| self.over(storage))?
            .pinned_to(snapshot))
    }

    /// The table that `snapshot` is of, if its definition is not this one's.
    fn later(&self, snapshot: &dyn Snapshot) -> Option<Arc<dyn Storage>> {
        let own = self.storage.definition();
        snapshot
            .storage()
            .filter(|theirs| !std::ptr::eq(theirs.definition(), own) && theirs.definition() != own)
    }

    pub(crate) async fn snapshot(&self, query: Option<QueryId>) -> Result<Arc<dyn Snapshot>> {
        match &self.snapshot {
            Some(snapshot) => Ok(Arc::clone(snapshot)),
            None => Arc::clone(&self.storage).read(query).await,
        }
    }

    /// Whether nothing has been asked of it yet.
    pub fn is_unmodified(&self) -> bool {
        self.modifiers.is_empty() && !self.is_outdated
    }

    pub fn pinned_to(self, snapshot: Arc<dyn Snapshot>) -> Self {
        Self { snapshot: Some(snapshot), ..self }
    }

    pub fn modified(self, modifiers: Modifiers) -> Result<Self> {
        self.storage.check(&modifiers).map(|()| Self { modifiers, ..self })
    }

    /// A scan checks that the table takes them.
    pub(super) fn with_modifiers(self, modifiers: Modifiers) -> Self {
        Self { modifiers, ..self }
    }

    pub fn with_pending(self, pending: Vec<RecordBatch>) -> Self {
        Self { pending, ..self }
    }

    pub fn target(&self) -> InsertTarget {
        InsertTarget { storage: Arc::clone(&self.storage), followers: Arc::clone(&self.followers) }
    }

    pub async fn insert(&self, insert: Insert) -> Result<Receipt> {
        self.target().insert(insert).await
    }

    /// `exprs` with the casts that its columns' types call for.
    pub fn coerced(&self, exprs: &[Expr]) -> Result<Vec<Expr>> {
        let (simplifier, columns) =
            (ExprSimplifier::new(SimplifyContext::builder().build()), self.columns()?);
        exprs.iter().map(|expr| Ok(simplifier.coerce(unnormalize_col(expr.clone()), &columns)?)).collect()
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
    scan_methods!(Base);

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        self.pushdown(filters)
    }

    fn insert_into<'a, 'b, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> Planned<'f>
    where
        'a: 'f,
        'b: 'f,
        Self: 'f,
    {
        Box::pin(std::future::ready(Err(error!(Invalid, "a snapshot can only be read").into())))
    }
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
            let snapshot = self.snapshot(QueryId::of(state)).await?;
            if self.is_outdated || self.later(&*snapshot).is_some() {
                let columns: Vec<_> = wanted.fields().iter().map(|field| field.name().as_str()).collect();
                return Ok(Box::pin(self.scan_later(snapshot, state, &columns, filters)).await?);
            }
            self.storage.check(&self.modifiers)?;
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

    /// Reads the rows of `snapshot`, whose table has other columns than those that the query was planned with.
    async fn scan_later(
        &self,
        snapshot: Arc<dyn Snapshot>,
        state: &dyn Session,
        columns: &[&str],
        filters: &[Expr],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let table = self.over(snapshot.storage().unwrap_or_else(|| Arc::clone(&self.storage)))?;
        // The index that was chosen for the nearest rows may be gone.
        let modifiers = Modifiers {
            is_final: self.modifiers.is_final,
            sample: self.modifiers.sample,
            ..Modifiers::default()
        };
        let table = table
            .showing_all()
            .with_modifiers(modifiers)
            .with_pending(self.pending.clone())
            .pinned_to(snapshot);
        let filters = self.coerced(filters)?;
        let positions = needed(columns, &filters).into_iter().map(|name| self.schema.index_of(name));
        let schema = Arc::new(self.schema.project(&positions.collect::<Result<Vec<_>, _>>()?)?);
        let source = |field: &FieldRef| {
            let name = table
                .storage
                .definition()
                .counterpart(field.name())
                .map_or(field.name(), |column| &column.name);
            let found = table.schema.fields().find(name);
            check_readable(field, found.map(|(_, field)| field)).map(|()| found.map(|(position, _)| position))
        };
        let sources = schema.fields().iter().map(source).collect::<Result<_>>()?;
        Adapted { table: &table, schema, sources, pin: None }.scan(state, columns, &filters).await
    }
}
