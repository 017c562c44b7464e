//! Old and new versions of a program on one table.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, Int32Array, Int64Array, RecordBatch, StructArray, record_batch,
};
use datafusion::arrow::buffer::NullBuffer;
// `record_batch!` expects this name.
use datafusion::arrow::datatypes::{self as arrow_schema, DataType, Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion_mergetree::{Buffer, ErrorKind, Insert, Log, MergeTree};
use object_store::memory::InMemory;

use crate::support::{context_with, pair_table, pairs, query};

fn schema(fields: &[(&str, DataType, bool)]) -> Schema {
    Schema::new(
        fields
            .iter()
            .map(|(name, of, is_nullable)| Field::new(*name, of.clone(), *is_nullable))
            .collect::<Vec<_>>(),
    )
}

#[tokio::test]
async fn both_schemas_open_a_table_that_has_gained_a_column() {
    let store = Arc::new(InMemory::new());
    pair_table().open(store.clone(), "t").await.unwrap().alter("ADD COLUMN note String").await.unwrap();
    let open = |fields: &[_]| MergeTree::builder(schema(fields)).order_by(["k"]).open(store.clone(), "t");
    let (k, v) = (("k", DataType::Int64, false), ("v", DataType::Int64, false));

    pair_table().open(store.clone(), "t").await.unwrap().insert(pairs([1], 1)).await.unwrap();
    let new =
        open(&[k.clone(), ("note", DataType::Utf8, true), ("v", DataType::Int32, false)]).await.unwrap();
    new.insert(record_batch!(("k", Int64, [2]), ("v", Int32, [2]), ("note", Utf8, ["x"])).unwrap())
        .await
        .unwrap();
    assert_eq!(query(&context_with(&new), "SELECT * FROM t ORDER BY k").await, ["1 1 ", "2 2 x"]);

    for (fields, column) in [
        (vec![k.clone()], "v"),
        (vec![k.clone(), ("v", DataType::Utf8, false)], "v"),
        (vec![k.clone(), ("v", DataType::Int64, true)], "v"),
        (vec![k, v, ("more", DataType::Int8, true)], "more"),
    ] {
        let error = open(&fields).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::AlreadyExists
                && error.to_string().contains(&format!("column {column}")),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_builder_evolves_a_table_on_request_and_the_old_program_goes_on() {
    let store = Arc::new(InMemory::new());
    let builder = |fields: &[_]| {
        MergeTree::builder(schema(fields)).order_by(["k"]).setting("refresh_parts_interval", 0)
    };
    let old_fields = [("k", DataType::Int64, false), ("v", DataType::Int32, false)];
    let old = builder(&old_fields).open(store.clone(), "t").await.unwrap();
    old.insert(pairs([1], 1)).await.unwrap();

    let vector = DataType::new_fixed_size_list(DataType::Float32, 2, true);
    let time = DataType::Time64(datafusion::arrow::datatypes::TimeUnit::Microsecond);
    let fields = [
        old_fields[0].clone(),
        ("v", DataType::Int64, false),
        ("bytes", DataType::Binary, false),
        ("time", time, true),
        ("vector", vector, true),
    ];
    let refused = builder(&fields).order_by(["v"]).evolve_schema().open(store.clone(), "t").await;
    assert!(refused.unwrap_err().to_string().contains("sorting key"));
    assert_eq!(MergeTree::open(store.clone(), "t").await.unwrap().schema().fields().len(), 2);

    let new = builder(&fields).evolve_schema().open(store.clone(), "t").await.unwrap();
    assert!(
        new.schema().fields().iter().map(|field| field.data_type()).eq(fields.iter().map(|field| &field.1))
    );
    new.insert(
        record_batch!(("k", Int64, [2]), ("v", Int64, [1 << 40]), ("bytes", Binary, [&[255_u8][..]]))
            .unwrap(),
    )
    .await
    .unwrap();
    old.insert(pairs([3], 3)).await.unwrap();
    assert_eq!(
        query(&context_with(&old), "SELECT * FROM t ORDER BY k").await,
        ["1 1 NULL NULL NULL", "2 1099511627776 ff NULL NULL", "3 3 NULL NULL NULL"]
    );
    builder(&old_fields).open(store.clone(), "t").await.unwrap();
    builder(&fields).open(store, "t").await.unwrap();
}

#[tokio::test]
async fn an_insert_evolves_structs_also_through_a_buffer() {
    let rows = |k: i64, fields: Vec<(&str, ArrayRef)>| {
        let (fields, values): (Vec<_>, Vec<_>) = fields
            .into_iter()
            .map(|(name, values)| (Field::new(name, values.data_type().clone(), true), values))
            .unzip();
        let inner = StructArray::new(fields.into(), values, Some(NullBuffer::from(vec![true, false])));
        RecordBatch::try_from_iter([
            ("k", Arc::new(Int64Array::from(vec![k, k + 1])) as ArrayRef),
            ("s", Arc::new(inner)),
        ])
        .unwrap()
    };
    let old = |k| rows(k, vec![("a", Arc::new(Int32Array::from(vec![1, 0])))]);
    let new = rows(
        3,
        vec![
            ("b", Arc::new(Int32Array::from(vec![5, 0]))),
            ("a", Arc::new(Int64Array::from(vec![1 << 40, 0]))),
        ],
    );
    let table = MergeTree::builder(old(0).schema())
        .order_by(["k"])
        .open(Arc::new(InMemory::new()), "t")
        .await
        .unwrap();
    let buffer = Buffer::builder(table.schema()).destination(table.clone()).build().await.unwrap();
    table.insert(old(1)).await.unwrap();
    buffer.insert(Insert::from(new).with_schema_evolution()).await.unwrap();
    buffer.insert(old(5)).await.unwrap();
    buffer.close().await.unwrap();
    assert_eq!(
        query(&context_with(&table), "SELECT s FROM t ORDER BY k").await,
        ["{a: 1, b: NULL}", "NULL", "{a: 1099511627776, b: 5}", "NULL", "{a: 1, b: NULL}", "NULL"]
    );
}

#[tokio::test]
async fn an_insert_changes_only_what_its_rows_need() {
    let log = Log::builder(pairs([], 0).schema()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    let more = record_batch!(("k", Int64, [Some(1)]), ("v", Int64, [None]), ("w", Utf8, ["x"])).unwrap();
    assert!(log.insert(more.clone()).await.unwrap_err().to_string().contains("no column w"));
    log.insert(Insert::from(more).with_schema_evolution()).await.unwrap();
    assert_eq!(
        *log.schema(),
        schema(&[("k", DataType::Int64, false), ("v", DataType::Int64, true), ("w", DataType::Utf8, true)])
    );
}
