//! Plain and materialized views.

use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Database, ErrorKind};

use crate::support::{pairs, query, refusal, run, session, try_run};

#[tokio::test]
async fn views_follow_every_way_in_and_outlive_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let script = "CREATE TABLE t (k Int64, v Int64) ORDER BY k SETTINGS non_replicated_deduplication_window = 9; INSERT INTO t VALUES (1, 1);
        CREATE MATERIALIZED VIEW totals ENGINE = SummingMergeTree ORDER BY odd POPULATE AS SELECT k % 2 AS odd, sum(v) AS v FROM t GROUP BY odd;
        CREATE VIEW odd AS /* é */ SELECT v FROM totals FINAL WHERE odd = 1 AND 'é' != '';
        CREATE TABLE front AS t ENGINE = Buffer(default, t, 1, 99, 99, 99, 99, 9999, 9999)";
    run(&Database::open(folder.path()).await.unwrap().session(), script).await;
    let database = Database::open(folder.path()).await.unwrap();
    let (session, context) = (database.session(), SessionContext::new());
    context.register_catalog("db", database.catalog());
    for _retry in 0..2 {
        database.merge_tree("t").await.unwrap().insert(pairs([3], 10)).await.unwrap();
    }
    query(&context, "INSERT INTO db.default.t VALUES (5, 100)").await;
    run(&session, "INSERT INTO front VALUES (7, 1000); OPTIMIZE TABLE front").await;
    assert_eq!(run(&session, "SELECT * FROM odd").await, "1111\n");
    assert_eq!(query(&context, "SELECT * FROM db.default.odd").await, ["1111"]);

    let show = "SHOW CREATE totals FORMAT TSVRaw";
    let shown = run(&session, show).await;
    assert_eq!(run(&session, &format!("DROP VIEW totals; {shown}; {show}")).await, shown);
}

#[tokio::test]
async fn a_view_or_a_target_that_refuses_a_row_refuses_the_insert() {
    let session = session().await;
    let script = "CREATE TABLE t (s String) ORDER BY s; CREATE TABLE u (n Int8) ENGINE = CollapsingMergeTree(n) ORDER BY tuple();
        CREATE MATERIALIZED VIEW feed TO u AS SELECT toInt8(s) AS n FROM t";
    run(&session, script).await;
    assert!(refusal(&session, "INSERT INTO t VALUES ('x')").await.contains("view default.feed"));
    assert_eq!(run(&session, "SELECT count() FROM t").await, "0\n");
    assert_eq!(try_run(&session, "INSERT INTO t VALUES ('5')").await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(run(&session, "SELECT count() FROM t; SELECT count() FROM u").await, "0\n0\n");
    for (sql, named) in [
        ("RENAME TABLE t TO other", "materialized view"),
        ("DROP VIEW t", "not a view"),
        (
            "CREATE TABLE w (k UInt8, v UInt8) ORDER BY k; CREATE MATERIALIZED VIEW x TO u AS SELECT v AS n FROM w; ALTER TABLE w DROP COLUMN v",
            "would break",
        ),
        ("CREATE MATERIALIZED VIEW bad TO u AS SELECT s FROM t", "no column s"),
        (
            "CREATE MATERIALIZED VIEW back TO t AS SELECT toString(n) AS s FROM u; INSERT INTO t VALUES ('1')",
            "circle",
        ),
        (
            "CREATE VIEW a AS SELECT 1 AS x; CREATE OR REPLACE VIEW a AS SELECT x FROM a; SELECT * FROM a",
            "circle",
        ),
        ("INSERT INTO a VALUES (1)", "no rows of its own"),
    ] {
        let error = refusal(&session, sql).await;
        assert!(error.contains(named), "{sql}: {error}");
    }
}

#[tokio::test]
async fn targets_of_every_engine_take_all_of_an_insert_or_none() {
    let session = session().await;
    for source in ["Null", "Memory", "Log", "MergeTree"] {
        let mut script = format!("CREATE DATABASE d; USE d; CREATE TABLE t (n UInt8) ENGINE = {source};");
        for (name, engine, limit) in [("a", "Memory", 1), ("b", "MergeTree", 2), ("c", "Log", 3)] {
            script += &format!(
                "CREATE TABLE {name} (n UInt8, CONSTRAINT other CHECK n != {limit}) ENGINE = {engine};
                CREATE MATERIALIZED VIEW to_{name} TO {name} AS SELECT n FROM t;"
            );
        }
        run(
            &session,
            &format!(
                "{script} CREATE MATERIALIZED VIEW again TO b AS SELECT n FROM c; INSERT INTO t VALUES (10)"
            ),
        )
        .await;
        for bad in 1..=3 {
            assert!(
                refusal(&session, &format!("INSERT INTO t VALUES (20), ({bad})")).await.contains("other")
            );
        }
        let sums = ["t", "a", "b", "c"].map(|name| format!("SELECT sum(n) FROM {name};")).concat();
        let own = if source == "Null" { 0 } else { 10 };
        assert_eq!(
            run(&session, &format!("{sums} USE default; DROP DATABASE d")).await,
            format!("{own}\n10\n20\n10\n")
        );
    }
}
