//! With any one object of a log damaged or deleted, a table opens whole, or a repair makes it open.

use std::sync::Arc;

use datafusion_mergetree::{Database, Environment, ErrorKind, MergeTree};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use crate::support::{TestClock, objects, pair_table, pairs, refusal, rewrite, run, totals, try_run};

const READ: &str = "SELECT * FROM t ORDER BY k; SELECT * FROM m";
/// One edit each.
const HISTORY: [&str; 9] = [
    "INSERT INTO t VALUES (1, 1), (2, 2)",
    "INSERT INTO t VALUES (3, 3)",
    "OPTIMIZE TABLE t PARTITION 1",
    "INSERT INTO t VALUES (4, 4), (5, 5)",
    "ALTER TABLE t DROP PARTITION 0",
    "ALTER TABLE t MODIFY COMMENT 'a'",
    "INSERT INTO t VALUES (7, 7)",
    "OPTIMIZE TABLE t PARTITION 1",
    "INSERT INTO t VALUES (8, 8)",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Flip,
    Empty,
    Delete,
}

async fn harm(store: &InMemory, path: &str, harm: Harm) {
    let path = Path::from(path);
    let mut bytes = store.get(&path).await.unwrap().bytes().await.unwrap().to_vec();
    match harm {
        Harm::Delete => return store.delete(&path).await.unwrap(),
        Harm::Empty => bytes.clear(),
        Harm::Flip => bytes.iter_mut().rev().take(1).for_each(|byte| *byte ^= 4),
    }
    store.put(&path, bytes.into()).await.unwrap();
}

async fn open(store: &Arc<InMemory>, clock: &Arc<TestClock>) -> Database {
    Database::builder().environment(clock.environment()).open_in(store.clone(), "db").await.unwrap()
}

async fn history(clock: &Arc<TestClock>, settings: &str) -> Arc<InMemory> {
    let store = Arc::new(InMemory::new());
    let create = format!(
        "CREATE TABLE t (k UInt8, v UInt8) PARTITION BY k % 2 ORDER BY k {settings}; CREATE TABLE m (k UInt8) ENGINE = Memory"
    );
    run(&open(&store, clock).await.session(), &format!("{create}; {}", HISTORY.join("; "))).await;
    store
}

async fn logs(store: &InMemory) -> Vec<String> {
    let mut all = objects(store, "").await;
    all.retain(|path| !path.contains("/data/"));
    all
}

/// Of the table `t`, in order.
async fn edits(store: &InMemory) -> Vec<String> {
    let data = objects(store, ".parquet").await.remove(0);
    let mut edits = objects(store, ".edit").await;
    edits.retain(|path| path.starts_with(data.split("/data/").next().unwrap()));
    edits
}

#[tokio::test]
async fn one_lost_object_loses_at_most_the_newest_edit() {
    for is_trimmed in [false, true] {
        let clock = Arc::new(TestClock::default());
        let good = history(&clock, "").await;
        if is_trimmed {
            clock.advance(30 * 24 * 3600);
            let database = open(&good, &clock).await;
            run(&database.session(), READ).await;
            database.close().await.unwrap();
            assert_eq!(objects(&*good, ".boundary").await.len(), 2);
        }
        let expected = run(&open(&good, &clock).await.session(), READ).await;
        let (newest, all) = (edits(&good).await.pop().unwrap(), logs(&good).await);
        let catalog = all.iter().rfind(|path| path.contains("catalog") && path.ends_with(".edit")).unwrap();
        for (path, how) in
            all.iter().flat_map(|path| [Harm::Flip, Harm::Empty, Harm::Delete].map(|how| (path, how)))
        {
            let (store, context) = (Arc::new(good.fork()), format!("{path}, {how:?}"));
            harm(&store, path, how).await;
            let (before, session) = (objects(&*store, "").await, open(&store, &clock).await.session());
            let is_lost = !is_trimmed && how != Harm::Flip && [&newest, catalog].contains(&path);
            match try_run(&session, READ).await {
                Ok(rows) => assert!(rows == expected || is_lost, "{context}"),
                Err(error) => {
                    assert!(error.to_string().contains("SYSTEM REPAIR") || is_lost, "{context}: {error}")
                }
            }
            let report = run(&session, "SYSTEM REPAIR DATABASE").await;
            let after = objects(&*store, "").await;
            assert!(before.iter().all(|object| after.contains(object)), "{context}");
            let session = open(&store, &clock).await.session();
            if !is_lost {
                assert_eq!(run(&session, READ).await, expected, "{context}: {report}");
            } else if path == catalog {
                let attach = report.lines().find_map(|line| line.split_once(", run ")).unwrap().1;
                run(&session, &format!("{attach}; {}", attach.replace("ATTACH TABLE", "SELECT k FROM")))
                    .await;
            } else {
                assert_eq!(run(&session, READ).await, expected.replace("8\t8\n", ""), "{context}");
                assert!(
                    how == Harm::Delete
                        || report.lines().any(|line| line.contains("\t1\t") && line.ends_with(".parquet")),
                    "{report}"
                );
            }
            let script = "INSERT INTO t VALUES (9, 9); CHECK TABLE t SETTINGS check_query_single_value_result = 1; SYSTEM REPAIR DATABASE";
            assert_eq!(run(&session, script).await, "1\n", "{context}");
        }
    }
}

/// With two edits lost, or one from a log of release 0.1, there is no copy.
#[tokio::test]
async fn the_rows_after_a_gap_are_kept_and_none_is_doubled() {
    let clock = Arc::new(TestClock::default());
    let good = history(&clock, "").await;
    let edits = edits(&good).await;
    for (has_numbers, lost, expected) in [
        (true, 1, "1 3 5 7 8"),
        (true, 3, "1 3 5 7 8"),
        (true, 4, "1 3 5 7 8"),
        (true, 5, "1 2 3 4 5 7 8"),
        (true, 8, "1 3 5 7 8"),
        (false, 1, "1 3 5 7 8"),
        (false, 2, "1 3 5 7 8"),
        (false, 4, "1 3 5 7 8"),
        (false, 7, "1 3 5 7 8"),
    ] {
        let store = Arc::new(good.fork());
        for path in &edits {
            rewrite(&*store, path, 1, |entry| {
                entry
                    .as_object_mut()
                    .unwrap()
                    .retain(|name, _| name != "previous" && (has_numbers || name != "counter"))
            })
            .await;
        }
        harm(&store, &edits[lost], Harm::Delete).await;
        let session = open(&store, &clock).await.session();
        assert!(refusal(&session, READ).await.contains("SYSTEM REPAIR TABLE"));
        let report = run(&session, "SYSTEM REPAIR TABLE t").await;
        assert!(report.contains(&format!("default.t\t1\tedit {} of", lost + 1)), "{report}");
        let keys = run(&session, "OPTIMIZE TABLE t FINAL; SELECT k FROM t ORDER BY k").await;
        assert_eq!(keys.trim().replace('\n', " "), expected, "{has_numbers}, {lost}: {report}");
    }
}

#[tokio::test]
async fn both_inserts_are_kept_where_a_put_was_not_atomic() {
    let store = Arc::new(InMemory::new());
    let first = pair_table().open(store.clone(), "t").await.unwrap();
    first.insert(pairs([1], 0)).await.unwrap();
    let other = Arc::new(store.fork());
    MergeTree::open(other.clone(), "t").await.unwrap().insert(pairs([10], 0)).await.unwrap();
    for key in [100, 1000] {
        first.insert(pairs([key], 0)).await.unwrap();
    }
    first.optimize().await.unwrap();
    // The second writer's edit 3 replaces the first's.
    for path in objects(&*other, "").await.into_iter().map(Path::from) {
        store.put(&path, other.get(&path).await.unwrap().bytes().await.unwrap().into()).await.unwrap();
    }
    assert_eq!(MergeTree::open(store.clone(), "t").await.unwrap_err().kind(), ErrorKind::Corrupt);
    let findings = MergeTree::repair(store.clone(), "t", Environment::default()).await.unwrap();
    assert!(!findings.is_empty() && findings.iter().all(|finding| !finding.is_loss), "{findings:?}");
    first.insert(pairs([10_000], 0)).await.unwrap();
    assert_eq!(
        [totals(&first).await, totals(&MergeTree::open(store, "t").await.unwrap()).await],
        ["5 11111"; 2]
    );
}

#[tokio::test]
async fn a_damaged_part_is_detached_and_a_damaged_index_only_dropped() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let script =
        "CREATE TABLE t (k UInt8, v UInt8, INDEX i v TYPE set(9)) ORDER BY k; INSERT INTO t VALUES (1, 1)";
    run(&open(&store, &clock).await.session(), script).await;
    let index = objects(&*store, ".index").await.remove(0);
    clock.advance(1);
    run(&open(&store, &clock).await.session(), "INSERT INTO t VALUES (2, 1)").await;
    harm(&store, &index, Harm::Flip).await;
    harm(&store, &objects(&*store, ".parquet").await[1], Harm::Empty).await;
    let database = open(&store, &clock).await;
    let findings = database.repair_table("t").await.unwrap();
    assert_eq!(findings.iter().map(|finding| finding.is_loss).collect::<Vec<_>>(), [false, true]);
    assert_eq!(
        run(&database.session(), "SELECT k FROM t WHERE v = 1; SELECT name FROM system.detached_parts").await,
        "1\nall_2_2_0\n"
    );
}

#[tokio::test]
async fn a_power_cut_costs_a_table_that_does_not_sync_only_its_newest_rows() {
    let clock = Arc::new(TestClock::default());
    let good = history(&clock, "SETTINGS fsync_after_insert = 0").await;
    let before = objects(&*good, "").await;
    run(&open(&good, &clock).await.session(), "INSERT INTO t VALUES (10, 0); INSERT INTO t VALUES (12, 0)")
        .await;
    let mut unsynced = objects(&*good, "").await;
    unsynced.retain(|path| !before.contains(path));
    assert_eq!(unsynced.len(), 6);
    for torn in 1..1 << unsynced.len() {
        let store = Arc::new(good.fork());
        for (at, path) in unsynced.iter().enumerate().filter(|(at, _)| torn & (1 << at) != 0) {
            harm(&store, path, [Harm::Empty, Harm::Delete][(at + torn / 3) % 2]).await;
        }
        let script = "INSERT INTO t VALUES (9, 9); SELECT sum(v), countIf(k > 9) <= 2 FROM t";
        assert_eq!(run(&open(&store, &clock).await.session(), script).await, "33\t1\n", "{torn:b}");
    }
}

#[tokio::test]
async fn a_feature_that_this_release_lacks_is_refused_by_name() {
    for (list, is_readable) in [("reader", false), ("writer", true)] {
        let store = Arc::new(InMemory::new());
        pair_table().open(store.clone(), "t").await.unwrap().insert(pairs([1], 0)).await.unwrap();
        let mut features = serde_json::json!({ "reader": [], "writer": [] });
        features[list] = ["flight"].as_slice().into();
        rewrite(&*store as &dyn ObjectStore, &objects(&*store, ".edit").await[1], 2, |entry| {
            entry["features"] = features
        })
        .await;
        let error = match MergeTree::open(store.clone(), "t").await {
            Ok(table) if is_readable => {
                assert_eq!(totals(&table).await, "1 1");
                table.insert(pairs([2], 0)).await.unwrap_err()
            }
            opened => opened.unwrap_err(),
        };
        assert!(error.kind() == ErrorKind::Unsupported && error.to_string().contains("'flight'"), "{error}");
    }
}

#[tokio::test]
async fn a_table_on_a_disk_of_its_own_is_repaired_there() {
    let (store, shared) = (Arc::new(InMemory::new()), Arc::new(InMemory::new()));
    let open = async || {
        let environment =
            Environment::default().with_disk("shared", datafusion_mergetree::Disk::new(shared.clone(), ""));
        Database::builder().environment(environment).open_in(store.clone(), "db").await.unwrap().session()
    };
    run(&open().await, "CREATE TABLE t (k UInt8) ORDER BY k SETTINGS table_disk = true, disk = 'shared'; INSERT INTO t VALUES (1)").await;
    harm(&shared, &objects(&*shared, ".edit").await.pop().unwrap(), Harm::Flip).await;
    let session = open().await;
    assert!(refusal(&session, "SELECT k FROM t").await.contains("SYSTEM REPAIR TABLE"));
    assert!(run(&session, "SYSTEM REPAIR TABLE t; SELECT k FROM t").await.ends_with("aside\n1\n"));
}
