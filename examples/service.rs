//! A small service that keeps page views in a bucket, and can be killed at any time.
//!
//! It follows a file of lines such as `ann,/pricing,120`, and takes one command a line on a local port:
//!
//! ```text
//! cargo run --example service -- s3://bucket/views views.log
//! echo top | nc localhost 7878
//! ```

use std::error::Error;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use datafusion_mergetree::datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion_mergetree::datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion_mergetree::datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion_mergetree::datafusion::prelude::{SessionContext, col, lit};
use datafusion_mergetree::object_store::ObjectStore;
use datafusion_mergetree::object_store::aws::AmazonS3Builder;
use datafusion_mergetree::{Buffer, Insert, MergeTree, install};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// The table remembers how far this writer has come. Its sequence numbers are offsets in the file.
const WRITER: &str = "page-view-log";
const LINES_AT_ONCE: usize = 100;

pub(crate) struct Service {
    table: Arc<MergeTree>,
    buffer: Arc<Buffer>,
    context: SessionContext,
    file: PathBuf,
}

impl Service {
    pub(crate) async fn start(store: Arc<dyn ObjectStore>, path: &str, file: &Path) -> Result<Self> {
        let schema = Schema::new(vec![
            Field::new("visitor", DataType::Utf8, false),
            Field::new("page", DataType::Utf8, false),
            Field::new("millis", DataType::UInt32, false),
        ]);
        // This opens the table after columns have been added too.
        let table = MergeTree::builder(schema).order_by(["page", "visitor"]).open(store, path).await?;
        let buffer = Buffer::in_front_of(table.clone())
            .time(Duration::from_secs(10)..=Duration::from_secs(60))
            .build()
            .await?;
        let context = SessionContext::new();
        install(&context)?;
        // Queries see the rows of the table and those that are still on their way.
        context.register_table("views", buffer.clone())?;
        Ok(Self { table, buffer, context, file: file.into() })
    }

    /// Takes in the whole lines that are new. After a crash, those that were only in the Buffer are read again.
    pub(crate) async fn ingest(&self) -> Result<()> {
        let mut offset = self.buffer.last_sequence(WRITER).await?.unwrap_or(0);
        let mut file = BufReader::new(std::fs::File::open(&self.file)?);
        file.seek(SeekFrom::Start(offset))?;
        loop {
            let (mut lines, mut line) = (vec![], String::new());
            while lines.len() < LINES_AT_ONCE && file.read_line(&mut line)? > 0 && line.ends_with('\n') {
                offset += line.len() as u64;
                lines.push(std::mem::take(&mut line));
            }
            if !lines.is_empty() {
                self.buffer.insert(Insert::from(rows(&lines)?).with_mark(WRITER, offset)).await?;
            }
            if lines.len() < LINES_AT_ONCE {
                return Ok(());
            }
        }
    }

    pub(crate) async fn answer(&self, command: &str) -> Result<String> {
        Ok(match command.split_once(' ').unwrap_or((command, "")) {
            ("top", _) => self.show("SELECT page, count(*) AS views FROM views GROUP BY page ORDER BY views DESC, page LIMIT 5").await?,
            ("slow", _) => self.show("SELECT count(*) AS slow FROM views WHERE is_slow").await?,
            // The name is a value and never SQL, whatever it holds.
            ("forget", visitor) => format!("{} rows", self.buffer.delete(col("visitor").eq(lit(visitor))).await?),
            ("upgrade", _) => {
                self.table.alter("ADD COLUMN IF NOT EXISTS is_slow Bool DEFAULT millis > 500").await?;
                "done".into()
            }
            ("health", _) => format!("{:?}\n{:?}", self.buffer.health(), self.table.health()),
            _ => "the commands are top, forget <visitor>, upgrade, slow and health".into(),
        })
    }

    async fn show(&self, sql: &str) -> Result<String> {
        Ok(pretty_format_batches(&self.context.sql(sql).await?.collect().await?)?.to_string())
    }

    pub(crate) async fn serve(&self, mut client: TcpStream) -> Result<()> {
        let (input, mut output) = client.split();
        let mut lines = tokio::io::BufReader::new(input).lines();
        while let Some(command) = lines.next_line().await? {
            let answer = self.answer(command.trim()).await.unwrap_or_else(|error| format!("Error: {error}"));
            output.write_all(format!("{answer}\n").as_bytes()).await?;
        }
        Ok(())
    }

    pub(crate) async fn stop(&self) -> Result<()> {
        self.buffer.close().await?;
        Ok(self.table.close().await?)
    }
}

/// They are all text. The table converts them to its own types, and refuses the batch if one does not fit.
fn rows(lines: &[String]) -> Result<RecordBatch> {
    let column = |at: usize| {
        Arc::new(lines.iter().map(|line| line.trim_end().split(',').nth(at)).collect::<StringArray>())
    };
    Ok(RecordBatch::try_from_iter(
        ["visitor", "page", "millis"].into_iter().zip((0..3).map(|at| column(at) as ArrayRef)),
    )?)
}

#[tokio::main]
async fn main() -> Result<()> {
    let [_, url, file] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: service s3://BUCKET/PATH FILE, with the keys in the AWS_* variables".into());
    };
    let (_, path) =
        url.trim_start_matches("s3://").split_once('/').ok_or("the URL needs a path after its bucket")?;
    let store = Arc::new(AmazonS3Builder::from_env().with_url(url).build()?);
    let service = Arc::new(Service::start(store, path, file.as_ref()).await?);
    let (listener, mut ticks) =
        (TcpListener::bind("127.0.0.1:7878").await?, tokio::time::interval(Duration::from_secs(1)));
    let mut interrupt = std::pin::pin!(tokio::signal::ctrl_c());
    loop {
        tokio::select! {
            _ = ticks.tick() => service.ingest().await.unwrap_or_else(|error| eprintln!("will try again: {error}")),
            client = listener.accept() => {
                let (service, (client, _)) = (Arc::clone(&service), client?);
                tokio::spawn(async move { service.serve(client).await });
            }
            _ = &mut interrupt => return service.stop().await,
        }
    }
}
