//! DataFusion's `INSERT INTO`.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::datasource::sink::DataSink;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, lit};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use futures::TryStreamExt;
use futures::future::BoxFuture;

use super::followers::InsertTarget;
use crate::engine::insert::Insert;
use crate::error::{Result, bail};
use crate::functions::Kernel;
use crate::schema::{Column, Columns, Settings};
use crate::types::batch_of;

/// What DataFusion puts in each column that an insert leaves out.
///
/// It can only put a constant. Otherwise it puts NULL, which a column that is not nullable takes to mean
/// its default, but a nullable one could not tell from a real NULL.
pub(super) fn column_defaults(columns: &Columns) -> Result<BTreeMap<String, Expr>> {
    let mut defaults = BTreeMap::new();
    for column in columns.iter().filter(|column| column.is_ordinary() && !column.is_required()) {
        let name = column.name.clone();
        let default = match columns.constant_default(column)? {
            Some(value) if value.is_null() => continue,
            Some(value) => lit(value),
            None if !column.of().nullable => continue,
            None => {
                let refuse = move |_| {
                    bail!(
                        Unsupported,
                        "INSERT cannot compute the default of {name}: give the column, or use the table's insert method"
                    )
                };
                Kernel::generator("default", column.of(), refuse)?.expr
            }
        };
        defaults.insert(column.name.clone(), default);
    }
    Ok(defaults)
}

#[derive(Debug)]
pub(super) struct Sink {
    table: InsertTarget,
    /// All nullable: the table has its own rule for NULL, and its own message.
    schema: SchemaRef,
}

impl Sink {
    pub fn new(table: InsertTarget) -> Self {
        let ordinary = table.storage.definition().columns.schema(Column::is_ordinary);
        let fields = ordinary.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        Self { table, schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())) }
    }
}

impl DisplayAs for Sink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.table.storage.definition().engine.fmt(f)
    }
}

impl DataSink for Sink {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn write_all<'a, 'b, 'f>(
        &'a self,
        rows: SendableRecordBatchStream,
        context: &'b Arc<TaskContext>,
    ) -> BoxFuture<'f, DataFusionResult<u64>>
    where
        'a: 'f,
        'b: 'f,
        Self: 'f,
    {
        self.write(rows, context)
    }
}

impl Sink {
    fn write<'a>(
        &'a self,
        rows: SendableRecordBatchStream,
        context: &'a Arc<TaskContext>,
    ) -> BoxFuture<'a, DataFusionResult<u64>> {
        Box::pin(async move {
            let table = Arc::clone(&self.schema);
            // DataFusion matches by position, and lets a dictionary stand for its values.
            let named = rows.err_into().and_then(move |batch| {
                let fields = table.fields().iter().zip(batch.columns());
                let fields = fields
                    .map(|(field, values)| field.as_ref().clone().with_data_type(values.data_type().clone()));
                let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
                std::future::ready(batch_of(&schema, batch.columns().to_vec(), batch.num_rows()))
            });
            let insert = Insert::from_stream(named).with_settings(Settings::of(context.session_config()));
            Ok(self.table.insert(Insert { pool: Some(Arc::clone(context.memory_pool())), ..insert }).await?)
        })
    }
}
