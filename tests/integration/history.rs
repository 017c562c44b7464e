//! Earlier versions, `RESTORE ... TO`, and the change feed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Clock, Database, ErrorKind, ReadOptions, Session};
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::{
    TestClock, lines, objects, pair_table, pairs, query, refusal, run, seeds_and_fresh, session, try_run,
};

async fn version(session: &Session) -> u64 {
    run(session, "SELECT max(version) FROM system.history WHERE table = 't'").await.trim().parse().unwrap()
}

async fn database_at(clock: &Arc<TestClock>, store: &Arc<InMemory>) -> Database {
    Database::builder().environment(clock.environment()).open_in(store.clone(), "db").await.unwrap()
}

fn statement(random: &mut StdRng, versions: &[u64], is_log: bool) -> String {
    let (n, p) = (random.random_range(0..24), random.random_range(0..3));
    match random.random_range(0..if is_log { 9 } else { 22 }) {
        0..6 => format!(
            "INSERT INTO t (id, p, v) SELECT (number * {} + {n}) % 24, (number + {p}) % 3, {} FROM numbers({})",
            random.random_range(1..5),
            random.random_range(0..9),
            random.random_range(1..12)
        ),
        6 | 7 => {
            format!("RESTORE TABLE t TO VERSION AS OF {}", versions[random.random_range(0..versions.len())])
        }
        8 if n < 8 => "TRUNCATE t".into(),
        8 => format!("ALTER TABLE t MODIFY COMMENT '{n}'"),
        9 | 10 => format!("DELETE FROM t WHERE id % 7 = {}", n % 7),
        11 => format!("ALTER TABLE t DELETE WHERE id % 5 = {p}"),
        12 | 13 => format!("ALTER TABLE t UPDATE s = toString({n}) WHERE id % 3 = {p}"),
        14 => format!("ALTER TABLE t DELETE WHERE id = {n}, UPDATE s = 'both' WHERE p = {p}"),
        15 | 16 => format!("OPTIMIZE TABLE t PARTITION {p} FINAL"),
        17 => format!("ALTER TABLE t DROP PARTITION {p}"),
        18 => format!("ALTER TABLE t DETACH PARTITION {p}"),
        19 => "ALTER TABLE t ATTACH PARTITION ALL".into(),
        20 => format!("ALTER TABLE t CLEAR COLUMN s IN PARTITION {p}"),
        _ => format!("ALTER TABLE t MODIFY COLUMN s {}", ["String", "Nullable(String)"][p % 2]),
    }
}

fn counted(rows: &str) -> BTreeMap<&str, i64> {
    let mut counts = BTreeMap::new();
    rows.lines().for_each(|row| *counts.entry(row).or_default() += 1);
    counts
}

async fn check_seed(seed: u64) {
    let (session, mut random) = (session().await, StdRng::seed_from_u64(seed));
    let engine = [
        "MergeTree PARTITION BY p ORDER BY v",
        "MergeTree PARTITION BY p ORDER BY v UNIQUE KEY id",
        "MergeTree PARTITION BY p ORDER BY id SETTINGS min_rows_for_wide_part = 0, index_granularity = 2",
        "ReplacingMergeTree(v, gone) PARTITION BY p ORDER BY tuple() UNIQUE KEY id SETTINGS min_rows_for_wide_part = 0",
        "Log",
    ][seed as usize % 5];
    let mut script = format!(
        "CREATE TABLE t (id UInt8, p UInt8, v UInt8, s String DEFAULT 'new', gone UInt8 DEFAULT v = 4) ENGINE = {engine}"
    );
    run(&session, &script).await;
    let (read, mut states) =
        ("SELECT id, p, v, s FROM t", BTreeMap::from([(version(&session).await, String::new())]));
    for _ in 0..16 {
        let sql = statement(&mut random, &Vec::from_iter(states.keys().copied()), engine == "Log");
        script += &format!(";\n{sql}");
        try_run(&session, &sql).await.unwrap_or_else(|error| panic!("seed {seed}: {error}\n{script}"));
        let rows = run(&session, read).await;
        if let Some(restored) = sql.strip_prefix("RESTORE TABLE t TO VERSION AS OF ") {
            assert_eq!(counted(&rows), counted(&states[&restored.parse().unwrap()]), "seed {seed}: {script}");
        }
        let keys: Vec<_> = rows.lines().map(|row| row.split('\t').next().unwrap()).collect();
        assert!(
            !engine.contains("UNIQUE") || counted(&keys.join("\n")).len() == keys.len(),
            "seed {seed}: {script}"
        );
        states.insert(version(&session).await, rows);
    }
    let versions: Vec<_> = states.keys().copied().collect();
    for (at, &first) in versions.iter().enumerate() {
        let then = run(&session, &format!("{read} VERSION AS OF {first}")).await;
        assert_eq!(counted(&then), counted(&states[&first]), "seed {seed}, version {first}: {script}");
        let last = versions[if random.random() {
            (at + 1).min(versions.len() - 1)
        } else {
            random.random_range(at..versions.len())
        }];
        let changes = run(
            &session,
            &format!("SELECT _change_type, id, p, v, s FROM table_changes('t', {}, {last})", first + 1),
        )
        .await;
        let mut rows = counted(&then);
        for (kind, row) in changes.lines().map(|line| line.split_once('\t').unwrap()) {
            let count = rows.entry(row).or_default();
            *count += if kind == "insert" { 1 } else { -1 };
            assert!(
                *count >= 0,
                "seed {seed}: {row} is deleted where it is not, from {first} to {last}: {script}"
            );
        }
        rows.retain(|_, count| *count > 0);
        assert_eq!(rows, counted(&states[&last]), "seed {seed}, from {first} to {last}: {script}");
    }
}

#[tokio::test]
async fn each_version_reads_as_it_did_and_the_changes_lead_from_one_to_another() {
    for seed in seeds_and_fresh(30) {
        check_seed(seed).await;
    }
}

#[tokio::test]
async fn the_history_and_the_changes_have_only_what_each_statement_did() {
    let session = session().await;
    let script = "CREATE TABLE t (k UInt32, v UInt8) ORDER BY k; INSERT INTO t SELECT number, 0 FROM numbers(20000); INSERT INTO t VALUES (20000, 0);
        OPTIMIZE TABLE t FINAL; DELETE FROM t WHERE k = 1; ALTER TABLE t UPDATE v = 7 WHERE k = 2; ALTER TABLE t DELETE WHERE k = 3;
        RESTORE TABLE t TO VERSION AS OF 2;
        SELECT operation, rows_added, rows_removed FROM system.history WHERE operation NOT IN ('MAINTENANCE', 'RESTORE') ORDER BY version";
    assert_eq!(
        run(&session, script).await.replace('\t', " "),
        "CREATE 0 0\nINSERT 20000 0\nINSERT 1 0\nOPTIMIZE 0 0\nDELETE 0 1\nUPDATE 1 1\nDELETE 0 1\n"
    );
    let changes =
        "SELECT _change_type, k, v FROM table_changes(t, 3) ORDER BY _commit_version, _change_type, k";
    assert_eq!(
        run(&session, changes).await.replace('\t', " ").replace('\n', "|"),
        "insert 20000 0|delete 1 0|delete 2 0|insert 2 7|delete 3 0|delete 2 7|delete 20000 0|insert 1 0|insert 2 0|insert 3 0|"
    );
}

#[tokio::test]
async fn the_changes_of_a_few_rows_read_only_their_blocks() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let session = database_at(&clock, &store).await.session();
    let script = "CREATE TABLE t (k UInt64 CODEC(NONE), v UInt8) ORDER BY k UNIQUE KEY k; INSERT INTO t SELECT intHash32(number) + 9, 0 FROM numbers(60000);
        INSERT INTO t VALUES (1, 0), (2, 0), (3, 0); OPTIMIZE TABLE t FINAL";
    run(&session, script).await;
    let first = version(&session).await + 1;
    run(&session, "INSERT INTO t VALUES (1, 1); ALTER TABLE t UPDATE v = 2 WHERE k = 2; ALTER TABLE t DELETE WHERE k = 3; OPTIMIZE TABLE t FINAL").await;
    // Those rows are in the first block of each large part.
    for path in objects(&*store, ".parquet").await.iter().map(|path| path.as_str().into()) {
        let mut bytes = store.get(&path).await.unwrap().bytes().await.unwrap().to_vec();
        if bytes.len() > 99_999 {
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
            store.put(&path, bytes.into()).await.unwrap();
        }
    }
    let session = database_at(&clock, &store).await.session();
    assert!(refusal(&session, "SELECT sum(k) FROM t").await.contains("checksum"));
    let changes = format!("SELECT _change_type, k, v FROM table_changes('t', {first})");
    assert_eq!(
        run(&session, &changes).await.replace('\t', " "),
        "delete 1 0\ninsert 1 1\ndelete 2 0\ninsert 2 2\ndelete 3 0\n"
    );
}

#[tokio::test]
async fn a_version_has_the_columns_of_then_and_changes_have_those_of_the_last() {
    let session = session().await;
    let script = "CREATE TABLE t (k UInt8, a UInt8, b String) ENGINE = ReplacingMergeTree ORDER BY k; INSERT INTO t VALUES (1, 2, 'x'); INSERT INTO t VALUES (1, 3, 'y');
        ALTER TABLE t DROP COLUMN b, RENAME COLUMN a TO n; ALTER TABLE t MODIFY COLUMN n String, ADD COLUMN b UInt8 DEFAULT k + 4;
        SELECT * FROM t VERSION AS OF 3 AS old FINAL WHERE old.a > 0; SELECT * FROM table_changes('default.t', 3);
        SELECT count() FROM t AS version JOIN t AS past VERSION AS OF (SELECT 1 + 1) USING (k);
        RESTORE TABLE t TO VERSION AS OF 2; ALTER TABLE t ADD COLUMN c UInt8; SELECT * FROM t";
    assert_eq!(run(&session, script).await.replace('\t', " "), "1 3 y\n1 3 5 insert 3\n2\n1 2 x 0\n");
}

#[tokio::test]
async fn a_version_lasts_for_the_retention_and_then_the_error_names_the_oldest() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let database = database_at(&clock, &store).await;
    run(&database.session(), "CREATE TABLE t (k UInt8) ORDER BY k SETTINGS history_retention = 172800").await;
    let mut versions = vec![];
    for day in 0..5 {
        run(&database.session(), &format!("TRUNCATE t; INSERT INTO t VALUES ({day})")).await;
        versions.push(version(&database.session()).await);
        for _ in 0..2 {
            clock.advance(12 * 3600);
            database.merge_tree("t").await.unwrap().maintain().await.unwrap();
        }
    }
    let session = database_at(&clock, &store).await.session();
    assert_eq!(run(&session, &format!("SELECT k FROM t VERSION AS OF {}", versions[3])).await, "3\n");
    assert_eq!(run(&session, "SELECT k FROM t TIMESTAMP AS OF now() - INTERVAL 30 HOUR; SELECT k FROM t TIMESTAMP AS OF '2100-01-01'").await, "3\n4\n");
    let oldest = run(&session, "SELECT min(version) FROM system.history").await;
    run(&session, &format!("SELECT * FROM t VERSION AS OF {oldest}")).await;
    for gone in ["t VERSION AS OF 2", "t TIMESTAMP AS OF now() - INTERVAL 4 DAY", "table_changes('t', 2)"] {
        let error = refusal(&session, &format!("SELECT count() FROM {gone}")).await;
        assert!(error.contains(&format!("the oldest version left is {},", oldest.trim())), "{error}");
    }
    assert!(refusal(&session, "RESTORE TABLE t TO VERSION AS OF 2").await.contains("oldest version"));
    assert_eq!(objects(&*store, ".parquet").await.len(), 2);
}

#[tokio::test]
async fn raising_the_retention_does_not_bring_deleted_files_back() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let database = database_at(&clock, &store).await;
    run(&database.session(), "CREATE TABLE t (k UInt8) ORDER BY k; INSERT INTO t VALUES (1); TRUNCATE t")
        .await;
    clock.advance(600);
    database.merge_tree("t").await.unwrap().collect_garbage().await.unwrap();
    run(&database.session(), "ALTER TABLE t MODIFY SETTING history_retention = 9999").await;
    for gone in ["t VERSION AS OF 2", "table_changes('t', 2)"] {
        assert!(
            refusal(&database.session(), &format!("SELECT count() FROM {gone}"))
                .await
                .contains("the oldest version left is 3,")
        );
    }
}

#[tokio::test]
async fn what_has_no_such_history_is_an_error() {
    let session = session().await;
    run(&session, "CREATE TABLE t (k UInt8) ORDER BY k; CREATE TABLE m (k UInt8) ENGINE = Memory; CREATE VIEW v AS SELECT 1").await;
    for (from, reason) in [
        ("t VERSION AS OF 2", "the newest is 1"),
        ("t VERSION AS OF 0", "oldest version left is 1"),
        ("t VERSION AS OF -1", "VERSION AS OF"),
        ("t TIMESTAMP AS OF 5", "takes a time"),
        ("t TIMESTAMP AS OF '2001-01-01 00:00:00'", "oldest version left is 1"),
        ("m VERSION AS OF 1", "no history"),
        ("v VERSION AS OF 1", "no history"),
        ("system.one VERSION AS OF 1", "no history"),
        ("numbers(1) VERSION AS OF 1", "name of a table"),
        ("table_changes('t', 3)", "no version 3"),
        ("table_changes('t', 1, 2)", "no version 2"),
        ("table_changes('t', 0, 0)", "the first version, 1,"),
        ("table_changes('t')", "write table_changes"),
        ("table_changes('m', 1)", "no history"),
    ] {
        let error = refusal(&session, &format!("SELECT * FROM {from}")).await;
        assert!(error.contains(reason), "{from}: {error}");
    }
    assert!(
        refusal(&session, "CREATE MATERIALIZED VIEW w TO m AS SELECT k FROM t VERSION AS OF 1")
            .await
            .contains("cannot read history")
    );
}

#[tokio::test]
async fn from_rust_each_is_a_provider_and_a_stream_follows_another_handle() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let open = || pair_table().unique_key(["k"]).environment(clock.environment()).open(store.clone(), "t");
    let (table, other) = (open().await.unwrap(), open().await.unwrap());
    let first = table.insert_with_receipt(pairs([1, 2], 0)).await.unwrap().version.unwrap();
    let (time, mut stream) = (clock.now() + Duration::from_secs(1), other.follow_changes(first));
    let mut next = async || {
        let changes = stream.next().await.unwrap().unwrap();
        (changes.version, lines(&changes.rows.try_collect::<Vec<_>>().await.unwrap()).join("|"))
    };
    assert_eq!(next().await, (2, "1 0 insert 2|2 0 insert 2".into()));
    clock.advance(5);
    let (changes, _) = tokio::join!(next(), table.insert(pairs([2], 5)));
    assert_eq!(changes, (3, "2 0 delete 3|2 5 insert 3".into()));

    let context = SessionContext::new();
    for (name, provider) in [
        ("by_version", table.snapshot(ReadOptions::default().with_version(first)).await),
        ("by_time", table.snapshot(ReadOptions::default().with_timestamp(time).with_hidden_columns()).await),
        ("changes", table.changes(3..).await),
        ("history", table.history()),
    ] {
        context.register_table(name, provider.unwrap()).unwrap();
    }
    table.restore(1).await.unwrap();
    let sql = "SELECT (SELECT sum(v) FROM by_version), (SELECT count(_part) FROM by_time), (SELECT count(*) FROM changes), (SELECT max(version) FROM history)";
    assert_eq!(query(&context, sql).await, [format!("0 2 2 {}", other.version().await.unwrap())]);
    assert!(table.read(ReadOptions::default().with_version(1)).is_err());
    clock.advance(600);
    assert_eq!(other.follow_changes(3).next().await.unwrap().unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_change_that_the_last_types_cannot_hold_is_an_error() {
    let session = session().await;
    for (wider, value) in [("Int32", "257"), ("Nullable(Int8)", "NULL"), ("String", "'abc'")] {
        let script = format!(
            "CREATE OR REPLACE TABLE t (k UInt8, v Int8) ORDER BY k; INSERT INTO t VALUES (1, 1); ALTER TABLE t MODIFY COLUMN v {wider}; UPDATE t SET v = {value} WHERE 1"
        );
        run(&session, &script).await;
        let first = version(&session).await + 1;
        let error = refusal(
            &session,
            &format!("RESTORE TABLE t TO VERSION AS OF 2; SELECT * FROM table_changes('t', {first})"),
        )
        .await;
        assert!(error.contains(&format!("column v was {wider}, and is Int8")), "{error}");
    }
}

#[tokio::test]
async fn a_restore_remembers_the_inserts_whose_rows_it_keeps() {
    let session = session().await;
    let insert = |token: u8| {
        format!(
            "INSERT INTO t SETTINGS insert_deduplication_token = '{token}' VALUES ({token}), ({token} + 1)"
        )
    };
    let (first, second) = (insert(10), insert(20));
    let script = format!(
        "CREATE TABLE t (k UInt8) PARTITION BY k % 2 ORDER BY k SETTINGS non_replicated_deduplication_window = 9; {first}; {second};
        RESTORE TABLE t TO VERSION AS OF 2; {first}; SELECT count() FROM t; {second}; SELECT count() FROM t;
        ALTER TABLE t DROP PARTITION 1; {first}; SELECT k FROM t ORDER BY k"
    );
    assert_eq!(run(&session, &script).await, "2\n4\n10\n11\n20\n");
}
