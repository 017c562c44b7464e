//! The table functions `file(path[, format[, structure]])` and `s3(url[, credentials][, format[, structure]])`.

use std::sync::Arc;
use std::sync::atomic::Ordering;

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
use futures::StreamExt;

use crate::error::{Result, bail, error};
use crate::exec::yielding;
use crate::format::Format;
use crate::format::read::{InputFile, Reader, parse_structure};
use crate::functions::Operand;
use crate::schema::Block;
use crate::sql::access::denied;
use crate::sql::execution::Execution;
use crate::storage::{Declaration, Location};
use crate::types::{ColumnType, Kind, batch_of};

#[derive(Clone, Debug)]
struct Files {
    paths: Vec<InputFile>,
    reader: Reader,
    /// Whether columns that a query does not use can be left unread.
    can_project: bool,
    schema: SchemaRef,
}

struct Arguments<'a> {
    pattern: &'a str,
    /// As a disk's options.
    credentials: Vec<(&'static str, &'a str)>,
    /// `None` if they are left to be found out.
    format: Option<Format>,
    structure: Option<&'a str>,
}

impl<'a> Arguments<'a> {
    /// Its errors quote no argument of `s3`, which may be a secret.
    fn new(args: &'a [Operand], is_remote: bool) -> Result<Self> {
        let misuse = || match is_remote {
            true => error!(
                Invalid,
                "write s3(url[, NOSIGN | key id, secret key[, session token]][, format[, structure]]), with a known format"
            ),
            false => error!(Invalid, "file takes one to three strings: a path, a format and a structure"),
        };
        let texts = args.iter().map(Operand::text).collect::<Option<Vec<_>>>().ok_or_else(misuse)?;
        let (pattern, rest) = texts.split_first().ok_or_else(misuse)?;
        let is_format = |text: &&str| !is_remote || *text == "auto" || text.parse::<Format>().is_ok();
        let (credentials, rest) = rest.split_at(rest.iter().position(is_format).unwrap_or(rest.len()));
        let credentials = match credentials {
            _ if rest.len() > 2 => return Err(misuse()),
            [only] if only.eq_ignore_ascii_case("nosign") => vec![("no_sign_request", "1")],
            [] | [_, _] | [_, _, _] => ["access_key_id", "secret_access_key", "session_token"]
                .into_iter()
                .zip(credentials.iter().copied())
                .collect(),
            _ => return Err(misuse()),
        };
        let given = |position: usize| rest.get(position).copied().filter(|text| *text != "auto");
        Ok(Self { pattern, credentials, format: given(0).map(str::parse).transpose()?, structure: given(1) })
    }
}

impl Execution<'_> {
    async fn find(&self, args: &Arguments<'_>, is_remote: bool) -> Result<Vec<InputFile>> {
        // Its query will run for later inserts, with nobody's limits.
        if self.is_materialized && self.access.places.is_some() {
            return Err(denied("a materialized view that is made through the server cannot read files"));
        }
        if !is_remote {
            return self.access.find_files(args.pattern);
        }
        self.access.check_url(args.pattern)?;
        if self.is_stored && args.credentials.len() > 1 {
            bail!(
                Invalid,
                "a view's query is stored, so s3 cannot have keys there: configure a disk with its endpoint, or set them in the environment"
            );
        }
        let folder_end = args
            .pattern
            .find(['*', '?', '{'])
            .map(|wildcard| args.pattern[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
        let (url, glob) = args.pattern.split_at(folder_end.unwrap_or(args.pattern.len()));
        if glob.contains('=') && glob.contains('?') {
            bail!(Unsupported, "s3 takes no URL with a query: give keys as arguments");
        }
        let options = [("type", "s3"), ("endpoint", url)].into_iter().chain(args.credentials.iter().copied());
        let declared =
            Declaration::new(options.map(|(name, value)| (name.into(), value.into())).collect(), None)?;
        let folder = Location::root(Arc::new(self.database.0.environment.storage.open(&declared)?));
        InputFile::find_in(folder, folder_end.map(|_| glob)).await
    }

    pub(super) async fn file(&self, args: &[Operand], is_remote: bool) -> Result<Arc<dyn TableProvider>> {
        let args = Arguments::new(args, is_remote)?;
        let (paths, Arguments { format, structure, .. }) = (self.find(&args, is_remote).await?, args);
        let mut reader = self.reader(format.map_or_else(|| Format::of_file(&paths[0].name()), Ok)?, vec![]);
        reader.structure = match structure {
            Some(text) => parse_structure(text)?,
            None => reader.infer(&paths[0]).await?,
        };
        let has_tuple = |(_, of): &(String, ColumnType)| of.contains(&|of| matches!(of.kind, Kind::Tuple(_)));
        if structure.is_none() && reader.structure.iter().any(has_tuple) {
            self.has_inferred_tuples.store(true, Ordering::Relaxed);
        }
        let schema = Arc::new(Schema::new(
            reader.structure.iter().map(|(name, of)| of.field(name)).collect::<Vec<_>>(),
        ));
        Ok(Arc::new(Files {
            can_project: reader.format.can_project() && structure.is_none(),
            paths,
            reader,
            schema,
        }))
    }

    /// The files that `args` name, and their format, unless they give a structure.
    pub(in crate::sql) async fn files_without_structure(
        &self,
        args: &[Operand],
        is_remote: bool,
    ) -> Result<Option<(Vec<InputFile>, Option<Format>)>> {
        let args = Arguments::new(args, is_remote)?;
        if args.structure.is_some() {
            return Ok(None);
        }
        Ok(Some((self.find(&args, is_remote).await?, args.format)))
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
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), yielding(batches)))
    }
}
