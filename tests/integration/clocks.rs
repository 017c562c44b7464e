//! One machine's wrong clock harms nobody.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use datafusion_mergetree::{Clock, Database, Environment, ErrorKind};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::support::{objects, pairs, refusal, rewrite, run};

const HOUR: i64 = 3600;

/// So many seconds ahead.
#[derive(Debug)]
struct Wrong(i64);

impl Clock for Wrong {
    fn now(&self) -> SystemTime {
        let error = Duration::from_secs(self.0.unsigned_abs());
        if self.0 < 0 { SystemTime::now() - error } else { SystemTime::now() + error }
    }
}

async fn open(store: &Arc<InMemory>, error: Option<i64>) -> Database {
    let environment = Environment::default().with_background_merges(0);
    let environment =
        error.into_iter().fold(environment, |all, error| all.with_clock(Arc::new(Wrong(error))));
    Database::builder().environment(environment).open_in(store.clone(), "db").await.unwrap()
}

const CREATE: &str =
    "CREATE TABLE t (k Int64, v Int64, at DateTime DEFAULT now()) ORDER BY k TTL at + INTERVAL 1 YEAR";

#[tokio::test]
async fn a_clock_that_is_wrong_deletes_nothing_and_stops_nobody() {
    for error in [5 * HOUR, 7 * HOUR, 48 * HOUR, 2 * 8760 * HOUR, -7 * HOUR, -2 * 8760 * HOUR] {
        let store = Arc::new(InMemory::new());
        let (right, idle) = (open(&store, None).await.session(), open(&store, None).await);
        run(
            &right,
            &format!(
                "{CREATE}; CREATE TABLE gone AS SELECT 1; DROP TABLE gone; INSERT INTO t (k, v) VALUES (1, 0)"
            ),
        )
        .await;
        let idle = idle.merge_tree("t").await.unwrap();
        run(
            &right,
            &format!(
                "OPTIMIZE TABLE t FINAL; {}",
                "ALTER TABLE t MODIFY COMMENT 'a'; ALTER TABLE t MODIFY COMMENT '';".repeat(32)
            ),
        )
        .await;
        let before = objects(&*store, "").await;

        let wrong = open(&store, Some(error)).await;
        assert_eq!(
            run(&wrong.session(), "SELECT count() FROM t; INSERT INTO t VALUES (2, 0, '2100-01-01')").await,
            "1\n"
        );
        let refused = wrong.merge_tree("t").await.unwrap().maintain().await.unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::Limit);
        assert!(refused.to_string().contains(if error > 0 { "ahead of" } else { "behind" }), "{refused}");
        assert!(refusal(&wrong.session(), "OPTIMIZE TABLE t FINAL").await.contains("clock"));
        wrong.close().await.unwrap();
        let after = objects(&*store, "").await;
        assert!(before.iter().all(|object| after.contains(object)), "{error}");

        idle.insert(pairs([3], 0)).await.unwrap();
        let script =
            "INSERT INTO t (k, v) VALUES (4, 0); ALTER TABLE t UPDATE v = 1 WHERE 1; OPTIMIZE TABLE t FINAL;
            CREATE TABLE new AS SELECT 1; SELECT count(), sum(v) FROM t";
        assert_eq!(run(&open(&store, None).await.session(), script).await, "4\t4\n", "{error}");
    }
}

#[tokio::test]
async fn a_database_recovers_from_times_that_lie_years_ahead() {
    let store = Arc::new(InMemory::new());
    let script = format!(
        "{CREATE} SETTINGS old_parts_lifetime = 1; INSERT INTO t (k, v) VALUES (1, 0); OPTIMIZE TABLE t FINAL"
    );
    run(&open(&store, None).await.session(), &script).await;
    // As release 0.1 wrote them on a machine two years ahead.
    for path in objects(&*store, "")
        .await
        .iter()
        .filter(|path| path.ends_with(".edit") || path.ends_with(".checkpoint"))
    {
        if path.ends_with(".checkpoint") {
            store.delete(&path.as_str().into()).await.unwrap();
        } else {
            rewrite(&*store, path, 1, |entry| {
                entry["time"] = (entry["time"].as_i64().unwrap() + 2 * 8760 * HOUR * 1000).into()
            })
            .await;
        }
    }
    let database = open(&store, None).await;
    let script =
        "INSERT INTO t (k, v) VALUES (2, 0); ALTER TABLE t UPDATE v = 1 WHERE 1; OPTIMIZE TABLE t FINAL;
        CREATE TABLE new (k UInt8); SELECT count(), sum(v) FROM t";
    assert_eq!(run(&database.session(), script).await, "2\t2\n");
    tokio::time::sleep(Duration::from_millis(1100)).await;
    database.merge_tree("t").await.unwrap().collect_garbage().await.unwrap();
    assert_eq!(objects(&*store, ".parquet").await.len(), 1);
}
