//! The `mergetree` command.

#[cfg(feature = "distributed")]
mod cluster;
mod external;
mod progress;
mod runner;
mod shell;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use datafusion_mergetree::{Database, Environment, Io};

use external::External;
use runner::Runner;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXTERNAL_HELP: &str = "A file, or - for standard input, as a temporary table:\n  --external --file FILE --structure COLUMNS [--name NAME] [--format NAME]";

type Failure = Box<dyn std::error::Error>;

/// ClickHouse SQL on MergeTree tables that are stored as Parquet.
///
/// With no query and no file it reads statements from standard input, or opens a shell on a terminal.
#[derive(Debug, Parser)]
#[command(name = "mergetree", version, after_help = EXTERNAL_HELP, args_conflicts_with_subcommands = true)]
struct Arguments {
    /// The database's folder, or its s3://, gs://, az:// or hdfs:// URL, created if missing. Without it, a temporary one.
    #[arg(long, value_name = "DIR_OR_URL")]
    path: Option<PathBuf>,
    /// Statements, separated by semicolons. May be repeated.
    #[arg(short, long, value_name = "SQL", conflicts_with = "queries_file", allow_hyphen_values = true)]
    query: Vec<String>,
    /// A file of statements. May be repeated.
    #[arg(long, value_name = "FILE")]
    queries_file: Vec<PathBuf>,
    /// The output format: Pretty on a terminal, and otherwise TSV.
    #[arg(long, value_name = "NAME")]
    format: Option<String>,
    /// An XML file with ClickHouse's <storage_configuration>.
    #[arg(long, value_name = "FILE")]
    config_file: Option<PathBuf>,
    /// Never write to the database, so that permission to read it is enough.
    #[arg(long)]
    readonly: bool,
    /// Print each statement's seconds on standard error.
    #[arg(long)]
    time: bool,
    /// Go on after a statement fails.
    #[arg(long)]
    ignore_error: bool,
    #[cfg(feature = "distributed")]
    #[command(flatten)]
    cluster: cluster::ClusterArguments,
    #[cfg(feature = "distributed")]
    #[command(subcommand)]
    command: Option<Command>,
}

#[cfg(feature = "distributed")]
#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Run the parts of queries that other processes send with --workers.
    Worker(cluster::WorkerArguments),
}

impl Arguments {
    /// Empty if the statements come from standard input.
    fn scripts(&self) -> Result<Vec<String>, Failure> {
        let read = |file: &PathBuf| {
            std::fs::read_to_string(file).map_err(|cause| format!("file {}: {cause}", file.display()).into())
        };
        self.query.iter().cloned().map(Ok).chain(self.queries_file.iter().map(read)).collect()
    }

    async fn open(&self) -> datafusion_mergetree::Result<Database> {
        let environment =
            if self.readonly { Environment::default().read_only() } else { Environment::default() };
        let builder = self
            .config_file
            .iter()
            .fold(Database::builder().environment(environment), |builder, file| builder.config_file(file));
        match &self.path {
            Some(path) => builder.open(path).await,
            None => builder.temporary().await,
        }
    }
}

/// Says whether every statement succeeded.
async fn run(arguments: Arguments, tables: &[External]) -> Result<bool, Failure> {
    #[cfg(feature = "distributed")]
    if let Some(Command::Worker(worker)) = &arguments.command {
        return worker.serve().await.map(|()| true);
    }
    let format = arguments
        .format
        .clone()
        .unwrap_or_else(|| if io::stdout().is_terminal() { "Pretty" } else { "TSV" }.into());
    Io::new(&mut io::sink()).with_format(&format)?;
    let (mut scripts, database) = (arguments.scripts()?, arguments.open().await?);
    let is_shell = scripts.is_empty() && io::stdin().is_terminal();
    let session = database.session();
    #[cfg(feature = "distributed")]
    let session =
        arguments.cluster.cluster()?.into_iter().fold(session, datafusion_mergetree::Session::with_cluster);
    let mut runner = Runner {
        session: session.into(),
        format,
        shows_time: arguments.time,
        ignores_errors: arguments.ignore_error,
        has_input: !scripts.is_empty() && !io::stdin().is_terminal(),
        has_failed: false,
    };
    for table in tables {
        _ = runner.script(&table.script()?).await;
        if runner.has_failed {
            return Ok(false);
        }
    }
    if is_shell {
        shell::run(&mut runner).await?;
    } else {
        if scripts.is_empty() {
            scripts
                .push(io::read_to_string(io::stdin()).map_err(|cause| format!("standard input: {cause}"))?);
        }
        for script in &scripts {
            if runner.script(script).await.is_break() {
                break;
            }
        }
    }
    database.close().await?;
    Ok(is_shell || !runner.has_failed)
}

fn main() -> ExitCode {
    // Planning recurses through expressions, in frames that are large in a debug build.
    const STACK_BYTES: usize = 16 << 20;
    let (arguments, tables) = external::split(std::env::args_os());
    let arguments = Arguments::try_parse_from(arguments).unwrap_or_else(|error| {
        if !error.use_stderr() {
            error.exit();
        }
        eprint!("{}", error.to_string().replacen("error", "Error", 1));
        std::process::exit(error.exit_code())
    });
    let runtime =
        tokio::runtime::Builder::new_multi_thread().thread_stack_size(STACK_BYTES).enable_all().build();
    let outcome = runtime.map_err(Failure::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(arguments, &tables));
        // A cancelled insert may still be waiting for standard input.
        runtime.shutdown_background();
        outcome
    });
    match outcome.inspect_err(|failure| eprintln!("Error: {failure}")) {
        Ok(true) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}
