//! `CREATE TABLE`.

use std::sync::Arc;

use super::{Execution, excusing};
use crate::catalog::Catalog;
use crate::engine::merge_tree::MergeTree;
use crate::error::{ErrorKind, Result, bail, error};
use crate::schema::{Column, Columns, Definition, TableSchema, TableSettings};
use crate::sql::parse::{CreateTable, Engine};
use crate::sql::query::structure_of;
use crate::syntax::{Expression, Literal};
use crate::types::Kind;

/// Engines of ClickHouse's that a user may well ask for.
const OTHER_ENGINES: [&str; 7] = ["Memory", "Log", "TinyLog", "StripeLog", "Buffer", "Null", "Distributed"];

impl Execution<'_> {
    pub(super) async fn create_table(&self, table: CreateTable) -> Result<()> {
        let CreateTable { name, replaces, is_lenient, columns, like, engine, comment, query } = table;
        // This spares running a query whose table cannot be made. The commit checks again.
        let catalog = self.database.latest_state().await?;
        if let (Err(error), false) = (catalog.check_free(&name), replaces && catalog.attached(&name).is_ok())
        {
            return excusing(Err(error), is_lenient, ErrorKind::AlreadyExists);
        }
        let mut base = match &like {
            Some(like) => self.database.table(like).await?.table.schema.definition.clone(),
            None => Definition::default(),
        };
        let plan = match query {
            Some((query, has_rows)) => Some((self.plan(*query).await?, has_rows)),
            None => None,
        };
        let from_query = plan.as_ref().filter(|_| like.is_none()).map(|(plan, _)| {
            structure_of(plan).into_iter().map(|(name, of)| Column::new(name, Some(of))).collect()
        });
        if let Some(columns) = columns.or(from_query) {
            base.columns = Columns::new(columns)?;
        } else if like.is_none() {
            bail!(Invalid, "a table needs a list of columns, or AS and a table or a query to take them from");
        }
        base.comment = comment.unwrap_or(base.comment);
        let definition = TableSchema::new(self.with_engine(base, engine, like.is_some())?)?.definition;

        let fill = async |table: Arc<MergeTree>| match plan {
            Some((plan, true)) => {
                let columns = table.table.schema.columns().to_insert(None::<&[String]>)?;
                self.insert_blocks(&table, self.selected(plan, &columns).await?).await
            }
            _ => Ok(()),
        };
        let decide = |catalog: &Catalog, id| {
            excusing(catalog.create_table(&name, id, replaces), is_lenient, ErrorKind::AlreadyExists)
        };
        self.database.create_table(&definition, fill, decide).await
    }

    /// A copy keeps the keys that it is not given, and the settings too unless it names an engine.
    fn with_engine(&self, mut base: Definition, mut engine: Engine, is_copy: bool) -> Result<Definition> {
        match engine.name.take() {
            None => {}
            Some((name, args)) if name == "MergeTree" => {
                base.settings.clear();
                if !args.is_empty() {
                    engine = self.deprecated_form(&base.columns, args, &engine)?;
                }
            }
            Some((name, _)) if name.ends_with("MergeTree") || OTHER_ENGINES.contains(&name.as_str()) => {
                bail!(Unsupported, "the engine {name} is not supported: use MergeTree")
            }
            Some((name, _)) => {
                return Err(
                    error!(Invalid, "there is no engine {name}: use MergeTree").named("UNKNOWN_STORAGE")
                );
            }
        }
        base.partition_by = engine.partition_by.unwrap_or(base.partition_by);
        match engine.order_by.or_else(|| engine.primary_key.clone()) {
            Some(order_by) => (base.order_by, base.primary_key) = (order_by, engine.primary_key),
            None if is_copy || self.settings.sql.create_table_empty_primary_key_by_default => {}
            None => bail!(
                Invalid,
                "a MergeTree needs ORDER BY or PRIMARY KEY; ORDER BY tuple() keeps rows unsorted"
            ),
        }
        for (name, value) in engine.settings.into_iter().flatten() {
            if name == "storage_policy" && !self.database.0.configuration.has_policy(&value.plain()) {
                return Err(error!(Invalid, "the configuration has no storage policy {value}")
                    .named("UNKNOWN_POLICY"));
            }
            base.settings.retain(|(earlier, _)| *earlier != name);
            base.settings.push((name, value));
        }
        if base.settings.iter().all(|(name, _)| name != "index_granularity") {
            let default = TableSettings::default().index_granularity;
            base.settings.push(("index_granularity".into(), Literal::Number(default.to_string())));
        }
        Ok(base)
    }

    /// `MergeTree(date, key, index_granularity)`.
    fn deprecated_form(&self, columns: &Columns, args: Vec<Expression>, clauses: &Engine) -> Result<Engine> {
        let has_clauses =
            clauses.order_by.is_some() || clauses.primary_key.is_some() || clauses.partition_by.is_some();
        if has_clauses
            || clauses.settings.is_some()
            || !self.settings.sql.allow_deprecated_syntax_for_merge_tree
        {
            bail!(
                Invalid,
                "MergeTree takes no arguments, except alone under allow_deprecated_syntax_for_merge_tree = 1"
            );
        }
        match &args[..] {
            [date @ Expression::Column(name), key, Expression::Literal(granularity)]
                if columns.find(name)?.of() == Kind::Date.into() =>
            {
                Ok(Engine {
                    partition_by: Some(vec![Expression::Call("toYYYYMM".into(), vec![date.clone()])]),
                    order_by: Some(key.clone().into_elements()),
                    settings: Some(vec![("index_granularity".into(), granularity.clone())]),
                    ..Engine::default()
                })
            }
            [_, _, _, _] => bail!(Unsupported, "a sampling expression is not supported"),
            _ => bail!(Invalid, "the old form is MergeTree(Date column, sorting key, index_granularity)"),
        }
    }
}
