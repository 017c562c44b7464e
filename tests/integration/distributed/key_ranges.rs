//! FINAL on workers, whose ranges of keys begin and end in the middle of granules.

use super::{Site, granules_by_worker};
use crate::buckets::Process;
use crate::support::figures;

/// Of an `EXPLAIN ANALYZE`.
#[derive(Debug)]
struct Granules {
    kept: u64,
    by_coordinator: u64,
    by_worker: Vec<u64>,
}

impl Granules {
    async fn of(coordinator: &Process, query: &str) -> Self {
        let plan = coordinator.run(&format!("SET max_threads = 2; EXPLAIN ANALYZE {query}")).await;
        Self {
            kept: figures(&plan, "FinalExec: [^,]*, granules")[0],
            by_coordinator: figures(&plan, "granules_scanned").iter().sum(),
            by_worker: granules_by_worker(&plan),
        }
    }

    fn scanned(&self) -> u64 {
        self.by_coordinator + self.by_worker.iter().sum::<u64>()
    }
}

/// The benchmark's table: five unmerged parts with keys all over the range.
fn latest(settings: &str) -> String {
    let insert = |part| {
        format!(
            "INSERT INTO latest SELECT intHash64(number % 170001) AS user_id, toDateTime('2025-01-06 00:00:00') + number,
                user_id % 100000, hex(intHash64(number)) FROM numbers(450000) WHERE number % 5 = {part};"
        )
    };
    format!(
        "CREATE TABLE latest (user_id UInt64, event_time DateTime, bytes UInt32, trace_id String)
        ENGINE = ReplacingMergeTree(event_time) ORDER BY user_id SETTINGS {settings}; SYSTEM STOP MERGES latest; {}",
        String::from_iter((0..5).map(insert))
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn the_benchmarks_queries_read_each_granule_once() {
    let site = Site::start(&latest("index_granularity = 4096")).await;
    let coordinator = site.coordinator(1);
    let scan = "SELECT count(*), sum(bytes) FROM latest FINAL WHERE bytes > 3";
    let range = "SELECT count(*), max(event_time) FROM latest FINAL WHERE user_id BETWEEN 1000001000000000000 AND 14001001000000000000";
    for query in [scan, range] {
        let script = format!("SET max_threads = 2; {query}");
        assert_eq!(coordinator.run(&script).await, site.alone.run(&script).await);
        let granules = Granules::of(&coordinator, query).await;
        assert_eq!(granules.scanned(), granules.kept, "{granules:?}");
        assert!((1..=granules.kept / 5).contains(&granules.by_coordinator), "{granules:?}");
        assert_eq!(granules.by_worker.len(), 3);
        assert!(granules.by_worker.iter().all(|share| *share >= granules.kept / 8), "{granules:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_is_asked_for_no_byte_twice() {
    let insert = "INSERT INTO t SELECT intHash64(number + 50000 * {part}) FROM numbers(150000);";
    let inserts = String::from_iter(["0", "1", "2"].map(|part| insert.replace("{part}", part)));
    let site = Site::start(&format!(
        "CREATE TABLE t (k UInt64) ENGINE = ReplacingMergeTree ORDER BY k SETTINGS index_granularity = 100;
        SYSTEM STOP MERGES t; {inserts}"
    ))
    .await;
    for process in [site.coordinator(1), site.alone.clone()] {
        site.s3.take_ranges();
        let query = "SELECT count() FROM t FINAL SETTINGS max_threads = 2, use_uncompressed_cache = 0";
        assert_eq!(process.run(query).await, "250000\n");
        let mut ranges = site.s3.take_ranges();
        ranges.retain(|(object, ..)| object.ends_with(".parquet"));
        assert!(ranges.len() > 9, "{ranges:?}");
        assert!(ranges.is_sorted_by(|a, b| a.0 != b.0 || a.2 < b.1), "{ranges:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_on_a_border_keep_their_values_and_their_order() {
    let engines = [
        // Nothing but the order of the rows says which of a key's is the last.
        "ReplacingMergeTree ORDER BY k SETTINGS index_granularity = 300",
        "ReplacingMergeTree ORDER BY (intDiv(k, 999) DESC, toString(k)) SETTINGS allow_experimental_reverse_key = 1",
        "CollapsingMergeTree(sign) PARTITION BY k % 2 ORDER BY k",
        "AggregatingMergeTree PRIMARY KEY intDiv(k, 5000) ORDER BY (intDiv(k, 5000), k) SETTINGS allow_dimensions_outside_sorting_key = 1",
    ];
    let site = Site::start("SELECT 1").await;
    let coordinator = site.coordinator(1);
    for engine in engines {
        // The last part has one granule, which every range of keys needs.
        let insert = |(rows, key): (u32, &str)| {
            format!(
                "INSERT INTO t SETTINGS optimize_on_insert = 0 SELECT {key}, if(number % 3 = 0, -1, 1),
                    concat('a text of some length ', toString(number + {rows})), toString(number % 7),
                    [toString(number), 'another text of some length'], nullIf(number % 5, 0), number FROM numbers({rows});"
            )
        };
        let inserts =
            [(120000, "intDiv(number, 2)"), (90000, "number % 60000"), (200, "number * 300")].map(insert);
        site.alone
            .run(&format!(
                "CREATE OR REPLACE TABLE t (k UInt32, sign Int8, text String, label LowCardinality(String), list Array(String),
                    maybe Nullable(UInt8), total SimpleAggregateFunction(sum, UInt64))
                ENGINE = {engine};
                SYSTEM STOP MERGES t; {} DELETE FROM t WHERE total % 11 = 0",
                inserts.concat()
            ))
            .await;
        let query = "SELECT count(), sum(cityHash64(k, text, label, list[1], list[2], ifNull(maybe, 9), total) % 1000003)
            FROM t FINAL WHERE k % 13 != 0 AND total % 17 != 0";
        // One thread merges few key ranges, and so has its borders elsewhere.
        let expected = site.alone.run(&format!("SET max_threads = 1; {query}")).await;
        assert_eq!(coordinator.run(&format!("SET max_threads = 2; {query}")).await, expected, "{engine}");
        let granules = Granules::of(&coordinator, query).await;
        assert!(granules.by_coordinator > 0 && granules.scanned() == granules.kept, "{engine}: {granules:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn borders_too_large_for_the_plans_are_left_to_the_workers() {
    let site = Site::start(&latest("index_granularity = 8192")).await;
    let query = "SELECT count(), sum(bytes), max(trace_id) FROM latest FINAL SETTINGS max_threads = 2";
    let (coordinator, limited) = (site.coordinator(1), format!("{query}, max_memory_usage = 16000000"));
    assert_eq!(coordinator.run(&limited).await, site.alone.run(query).await);
    let (all, some) = (Granules::of(&coordinator, query).await, Granules::of(&coordinator, &limited).await);
    assert_eq!(all.scanned(), all.kept, "{all:?}");
    assert!(some.by_worker.iter().sum::<u64>() > all.by_worker.iter().sum(), "{some:?}, {all:?}");
}
