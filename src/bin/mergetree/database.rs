//! The options that say which database to open.

use std::path::PathBuf;

use clap::Args;
use datafusion_mergetree::{Database, DatabaseBuilder, Environment};

use crate::Failure;
use crate::memory::MemoryArguments;

#[derive(Debug, Args)]
pub struct DatabaseArguments {
    /// The database's folder, or its s3://, gs://, az:// or hdfs:// URL, created if missing. Without it, the configuration
    /// file's <path>, or else a temporary one.
    #[arg(long, value_name = "DIR_OR_URL")]
    path: Option<PathBuf>,
    /// An XML file with ClickHouse's <path> and <storage_configuration>.
    #[arg(long, value_name = "FILE")]
    pub config_file: Option<PathBuf>,
    /// Never write to the database, so that permission to read it is enough.
    #[arg(long)]
    readonly: bool,
    #[command(flatten)]
    memory: MemoryArguments,
}

impl DatabaseArguments {
    #[cfg(feature = "distributed")]
    pub fn is_temporary(&self) -> Result<bool, Failure> {
        Ok(locate(Environment::default(), &self.config_file, &self.path)?.1.is_none())
    }

    pub async fn open(&self) -> Result<Database, Failure> {
        let environment = self.memory.environment();
        let environment = if self.readonly { environment.read_only() } else { environment };
        Ok(match locate(environment, &self.config_file, &self.path)? {
            (builder, Some(path)) => builder.open(path).await?,
            (builder, None) => builder.temporary().await?,
        })
    }
}

/// How to open the database, and where it is: at `path`, or else where `config_file` says.
pub fn locate(
    environment: Environment,
    config_file: &Option<PathBuf>,
    path: &Option<PathBuf>,
) -> Result<(DatabaseBuilder, Option<PathBuf>), Failure> {
    let builder =
        config_file.iter().fold(Database::builder().environment(environment), DatabaseBuilder::config_file);
    let path = if path.is_some() { path.clone() } else { builder.configured_path()? };
    Ok((builder, path))
}
