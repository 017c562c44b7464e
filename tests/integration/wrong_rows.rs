//! Answers that must not depend on chance, on the session's options being the default, or on other writers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use datafusion::arrow::array::{Date64Array, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::async_udf::{AsyncScalarUDF, AsyncScalarUDFImpl};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDFImpl, Signature, TableType, Volatility,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::variable::{VarProvider, VarType};
use datafusion_mergetree::{Buffer, Memory, MergeTree, install};
use object_store::memory::InMemory;

use crate::support::{database, lines, pair_table, pairs, query, run};

#[tokio::test]
async fn final_keeps_the_columns_of_a_condition_apart() {
    let database = database().await;
    let session = database.session();
    run(
        &session,
        "CREATE TABLE t (id UInt32, used UInt32, quota UInt32, spare UInt32) ENGINE = ReplacingMergeTree ORDER BY id;
         INSERT INTO t VALUES (1, 5, 10, 0), (2, 5, 10, 0), (3, 50, 10, 1);
         INSERT INTO t VALUES (1, 6, 10, 0), (3, 60, 10, 1)",
    )
    .await;
    let context = SessionContext::new();
    context.register_table("t", database.merge_tree("t").await.unwrap().with_final().unwrap()).unwrap();
    // A hash order is right by chance in one run of six.
    for _ in 0..20 {
        assert_eq!(run(&session, "SELECT id FROM t FINAL WHERE used > quota + spare").await, "3\n");
        assert_eq!(query(&context, "SELECT id FROM t WHERE used > quota + spare").await, ["3"]);
    }
}

/// Gives the session's batch size, as an application's function might give its tenant.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Tenant(&'static str, Signature);

impl ScalarUDFImpl for Tenant {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let tenant = call.config_options.execution.batch_size.to_string().parse().unwrap();
        Ok(ColumnarValue::Array(Arc::new(Int64Array::from_value(tenant, call.number_rows))))
    }
}

#[async_trait]
impl AsyncScalarUDFImpl for Tenant {
    async fn invoke_async_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.invoke_with_args(call)
    }
}

#[derive(Debug)]
struct Two;

impl VarProvider for Two {
    fn get_value(&self, _: Vec<String>) -> Result<ScalarValue> {
        Ok(2_i64.into())
    }

    fn get_type(&self, _: &[String]) -> Option<DataType> {
        Some(DataType::Int64)
    }
}

#[tokio::test]
async fn filters_and_deletes_mean_what_they_mean_in_the_session() {
    let times = ["2025-01-01 00:00:00", "2024-12-31 15:00:00", "2020-01-01 00:00:00"];
    let rows = RecordBatch::try_from_iter([
        ("k", Arc::new(Int64Array::from(vec![1, 2, 3])) as _),
        ("s", Arc::new(StringArray::from(times.to_vec())) as _),
    ])
    .unwrap();
    let parts = || {
        MergeTree::builder(rows.schema())
            .order_by(["k"])
            .setting("index_granularity", 1)
            .open(Arc::new(InMemory::new()), "t")
    };
    for (condition, matching) in [
        ("to_unixtime(s) = 1735657200", "1"),
        ("k = tenant(k)", "3"),
        ("k = @two", "2"),
        ("k = asked(k)", "3"),
    ] {
        let buffer =
            Buffer::builder(rows.schema()).destination(parts().await.unwrap()).build().await.unwrap();
        let tables: [Arc<dyn TableProvider>; 3] =
            [parts().await.unwrap(), Memory::builder(rows.schema()).build().unwrap(), buffer];
        for (table, takes_deletes) in tables.into_iter().zip([true, true, false]) {
            let config = SessionConfig::new()
                .with_batch_size(3)
                .set_str("datafusion.execution.time_zone", "Asia/Tokyo");
            let (context, signature) =
                (SessionContext::new_with_config(config), Signature::any(1, Volatility::Stable));
            context.register_udf(Tenant("tenant", signature.clone()).into());
            context.register_udf(AsyncScalarUDF::new(Arc::new(Tenant("asked", signature))).into_scalar_udf());
            context.register_variable(VarType::UserDefined, Arc::new(Two));
            context.register_batch("plain", rows.clone()).unwrap();
            context.register_table("t", table).unwrap();
            query(&context, "INSERT INTO t SELECT * FROM plain").await;
            for table in ["plain", "t"] {
                assert_eq!(
                    query(&context, &format!("SELECT k FROM {table} WHERE {condition}")).await,
                    [matching]
                );
            }
            if takes_deletes {
                install(&context).unwrap();
                let condition =
                    condition.replace("k = asked(k)", "k IN (SELECT k FROM t WHERE k = asked(k))");
                query(&context, &format!("DELETE FROM t WHERE {condition}")).await;
                assert_eq!(
                    query(&context, "SELECT k FROM plain EXCEPT SELECT k FROM t").await,
                    [matching],
                    "{condition}"
                );
            }
        }
    }
}

/// Inserts a row into its table after the first scan of it has been planned.
#[derive(Debug)]
struct Interrupted(Arc<dyn TableProvider>, AtomicBool);

#[async_trait]
impl TableProvider for Interrupted {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = self.0.scan(state, columns, &[], None).await?;
        if !self.1.swap(true, Ordering::SeqCst) {
            let writer = SessionContext::new();
            writer.register_table("t", self.0.clone())?;
            query(&writer, "INSERT INTO t VALUES (7, 7)").await;
        }
        Ok(plan)
    }
}

#[tokio::test]
async fn all_scans_of_a_table_in_one_query_agree() {
    let schema = pairs([], 0).schema();
    let parts =
        async || pair_table().open(Arc::new(InMemory::new()), "t").await.unwrap() as Arc<dyn TableProvider>;
    let memory = || Memory::builder(schema.clone()).build().unwrap() as Arc<dyn TableProvider>;
    let buffer = async |table| {
        Buffer::builder(schema.clone()).destination(table).build().await.unwrap() as Arc<dyn TableProvider>
    };
    for table in [
        parts().await,
        memory(),
        buffer(parts().await).await,
        buffer(memory()).await,
        buffer(buffer(parts().await).await).await,
    ] {
        let config = SessionConfig::new().set_usize("datafusion.execution.planning_concurrency", 1);
        let context = SessionContext::new_with_config(config);
        context.register_table("t", Arc::new(Interrupted(table, false.into()))).unwrap();
        let twice = context.sql("SELECT k FROM t UNION ALL SELECT k FROM t").await.unwrap();
        assert_eq!(lines(&twice.clone().collect().await.unwrap()), [""; 0]);
        // A frame that is run again is another query.
        assert_eq!(lines(&twice.collect().await.unwrap()), ["7", "7"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_views_and_subqueries_of_a_statement_agree_under_inserts() {
    let database = database().await;
    let session = database.session();
    run(
        &session,
        "CREATE TABLE t (k Int64, v Int64) ENGINE = Memory; CREATE VIEW all AS SELECT k FROM t;
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 99, 99, 99, 99, 9999, 9999)",
    )
    .await;
    let context = SessionContext::new();
    context.register_catalog("db", database.catalog());
    let writer = tokio::spawn(async move {
        for key in 0.. {
            database.insert(["t", "b"][key as usize % 2], pairs([key], 0)).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    });
    for _ in 0..10 {
        let sql = "SELECT (SELECT count() FROM t) = (SELECT count() FROM `all`), (SELECT max(k) FROM b) = (SELECT max(k + 0) FROM b)";
        assert_eq!(run(&session, sql).await, "1\t1\n");
        assert_eq!(
            query(&context, "SELECT k FROM db.default.t EXCEPT SELECT k FROM db.default.all").await,
            [""; 0]
        );
    }
    writer.abort();
}

#[tokio::test]
async fn two_lists_for_one_column_keep_their_nulls() {
    let database = database().await;
    let (session, context) = (database.session(), SessionContext::new());
    run(&session, "CREATE TABLE t (x Nullable(Int64), y Int64) ORDER BY y; INSERT INTO t VALUES (1, 1), (NULL, 2), (5, 3)").await;
    context.register_table("t", database.merge_tree("t").await.unwrap()).unwrap();
    install(&context).unwrap();
    for (condition, expected) in [
        ("x NOT IN (1, 2) OR x NOT IN (3, 4)", "1 3"),
        ("NOT (x IN (1, 2, 6, 7) AND x IN (3, 4, 8, 9))", "1 3"),
        ("NOT (x IN (1, 2) AND x NOT IN (1, 2, 3))", "1 3"),
        ("NOT ((x = 1 OR x = 2) AND (x = 3 OR x = 4))", "1 3"),
        ("(x IN (1, 2) AND x IN (3, 4)) IS NULL", "2"),
    ] {
        let sql = format!("SELECT y FROM t WHERE {condition} ORDER BY y");
        assert_eq!(run(&session, &sql).await.trim().replace('\n', " "), expected, "{sql}");
        assert_eq!(query(&context, &sql).await.join(" "), expected, "{sql}");
    }
    assert_eq!(query(&context, "SELECT y FROM t WHERE x IN (y, 7, 8, 9) AND x IN (1, 2, 3, 4)").await, ["1"]);
    assert_eq!(query(&context, "DELETE FROM t WHERE x NOT IN (1, 2) OR x NOT IN (3, 4)").await, ["2"]);
}

#[tokio::test]
async fn a_delete_under_final_removes_whole_keys() {
    let database = database().await;
    let (session, context) = (database.session(), SessionContext::new());
    let script = "CREATE TABLE t (k Int64, month UInt8, v Int64) ENGINE = ReplacingMergeTree PARTITION BY month ORDER BY (k % 2, toString(k));
        INSERT INTO t VALUES (1, 1, 10), (2, 1, 99), (3, 1, 30); INSERT INTO t VALUES (1, 2, 99), (2, 2, 20)";
    run(&session, script).await;
    context.register_table("t", database.merge_tree("t").await.unwrap().with_final().unwrap()).unwrap();
    install(&context).unwrap();
    assert_eq!(query(&context, "DELETE FROM t WHERE v = 99").await, ["1"]);
    assert_eq!(query(&context, "DELETE FROM t WHERE v = 99").await, ["0"]);
    assert_eq!(query(&context, "SELECT k, v FROM t ORDER BY k").await, ["2 20", "3 30"]);
    assert_eq!(run(&session, "SELECT count() FROM t WHERE k = 1").await, "0\n");
    run(&session, "DELETE FROM t WHERE k IN (SELECT k FROM t FINAL WHERE v = 30)").await;
    assert_eq!(session.take_warnings(), [""; 0]);
    assert_eq!(run(&session, "DELETE FROM t WHERE v = 20; SELECT k, v FROM t FINAL").await, "2\t99\n");
    assert!(session.take_warnings().concat().contains("v is not in the sorting key"));
}

#[tokio::test]
async fn a_buffer_keeps_the_time_of_day_of_a_date64() {
    let rows = RecordBatch::try_from_iter([("d", Arc::new(Date64Array::from(vec![86_400_000 + 5000])) as _)])
        .unwrap();
    let tables: [Arc<dyn TableProvider>; 2] = [
        MergeTree::builder(rows.schema()).open(Arc::new(InMemory::new()), "t").await.unwrap(),
        Arc::new(MemTable::try_new(rows.schema(), vec![vec![]]).unwrap()),
    ];
    let nullable =
        datafusion::arrow::datatypes::Schema::new(vec![rows.schema().field(0).clone().with_nullable(true)]);
    for table in tables {
        let (buffer, context) = (
            Buffer::builder(nullable.clone()).destination(table).build().await.unwrap(),
            SessionContext::new(),
        );
        context.register_table("t", buffer.clone()).unwrap();
        buffer.insert(rows.clone()).await.unwrap();
        buffer.flush().await.unwrap();
        buffer.insert(rows.clone()).await.unwrap();
        assert_eq!(query(&context, "SELECT d FROM t").await, ["1970-01-02T00:00:05"; 2]);
    }
}

#[tokio::test]
async fn a_list_of_a_fixed_size_under_a_null_struct_can_be_sorted_and_merged() {
    let script = r#"CREATE TABLE t (k Int8, x Nullable(Arrow('Struct("s": non-null Struct("l": non-null FixedSizeList(2 x non-null FixedSizeList(1 x non-null UInt8))))'))) ORDER BY k;
        INSERT INTO t (k) VALUES (1), (3); INSERT INTO t VALUES (2, tuple(tuple([[1], [2]])));
        SELECT * FROM t ORDER BY -k; OPTIMIZE TABLE t FINAL; SELECT * FROM t ORDER BY -k"#;
    let (session, rows) = (database().await.session(), "3\t\\N\n2\t(([[1],[2]]))\n1\t\\N\n");
    assert_eq!(run(&session, script).await, rows.repeat(2));
}
