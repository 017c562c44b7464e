//! Statements can be seen while they run and afterwards, and can be stopped.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use datafusion_mergetree::{Database, Environment, Error, ErrorKind, Session};
use futures::{StreamExt, TryStreamExt};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use parking_lot::Mutex;

use crate::support::{TestClock, database, eventually, lines, objects, refusal, run, session, try_run};

const ENDLESS: &str = "SELECT sum(number) FROM numbers()";

fn told(error: &Error) -> (ErrorKind, &str) {
    (error.kind(), error.clickhouse_name().unwrap_or_default())
}

#[tokio::test]
async fn a_query_stops_at_its_time_limit() {
    let session = session().await;
    run(&session, "SET max_execution_time = 0.02").await;
    for sql in [ENDLESS.into(), format!("SELECT 1 + ({ENDLESS})"), format!("EXPLAIN ANALYZE {ENDLESS}")] {
        let error = try_run(&session, &sql).await.unwrap_err();
        assert_eq!(told(&error), (ErrorKind::Limit, "TIMEOUT_EXCEEDED"), "{sql}");
        let error = async { Ok::<_, Error>(session.sql(&sql).await?.collect().await?) }.await.unwrap_err();
        assert_eq!(told(&error), (ErrorKind::Limit, "TIMEOUT_EXCEEDED"), "{sql}");
    }
    run(&session, "SET max_execution_time = 0").await;
    assert_eq!(
        run(&session, "SELECT name, code, value FROM system.errors").await,
        "TIMEOUT_EXCEEDED\t159\t6\n"
    );
    assert!(refusal(&session, "SET max_execution_time = -1").await.contains("a number of seconds"));
}

#[tokio::test]
async fn a_join_that_multiplies_its_rows_stops_too() {
    let session = session().await;
    let pairs = "SELECT sum(a.number + b.number) FROM numbers(1000000) AS a, numbers(1000000) AS b";
    for condition in ["1", "a.number + b.number = 7", "a.number % 2 = b.number % 2"] {
        let sql = format!("{pairs} WHERE {condition} SETTINGS max_execution_time = 0.3, max_threads = 1");
        assert!(refusal(&session, &sql).await.contains("TIMEOUT_EXCEEDED"), "{sql}");
    }
    // The right side of this one is read in slices.
    let unequal = "SELECT count(), count(a.number) FROM numbers(2100) AS a RIGHT JOIN numbers(4200) AS b ON a.number > b.number";
    assert_eq!(run(&session, unequal).await, "2206051\t2203950\n");
}

#[tokio::test(start_paused = true)]
async fn each_run_of_a_frame_has_its_own_time() {
    let session = session().await;
    let sql = "SELECT number % 2 AS k, count() FROM numbers(9) GROUP BY k SETTINGS max_execution_time = 5, max_threads = 3";
    let frame = session.sql(sql).await.unwrap();
    for _ in 0..2 {
        tokio::time::advance(Duration::from_secs(60)).await;
        assert_eq!(lines(&frame.clone().collect().await.unwrap()).len(), 2);
    }
    let log = "SELECT type, query_kind, result_rows FROM system.query_log";
    assert_eq!(run(&session, log).await, "QueryFinish\tSelect\t2\n".repeat(2));

    let shown = lines(&frame.explain(false, true).unwrap().collect().await.unwrap()).concat();
    assert!(shown.contains("output_rows") && !shown.contains("StandIn"), "{shown}");
}

#[tokio::test]
async fn kill_query_stops_the_statements_that_match() {
    let database = database().await;
    let (killer, other) = (database.session(), Arc::new(database.session()));
    run(&killer, "CREATE TABLE t (k UInt64) ORDER BY k; CREATE TABLE m (k UInt64) ENGINE = Null").await;
    let start = |sql: String, is_frame: bool| {
        let other = Arc::clone(&other);
        tokio::spawn(async move {
            match is_frame {
                true => Ok(other.sql(&sql).await?.collect().await.map(drop)?),
                false => try_run(&other, &sql).await.map(drop),
            }
        })
    };
    let victims = [
        start(format!("{ENDLESS} SETTINGS log_comment = 'victim'"), false),
        start(format!("{ENDLESS} SETTINGS log_comment = 'victim'"), true),
        start("INSERT INTO m SETTINGS log_comment = 'victim' SELECT number FROM numbers()".into(), false),
        start(format!("ALTER TABLE t DELETE WHERE k = ({ENDLESS}) SETTINGS log_comment = 'victim'"), false),
    ];
    let spared = start(format!("{ENDLESS} SETTINGS log_comment = 'spared'"), false);
    let kinds = "SELECT query_kind FROM system.processes WHERE log_comment != '' ORDER BY 1";
    eventually(&killer, kinds, "Alter\nInsert\nSelect\nSelect\nSelect\n").await;

    assert_eq!(
        run(&killer, "KILL QUERY WHERE query LIKE '%victim%' TEST").await.matches("unknown_status").count(),
        4
    );
    assert_eq!(run(&killer, "SELECT sum(is_cancelled) FROM system.processes").await, "0\n");
    assert_eq!(
        run(&killer, "KILL QUERY WHERE query LIKE '%victim%' SYNC").await.matches("finished").count(),
        4
    );
    assert_eq!(run(&killer, kinds).await, "Select\n");
    assert!(run(&killer, "KILL QUERY WHERE log_comment = 'spared'").await.starts_with("waiting"));
    for victim in victims.into_iter().chain([spared]) {
        assert_eq!(told(&victim.await.unwrap().unwrap_err()), (ErrorKind::Aborted, "QUERY_WAS_CANCELLED"));
    }
    assert_eq!(run(&killer, "KILL QUERY WHERE 1").await, "");
    assert!(refusal(&killer, "KILL QUERY WHERE nothing = 1").await.contains("no column nothing"));
}

#[tokio::test]
async fn a_dropped_stream_ends_its_statement() {
    let session = session().await;
    let mut rows = session.sql("SELECT number FROM numbers()").await.unwrap().execute_stream().await.unwrap();
    rows.try_next().await.unwrap();
    let others = "SELECT query FROM system.processes WHERE query NOT LIKE '%processes%'";
    assert_eq!(run(&session, others).await, "SELECT number FROM numbers()\n");
    drop(rows);
    assert_eq!(run(&session, others).await, "");
    let logged = "SELECT type, exception_code FROM system.query_log WHERE query LIKE '%numbers()'";
    assert_eq!(run(&session, logged).await, "ExceptionWhileProcessing\t394\n");

    let mut rows = session.sql("SELECT number FROM numbers()").await.unwrap().execute_stream().await.unwrap();
    run(&session, "KILL QUERY WHERE 1").await;
    assert!(rows.next().await.unwrap().is_err() && rows.next().await.is_none());
}

async fn on_slow_store() -> (Arc<ThrottledStore<InMemory>>, Session) {
    let store = Arc::new(ThrottledStore::new(InMemory::new(), ThrottleConfig::default()));
    let builder = Database::builder().environment(Environment::default().with_background_merges(0));
    let session = builder.open_in(store.clone(), "db").await.unwrap().session();
    run(&session, "CREATE TABLE t (k UInt64, v UInt64) ORDER BY k; INSERT INTO t VALUES (1, 1); INSERT INTO t VALUES (2, 1)").await;
    (store, session)
}

#[tokio::test]
async fn an_insert_that_is_stopped_among_its_rows_leaves_nothing() {
    let (store, session) = on_slow_store().await;
    let endless = "SELECT number AS k, 1 AS v FROM numbers() WHERE number % 50000 = 0";
    run(&session, "SET max_execution_time = 0.1, min_insert_block_size_rows = 1").await;
    for sql in [format!("INSERT INTO t {endless}"), format!("CREATE TABLE u ORDER BY k AS {endless}")] {
        let error = try_run(&session, &sql).await.unwrap_err();
        assert_eq!(told(&error), (ErrorKind::Limit, "TIMEOUT_EXCEEDED"), "{sql}");
    }
    assert_eq!(run(&session, "SET max_execution_time = 0; SELECT count() FROM t; EXISTS u").await, "2\n0\n");
    assert_eq!(objects(&*store, ".parquet").await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_stopped_write_says_whether_it_may_have_taken_effect() {
    let (store, session) = on_slow_store().await;
    let with_puts_of = async |millis: u64, sql: &str| {
        store.config_mut(|config| config.wait_put_per_call = Duration::from_millis(millis));
        run(&session, "SET max_execution_time = 0.1").await;
        let outcome = try_run(&session, sql).await;
        store.config_mut(|config| config.wait_put_per_call = Duration::ZERO);
        run(&session, "SET max_execution_time = 0").await;
        outcome.err().map(|error| (error.kind(), error.to_string().contains("may have taken effect")))
    };
    // These are still taking a lease, or writing their parts.
    assert_eq!(
        with_puts_of(9000, "ALTER TABLE t UPDATE v = 5 WHERE 1").await,
        Some((ErrorKind::Limit, false))
    );
    assert_eq!(with_puts_of(9000, "OPTIMIZE TABLE t").await, Some((ErrorKind::Limit, false)));
    assert_eq!(run(&session, "SELECT sum(v), uniqExact(_part) FROM t").await, "2\t2\n");

    assert_eq!(
        with_puts_of(9000, "ALTER TABLE t ADD COLUMN a UInt8").await,
        Some((ErrorKind::CommitUnknown, true))
    );
    assert_eq!(
        with_puts_of(9000, "INSERT INTO t (k) VALUES (3)").await,
        Some((ErrorKind::CommitUnknown, true))
    );

    // A commit that ends soon enough is a success.
    assert_eq!(with_puts_of(200, "ALTER TABLE t ADD COLUMN b UInt8").await, None);
    assert_eq!(with_puts_of(200, "INSERT INTO t (k, b) VALUES (4, 9)").await, None);
    run(&session, "ALTER TABLE t UPDATE v = 5 WHERE 1; OPTIMIZE TABLE t").await;
    assert_eq!(run(&session, "SELECT v FROM t WHERE b = 9").await, "5\n");
}

#[tokio::test]
async fn the_log_has_each_statement_without_secrets_or_rows() {
    let session = session().await;
    run(&session, "CREATE TABLE t (s String) ENGINE = Memory; INSERT INTO t VALUES ('private'), ('rows')")
        .await;
    run(&session, "SELECT * FROM t SETTINGS log_comment = 'mine'; SELECT 1 SETTINGS log_queries = 0").await;
    run(&session, "SET param_key = 'private'; SYSTEM FLUSH LOGS").await;
    for sql in [
        "SELEC 1",
        "WITH 'private' AS key SELECT * FROM s3(1, key, \"private\") AS f",
        "CREATE TABLE u (k UInt8) ENGINE = Nothing SETTINGS disk = disk(type = nothing, secret_access_key = private)",
        "SELECT * FROM s3('private",
        "SELECT * FROM `s3`('private' +)",
        "SET param_a = private, param_b = [\"private\", 'private'] x",
    ] {
        refusal(&session, sql).await;
    }
    let log = "SELECT type, query_kind, written_rows, result_rows, exception_code > 0, log_comment, query FROM system.query_log";
    let expected = "\
        QueryFinish|Create|0|0|0||CREATE TABLE t (s String) ENGINE = Memory\n\
        QueryFinish|Insert|2|0|0||INSERT INTO t VALUES\n\
        QueryFinish|Select|0|2|0|mine|SELECT * FROM t SETTINGS log_comment = 'mine'\n\
        QueryFinish|Set|0|0|0||SET param_key = '[HIDDEN]'\n\
        QueryFinish|System|0|0|0||SYSTEM FLUSH LOGS\n\
        ExceptionBeforeStart||0|0|1||SELEC 1\n\
        ExceptionWhileProcessing|Select|0|0|1||WITH '[HIDDEN]' AS key SELECT * FROM s3('[HIDDEN]') AS f\n";
    assert_eq!(run(&session, &format!("{log} LIMIT 7 FORMAT TSVRaw")).await.replace('\t', "|"), expected);
    let everything = run(&session, "SELECT * FROM system.query_log; SELECT * FROM system.errors").await;
    assert!(!everything.contains("private"), "{everything}");

    run(&session, &"SET max_threads = 1;".repeat(1001)).await;
    assert_eq!(
        run(&session, "SELECT count(), uniqExact(query_id), max(query_kind) FROM system.query_log").await,
        "1000\t1000\tSet\n"
    );
    assert_eq!(run(&database().await.session(), "SELECT count() FROM system.query_log").await, "0\n");
}

/// Each counter by its name and labels.
#[derive(Default)]
struct Counters(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

impl Recorder for Counters {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        let name =
            key.labels().fold(key.name().to_owned(), |name, label| format!("{name} {}", label.value()));
        Counter::from_arc(self.0.lock().entry(name).or_default().clone())
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[tokio::test]
async fn each_kind_of_work_is_counted() {
    let (counters, clock) = (Counters::default(), Arc::new(TestClock::default()));
    let _recording = metrics::set_default_local_recorder(&counters);
    let database = Database::builder().environment(clock.environment()).temporary().await.unwrap();
    let (session, gauges) = (
        database.session(),
        "SELECT metric, value FROM system.metrics WHERE value > 0 AND metric NOT LIKE '%Bytes'",
    );
    let script = "CREATE TABLE t (k UInt64, v UInt64) ORDER BY k;
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 999, 999, 999, 999, 99999, 99999);
        INSERT INTO t VALUES (1, 1), (2, 1); INSERT INTO b VALUES (3, 1)";
    run(&session, script).await;
    assert_eq!(run(&session, gauges).await, "Query\t1\nPartsActive\t1\nStorageBufferRows\t1\n");
    run(&session, "OPTIMIZE TABLE b; OPTIMIZE TABLE t; ALTER TABLE t UPDATE v = 2 WHERE k > 1").await;
    refusal(&session, "SELECT nothing").await;
    clock.advance(600);
    database.close().await.unwrap();

    let count = |name: &str| {
        counters.0.lock().get(&format!("mergetree_{name}")).map_or(0, |count| count.load(Ordering::Relaxed))
    };
    for (name, expected) in [
        ("inserts_total ok", 3),
        ("inserted_rows_total", 4),
        ("flushes_total ok", 1),
        ("flushed_rows_total", 1),
        ("merges_total ok", 1),
        ("merged_rows_total", 3),
        ("mutations_total ok", 1),
        ("mutated_rows_total", 2),
        ("collected_objects_total", 6),
        ("queries_total ok", 8),
        ("queries_total error", 1),
        ("result_rows_total", 3),
    ] {
        assert_eq!(count(name), expected, "{name}");
    }
    assert!(count("commits_total") > 5 && count("commits_total") == count("commit_attempts_total ok"));
}
