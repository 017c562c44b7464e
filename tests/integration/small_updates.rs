//! An `UPDATE` of a few rows in a large part, which masks them and writes only their new form.

use datafusion_mergetree::Session;

use crate::support::{refusal, run, session};

const PARTS: &str = "SELECT rows FROM system.parts WHERE active AND table = 't' ORDER BY rows DESC";

async fn large_table(more_columns: &str, engine: &str) -> Session {
    let session = session().await;
    let script = format!(
        "CREATE TABLE t (k UInt32, v Int32, pad String CODEC(NONE){more_columns}) ENGINE = {engine} ORDER BY k;
         INSERT INTO t (k, v, pad) SELECT number, 1, concat(repeat('x', 1000), toString(number)) FROM numbers(5000)"
    );
    run(&session, &script).await;
    session
}

#[tokio::test]
async fn it_adds_a_part_that_a_merge_takes_in() {
    let session =
        large_table(", twice Int64 MATERIALIZED v * 2, INDEX by_v v TYPE minmax", "MergeTree").await;
    run(&session, "DELETE FROM t WHERE k = 11; UPDATE t SET v = v + k WHERE k IN (10, 11, 4999)").await;
    assert!(run(&session, PARTS).await.ends_with("\n2\n"));
    run(&session, "UPDATE t SET v = -v WHERE k IN (10, 12)").await;
    let check = "SELECT k, v, twice, length(pad) FROM t WHERE v != 1 ORDER BY k; SELECT count(), uniqExact(k) FROM t; SELECT max(v) FROM t";
    let expected = "10\t-11\t-22\t1002\n12\t-1\t-2\t1002\n4999\t5000\t10000\t1004\n4999\t4999\n5000\n";
    assert_eq!(run(&session, check).await, expected);
    assert_eq!(
        run(&session, &format!("OPTIMIZE TABLE t FINAL; {PARTS}; {check}")).await,
        format!("4999\n{expected}")
    );
}

#[tokio::test]
async fn it_leaves_nothing_if_it_fails() {
    let session = large_table("", "MergeTree").await;
    refusal(&session, "UPDATE t SET v = intDiv(1, k - 7) WHERE k IN (6, 7)").await;
    assert_eq!(run(&session, &format!("{PARTS}; SELECT sum(v) FROM t")).await, "5000\n5000\n");
}

#[tokio::test]
async fn a_part_is_written_again_where_the_place_of_a_row_matters_or_many_change() {
    for (engine, update) in [
        ("ReplacingMergeTree", "UPDATE t SET v = 2 WHERE k = 7"),
        ("MergeTree", "ALTER TABLE t UPDATE v = 2 WHERE k = 7"),
        ("MergeTree", "UPDATE t SET v = if(k = 7, 2, 1) WHERE k < 500"),
    ] {
        let script = format!("{update}; {PARTS}; SELECT sum(v) FROM t");
        assert_eq!(run(&large_table("", engine).await, &script).await, "5000\n5001\n", "{update}");
    }
}

#[tokio::test]
async fn history_has_it_as_one_change() {
    let session = large_table("", "MergeTree").await;
    let last = "SELECT max(version) FROM system.history WHERE table = 't'";
    let before: u64 = run(&session, last).await.trim().parse().unwrap();
    run(&session, "UPDATE t SET v = 2 WHERE k = 7").await;
    let script = format!(
        "SELECT sum(v) FROM t VERSION AS OF {before}; SELECT _change_type, k, v FROM table_changes('t', {before} + 1) ORDER BY v"
    );
    assert_eq!(run(&session, &script).await, "5000\ndelete\t7\t1\ninsert\t7\t2\n");
}

#[tokio::test]
async fn a_column_that_the_part_lacks_stays_computed() {
    let script = "ALTER TABLE t ADD COLUMN z Int64 DEFAULT v * 2; UPDATE t SET v = 9 WHERE k = 5; SELECT v, z FROM t WHERE k = 5";
    assert_eq!(run(&large_table("", "MergeTree").await, script).await, "9\t18\n");
}

#[tokio::test]
async fn rows_with_one_key_keep_their_order() {
    let session = large_table("", "MergeTree").await;
    let script = "INSERT INTO t VALUES (4, -4, 'later'); UPDATE t SET v = 9 WHERE k = 4 AND pad != 'later'";
    assert_eq!(run(&session, &format!("{script}; {PARTS}")).await, "5000\n1\n");
    assert_eq!(run(&session, "OPTIMIZE TABLE t DEDUPLICATE BY k; SELECT v FROM t WHERE k = 4").await, "9\n");
}

#[tokio::test]
async fn any_key_finds_its_rows() {
    for key in ["(intDiv(k, 10), toString(k))", "(s, k)", "(nullIf(k, 7), k / 2)"] {
        let session = session().await;
        let script = format!(
            "CREATE TABLE t (k UInt32, s LowCardinality(String), v Int32, pad String CODEC(NONE)) ORDER BY {key} SETTINGS allow_nullable_key = 1;
             INSERT INTO t SELECT number, toString(number % 3), 1, concat(repeat('x', 1000), toString(number)) FROM numbers(5000);
             UPDATE t SET v = 2 WHERE k IN (7, 4000); {PARTS}; SELECT sum(v) FROM t; SELECT total_rows FROM system.tables WHERE name = 't'"
        );
        assert_eq!(run(&session, &script).await, "5000\n2\n5002\n5000\n", "{key}");
    }
}

#[tokio::test]
async fn updates_without_merges_do_not_pile_up_parts() {
    let session = large_table("", "MergeTree").await;
    for k in 0..18 {
        run(&session, &format!("UPDATE t SET v = 2 WHERE k = {k}")).await;
    }
    assert_eq!(run(&session, PARTS).await.lines().count(), 16);
    assert_eq!(run(&session, "SELECT sum(v) FROM t").await, "5018\n");
}
