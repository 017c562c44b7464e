//! What is not supported is an error that names it.

use crate::support::{refusal, run, session};

#[tokio::test]
async fn clauses_are_never_dropped_in_silence() {
    let session = session().await;
    run(&session, "CREATE TABLE t (k UInt8, a Array(UInt8)) ORDER BY k").await;
    for (sql, named) in [
        ("SELECT k FROM t SAMPLE 0.1", "SAMPLE"),
        ("SELECT k FROM t FINAL", "FINAL"),
        ("SELECT k FROM t GROUP BY ROLLUP (k) WITH TOTALS HAVING k > 0", "TOTALS"),
        ("SELECT k FROM t GROUP BY ALL WITH ROLLUP", "subtotals"),
        ("SELECT k FROM t ORDER BY k WITH FILL, a, k + 1 WITH FILL", "follow each other"),
        ("SELECT k FROM t ARRAY JOIN [1]", "ARRAY JOIN"),
        ("SELECT k FROM t, UNNEST(a)", "UNNEST"),
        ("SELECT 1 FROM t ANY LEFT JOIN t AS u ON t.k < u.k", "ANY"),
        ("SELECT sum(0.9)(k) FROM t", "parameters"),
        ("SELECT abs(DISTINCT k) FROM t", "abs"),
        ("SELECT wibble(k) FROM t", "wibble"),
        ("SELECT * FROM (SELECT k FROM t SETTINGS max_rows_to_read = 1)", "SETTINGS"),
        ("SELECT k FROM t SETTINGS flatten_nested = 0", "flatten_nested"),
        ("SELECT k FROM t SETTINGS max_threads = 'many'", "max_threads"),
        ("SELECT k FROM t FORMAT XML", "XML"),
        ("SELECT substring(materialize('ž') || toString(number), 1, 1) FROM numbers(1)", "UTF-8"),
        ("SELECT nonNegativeDerivative(k) OVER () FROM t", "nonNegativeDerivative"),
        ("CREATE TABLE u (k UInt8) ORDER BY (k, k)", "twice"),
        ("CREATE TABLE u (k UInt8, a ALIAS k CODEC(LZ4))", "CODEC"),
        ("SELECT k FROM t SETTINGS output_format_native_encode_types_in_binary_format = 1", "can only be 0"),
        ("SELECT k FROM t SETTINGS output_format_arrow_string_as_string = 0", "can only be 1"),
        ("SELECT sumState(k) FROM t FORMAT Native", "encodes states"),
        ("SELECT sumState(k) FROM t FORMAT RowBinary", "encodes states"),
        ("SELECT k FROM t ORDER BY k COLLATE 'de'", "COLLATE"),
        ("SELECT 1 FROM t ASOF JOIN t AS u ON t.k = u.k", "ASOF"),
        ("SELECT any(k) RESPECT NULLS FROM t", "RESPECT NULLS"),
        ("SELECT k FROM t WHERE k > ALL (SELECT 1)", "ANY and ALL"),
        ("SELECT arrayMap(x -> (SELECT x), a) FROM t", "lambda"),
        ("SELECT sum(k) OVER (ORDER BY toString(k) RANGE 1 PRECEDING) FROM t", "RANGE"),
        ("CREATE MATERIALIZED VIEW v ORDER BY k AS SELECT k FROM t WHERE k = {k:UInt8}", "parameters"),
        ("SELECT 1 FROM t JOIN t AS u ON k = k", "several tables"),
        ("SET wibble = 1", "UNKNOWN_SETTING"),
        ("OPTIMIZE TABLE t CLEANUP", "CLEANUP"),
        ("ALTER TABLE t DELETE WHERE 1, ADD COLUMN b UInt8", "must come before"),
        ("ALTER TABLE t FETCH PARTITION 1 FROM 'x'", "FETCH"),
        ("WITH c AS (SELECT 1) SELECT * FROM c FINAL", "FINAL"),
        ("CREATE TABLE u (k UInt8) ENGINE = GraphiteMergeTree ORDER BY k", "GraphiteMergeTree"),
        ("CREATE TABLE u (k UInt8, INDEX i k TYPE btree) ORDER BY k", "btree"),
        ("CREATE TABLE u (k Date) ORDER BY k TTL k + rand()", "rand"),
        ("CREATE TABLE u (k UInt8) PARTITION BY k DESC", "DESC"),
        ("CREATE TABLE u (k Polygon)", "Polygon"),
        ("CREATE TABLE u (k UInt8) SETTINGS storage_policy = 'tape'", "UNKNOWN_POLICY"),
        ("INSERT INTO t VALUES (1, []), (256, [])", "row 2: column k: 256 is out of range for UInt8"),
    ] {
        let error = refusal(&session, sql).await;
        // The lines after the first repeat the statement.
        assert!(error.lines().next().unwrap().contains(named), "{sql}: {error}");
    }
    assert_eq!(run(&session, "SHOW TABLES; SELECT count() FROM t").await, "t\n0\n");
}

#[tokio::test]
async fn show_create_gives_a_statement_that_makes_the_same_table() {
    let session = session().await;
    let create = "CREATE TABLE `a b` (k Int8 DEFAULT -1 COMMENT 'it''s' CODEC(Delta, LZ4), `order` Nested(x Enum8('a' = 1)),
        e String EPHEMERAL, m MATERIALIZED k IN (1, 2) OR e LIKE 'a\\\\%') PARTITION BY (k % 2, m) PRIMARY KEY k ORDER BY (k, -k) COMMENT 'c'";
    let show = "SHOW CREATE TABLE `a b` FORMAT TSVRaw";
    let shown = run(&session, &format!("{create}; {show}")).await;
    assert!(shown.starts_with("CREATE TABLE default.`a b`\n(\n    `k` Int8 DEFAULT -1"), "{shown}");
    assert_eq!(run(&session, &format!("DROP TABLE `a b`; {shown}; {show}")).await, shown);
}
