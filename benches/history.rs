//! A table on local disk with 10,000 parts, and 100,000 commits behind it.

use std::sync::Arc;
use std::time::Instant;

use datafusion_mergetree::datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion_mergetree::datafusion::prelude::SessionContext;
use datafusion_mergetree::{Environment, Insert, LocalStore, MergeTree, Result};

const PARTS: i64 = 10_000;
const COMMITS_PER_PART: i64 = 10;
const RUNS: usize = 7;

fn part(number: i64) -> Result<RecordBatch> {
    let day = Arc::new(Int64Array::from_value(number / 10, 100)) as ArrayRef;
    Ok(RecordBatch::try_from_iter([
        ("day", day),
        ("k", Arc::new(Int64Array::from_iter_values(number * 100..number * 100 + 100))),
    ])?)
}

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (store, environment) =
        (Arc::new(LocalStore::new(folder.path())?), || Environment::default().with_background_merges(0));
    let builder = MergeTree::builder(part(0)?.schema())
        .partition_by("day")
        .order_by(["k"])
        .setting("fsync_after_insert", 0);
    let table = builder.environment(environment()).open(Arc::clone(&store) as _, "t").await?;
    for commit in 0..PARTS * COMMITS_PER_PART {
        // An insert of no rows commits only its mark.
        let rows = Vec::from_iter(
            (commit % COMMITS_PER_PART == 0).then(|| part(commit / COMMITS_PER_PART)).transpose()?,
        );
        table.insert(Insert::from(rows).with_mark("bench", commit as u64)).await?;
    }
    drop(table);

    let mut times =
        ["open", "lookup in one partition", "lookup in all, cold", "lookup in all, warm", "insert"]
            .map(|name| (name, vec![]));
    for run in 0..RUNS {
        let (mut started, mut laps) = (Instant::now(), times.iter_mut());
        let mut lap = || {
            laps.next()
                .into_iter()
                .for_each(|(_, times)| times.push(std::mem::replace(&mut started, Instant::now()).elapsed()))
        };
        let (table, context) =
            (MergeTree::open_with(Arc::clone(&store) as _, "t", environment()).await?, SessionContext::new());
        context.register_table("t", Arc::clone(&table) as _)?;
        lap();
        for filter in ["day = 500 AND k = 500500", "k = 700700", "k = 800800"] {
            context.sql(&format!("SELECT * FROM t WHERE {filter}")).await?.collect().await?;
            lap();
        }
        table.insert(part(PARTS + run as i64)?).await?;
        lap();
    }
    for (name, mut times) in times {
        times.sort();
        println!("{name:26}{:8.1} ms", times[RUNS / 2].as_secs_f64() * 1e3);
    }
    Ok(())
}
