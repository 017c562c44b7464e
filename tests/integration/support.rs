use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Clock, Database, Environment, Io, MergeTree, MergeTreeBuilder, Result, Session};
use futures::TryStreamExt;
use object_store::{ObjectStore, ObjectStoreExt};

#[derive(Debug, Default)]
pub struct TestClock(AtomicU64);

impl TestClock {
    pub fn advance(&self, seconds: u64) {
        self.0.fetch_add(seconds, Ordering::SeqCst);
    }

    /// Without background merges, so that only the test moves things.
    pub fn environment(self: &Arc<Self>) -> Environment {
        Environment::default().with_clock(self.clone()).with_background_merges(0)
    }
}

impl Clock for TestClock {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + self.0.load(Ordering::SeqCst))
    }
}

/// Without background merges, which would change parts and the order of rows between a test's statements.
pub async fn database() -> Database {
    Database::builder()
        .environment(Environment::default().with_background_merges(0))
        .temporary()
        .await
        .unwrap()
}

pub async fn session() -> Session {
    database().await.session()
}

/// What a script prints as TSV.
pub async fn try_run(session: &Session, script: &str) -> Result<String> {
    let mut output = vec![];
    for sql in datafusion_mergetree::statements(script) {
        session.run(sql, Io::new(&mut output)).await?;
    }
    Ok(String::from_utf8(output).unwrap())
}

pub async fn run(session: &Session, script: &str) -> String {
    try_run(session, script).await.unwrap_or_else(|error| panic!("{script}: {error}"))
}

pub async fn refusal(session: &Session, script: &str) -> String {
    try_run(session, script).await.expect_err(script).to_string()
}

pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let options = FormatOptions::new().with_null("NULL");
    let mut lines = vec![];
    for batch in batches {
        let columns: Vec<_> =
            batch.columns().iter().map(|c| ArrayFormatter::try_new(c, &options).unwrap()).collect();
        let row =
            |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join(" ");
        lines.extend((0..batch.num_rows()).map(row));
    }
    lines
}

pub async fn query(context: &SessionContext, sql: &str) -> Vec<String> {
    let batches = async { context.sql(sql).await?.collect().await };
    lines(&batches.await.unwrap_or_else(|error| panic!("{sql}: {error}")))
}

pub async fn failure(context: &SessionContext, sql: &str) -> String {
    async { context.sql(sql).await?.collect().await }.await.expect_err(sql).to_string()
}

/// A plain session with `table` as `t`.
pub fn context_with(table: &Arc<MergeTree>) -> SessionContext {
    let context = SessionContext::new();
    context.register_table("t", table.clone()).unwrap();
    context
}

fn pair_schema() -> SchemaRef {
    Arc::new(Schema::new(["k", "v"].map(|name| Field::new(name, DataType::Int64, false)).to_vec()))
}

/// A table of `(k, v)` by `k`, which sees other handles' commits at once.
pub fn pair_table() -> MergeTreeBuilder {
    MergeTree::builder(pair_schema()).order_by(["k"]).setting("refresh_parts_interval", 0)
}

pub fn pairs(keys: impl IntoIterator<Item = i64>, value: i64) -> RecordBatch {
    let keys = Int64Array::from_iter_values(keys);
    let values = Int64Array::from_value(value, keys.len());
    RecordBatch::try_new(pair_schema(), vec![Arc::new(keys), Arc::new(values)]).unwrap()
}

/// The count of rows and the sum of `k`.
pub async fn totals(table: &Arc<MergeTree>) -> String {
    query(&context_with(table), "SELECT count(*), sum(k) FROM t").await.concat()
}

pub async fn objects(store: &dyn ObjectStore, suffix: &str) -> Vec<String> {
    let mut paths: Vec<String> =
        store.list(None).map_ok(|object| object.location.to_string()).try_collect().await.unwrap();
    paths.retain(|path| path.ends_with(suffix));
    paths.sort();
    paths
}

/// Changes the JSON of a stored object, and gives it `version` and a checksum that fits.
pub async fn rewrite(
    store: &dyn ObjectStore,
    path: &str,
    version: u32,
    change: impl FnOnce(&mut serde_json::Value),
) {
    let bytes = store.get(&path.into()).await.unwrap().bytes().await.unwrap();
    let (header, body) = str::from_utf8(&bytes).unwrap().split_once('\n').unwrap();
    let (kind, mut body) = (header.split(' ').nth(1).unwrap(), serde_json::from_str(body).unwrap());
    change(&mut body);
    let sum = crc32fast::hash(format!("{kind}{version}{body}").as_bytes());
    store.put(&path.into(), format!("mergetree {kind} {version} {sum:08x}\n{body}").into()).await.unwrap();
}

/// Waits for the background to make `script` give `expected`.
pub async fn eventually(session: &Session, script: &str, expected: &str) {
    for _ in 0..6000 {
        if run(session, script).await == expected {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(run(session, script).await, expected);
}

/// `0..count`, unless `SEEDS` gives another range, such as `500..600`.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let given = std::env::var("SEEDS").ok();
    given.map_or(0..count, |range| {
        range.split_once("..").map(|(a, b)| a.parse().unwrap()..b.parse().unwrap()).unwrap()
    })
}

/// As [`seeds`], and then a sixth as many from `FRESH_SEED`, which CI draws anew for each run.
pub fn seeds_and_fresh(count: u64) -> impl Iterator<Item = u64> {
    let fresh = std::env::var("FRESH_SEED").ok().map(|first| first.parse::<u64>().unwrap());
    seeds(count).chain(fresh.into_iter().flat_map(move |first| first..first + count / 6))
}

/// The values of the metrics that the pattern `name` matches in an `EXPLAIN ANALYZE`.
pub fn figures(plan: &str, name: &str) -> Vec<u64> {
    let pattern = regex::Regex::new(&format!("{name}=([0-9]+)")).unwrap();
    pattern.captures_iter(plan).map(|found| found[1].parse().unwrap()).collect()
}
