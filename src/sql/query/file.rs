//! The table function `file(path[, format[, structure]])`.

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::sql::sqlparser::ast::{Query, SetExpr, TableFactor};
use futures::StreamExt;

use crate::error::{Result, bail};
use crate::format::Format;
use crate::format::read::{Reader, find_files};
use crate::functions::Operand;
use crate::schema::Block;
use crate::sql::execute::Execution;
use crate::syntax::Cursor;
use crate::types::{ColumnType, batch_of};

#[derive(Clone, Debug)]
struct Files {
    paths: Vec<PathBuf>,
    reader: Reader,
    /// Whether columns that a query does not use can be left unread.
    can_project: bool,
    schema: SchemaRef,
}

/// The path, and the format and the structure unless they are left to be found out.
fn arguments(args: &[Operand]) -> Result<(&str, Option<Format>, Option<&str>)> {
    let texts: Option<Vec<_>> = args.iter().map(Operand::text).collect();
    let Some([path, rest @ ..]) = texts.as_deref().filter(|texts| texts.len() <= 3) else {
        bail!(Invalid, "file takes one to three strings: a path, a format and a structure");
    };
    let given = |position: usize| rest.get(position).copied().filter(|text| *text != "auto");
    Ok((path, given(0).map(str::parse).transpose()?, given(1)))
}

impl Execution<'_> {
    pub(super) async fn file(&self, args: &[Operand]) -> Result<Arc<dyn TableProvider>> {
        let (pattern, format, structure) = arguments(args)?;
        let paths = find_files(pattern)?;
        let mut reader = self.reader(format.map_or_else(|| Format::of_file(&paths[0]), Ok)?, vec![]);
        reader.structure = match structure {
            Some(text) => Cursor::parse(text, |cursor| {
                cursor.list(|cursor| Ok((cursor.dotted_name()?, ColumnType::parse(cursor)?)))
            })?,
            None => reader.infer(&paths[0]).await?,
        };
        let schema = Arc::new(Schema::new(
            reader.structure.iter().map(|(name, of)| of.field(name)).collect::<Vec<_>>(),
        ));
        Ok(Arc::new(Files {
            can_project: reader.format == Format::Parquet && structure.is_none(),
            paths,
            reader,
            schema,
        }))
    }

    /// The path and format, if `query` is `SELECT * FROM file(...)` and no more, with no structure.
    pub(in crate::sql) fn whole_file(&self, query: &Query) -> Result<Option<(String, Option<Format>)>> {
        let SetExpr::Select(select) = &*query.body else { return Ok(None) };
        let Some(factor @ TableFactor::Table { name, args: Some(args), sample: None, .. }) =
            select.from.first().map(|from| &from.relation)
        else {
            return Ok(None);
        };
        if !name.to_string().eq_ignore_ascii_case("file")
            || query.to_string() != format!("SELECT * FROM {factor}")
        {
            return Ok(None);
        }
        let args = self.constants(args)?;
        let (pattern, format, structure) = arguments(&args)?;
        Ok(structure.is_none().then(|| (pattern.to_owned(), format)))
    }
}

#[async_trait]
impl TableProvider for Files {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let mut files = self.clone();
        if let Some(columns) = columns {
            files.schema = Arc::new(self.schema.project(columns)?);
            if self.can_project {
                files.reader.structure =
                    columns.iter().map(|column| self.reader.structure[*column].clone()).collect();
                files.reader.is_projection = true;
            }
        }
        Ok(Arc::new(StreamingTableExec::try_new(
            Arc::clone(&files.schema),
            vec![Arc::new(files)],
            None,
            [],
            false,
            limit,
        )?))
    }
}

/// A column that the file lacks has its type's default.
fn filled(block: &Block, schema: &SchemaRef) -> Result<RecordBatch> {
    let rows = block.rows.num_rows();
    let column = |field: &FieldRef| match block.rows.column_by_name(field.name()) {
        Some(values) => Ok(Arc::clone(values)),
        None => Ok(ColumnType::of(field).default_value()?.to_array_of_size(rows)?),
    };
    let columns = schema.fields().iter().map(column).collect::<Result<_>>()?;
    batch_of(schema, columns, rows)
}

impl PartitionStream for Files {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let schema = Arc::clone(&self.schema);
        let batches = self
            .reader
            .clone()
            .read_files(self.paths.clone())
            .map(move |block| Ok(filled(&block?, &schema)?));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}
