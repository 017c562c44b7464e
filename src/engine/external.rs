//! `CREATE EXTERNAL TABLE ... STORED AS MERGETREE`, in a plain session.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Constraint, ScalarValue};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{CreateExternalTable, Expr, SortExpr};
use futures::TryFutureExt;
use futures::future::BoxFuture;
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path;

use super::merge_tree::{MergeTree, MergeTreeBuilder};
use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::storage::LocalStore;
use crate::syntax::quote;

/// The tables of one session share its environment.
#[derive(Debug, Default)]
pub(crate) struct ExternalTables(Environment);

fn place(session: &dyn Session, locations: &[String]) -> Result<(Arc<dyn ObjectStore>, Path)> {
    let [location] = locations else { bail!(Invalid, "a MergeTree has one LOCATION") };
    let url = ListingTableUrl::parse(location)?;
    if url.get_glob().is_some() {
        bail!(Invalid, "the LOCATION of a MergeTree is a folder, not a pattern");
    }
    let store = session.runtime_env().object_store(url.object_store())?;
    // DataFusion's default store for local files never syncs.
    match url.get_url().to_file_path() {
        Ok(folder) if url.scheme() == "file" && store.to_string() == LocalFileSystem::new().to_string() => {
            Ok((Arc::new(LocalStore::new(folder)?), Path::default()))
        }
        _ => Ok((store, url.prefix().clone())),
    }
}

fn key_element(order: &SortExpr) -> Result<String> {
    let column = order.expr.try_as_col().ok_or_else(|| {
        error!(
            Unsupported,
            "WITH ORDER takes only columns here: give expressions in OPTIONS ('order_by' '...')"
        )
    })?;
    Ok(format!("{}{}", quote::backquoted(&column.name), if order.asc { "" } else { " DESC" }))
}

/// As ClickHouse spells it.
fn constant(column: &str, default: &Expr) -> Result<String> {
    match default {
        Expr::Literal(value, _) if value.is_null() => Ok("NULL".into()),
        Expr::Literal(value @ ScalarValue::Boolean(_), _) => Ok(value.to_string()),
        Expr::Literal(value, _) if value.data_type().is_numeric() => Ok(value.to_string()),
        Expr::Literal(value, _) if matches!(value.data_type(), DataType::Utf8 | DataType::Utf8View) => {
            Ok(quote::string(&value.to_string()).to_string())
        }
        _ => bail!(
            Unsupported,
            "the default of {column} is not a constant: create the table with MergeTree::builder"
        ),
    }
}

fn builder(table: &CreateExternalTable) -> Result<MergeTreeBuilder> {
    let mut builder = MergeTree::builder(Arc::clone(table.schema.inner()));
    let mut options: BTreeMap<_, _> = table
        .options
        .iter()
        .map(|(name, value)| (name.strip_prefix("format.").unwrap_or(name), value.clone()))
        .collect();
    let order: Vec<_> = match (&table.order_exprs[..], options.remove("order_by")) {
        ([], given) => given.into_iter().map(|key| format!("({key})")).collect(),
        ([order], None) => order.iter().map(key_element).collect::<Result<_>>()?,
        _ => bail!(Invalid, "a MergeTree has one order: give one WITH ORDER, or the option order_by"),
    };
    builder = builder.order_by(order);
    match &table.constraints[..] {
        [] => {}
        [Constraint::PrimaryKey(key) | Constraint::Unique(key)] if !options.contains_key("unique_key") => {
            builder = builder.unique_key(key.iter().map(|at| table.schema.field(*at).name()));
        }
        _ => bail!(
            Invalid,
            "a MergeTree has one unique key: give one PRIMARY KEY, one UNIQUE, or the option unique_key"
        ),
    }
    if !table.table_partition_cols.is_empty() {
        let columns: Vec<_> =
            table.table_partition_cols.iter().map(|name| quote::backquoted(name).to_string()).collect();
        if options.insert("partition_by", columns.join(", ")).is_some() {
            bail!(Invalid, "give PARTITIONED BY or the option partition_by, not both");
        }
    }
    for (column, default) in BTreeMap::from_iter(&table.column_defaults) {
        builder = builder.default(column, constant(column, default)?);
    }
    Ok(options.into_iter().fold(builder, |builder, (name, value)| match name {
        "engine" => builder.engine(value),
        "partition_by" => builder.partition_by(format!("({value})")),
        "primary_key" => builder.primary_key([format!("({value})")]),
        "unique_key" => builder.unique_key([format!("({value})")]),
        "sample_by" => builder.sample_by(value),
        "ttl" => builder.ttl(value),
        setting => builder.setting(setting, value),
    }))
}

impl ExternalTables {
    async fn open(
        &self,
        session: &dyn Session,
        table: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        if table.unbounded {
            bail!(Unsupported, "a MergeTree is not UNBOUNDED");
        }
        let has_columns = !table.schema.fields().is_empty();
        let has_clauses = !(table.options.is_empty()
            && table.order_exprs.is_empty()
            && table.constraints.is_empty()
            && table.table_partition_cols.is_empty());
        if has_clauses && !has_columns {
            bail!(
                Invalid,
                "without columns the stored table is opened as it is, so it takes no order, partitions or options"
            );
        }
        let builder = has_columns.then(|| builder(table)).transpose()?;
        let (store, path) = place(session, &table.locations)?;
        Ok(match builder {
            Some(builder) => builder.environment(self.0.clone()).open(store, path).await?,
            None => MergeTree::open_with(store, path, self.0.clone()).await?,
        })
    }
}

impl TableProviderFactory for ExternalTables {
    fn create<'a, 'b, 'c, 'f>(
        &'a self,
        session: &'b dyn Session,
        table: &'c CreateExternalTable,
    ) -> BoxFuture<'f, DataFusionResult<Arc<dyn TableProvider>>>
    where
        'a: 'f,
        'b: 'f,
        'c: 'f,
        Self: 'f,
    {
        let open: BoxFuture<'f, _> = Box::pin(self.open(session, table));
        Box::pin(open.err_into())
    }
}
