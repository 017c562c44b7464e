//! A table of a million rows and 20 columns in a slow store, beside the same rows as one Parquet file.

mod store;

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion_mergetree::datafusion::arrow::array::RecordBatch;
use datafusion_mergetree::datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion_mergetree::datafusion::execution::object_store::ObjectStoreUrl;
use datafusion_mergetree::datafusion::prelude::{ParquetReadOptions, SessionContext};
use datafusion_mergetree::object_store::ObjectStore;
use datafusion_mergetree::object_store::memory::InMemory;
use datafusion_mergetree::{Database, Environment, Result};
use futures::future::try_join_all;

use store::{SlowStore, Traffic};

const RUNS: usize = 5;
const FILE: &str = "memory:///t.parquet";
const LOOKUP: &str = "SELECT * FROM t WHERE k = 765432";
const SCAN: &str = "SELECT sum(n1), max(s1) FROM t";

#[derive(Clone, Copy)]
enum Step {
    Open,
    Query(&'static str),
    QueryOfFile(&'static str),
    Update,
    Inserts(usize),
}

const STEPS: [(&str, Step); 8] = [
    ("open", Step::Open),
    ("cold lookup", Step::Query(LOOKUP)),
    ("the same in ListingTable", Step::QueryOfFile(LOOKUP)),
    ("cold scan of 2 columns", Step::Query(SCAN)),
    ("the same in ListingTable", Step::QueryOfFile(SCAN)),
    ("update of one cell", Step::Update),
    ("small insert", Step::Inserts(1)),
    ("32 small inserts at once", Step::Inserts(32)),
];

async fn open(store: Arc<dyn ObjectStore>) -> Result<Database> {
    Database::builder()
        .environment(Environment::default().with_background_merges(0))
        .open_in(store, "db")
        .await
}

fn context_on(store: Arc<dyn ObjectStore>) -> Result<SessionContext> {
    let context = SessionContext::new();
    context.register_object_store(ObjectStoreUrl::parse("memory://")?.as_ref(), store);
    Ok(context)
}

async fn fill(store: Arc<dyn ObjectStore>) -> Result<()> {
    let numbers =
        (0..13).map(|at| format!("toInt64(cityHash64(number, {at}) % {}) AS n{at}", 1_u64 << (8 + 2 * at)));
    let strings = (0..6).map(|at| {
        format!("concat('value-', toString(cityHash64({at}, number) % {})) AS s{at}", 1 << (6 + 3 * at))
    });
    let columns = numbers.chain(strings).collect::<Vec<_>>().join(", ");
    let database = open(Arc::clone(&store)).await?;
    let create = format!(
        "CREATE TABLE t ORDER BY k SETTINGS refresh_parts_interval = 60 AS SELECT toInt64(number) AS k, {columns} FROM numbers(1000000)"
    );
    database.session().sql(&create).await?;
    database.session().sql("OPTIMIZE TABLE t FINAL").await?;
    let context = context_on(store)?;
    context.register_table("t", database.merge_tree("t").await?)?;
    context.sql(&format!("COPY (SELECT * FROM t ORDER BY k) TO '{FILE}'")).await?.collect().await?;
    database.close().await
}

async fn rows(context: &SessionContext, sql: &str) -> Result<Vec<RecordBatch>> {
    Ok(context.sql(sql).await?.collect().await?)
}

/// Each step has a handle of its own, which has read nothing but the log, or the file's footer.
async fn measure(objects: &InMemory, step: Step) -> Result<(Duration, Traffic)> {
    let (store, opened) = (SlowStore::new(objects.fork()), Instant::now());
    let table = open(Arc::new(store.clone())).await?.merge_tree("t").await?;
    let opening = (opened.elapsed(), store.take_traffic());
    let (ours, theirs) = (SessionContext::new(), context_on(Arc::new(store.clone()))?);
    datafusion_mergetree::install(&ours)?;
    ours.register_table("t", Arc::clone(&table) as _)?;
    theirs.register_parquet("t", FILE, ParquetReadOptions::default()).await?;
    let row = rows(&theirs, "SELECT * FROM t LIMIT 1").await?.remove(0);
    if let Step::Inserts(_) | Step::Update = step {
        // A handle's first write also tests the store's clock and its conditional puts.
        table.insert(row.clone()).await?;
    }
    let (_, started) = (store.take_traffic(), Instant::now());
    match step {
        Step::Open => return Ok(opening),
        Step::Query(sql) => _ = rows(&ours, sql).await?,
        Step::QueryOfFile(sql) => _ = rows(&theirs, sql).await?,
        Step::Update => _ = rows(&ours, "UPDATE t SET n1 = -1 WHERE k = 765432").await?,
        Step::Inserts(count) => _ = try_join_all((0..count).map(|_| table.insert(row.clone()))).await?,
    }
    let figures = (started.elapsed(), store.take_traffic());
    let text =
        async |context, sql| Result::<_>::Ok(pretty_format_batches(&rows(context, sql).await?)?.to_string());
    match step {
        Step::Query(sql) => assert_eq!(text(&ours, sql).await?, text(&theirs, sql).await?),
        Step::Update => assert_eq!(
            text(&ours, "SELECT k FROM t WHERE n1 = -1").await?,
            text(&theirs, "SELECT k FROM t WHERE k = 765432").await?
        ),
        Step::Inserts(count) => {
            let more = format!("SELECT count(*) + {count} + 1 AS n FROM t");
            assert_eq!(text(&ours, "SELECT count(*) AS n FROM t").await?, text(&theirs, &more).await?);
        }
        Step::Open | Step::QueryOfFile(_) => {}
    }
    Ok(figures)
}

#[tokio::main]
async fn main() -> Result<()> {
    let objects = Arc::new(InMemory::new());
    fill(Arc::clone(&objects) as _).await?;
    println!("{:28}{:>6}{:>10}{:>8}{:>8}", "", "ms", "requests", "rounds", "MB");
    for (name, step) in STEPS {
        let mut runs = vec![];
        for _ in 0..RUNS {
            runs.push(measure(&objects, step).await?);
        }
        runs.sort();
        let (time, Traffic { rounds, requests, bytes }) = runs[RUNS / 2];
        println!("{name:28}{:6}{requests:10}{rounds:8}{:8.2}", time.as_millis(), bytes as f64 / 1e6);
    }
    Ok(())
}
