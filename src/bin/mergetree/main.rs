//! The `mergetree` command.

#[cfg(feature = "distributed")]
mod cluster;
mod database;
mod external;
mod input_table;
mod memory;
mod parameters;
mod progress;
mod report;
mod runner;
#[cfg(feature = "server")]
mod server;
mod shell;
mod signals;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{CommandFactory, Parser};
use datafusion_mergetree::Io;
use tokio::runtime::Runtime;

use database::DatabaseArguments;
use external::{External, quoted};
use input_table::InputTable;
use parameters::Named;
use report::say;
use runner::Runner;
use signals::{Signal, Signals};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MORE_HELP: &str = "A file, or - for standard input, as a temporary table:\n  --external --file FILE --structure COLUMNS [--name NAME] [--format NAME]\n\nThe value of {NAME:Type} in a statement:\n  --param_NAME VALUE\n\nAny setting:\n  --max_threads 2";

type Failure = Box<dyn std::error::Error>;

/// ClickHouse SQL on MergeTree tables that are stored as Parquet.
///
/// With no query and no file it reads statements from standard input, or opens a shell on a terminal.
#[derive(Debug, Parser)]
#[command(name = "mergetree", version, after_help = MORE_HELP, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(flatten)]
    database: DatabaseArguments,
    /// Statements, separated by semicolons. May be repeated.
    #[arg(short, long, value_name = "SQL", conflicts_with = "queries_file", allow_hyphen_values = true)]
    query: Vec<String>,
    /// A file of statements. May be repeated.
    #[arg(long, value_name = "FILE")]
    queries_file: Vec<PathBuf>,
    /// The output format: Pretty on a terminal, and otherwise TSV.
    #[arg(short, long, value_name = "NAME")]
    format: Option<String>,
    /// The output format, where --format is that of the input.
    #[arg(long, value_name = "NAME")]
    output_format: Option<String>,
    /// The database that is current at first.
    #[arg(short = 'd', long = "database", value_name = "NAME")]
    current_database: Option<String>,
    /// Changes nothing: a query can always have several statements.
    #[arg(short = 'n', long)]
    multiquery: bool,
    /// Print each statement before it runs.
    #[arg(long)]
    echo: bool,
    /// Print each statement's rows and time on standard error, as the shell does.
    #[arg(long)]
    progress: bool,
    /// Print each statement's seconds on standard error.
    #[arg(long)]
    time: bool,
    /// Go on after a statement fails.
    #[arg(long)]
    ignore_error: bool,

    #[arg(skip)]
    named: Named,
    #[command(flatten)]
    input_table: InputTable,
    #[cfg(feature = "distributed")]
    #[command(flatten)]
    cluster: cluster::ClusterArguments,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Serve ClickHouse's HTTP interface.
    #[cfg(feature = "server")]
    Server(server::ServerArguments),
    /// Run the parts of queries that other processes send with --workers.
    #[cfg(feature = "distributed")]
    Worker(cluster::WorkerArguments),
}

impl Arguments {
    /// Empty if the statements come from standard input.
    fn scripts(&self) -> Result<Vec<String>, Failure> {
        self.query
            .iter()
            .cloned()
            .map(Ok)
            .chain(self.queries_file.iter().map(|file| read_file(file)))
            .collect()
    }
}

fn read_file(file: &Path) -> Result<String, Failure> {
    std::fs::read_to_string(file).map_err(|cause| format!("file {}: {cause}", file.display()).into())
}

/// Says whether every statement succeeded.
async fn run(arguments: Arguments, tables: &[External], signals: &Signals) -> Result<bool, Failure> {
    match arguments.command {
        #[cfg(feature = "server")]
        Some(Command::Server(server)) => return server.serve(signals).await.map(|()| true),
        #[cfg(feature = "distributed")]
        Some(Command::Worker(worker)) => return worker.serve().await.map(|()| true),
        None => {}
    }
    #[cfg(feature = "distributed")]
    if arguments.cluster.has_workers() && arguments.database.is_temporary()? {
        return Err(cluster::NO_PATH.into());
    }
    let format = arguments
        .output_format
        .clone()
        .or(arguments.format.clone())
        .unwrap_or_else(|| if io::stdout().is_terminal() { "Pretty" } else { "TSV" }.into());
    Io::new(&mut io::sink()).with_format(&format)?;
    let (scripts, database) = (arguments.scripts()?, arguments.database.open().await?);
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
        parameters: arguments.named.parameters,
        shows_summary: arguments.progress,
        echoes: arguments.echo,
        input_table: Some(arguments.input_table.or_in_format(arguments.format.as_deref())),
        shows_time: arguments.time,
        ignores_errors: arguments.ignore_error,
        has_input: !scripts.is_empty() && !io::stdin().is_terminal(),
        has_failed: false,
    };
    let settings =
        arguments.named.settings.iter().map(|(name, value)| format!("SET {name} = {}", quoted(value, '\'')));
    let setup =
        settings.chain(arguments.current_database.iter().map(|name| format!("USE {}", quoted(name, '`'))));
    let outcome = run_statements(&mut runner, setup.collect(), tables, scripts).await;
    let has_succeeded = outcome.unwrap_or_else(|failure| {
        say(format_args!("Error: {failure}"));
        false
    });
    database.close().await?;
    Ok(has_succeeded)
}

async fn run_statements(
    runner: &mut Runner,
    setup: Vec<String>,
    tables: &[External],
    mut scripts: Vec<String>,
) -> Result<bool, Failure> {
    runner.fit_terminal().await;
    for sql in setup {
        runner.session.sql(&sql).await?;
    }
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
    let (arguments, named) = parameters::split(arguments, &Arguments::command());
    let arguments = Arguments::try_parse_from(arguments).unwrap_or_else(|error| {
        if !error.use_stderr() {
            error.exit();
        }
        eprint!("{}", error.to_string().replacen("error", "Error", 1));
        std::process::exit(error.exit_code())
    });
    let arguments = Arguments { named, ..arguments };
    #[cfg(feature = "server")]
    let is_server = matches!(arguments.command, Some(Command::Server(_)));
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
        // A signal is how a server is meant to end.
        #[cfg(feature = "server")]
        (Ok(_), _) if is_server => ExitCode::SUCCESS,
        // As a shell reports a process that the signal has killed.
        (Ok(_), Some(Signal::End(number))) => ExitCode::from(128 + number),
        (Ok(true), _) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}
