//! `SHOW`, `DESCRIBE`, `EXISTS`, `CHECK TABLE` and `EXPLAIN`.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::MemTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::partitions::selection;
use crate::catalog::TableName;
use crate::catalog::system::{self, listing};
use crate::error::Result;
use crate::error::bail;
use crate::functions::{Operand, call};
use crate::schema::{Column, DefaultKind};
use crate::sql::execution::Execution;
use crate::sql::parse::PartitionName;
use crate::sql::parse::{NameFilter, Show};
use crate::sql::plan::structure_of;
use crate::syntax::Expression;
use crate::syntax::tree::Query;
use crate::types::{ColumnType, Kind};

pub(super) fn plan_of(rows: RecordBatch) -> Result<LogicalPlan> {
    let table = MemTable::try_new(rows.schema(), vec![vec![rows]])?;
    Ok(LogicalPlanBuilder::scan("result", provider_as_source(Arc::new(table)), None)?.build()?)
}

fn describe(columns: &[Column]) -> Result<RecordBatch> {
    listing!(for column in columns;
        "name" "String" &column.name,
        "type" "String" column.type_name(),
        "default_type" "String" column.default_kind.map_or("", DefaultKind::keyword),
        "default_expression" "String" Expression::list(column.default.as_slice()),
        "comment" "String" &column.comment,
        "codec_expression" "String" Expression::list(&column.codec),
        "ttl_expression" "String" Expression::list(column.ttl.as_slice()),
    )
}

impl Execution<'_> {
    pub(super) async fn show(&self, show: Show) -> Result<LogicalPlan> {
        let catalog = self.database.latest_state().await?;
        let answer = |is_true: bool| listing!(for result in [is_true]; "result" "UInt8" result,);
        plan_of(match show {
            Show::Databases(filter) => self.names(catalog.database_names(), filter),
            Show::Tables(database, filter) => self.names(catalog.table_names(&database)?, filter),
            Show::DatabaseExists(name) => answer(catalog.database_names().contains(&name)),
            Show::TableExists(name) if name.is_temporary() => {
                answer(self.temporary.contains_key(&name.table) || self.session.has_registered(&name.table))
            }
            Show::TableExists(name) => {
                answer(catalog.table_names(&name.database).is_ok_and(|names| names.contains(&name.table)))
            }
            Show::Create(name) => {
                let statement = self.table(&name).await?.shown_definition().to_sql(&name, true);
                listing!(for text in [statement]; "statement" "String" text,)
            }
            Show::Check(name, partition) => self.check(&name, partition).await,
            Show::Columns(name) if self.access.places.is_some() => {
                describe(&Vec::from_iter(self.columns(&name).await?.into_iter().map(for_clients)))
            }
            Show::Columns(name) => describe(&self.columns(&name).await?),
            Show::Fields(name, filter) => self.fields(&name, filter).await,
            Show::Structure(query) => {
                let structure = structure_of(&self.plan_answer(&query).await?);
                describe(
                    &structure.into_iter().map(|(name, of)| Column::new(name, Some(of))).collect::<Vec<_>>(),
                )
            }
        }?)
    }

    async fn check(&self, name: &TableName, partition: Option<PartitionName>) -> Result<RecordBatch> {
        let any = self.rows_of(name).await?;
        let Some(parts) = any.parts() else {
            bail!(Unsupported, "a {} table has no parts to check", any.definition().engine_name())
        };
        let selection = selection(&partition.unwrap_or(PartitionName::All), &parts.table.schema, self.now)?;
        let checks = parts.table.check_parts(&selection).await?;
        if self.settings.sql.check_query_single_value_result {
            return listing!(for result in [checks.iter().all(|check| check.fault.is_none())]; "result" "UInt8" result,);
        }
        listing!(for check in checks;
            "part_path" "String" check.name,
            "is_passed" "UInt8" check.fault.is_none(),
            "message" "String" check.fault.map(|fault| fault.to_string()).unwrap_or_default(),
        )
    }

    async fn columns(&self, name: &TableName) -> Result<Vec<Column>> {
        let table = match self.foreign_table(name) {
            Some(table) => table,
            None if name.is_system() && name.table == "settings" => self.settings.table()?,
            None if name.is_system() => system::table(self.database, &name.table, vec![]).await?,
            None => return Ok(self.table(name).await?.definition().columns.to_vec()),
        };
        Ok(table.schema().fields().iter().map(Column::from_arrow).collect())
    }

    async fn fields(&self, name: &TableName, filter: Option<NameFilter>) -> Result<RecordBatch> {
        let mut columns = self.passing(self.columns(name).await?, |column| &column.name, filter)?;
        columns.sort_by(|a, b| a.name.cmp(&b.name));
        let definition = self.table(name).await.map(|table| table.definition().clone()).unwrap_or_default();
        let keys = |column: &Column| {
            let has =
                |key: &[Expression]| key.iter().flat_map(Expression::columns).any(|used| used == column.name);
            let keys = [("PRI", definition.primary_key()), ("SOR", definition.sorting_key())];
            Vec::from_iter(keys.into_iter().filter(|(_, key)| has(key)).map(|(word, _)| word)).join(" ")
        };
        listing!(for column in &columns;
            "field" "String" &column.name,
            "type" "String" column.type_name(),
            "null" "String" if column.of().nullable { "YES" } else { "NO" },
            "key" "String" keys(column),
            "default" "Nullable(String)" column.default.as_ref().map_or(system::Cell::Null, |value| value.to_string().into()),
            "extra" "String" "",
        )
    }

    fn passing<T>(
        &self,
        items: Vec<T>,
        name: fn(&T) -> &String,
        filter: Option<NameFilter>,
    ) -> Result<Vec<T>> {
        let Some((function, pattern)) = filter else { return Ok(items) };
        let mut kept = vec![];
        for item in items {
            if call(function, vec![Operand::string(name(&item)), Operand::string(&pattern)], self.now)?
                .integer()
                == Some(1)
            {
                kept.push(item);
            }
        }
        Ok(kept)
    }

    fn names(&self, names: Vec<String>, filter: Option<NameFilter>) -> Result<RecordBatch> {
        listing!(for name in self.passing(names, |name| name, filter)?; "name" "String" name,)
    }

    /// The physical plan, which is where pruning shows. If it `runs`, with what each step did.
    pub(super) async fn explain(&self, query: &Query, runs: bool) -> Result<LogicalPlan> {
        let (state, plan) = self.frame(self.plan(query).await?).into_parts();
        let plan = state.create_physical_plan(&plan).await?;
        if runs {
            execute_stream(Arc::clone(&plan), state.task_ctx())?.try_for_each(async |_| Ok(())).await?;
        }
        let shown = if runs {
            DisplayableExecutionPlan::with_metrics(&*plan)
        } else {
            DisplayableExecutionPlan::new(&*plan)
        };
        let text = shown.indent(false).to_string();
        plan_of(listing!(for line in text.lines(); "explain" "String" line,)?)
    }
}

/// ClickHouse's clients learn from `DESCRIBE` what to insert, and to them bytes are a String.
fn for_clients(column: Column) -> Column {
    let as_string = |of: ColumnType| {
        if of.kind.adopted() == Kind::Bytes { ColumnType { kind: Kind::String, ..of } } else { of }
    };
    let of = column.of().mapped(&as_string);
    if of == column.of() { column } else { column.with_type(of) }
}
