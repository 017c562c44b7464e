//! The row of `WITH TOTALS`, and how the engines and types for reports meet processes, Buffers, views and plain sessions.

use datafusion::prelude::SessionContext;
use datafusion_mergetree::Database;

use crate::support::{query, refusal, run, session};

const SALES: &str = "CREATE TABLE sales (shop String, n Nullable(Int8), cents UInt32) ORDER BY shop;
    INSERT INTO sales VALUES ('north', 1, 10), ('north', NULL, 20), ('south', 3, 5)";

#[tokio::test]
async fn totals_follow_the_rows_in_the_formats_that_show_them() {
    let session = session().await;
    run(&session, SALES).await;
    let sql = "SELECT shop, sum(cents) AS c FROM sales GROUP BY shop WITH TOTALS ORDER BY shop";
    assert_eq!(run(&session, sql).await, "north\t30\nsouth\t5\n\n\t35\n");
    assert_eq!(
        run(&session, &format!("{sql} LIMIT 1 FORMAT CSVWithNames")).await,
        "\"shop\",\"c\"\n\"north\",30\n\n\"\",35\n"
    );
    assert_eq!(run(&session, &format!("{sql} FORMAT JSONEachRow")).await.lines().count(), 2);
    assert_eq!(session.sql(sql).await.unwrap().count().await.unwrap(), 2);
    let passing = "SELECT shop AS s, n, sum(cents) AS c FROM sales GROUP BY s, 2 WITH TOTALS HAVING c > 5 ORDER BY n LIMIT 1";
    assert_eq!(run(&session, passing).await, "north\t1\t10\n\n\t\\N\t30\n");
    assert_eq!(
        run(&session, "SELECT shop, count() FROM sales WHERE cents > 99 GROUP BY shop WITH TOTALS").await,
        "\n\t0\n"
    );
}

#[tokio::test]
async fn what_cannot_follow_the_sessions_zone_is_refused() {
    let session = session().await;
    run(&session, "CREATE TABLE t (at DateTime) ORDER BY at; SET session_timezone = 'Asia/Tokyo'; INSERT INTO t VALUES (now())").await;
    for sql in [
        "INSERT INTO t VALUES (toDateTime('2025-01-02 09:00:00'))",
        "DELETE FROM t WHERE toHour(at) = 9",
        "SELECT arrayMap(x -> toDateTime(x), ['2025-01-02 09:00:00'])",
    ] {
        assert!(refusal(&session, sql).await.contains("session_timezone"), "{sql}");
    }
}

#[tokio::test]
async fn a_function_of_the_users_comes_before_a_later_one_of_ours() {
    let session = session().await;
    assert_eq!(run(&session, "CREATE FUNCTION MD5 AS x -> x + 1; SELECT MD5(1)").await, "2\n");
    assert!(refusal(&session, "CREATE FUNCTION sumIf AS x -> x").await.contains("built-in"));
}

#[tokio::test]
async fn a_setting_is_accepted_only_where_it_means_what_it_says() {
    let session = session().await;
    run(&session, "SET max_parallel_replicas = 3, flatten_nested = true, max_result_rows = 0").await;
    assert!(refusal(&session, "SET max_result_rows = 1").await.contains("can only be 0"));
    assert!(refusal(&session, "SET max_thraeds = 1").await.contains("did you mean max_threads?"));
}

#[tokio::test]
async fn merge_set_and_join_tables_are_the_same_after_reopening_and_in_a_plain_session() {
    let folder = tempfile::tempdir().unwrap();
    let database = Database::open(folder.path()).await.unwrap();
    let script = "CREATE TABLE names (shop String, name String) ENGINE = Join(ANY, LEFT, shop);
        CREATE TABLE open (shop String) ENGINE = Set; CREATE MATERIALIZED VIEW opened TO open AS SELECT shop FROM sales;
        CREATE TABLE waiting AS names ENGINE = Buffer(currentDatabase(), names, 1, 99, 99, 99, 99, 9999, 9999);
        CREATE TABLE all_sales ENGINE = Merge(currentDatabase(), '^sales');
        CREATE VIEW filled AS SELECT cents FROM sales GROUP BY ROLLUP (cents) ORDER BY cents WITH FILL STEP 10;
        INSERT INTO names VALUES ('north', 'first'); INSERT INTO waiting VALUES ('north', 'second'), ('south', 'third');
        OPTIMIZE TABLE waiting; INSERT INTO sales VALUES ('south', 0, 40)";
    run(&database.session(), &format!("{SALES}; {script}")).await;
    let other = Database::open(folder.path()).await.unwrap();
    let sql = "SELECT shop IN open, joinGet('names', 'name', shop), _table FROM all_sales WHERE n > 0 ORDER BY shop";
    assert_eq!(run(&other.session(), sql).await, "0\tfirst\tsales\n1\tthird\tsales\n");
    assert!(
        run(&other.session(), "SHOW CREATE all_sales")
            .await
            .ends_with("ENGINE = Merge(\\'default\\', \\'^sales\\')\n")
    );
    assert!(refusal(&other.session(), "TRUNCATE all_sales").await.contains("no rows of its own"));
    let script = "CREATE TABLE rest ORDER BY shop AS SELECT * FROM sales; DELETE FROM rest WHERE shop IN open; SELECT count() FROM rest";
    assert_eq!(run(&other.session(), script).await, "2\n");
    let context = SessionContext::new();
    context.register_catalog("db", other.catalog());
    assert_eq!(
        query(&context, "SELECT * FROM db.default.names ORDER BY shop").await,
        ["north first", "south third"]
    );
    assert_eq!(query(&context, "SELECT sum(cents) FROM db.default.all_sales").await, ["75"]);
    assert_eq!(
        query(&context, "SELECT * FROM db.default.filled ORDER BY cents").await,
        ["0", "5", "10", "20", "30", "40"]
    );
}
