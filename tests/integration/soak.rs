//! A service's steady work, which must not make anything grow.
//!
//! It takes a few rounds, unless `SOAK_MINUTES` asks for a long run. That must have its process to itself:
//! `SOAK_MINUTES=30 cargo test --test integration soak -- --nocapture`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::catalog::TableProvider;
use datafusion::prelude::{SessionContext, col, lit};
use datafusion_mergetree::{Buffer, Insert, LocalStore, MergeTree, install};

use crate::support::{objects, pair_table, pairs, query};

const ROWS_AT_ONCE: i64 = 10;
const INSERTS_IN_ROUND: i64 = 5;
const KEPT_ROWS: i64 = 1000;
const NAMES: [&str; 5] = ["resident KiB", "open files", "tasks", "data objects", "round µs"];

struct Service {
    table: Arc<MergeTree>,
    buffer: Arc<Buffer>,
    context: SessionContext,
}

impl Service {
    async fn round(&self, round: i64) {
        let end = (round + 1) * INSERTS_IN_ROUND * ROWS_AT_ONCE;
        let write = async {
            for insert in round * INSERTS_IN_ROUND..(round + 1) * INSERTS_IN_ROUND {
                let rows = pairs(insert * ROWS_AT_ONCE..(insert + 1) * ROWS_AT_ONCE, 1);
                self.buffer.insert(Insert::from(rows).with_mark("soak", insert as u64)).await.unwrap();
            }
            let commands = [
                "ADD COLUMN a Int32 DEFAULT 1",
                "RENAME COLUMN a TO b",
                "MODIFY COLUMN b Int64",
                "DROP COLUMN b",
            ];
            if round % 2 == 0 {
                self.table.alter(commands[round as usize / 2 % 4]).await.unwrap();
            }
            self.buffer.delete(col("k").lt(lit(end - KEPT_ROWS))).await.unwrap();
        };
        let (_, twice) =
            tokio::join!(write, query(&self.context, "SELECT count(*) - count(DISTINCT k) FROM t"));
        assert_eq!(twice, ["0"]);
        assert_eq!(
            query(&self.context, "SELECT sum(v), max(k) FROM t").await,
            [format!("{} {}", end.min(KEPT_ROWS), end - 1)]
        );
    }
}

/// Without the pages of the program itself, which the system may evict and so hide a leak.
fn resident_kib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok())
        .unwrap()
}

fn medians(samples: &[[u64; 5]]) -> [u64; 5] {
    std::array::from_fn(|at| {
        let mut values: Vec<_> = samples.iter().map(|sample| sample[at]).collect();
        values.sort();
        values[values.len() / 2]
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_grows() {
    let minutes = std::env::var("SOAK_MINUTES").ok().map(|minutes| minutes.parse::<u64>().unwrap());
    let folder = tempfile::tempdir().unwrap();
    let store = Arc::new(LocalStore::new(folder.path()).unwrap());
    let builder = pair_table().setting("refresh_parts_interval", 1).setting("old_parts_lifetime", 10);
    let table = builder.open(store.clone(), "t").await.unwrap();
    let buffer = Buffer::builder(table.schema()).destination(table.clone()).build().await.unwrap();
    let service = Service { context: SessionContext::new(), table, buffer };
    install(&service.context).unwrap();
    service.context.register_table("t", service.buffer.clone()).unwrap();
    let Some(minutes) = minutes else {
        for round in 0..24 {
            service.round(round).await;
        }
        return;
    };

    let (start, mut ticks, mut samples) =
        (Instant::now(), tokio::time::interval(Duration::from_secs(1)), vec![]);
    while start.elapsed().as_secs() < minutes * 60 {
        ticks.tick().await;
        let began = Instant::now();
        service.round(samples.len() as i64).await;
        let micros = began.elapsed().as_micros() as u64;
        let files = std::fs::read_dir("/proc/self/fd").unwrap().count() as u64;
        let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks() as u64;
        // The log keeps its edits for an hour.
        let data = objects(&*store, "").await.iter().filter(|path| !path.contains("/log/")).count() as u64;
        samples.push([resident_kib(), files, tasks, data, micros]);
    }
    // The first third is for caches and the lists of recent events to fill.
    let sixths: Vec<_> = samples.chunks(samples.len().div_ceil(6)).map(medians).collect();
    println!("{NAMES:?}");
    sixths.iter().for_each(|sixth| println!("{sixth:?}"));
    for (at, (name, slack)) in NAMES.into_iter().zip([1.1, 1.1, 1.1, 1.2, 1.5]).enumerate() {
        assert!(sixths[5][at] as f64 <= sixths[2][at] as f64 * slack + 2.0, "{name} grew");
    }
}
