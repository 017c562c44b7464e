//! A session takes the application's own functions and tables, and stores none of them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, Schema};
use datafusion::catalog::MemTable;
use datafusion::functions::string::split_part;
use datafusion::functions_aggregate::bit_and_or_xor::bit_xor_udaf;
use datafusion::functions_aggregate::bool_and_or::bool_or_udaf;
use datafusion::logical_expr::{
    ColumnarValue, PartitionEvaluator, ScalarUDF, Volatility, create_udf, create_udwf, lit,
};
use datafusion_mergetree::{ErrorKind, MergeTree, Session};
use object_store::memory::InMemory;

use crate::support::{database, pairs, refusal, run, session};

fn doubling(name: &str) -> ScalarUDF {
    let double = |args: &[ColumnarValue]| {
        let numbers = ColumnarValue::values_to_arrays(args)?.remove(0);
        Ok(ColumnarValue::Array(Arc::new(
            numbers.as_primitive::<Int64Type>().unary::<_, Int64Type>(|n| n * 2),
        )))
    };
    create_udf(name, vec![DataType::Int64], DataType::Int64, Volatility::Immutable, Arc::new(double))
}

/// Gives each row the size of its partition.
#[derive(Debug)]
struct PartitionSize;

impl PartitionEvaluator for PartitionSize {
    fn evaluate_all(&mut self, _: &[ArrayRef], rows: usize) -> datafusion::error::Result<ArrayRef> {
        Ok(Arc::new(Int64Array::from_value(rows as i64, rows)))
    }
}

async fn with_table() -> Session {
    let session = session().await;
    session.register_udf(doubling("twice")).unwrap();
    run(&session, "CREATE TABLE t (k UInt8, s String) ORDER BY k; INSERT INTO t VALUES (1, 'a-b'), (2, 'c-d'), (6, 'e-f')").await;
    session
}

#[tokio::test]
async fn queries_call_registered_functions() {
    let session = with_table().await;
    session.register_udf(split_part().as_ref().clone()).unwrap();
    session.register_udaf(bool_or_udaf().as_ref().clone()).unwrap();
    session.register_udaf(bit_xor_udaf().as_ref().clone()).unwrap();
    let size = Arc::new(|| Ok(Box::new(PartitionSize) as _));
    session
        .register_udwf(create_udwf(
            "size",
            DataType::Int64,
            Arc::new(DataType::Int64),
            Volatility::Immutable,
            size,
        ))
        .unwrap();
    for (sql, expected) in [
        ("SELECT TWICE(k) + 1 AS n, toTypeName(twice(k)) FROM t WHERE twice(k) > 4", "13\tNullable(Int64)\n"),
        ("SELECT upper(split_part(s, '-', 2)) FROM t ORDER BY twice(k) DESC LIMIT twice(1)", "F\nD\n"),
        (
            "SELECT bool_or(k > 5), bool_or(k > 6), bit_xor(k), bit_xor(k) FILTER (WHERE k < 3) FROM t",
            "true\tfalse\t5\t3\n",
        ),
        ("SELECT k % 2 AS odd, twice(bit_xor(twice(k))) FROM t GROUP BY odd ORDER BY odd", "0\t16\n1\t4\n"),
        ("SELECT bit_xor(DISTINCT k % 2 + 2) FROM t", "1\n"),
        (
            "SELECT bit_xor(k) OVER (ORDER BY k), size(k) OVER (PARTITION BY k % 2) FROM t ORDER BY k",
            "1\t1\n3\t2\n5\t2\n",
        ),
        ("CREATE TABLE u ORDER BY k AS SELECT k, twice(k) AS n FROM t; SELECT sum(n) FROM u", "18\n"),
    ] {
        assert_eq!(run(&session, sql).await, expected, "{sql}");
    }
    for (sql, cause) in [
        ("SELECT twice(k, k) FROM t", "twice does not take (UInt8, UInt8)"),
        ("SELECT size(k) FROM t", "needs OVER"),
        ("SELECT twice(DISTINCT k) FROM t", "does not take the clauses"),
        ("SELECT bit_xor(sum(k)) FROM t", "an aggregate cannot stand in an aggregate"),
        ("SELECT arrayMap(x -> twice(x), [1])", "nor the parameter of one"),
    ] {
        let error = refusal(&session, sql).await;
        assert!(error.contains(cause), "{sql}: {error}");
    }
    assert_eq!(session.register_udf(doubling("Length")).unwrap_err().kind(), ErrorKind::AlreadyExists);
}

#[tokio::test]
async fn nothing_stored_can_name_what_is_registered() {
    let session = with_table().await;
    let rows = pairs([1], 1);
    session.register_table("mine", Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]]).unwrap()));
    for sql in [
        "CREATE TABLE u (k Int64) ORDER BY twice(k)",
        "CREATE TABLE u (k Int64, n DEFAULT twice(k)) ORDER BY k",
        "ALTER TABLE t ADD INDEX i twice(k) TYPE minmax",
        "ALTER TABLE t ADD CONSTRAINT c CHECK twice(k) > 0",
        "ALTER TABLE t DELETE WHERE twice(k) = 2",
        "CREATE VIEW v AS SELECT twice(k) FROM t",
        "CREATE MATERIALIZED VIEW v ENGINE = Memory AS SELECT twice(k) FROM t",
        "CREATE FUNCTION f AS x -> twice(x)",
        "CREATE VIEW v AS SELECT * FROM mine",
        "CREATE VIEW v AS SELECT * FROM t WHERE k IN (SELECT k FROM mine)",
        "ALTER TABLE mine DELETE WHERE 1",
        "TRUNCATE TABLE IF EXISTS mine",
        "DROP TABLE IF EXISTS mine",
    ] {
        let error = refusal(&session, sql).await;
        assert!(error.contains("is registered with this session"), "{sql}: {error}");
    }
    assert_eq!(run(&session, "SHOW TABLES; SELECT count() FROM t").await, "t\n3\n");
}

#[tokio::test]
async fn any_provider_is_read_joined_and_inserted_into() {
    let session = with_table().await;
    let fields =
        [("k", DataType::Int64, false), ("name", DataType::Utf8, true), ("n", DataType::Int32, false)];
    let schema = Arc::new(Schema::new(
        fields.map(|(name, of, is_nullable)| Field::new(name, of, is_nullable)).to_vec(),
    ));
    let table = MemTable::try_new(schema.clone(), vec![vec![RecordBatch::new_empty(schema)]]).unwrap();
    session.register_table("names", Arc::new(table.with_column_defaults([("n".into(), lit(7))].into())));

    run(&session, "INSERT INTO names VALUES (1, 'one', 1); INSERT INTO names (name, k) SELECT upper(s), k FROM t WHERE k = 2").await;
    run(&session, "INSERT INTO names (k) FORMAT CSV\n9").await;
    assert_eq!(run(&session, "SELECT * FROM names ORDER BY k").await, "1\tone\t1\n2\tC-D\t7\n9\t\\N\t7\n");
    assert_eq!(
        run(&session, "SELECT s, name FROM t JOIN names USING k ORDER BY s").await,
        "a-b\tone\nc-d\tC-D\n"
    );
    assert_eq!(
        run(&session, "ALTER TABLE t DELETE WHERE k IN (SELECT k FROM names); SELECT k FROM t").await,
        "6\n"
    );
    assert!(run(&session, "DESCRIBE names").await.contains("name\tNullable(String)"));
    assert!(refusal(&session, "INSERT INTO names (n) VALUES (1)").await.contains("column k is not nullable"));
    assert!(refusal(&session, "SELECT * FROM names FINAL").await.contains("takes no FINAL"));
    assert!(session.deregister_table("names").is_some());
    assert!(refusal(&session, "SELECT * FROM names").await.contains("UNKNOWN_TABLE"));
}

#[tokio::test]
async fn a_registered_table_hides_another_only_from_its_session() {
    let database = database().await;
    let (session, other) = (database.session(), database.session());
    run(
        &session,
        "CREATE TABLE t (k Int64) ORDER BY k; INSERT INTO t VALUES (7); CREATE VIEW v AS SELECT k FROM t",
    )
    .await;
    let builder = MergeTree::builder(pairs([], 0).schema()).order_by(["k"]).engine("ReplacingMergeTree");
    session.register_table("t", builder.open(Arc::new(InMemory::new()), "t").await.unwrap());
    run(&session, "INSERT INTO t VALUES (1, 1); INSERT INTO t SETTINGS async_insert = 1 VALUES (1, 2)").await;
    assert_eq!(
        run(&session, "SELECT * FROM t FINAL; SELECT * FROM default.t; SELECT * FROM v").await,
        "1\t2\n7\n7\n"
    );
    assert_eq!(run(&other, "SELECT * FROM t").await, "7\n");
}
