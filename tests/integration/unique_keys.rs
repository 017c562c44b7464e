//! Tables with a `UNIQUE KEY`, and where that meets the other features.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::catalog::TableProvider;
use datafusion::common::Constraint;
use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Database, Environment, ErrorKind, MergeTree, install};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::support::{
    TestClock, context_with, failure, figures, objects, pair_table, pairs, query, refusal, rewrite, run,
    session,
};

const CREATE: &str =
    "CREATE TABLE t (id UInt64, p UInt8, v UInt32) PARTITION BY p ORDER BY v UNIQUE KEY (id)";
const ROWS: &str = "SELECT id, p, v FROM t ORDER BY id";

#[tokio::test]
async fn a_plain_session_upserts_and_knows_the_key() {
    let table =
        pair_table().order_by(["v"]).unique_key(["k"]).open(Arc::new(InMemory::new()), "t").await.unwrap();
    let context = context_with(&table);
    assert_eq!(table.constraints().unwrap()[..], [Constraint::PrimaryKey(vec![0])]);
    table.insert(pairs(1..4, 0)).await.unwrap();
    query(&context, "INSERT INTO t VALUES (1, 9), (1, 8)").await;
    query(&context, "REPLACE INTO t VALUES (2, 7), (4, 6)").await;
    let merge = "MERGE INTO t USING (VALUES (3, 5), (5, 5)) AS s (k, v) ON t.k = s.k
        WHEN MATCHED THEN UPDATE SET k = 4, v = s.v WHEN NOT MATCHED THEN INSERT (k, v) VALUES (s.k, s.v)";
    install(&context).unwrap();
    query(&context, merge).await;
    assert_eq!(query(&context, "SELECT k, v FROM t ORDER BY k").await, ["1 8", "2 7", "4 5", "5 5"]);
    assert_eq!(query(&context, "SELECT k, v FROM t GROUP BY k ORDER BY k LIMIT 1").await, ["1 8"]);
    assert!(failure(&context, "UPDATE t SET k = 9").await.contains("unique key"));
}

#[tokio::test]
async fn an_external_table_takes_its_primary_key_as_unique() {
    let (folder, context) = (tempfile::tempdir().unwrap(), SessionContext::new());
    install(&context).unwrap();
    let create = format!(
        "CREATE EXTERNAL TABLE t (k INT, v INT, PRIMARY KEY (k)) STORED AS MERGETREE LOCATION '{}/'",
        folder.path().display()
    );
    query(&context, &create).await;
    query(&context, "INSERT INTO t VALUES (1, 1), (1, 2)").await;
    assert_eq!(query(&context, "SELECT * FROM t").await, ["1 2"]);
    assert!(failure(&context, "INSERT INTO t VALUES (NULL, 1)").await.contains("NULL"));
}

#[tokio::test]
async fn what_cannot_keep_the_key_is_refused() {
    let session = session().await;
    for (clauses, reason) in [
        ("ENGINE = SummingMergeTree ORDER BY id UNIQUE KEY (id)", "every row of a key"),
        ("ENGINE = Log UNIQUE KEY (id)", "takes no UNIQUE KEY"),
        ("ORDER BY id UNIQUE KEY (f)", "is a Float64"),
        ("ORDER BY id UNIQUE KEY (n)", "Nullable"),
        ("ORDER BY id UNIQUE KEY (id + 1)", "only columns"),
        ("ORDER BY id UNIQUE KEY tuple()", "needs a column"),
        ("ORDER BY id UNIQUE KEY (id, id)", "twice"),
        ("ORDER BY id UNIQUE KEY (missing)", "missing"),
        ("ORDER BY at UNIQUE KEY (id) TTL at + INTERVAL 1 DAY GROUP BY at", "several keys"),
        ("ORDER BY id UNIQUE KEY (id) SETTINGS fsync_after_insert = 0", "power cut"),
    ] {
        let error = refusal(
            &session,
            &format!("CREATE TABLE t (id UInt8, f Float64, n Nullable(UInt8), at Date) {clauses}"),
        )
        .await;
        assert!(error.contains(reason), "{clauses}: {error}");
    }
    run(&session, &format!("{CREATE}; CREATE TABLE plain (id UInt64, p UInt8, v UInt32) PARTITION BY p ORDER BY v; INSERT INTO plain VALUES (1, 1, 1)")).await;
    for change in [
        "RENAME COLUMN id TO k",
        "MODIFY COLUMN id String",
        "CLEAR COLUMN id",
        "ATTACH PARTITION 1 FROM plain",
    ] {
        assert!(
            refusal(&session, &format!("ALTER TABLE t {change}")).await.contains("unique key"),
            "{change}"
        );
    }
    assert!(run(&session, "SHOW CREATE t").await.contains("UNIQUE KEY (id)"));
    let store = Arc::new(InMemory::new());
    pair_table().open(store.clone(), "t").await.unwrap();
    assert!(
        pair_table().unique_key(["k"]).open(store, "t").await.unwrap_err().to_string().contains("unique key")
    );
}

#[tokio::test]
async fn keys_of_each_type_are_found_and_replaced() {
    let session = session().await;
    for (of, value) in [
        ("Int8", "toInt8(number - 50)"),
        ("UInt64", "bitXor(18446744073709551615, number)"),
        ("LowCardinality(String)", "repeat('ab', number)"),
        ("FixedString(3)", "toFixedString(toString(number), 3)"),
        ("Decimal(30, 2)", "toDecimal128(number, 2)"),
        ("DateTime64(3)", "toDateTime64(number, 3)"),
        ("Date", "toDate(number)"),
        ("UUID", "toUUID(concat('00000000-0000-0000-0000-000000000', toString(number + 100)))"),
    ] {
        for key in ["k", "k, c"] {
            let script = format!(
                "CREATE OR REPLACE TABLE t (k {of}, c String, v UInt64) ORDER BY v UNIQUE KEY ({key});
                INSERT INTO t SELECT {value}, 'c', number FROM numbers(100); INSERT INTO t SELECT {value}, 'c', 1000 FROM numbers(10);
                SELECT count(), sum(v) FROM t;
                SELECT v FROM t WHERE k IN (SELECT {value} FROM numbers(9, 2)) AND c IN ('c', 'd') ORDER BY v;
                SELECT v FROM t WHERE k = (SELECT {value} FROM numbers(20, 1)) AND c = 'c'"
            );
            assert_eq!(run(&session, &script).await, "100\t14905\n10\n1000\n20\n", "{of} by {key}");
        }
    }
}

#[tokio::test]
async fn a_lookup_by_the_key_reads_one_granule() {
    let session = session().await;
    run(&session, &format!("{CREATE} SETTINGS index_granularity = 64; INSERT INTO t SELECT intHash64(number), number % 2, number FROM numbers(9000)")).await;
    for (filter, granules) in
        [("id = intHash64(77)", 1), ("id = intHash64(77) OR id = intHash64(7777)", 2), ("id = 5", 0)]
    {
        let plan = run(&session, &format!("EXPLAIN SELECT v FROM t WHERE {filter}")).await;
        assert_eq!(figures(&plan, "granules")[0], granules, "{plan}");
    }
    assert_eq!(
        run(&session, "SELECT v FROM t WHERE id = intHash64(77) OR v = 3 ORDER BY v").await,
        "3\n77\n"
    );
}

#[tokio::test]
async fn the_later_row_wins_across_the_blocks_of_an_insert_and_the_segments_of_an_index() {
    let environment = Environment::default().with_memory_limit(32 << 20).with_background_merges(0);
    let session = Database::builder().environment(environment).temporary().await.unwrap().session();
    let script = format!(
        "{CREATE}; INSERT INTO t SELECT number % 70000, number % 3 = 0, number FROM numbers(100000) SETTINGS min_insert_block_size_rows = 20000, max_threads = 1;
        SELECT count(), min(v) FROM t; OPTIMIZE TABLE t FINAL;
        INSERT INTO t SELECT number * 2, 0, 0 FROM numbers(40000); SELECT count(), uniqExact(id), countIf(v = 0) FROM t"
    );
    assert_eq!(run(&session, &script).await, "70000\t30000\n75000\t75000\t40000\n");
}

#[tokio::test]
async fn many_replaced_rows_leave_the_log_for_masks_and_old_masks_are_collected() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let open = || pair_table().unique_key(["k"]).environment(clock.environment()).open(store.clone(), "t");
    let table = open().await.unwrap();
    table.insert(pairs(0..450_000, 0)).await.unwrap();
    for round in 0..5 {
        table.insert(pairs((round..450_000).step_by(6), 1)).await.unwrap();
    }
    assert_eq!(objects(&*store, ".mask").await.len(), 2);
    clock.advance(600);
    table.collect_garbage().await.unwrap();
    assert_eq!(objects(&*store, ".mask").await.len(), 1);
    assert_eq!(
        query(&context_with(&open().await.unwrap()), "SELECT count(*), sum(v) FROM t").await,
        ["450000 375000"]
    );
    table.maintain().await.unwrap();
    assert!(table.check().await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn merges_finish_under_a_stream_of_upserts_from_other_handles() {
    let (store, is_done) = (Arc::new(InMemory::new()), Arc::new(AtomicBool::new(false)));
    let open = || {
        pair_table()
            .unique_key(["k"])
            .environment(Environment::default().with_background_merges(0))
            .open(store.clone(), "t")
    };
    let table = open().await.unwrap();
    for part in 0..4 {
        table.insert(pairs((part..40_000).step_by(4), 0)).await.unwrap();
    }
    let upsert = async |(writer, table): (i64, Arc<MergeTree>), is_done: Arc<AtomicBool>| {
        let mut rounds = 0;
        while rounds < 3 || !is_done.load(Ordering::SeqCst) {
            table.insert(pairs([rounds * 2 + writer], 1)).await.unwrap();
            rounds += 1;
        }
        rounds
    };
    let writers = [(0, open().await.unwrap()), (1, open().await.unwrap())]
        .map(|own| tokio::spawn(upsert(own, is_done.clone())));
    table.optimize().await.unwrap();
    is_done.store(true, Ordering::SeqCst);
    let upserted: i64 = futures::future::join_all(writers).await.into_iter().map(Result::unwrap).sum();
    assert!(table.parts().await.unwrap()[0].rows > 30_000);
    assert_eq!(
        query(&context_with(&table), "SELECT count(*), count(DISTINCT k), sum(v) FROM t").await,
        [format!("40000 40000 {upserted}")]
    );
}

#[tokio::test]
async fn a_buffer_shows_one_row_for_each_key_and_keeps_their_order() {
    let session = session().await;
    let buffer = |name, to| {
        format!(
            "CREATE TABLE {name} (id UInt64, p UInt8, v UInt32) ENGINE = Buffer(default, {to}, 4, 999, 999, 5, 5, 9999, 9999)"
        )
    };
    run(
        &session,
        &format!(
            "{CREATE}; {}; {}; INSERT INTO t VALUES (1, 0, 0), (2, 0, 0)",
            buffer("b", "t"),
            buffer("bb", "b")
        ),
    )
    .await;
    for (table, first) in [("b", 0), ("bb", 100)] {
        for v in first + 1..first + 9 {
            run(&session, &format!("INSERT INTO {table} VALUES (1, {}, {v})", v % 2)).await;
            assert_eq!(
                run(
                    &session,
                    &format!(
                        "SELECT id, v FROM {table} ORDER BY id; SELECT count() FROM {table} WHERE v = 0"
                    )
                )
                .await,
                format!("1\t{v}\n2\t0\n1\n")
            );
        }
    }
    // It is too large for a layer, and must not overtake what that holds.
    run(
        &session,
        "OPTIMIZE TABLE bb; INSERT INTO b SELECT 1, 0, 200 + number FROM numbers(9); OPTIMIZE TABLE b",
    )
    .await;
    assert_eq!(run(&session, ROWS).await, "1\t0\t208\n2\t0\t0\n");
}

#[tokio::test]
async fn a_deleted_key_stays_hidden_from_every_kind_of_read() {
    let session = session().await;
    let script = "CREATE TABLE t (id UInt8, version Int8, gone UInt8, v UInt8, PROJECTION totals (SELECT count(), sum(v)))
            ENGINE = ReplacingMergeTree(version, gone) ORDER BY v UNIQUE KEY id SETTINGS allow_experimental_replacing_merge_with_cleanup = 1;
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 999, 999, 99, 99, 9999, 9999);
        INSERT INTO t VALUES (1, -1, 0, 5), (2, 1, 1, 5), (3, 1, 0, 5); INSERT INTO b VALUES (1, 0, 1, 5), (2, 0, 0, 5), (3, -5, 1, 5);
        SELECT count(), sum(v) FROM t; SELECT id FROM b; SELECT id FROM b FINAL;
        ALTER TABLE t UPDATE gone = 0 WHERE 1; SELECT id FROM t FINAL;
        OPTIMIZE TABLE t FINAL CLEANUP; INSERT INTO t VALUES (2, 0, 0, 5); SELECT id FROM t ORDER BY id";
    assert_eq!(run(&session, script).await, "2\t10\n3\n3\n3\n2\n3\n");
}

#[tokio::test]
async fn a_view_upserts_into_its_target() {
    let session = session().await;
    let script = format!(
        "{CREATE}; CREATE TABLE events (id UInt64, v UInt32) ORDER BY v UNIQUE KEY v; CREATE MATERIALIZED VIEW latest TO t AS SELECT id, v % 2 AS p, v FROM events;
        INSERT INTO events VALUES (1, 1), (2, 2); INSERT INTO events VALUES (1, 4); {ROWS}"
    );
    assert_eq!(run(&session, &script).await, "1\t0\t4\n2\t0\t2\n");
}

#[tokio::test]
async fn parts_that_are_attached_or_copied_replace_the_rows_with_their_keys() {
    let session = session().await;
    run(&session, &format!("{CREATE}; CREATE TABLE u AS t; INSERT INTO t VALUES (1, 0, 1), (2, 0, 1); INSERT INTO u VALUES (2, 2, 9), (3, 2, 9)")).await;
    for (script, rows) in [
        (
            "ALTER TABLE t DETACH PARTITION 0; INSERT INTO t VALUES (1, 1, 2); ALTER TABLE t ATTACH PARTITION 0",
            "1 0 1|2 0 1|",
        ),
        ("ALTER TABLE t ATTACH PARTITION 2 FROM u", "1 0 1|2 2 9|3 2 9|"),
        ("INSERT INTO u VALUES (3, 0, 7); ALTER TABLE u MOVE PARTITION 0 TO TABLE t", "1 0 1|2 2 9|3 0 7|"),
        (
            "ALTER TABLE t REPLACE PARTITION 2 FROM u; DROP TABLE u SYNC; INSERT INTO t VALUES (2, 1, 3)",
            "1 0 1|2 1 3|3 0 7|",
        ),
    ] {
        assert_eq!(
            run(&session, &format!("{script}; {ROWS}")).await.replace('\t', " ").replace('\n', "|"),
            rows,
            "{script}"
        );
    }
}

#[tokio::test]
async fn an_expired_row_brings_no_older_one_back() {
    let session = session().await;
    let script = "CREATE TABLE t (id UInt8, at Date) PARTITION BY at ORDER BY at UNIQUE KEY id TTL at + INTERVAL 1 YEAR;
        INSERT INTO t VALUES (1, '2100-01-01'), (2, '2100-01-01'); INSERT INTO t VALUES (1, '2001-01-01');
        OPTIMIZE TABLE t PARTITION '2001-01-01' FINAL; SELECT id FROM t";
    assert_eq!(run(&session, script).await, "2\n");
}

#[tokio::test]
async fn a_repair_leaves_one_row_for_each_key() {
    let store = Arc::new(InMemory::new());
    let table = pair_table()
        .unique_key(["k"])
        .environment(Environment::default().with_background_merges(0))
        .open(store.clone(), "t")
        .await
        .unwrap();
    table.insert(pairs(0..4, 0)).await.unwrap();
    table.insert(pairs([1], 1)).await.unwrap();
    // As if the edit that masked its old row had been lost.
    let edit = objects(&*store, "3.edit").await.remove(0);
    rewrite(&*store, &edit, 2, |entry| _ = entry["edit"].as_array_mut().unwrap().pop()).await;
    let findings = MergeTree::repair(store.clone(), "t", Environment::default()).await.unwrap();
    assert!(findings.iter().any(|finding| finding.message.contains("unique keys")), "{findings:?}");
    let table = MergeTree::open(store, "t").await.unwrap();
    assert_eq!(query(&context_with(&table), "SELECT count(*), sum(v) FROM t").await, ["4 1"]);
}

#[tokio::test]
async fn a_damaged_key_index_fails_an_upsert_and_doubles_no_key() {
    let store = Arc::new(InMemory::new());
    let open = || pair_table().unique_key(["k"]).open(store.clone(), "t");
    open().await.unwrap().insert(pairs(0..99, 0)).await.unwrap();
    let path = objects(&*store, ".index").await.remove(0).as_str().into();
    let whole = store.get(&path).await.unwrap().bytes().await.unwrap();
    for at in (0..whole.len()).step_by(97) {
        let mut bytes = whole.to_vec();
        bytes[at] ^= 4;
        store.put(&path, bytes.into()).await.unwrap();
        let table = open().await.unwrap();
        assert_eq!(table.insert(pairs(0..50, 1)).await.unwrap_err().kind(), ErrorKind::Corrupt, "{at}");
        assert_eq!(query(&context_with(&table), "SELECT count(*), sum(v) FROM t").await, ["99 0"]);
    }
}

#[tokio::test]
async fn cached_copies_of_masked_blocks_give_the_answers_of_the_plain_path() {
    let session = session().await;
    run(&session, "CREATE TABLE t (id UInt64, v Nullable(UInt32)) ORDER BY id UNIQUE KEY id; INSERT INTO t SELECT number, nullIf(number % 9, 0) FROM numbers(20000)").await;
    for step in [7, 11, 9999] {
        run(
            &session,
            &format!("INSERT INTO t SELECT number * {step}, {step} FROM numbers(intDiv(20000, {step}))"),
        )
        .await;
        for from in ["t", "t VERSION AS OF 3", "t", "t"] {
            let sql = format!("SELECT count(), sum(id * v), count(v) FROM {from}");
            assert_eq!(
                run(&session, &sql).await,
                run(&session, &format!("{sql} SETTINGS use_uncompressed_cache = 0")).await,
                "{sql}"
            );
        }
        assert_eq!(run(&session, "SELECT sum(id) FROM t").await, "199990000\n");
    }
}
