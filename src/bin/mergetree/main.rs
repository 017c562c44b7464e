//! The `mergetree` command.

#[cfg(feature = "distributed")]
mod cluster;
mod external;
mod memory;
mod parameters;
mod progress;
mod report;
mod runner;
mod shell;
mod signals;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use datafusion_mergetree::{Database, DatabaseBuilder, Environment, Io};
use tokio::runtime::Runtime;

use external::External;
use memory::MemoryArguments;
use report::say;
use runner::Runner;
use signals::{Signal, Signals};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MORE_HELP: &str = "A file, or - for standard input, as a temporary table:\n  --external --file FILE --structure COLUMNS [--name NAME] [--format NAME]\n\nThe value of {NAME:Type} in a statement:\n  --param_NAME VALUE";

type Failure = Box<dyn std::error::Error>;

/// ClickHouse SQL on MergeTree tables that are stored as Parquet.
///
/// With no query and no file it reads statements from standard input, or opens a shell on a terminal.
#[derive(Debug, Parser)]
#[command(name = "mergetree", version, after_help = MORE_HELP, args_conflicts_with_subcommands = true)]
struct Arguments {
    /// The database's folder, or its s3://, gs://, az:// or hdfs:// URL, created if missing. Without it, the configuration
    /// file's <path>, or else a temporary one.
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
    /// An XML file with ClickHouse's <path> and <storage_configuration>.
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
    #[command(flatten)]
    memory: MemoryArguments,
    #[arg(skip)]
    parameters: Vec<(String, String)>,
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

    async fn open(&self) -> Result<Database, Failure> {
        let environment = self.memory.environment();
        let environment = if self.readonly { environment.read_only() } else { environment };
        Ok(match locate(environment, &self.config_file, &self.path)? {
            (builder, Some(path)) => builder.open(path).await?,
            #[cfg(feature = "distributed")]
            (_, None) if self.cluster.has_workers() => return Err(cluster::NO_PATH.into()),
            (builder, None) => builder.temporary().await?,
        })
    }
}

/// How to open the database, and where it is: at `path`, or else where `config_file` says.
fn locate(
    environment: Environment,
    config_file: &Option<PathBuf>,
    path: &Option<PathBuf>,
) -> Result<(DatabaseBuilder, Option<PathBuf>), Failure> {
    let builder =
        config_file.iter().fold(Database::builder().environment(environment), DatabaseBuilder::config_file);
    let path = if path.is_some() { path.clone() } else { builder.configured_path()? };
    Ok((builder, path))
}

/// Says whether every statement succeeded.
async fn run(arguments: Arguments, tables: &[External], signals: &Signals) -> Result<bool, Failure> {
    #[cfg(feature = "distributed")]
    if let Some(Command::Worker(worker)) = &arguments.command {
        return worker.serve().await.map(|()| true);
    }
    let format = arguments
        .format
        .clone()
        .unwrap_or_else(|| if io::stdout().is_terminal() { "Pretty" } else { "TSV" }.into());
    Io::new(&mut io::sink()).with_format(&format)?;
    let (scripts, database) = (arguments.scripts()?, arguments.open().await?);
    let session = database.session();
    #[cfg(feature = "distributed")]
    let session =
        arguments.cluster.cluster()?.into_iter().fold(session, datafusion_mergetree::Session::with_cluster);
    // Until now a signal could kill the process at no loss.
    signals.listen()?;
    let mut runner = Runner {
        session: session.into(),
        signals: signals.clone(),
        format,
        parameters: arguments.parameters,
        shows_time: arguments.time,
        ignores_errors: arguments.ignore_error,
        has_input: !scripts.is_empty() && !io::stdin().is_terminal(),
        has_failed: false,
    };
    let outcome = run_statements(&mut runner, tables, scripts).await;
    let has_succeeded = outcome.unwrap_or_else(|failure| {
        say(format_args!("Error: {failure}"));
        false
    });
    database.close().await?;
    Ok(has_succeeded)
}

async fn run_statements(
    runner: &mut Runner,
    tables: &[External],
    mut scripts: Vec<String>,
) -> Result<bool, Failure> {
    for table in tables {
        _ = runner.script(&table.script()?).await;
        if runner.has_failed {
            return Ok(false);
        }
    }
    if scripts.is_empty() && io::stdin().is_terminal() {
        return shell::run(runner).await.map(|()| true);
    }
    if scripts.is_empty() {
        tokio::select! {
            read = tokio::task::spawn_blocking(|| io::read_to_string(io::stdin())) => {
                scripts.push(read?.map_err(|cause| format!("standard input: {cause}"))?);
            }
            () = runner.signals.any() => return Ok(false),
        }
    }
    for script in &scripts {
        if runner.script(script).await.is_break() {
            break;
        }
    }
    Ok(!runner.has_failed)
}

/// Waits a little for what a cancelled statement has left to tasks of their own, such as aborting its uploads.
fn let_tasks_end(runtime: &Runtime) {
    const MAX_WAIT: Duration = Duration::from_secs(3);
    let started = Instant::now();
    while runtime.metrics().num_alive_tasks() > 0 && started.elapsed() < MAX_WAIT {
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn main() -> ExitCode {
    // Planning recurses through expressions, in frames that are large in a debug build.
    const STACK_BYTES: usize = 16 << 20;
    let (arguments, tables) = external::split(std::env::args_os());
    let (arguments, parameters) = parameters::split(arguments);
    let arguments = Arguments::try_parse_from(arguments).unwrap_or_else(|error| {
        if !error.use_stderr() {
            error.exit();
        }
        eprint!("{}", error.to_string().replacen("error", "Error", 1));
        std::process::exit(error.exit_code())
    });
    let arguments = Arguments { parameters, ..arguments };
    report::show_warnings();
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1) {
        // A statement that waits to write its rows holds a worker, and closing needs another.
        builder.worker_threads(2);
    }
    let (runtime, signals) =
        (builder.thread_stack_size(STACK_BYTES).enable_all().build(), Signals::default());
    let outcome = runtime.map_err(Failure::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(arguments, &tables, &signals));
        if signals.latest().is_some() {
            let_tasks_end(&runtime);
        }
        // A cancelled insert may still be waiting for standard input.
        runtime.shutdown_background();
        outcome
    });
    match (outcome.inspect_err(|failure| say(format_args!("Error: {failure}"))), signals.latest()) {
        // As a shell reports a process that the signal has killed.
        (Ok(_), Some(Signal::End(number))) => ExitCode::from(128 + number),
        (Ok(true), _) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}
