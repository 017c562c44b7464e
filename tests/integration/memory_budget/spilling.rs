//! Operators that do not fit.

use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{DiskManager, SpillFile, SpillWriter, TempFileFactory};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mergetree::{ErrorKind, Session};
use futures::Stream;

use super::{MIB, limited, until_only_caches_hold_memory};
use crate::support::{figures, query, run, session, try_run};

async fn spills(session: &Session, query: &str) -> u64 {
    figures(&run(session, &format!("EXPLAIN ANALYZE {query}")).await, "spill_count").iter().sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grouping_spills_under_each_limit_and_keeps_the_order_of_a_groups_rows() {
    let query = "SELECT count(), sum(first = k), sum(last = k + 60000), sum(texts), sum(rows = [k, k + 30000, k + 60000]) FROM (
        SELECT number % 30000 AS k, any(number) AS first, anyLast(number) AS last, uniq(toString(number % 60000)) AS texts,
            finalizeAggregation(groupArrayState(number)) AS rows
        FROM numbers(90000) GROUP BY k) SETTINGS max_threads = 1, max_block_size = 4096";
    let ((environment, small), large) = (limited(8 * MIB).await, session().await);
    assert_eq!(spills(&large, query).await, 0);
    for (session, setting) in [
        (&small, ""),
        (&large, ", max_memory_usage = 8000000"),
        (&large, ", max_bytes_before_external_group_by = 1"),
    ] {
        let query = format!("{query}{setting}");
        assert_eq!(run(session, &query).await, "30000\t30000\t30000\t60000\t30000\n", "{setting}");
        assert!(spills(session, &query).await > 0, "{setting}");
    }
    until_only_caches_hold_memory(&environment).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spilled_bucket_that_does_not_fit_spills_again() {
    let query = "SELECT count(), sum(length(text)) FROM (
        SELECT number % 4000 AS k, max(repeat('x', 20000 + intDiv(number, 4000))) AS text FROM numbers(8000) GROUP BY k)
        SETTINGS max_threads = 1, max_block_size = 100, max_bytes_before_external_group_by = 1, max_memory_usage = 24000000";
    let session = session().await;
    assert_eq!(run(&session, query).await, "4000\t80004000\n");
    assert!(spills(&session, query).await > 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn datafusions_own_grouping_spills_too() {
    let query = "SELECT count(), sum(c) FROM (SELECT toFloat64(number % 200000) AS k, count() AS c FROM numbers(400000) GROUP BY k)
        SETTINGS max_threads = 1, max_block_size = 8192";
    let ((_, small), large) = (limited(8 * MIB).await, session().await);
    for (session, setting) in [(&small, ""), (&large, ", max_bytes_before_external_group_by = 1")] {
        let query = format!("{query}{setting}");
        assert_eq!(run(session, &query).await, "200000\t400000\n");
        assert!(spills(session, &query).await > 0, "{setting}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sort_spills_under_each_limit() {
    let query = "SELECT concat(toString(intHash32(number)), repeat('x', 300)) AS text FROM numbers(40000) ORDER BY text
        SETTINGS max_threads = 2";
    let ((environment, small), large) = (limited(16 * MIB).await, session().await);
    let expected = run(&large, query).await;
    assert_eq!(spills(&large, query).await, 0);
    for (session, setting) in [
        (&small, ""),
        (&large, ", max_memory_usage = 16000000"),
        (&large, ", max_block_size = 1000, max_bytes_before_external_sort = 1"),
    ] {
        let query = format!("{query}{setting}");
        assert!(run(session, &query).await == expected, "{setting}");
        assert!(spills(session, &query).await > 0, "{setting}");
    }
    until_only_caches_hold_memory(&environment).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_spill_fails_with_the_name_of_its_limit() {
    let ((environment, small), large) = (limited(8 * MIB).await, session().await);
    for query in [
        "SELECT count() FROM numbers(3000000) AS a JOIN numbers(3000000) AS b ON a.number = b.number",
        "SELECT max(total) FROM (SELECT sum(number) OVER () AS total FROM numbers(3000000))",
        "SELECT max(next) FROM (SELECT sum(number) OVER (ROWS BETWEEN CURRENT ROW AND 9000000 FOLLOWING) AS next FROM numbers(3000000))",
        "SELECT max(n), max(text)
            FROM (SELECT text, row_number() OVER () AS n FROM (SELECT repeat('x', 200 + number % 2) AS text FROM numbers(3000000)))",
        "SELECT 1 IN (SELECT number FROM numbers(3000000))",
        "SELECT length(groupArray(number)), count() FROM numbers(3000000) GROUP BY number % 1",
        "SELECT uniqExactState(number) FROM numbers(3000000)",
    ] {
        for (session, setting, limit) in [
            (&small, "", "max_server_memory_usage is 8.0 MB"),
            (&large, ", max_memory_usage = 8388608", "max_memory_usage is 8.0 MB"),
        ] {
            let error = try_run(session, &format!("{query} SETTINGS max_threads = 1{setting}"))
                .await
                .expect_err(query);
            assert!(
                error.kind() == ErrorKind::Limit && error.to_string().contains(limit),
                "{query}: {error}"
            );
            assert_eq!(error.clickhouse_name(), Some("MEMORY_LIMIT_EXCEEDED"));
        }
        until_only_caches_hold_memory(&environment).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_streams_or_is_given_back_does_not_add_up() {
    let (_, session) = limited(8 * MIB).await;
    let running = "SELECT max(n) FROM (SELECT row_number() OVER () AS n FROM numbers(300000))";
    assert_eq!(run(&session, running).await, "300000\n");
    let rounds = "WITH RECURSIVE r AS (SELECT toUInt64(0) AS n UNION ALL
        SELECT n + 1 FROM r WHERE n < 8 AND n IN (SELECT number FROM numbers(11000))) SELECT max(n) FROM r";
    assert_eq!(run(&session, rounds).await, "8\n");
}

#[tokio::test]
async fn a_large_set_of_other_integers_matches_only_equal_ones() {
    let script = "CREATE TABLE t ORDER BY k AS SELECT toInt8(number - 128) AS k FROM numbers(256);
        SELECT count(), min(k) FROM t WHERE k IN (SELECT number + 100 FROM numbers(20000));
        SELECT count(), max(k) FROM t WHERE k NOT IN (SELECT number + 100 FROM numbers(20000));
        SELECT countIf(k IN (SELECT number + 1000 FROM numbers(20000))) FROM t;
        SELECT count() FROM t WHERE k NOT IN (SELECT number + 1000 FROM numbers(20000))";
    assert_eq!(run(&session().await, script).await, "28\t100\n228\t99\n0\n256\n");
}

/// Temporary files that can only be read from their start.
struct Streamed<T>(T);

impl TempFileFactory for Streamed<Arc<DiskManager>> {
    fn create_temp_file(&self, description: &str) -> DataFusionResult<Arc<dyn SpillFile>> {
        Ok(Arc::new(Streamed(self.0.create_tmp_file(description)?)))
    }
}

impl SpillFile for Streamed<Arc<dyn SpillFile>> {
    fn path(&self) -> Option<&Path> {
        None
    }

    fn size(&self) -> Option<u64> {
        self.0.size()
    }

    fn read_stream(&self) -> DataFusionResult<Pin<Box<dyn Stream<Item = DataFusionResult<Bytes>> + Send>>> {
        self.0.read_stream()
    }

    fn open_writer(&self) -> DataFusionResult<Box<dyn SpillWriter>> {
        self.0.open_writer()
    }
}

#[tokio::test]
async fn in_a_session_of_ones_own_a_grouping_keeps_to_its_pool_and_its_files() {
    let context = |mode| {
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(FairSpillPool::new(MIB as usize)))
            .with_disk_manager_builder(DiskManagerBuilder::default().with_mode(mode));
        let config = SessionConfig::new().with_target_partitions(1);
        let context = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
        datafusion_mergetree::install(&context).map(|()| context).unwrap()
    };
    let sql = "SELECT count(*), sum(c), max(c) FROM (SELECT count(*) AS c FROM range(120000) GROUP BY value % 60000)";
    let streamed = Arc::new(Streamed(Arc::new(DiskManager::builder().build().unwrap())));
    for mode in [DiskManagerMode::OsTmpDirectory, DiskManagerMode::Custom(streamed)] {
        assert_eq!(query(&context(mode), sql).await, ["60000 120000 2"]);
    }
    let error = context(DiskManagerMode::Disabled).sql(sql).await.unwrap().collect().await.unwrap_err();
    assert!(error.to_string().contains("GroupExec"), "{error}");
}
