//! Writes a query's rows.

mod parquet;
mod pretty;
mod text;

use std::io::Write;
use std::path::Path;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::compression::{Compressed, Compression};
use super::read::Structure;
use super::{Format, FormatSettings};
use crate::error::{Error, Result, bail};
use crate::types::Speller;

pub(crate) type Output<'a> = &'a mut (dyn Write + Send);

/// The rows of a query. Their structure knows types that the batches have lost, such as an Enum's names.
pub(crate) struct Answer {
    pub structure: Structure,
    pub batches: SendableRecordBatchStream,
}

impl Answer {
    /// The next batch's length, and its columns.
    async fn next_spelled(&mut self) -> Result<Option<(usize, Vec<Speller>)>> {
        let spell = |batch: RecordBatch| {
            let columns =
                batch.columns().iter().zip(&self.structure).map(|(values, (_, of))| Speller::new(values, of));
            Ok((batch.num_rows(), columns.collect::<Result<_>>()?))
        };
        self.batches.try_next().await?.map(spell).transpose()
    }

    pub async fn write(
        mut self,
        format: Format,
        settings: &FormatSettings,
        output: Output<'_>,
    ) -> Result<()> {
        match format {
            Format::Parquet => parquet::write(self, settings, output).await?,
            Format::Pretty => pretty::write(self, settings, output).await?,
            Format::Null => while self.batches.try_next().await?.is_some() {},
            _ => text::write(self, format, settings, output).await?,
        }
        Ok(output.flush()?)
    }

    /// The file appears whole or not at all.
    pub async fn save(
        self,
        path: &Path,
        overwrites: bool,
        format: Format,
        settings: &FormatSettings,
    ) -> Result<()> {
        if !overwrites && path.exists() {
            bail!(AlreadyExists, "file {} exists: add TRUNCATE after its name to replace it", path.display());
        }
        let in_file = |cause: std::io::Error| Error::from(cause).at(format_args!("file {}", path.display()));
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let staged = tempfile::Builder::new()
            .make_in(folder, |path| std::fs::File::create_new(path))
            .map_err(in_file)?;
        let mut output = Compressed::new(staged, Compression::of_new_file(path)?)?;
        self.write(format, settings, output.writer()).await?;
        let staged = output.finish().map_err(in_file)?;
        staged.as_file().sync_all().map_err(in_file)?;
        let persisted = if overwrites { staged.persist(path) } else { staged.persist_noclobber(path) };
        persisted.map(drop).map_err(|failure| in_file(failure.error))
    }
}
