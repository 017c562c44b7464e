//! A table in a store that takes 30 ms to answer each request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion_mergetree::object_store::ObjectStore;
use datafusion_mergetree::object_store::memory::InMemory;
use datafusion_mergetree::object_store::throttle::{ThrottleConfig, ThrottledStore};
use datafusion_mergetree::{Database, Result, Session};

const LATENCY: Duration = Duration::from_millis(30);
const RUNS: usize = 5;
const LOOKUP: &str = "SELECT * FROM t WHERE k = 7654321";
const STEPS: [(&str, &str); 5] = [
    ("cold open", "SELECT count() FROM t"),
    ("cold lookup", LOOKUP),
    ("lookup of another key", "SELECT * FROM t WHERE k = 1234567"),
    ("cold scan", "SELECT sum(v), max(s) FROM t"),
    ("small insert", "INSERT INTO small VALUES (1)"),
];

async fn open(store: Arc<dyn ObjectStore>) -> Result<Session> {
    Ok(Database::builder().open_in(store, "db").await?.session())
}

#[tokio::main]
async fn main() -> Result<()> {
    let store = Arc::new(InMemory::new());
    let session = open(Arc::clone(&store) as _).await?;
    session.sql("CREATE TABLE small (k UInt8)").await?;
    session
        .sql("CREATE TABLE t (k UInt64, v UInt32, s String) ORDER BY k SETTINGS refresh_parts_interval = 60")
        .await?;
    for start in (0..10_000_000).step_by(250_000) {
        session.sql(&format!("INSERT INTO t SELECT number, cityHash64(number) % 1000, toString(number % 5000) FROM numbers({start}, 250000)")).await?;
    }
    session.sql("OPTIMIZE TABLE t").await?;

    let config = ThrottleConfig {
        wait_get_per_call: LATENCY,
        wait_put_per_call: LATENCY,
        wait_list_per_call: LATENCY,
        wait_list_with_delimiter_per_call: LATENCY,
        wait_delete_per_call: LATENCY,
        ..ThrottleConfig::default()
    };
    let mut times = STEPS.map(|_| vec![]);
    for _ in 0..RUNS {
        let mut started = Instant::now();
        let session = open(Arc::new(ThrottledStore::new(store.fork(), config))).await?;
        for ((_, sql), times) in STEPS.iter().zip(&mut times) {
            session.sql(sql).await?.collect().await?;
            times.push(started.elapsed());
            session.sql("DESCRIBE small").await?;
            started = Instant::now();
        }
    }
    for ((name, _), mut times) in STEPS.into_iter().zip(times) {
        times.sort();
        println!("{name:24}{:6} ms", times[RUNS / 2].as_millis());
    }
    Ok(())
}
