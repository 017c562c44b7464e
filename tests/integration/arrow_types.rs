//! A table gives back the Arrow types that it was made with.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::*;
use datafusion::catalog::TableProvider;
use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Database, Environment, ErrorKind, Io, MergeTree};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::arrow_values::{declared, scalar_types, types_around, values};
use crate::support::{context_with, database, lines, objects, query, refusal, run, session};

/// More distinct values than an 8-bit dictionary has keys, once a few of these are merged.
fn rows(first: i64) -> RecordBatch {
    let ids = Int64Array::from_iter_values((0..100).map(|row| first + row * 3));
    let numbers: ArrayRef =
        Arc::new(ids.iter().map(|id| id.filter(|id| id % 7 != 0)).collect::<Int64Array>());
    let text = cast(&numbers, &DataType::Utf8).unwrap();
    let small = cast(&numbers, &DataType::Int32).unwrap();
    let dictionary = |key| DataType::Dictionary(Box::new(key), Box::new(DataType::Utf8));
    let item = |of| Arc::new(Field::new("element", of, true));
    let from_numbers = [
        DataType::UInt16,
        DataType::Float16,
        DataType::Boolean,
        DataType::Timestamp(TimeUnit::Nanosecond, Some("+02:00".into())),
        DataType::Timestamp(TimeUnit::Second, None),
        DataType::Date64,
        DataType::Time64(TimeUnit::Microsecond),
        DataType::Duration(TimeUnit::Second),
        DataType::Decimal64(12, 2),
        DataType::Decimal128(30, 4),
        DataType::Decimal256(60, 4),
        DataType::LargeList(item(DataType::Int64)),
        DataType::FixedSizeList(item(DataType::Int64), 1),
        DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Int64)),
    ];
    let from_text = [
        DataType::Utf8,
        DataType::LargeUtf8,
        DataType::Utf8View,
        DataType::Binary,
        DataType::LargeBinary,
        DataType::BinaryView,
        dictionary(DataType::Int8),
        dictionary(DataType::UInt32),
        DataType::List(item(DataType::Utf8)),
    ];
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int64Builder::new());
    for number in numbers.as_primitive::<Int64Type>() {
        map.keys().append_value("k");
        map.values().append_option(number);
        map.append(true).unwrap();
    }
    let fields = vec![Field::new("n", DataType::Int64, true), Field::new("s", DataType::Utf8, true)];
    let pair = StructArray::new(fields.into(), vec![numbers.clone(), text.clone()], numbers.nulls().cloned());
    let columns = [
        Arc::new(ids) as ArrayRef,
        Arc::new(pair),
        Arc::new(map.finish()),
        new_null_array(&DataType::Null, 100),
    ]
    .into_iter()
    .chain([cast(&small, &DataType::Time32(TimeUnit::Second)).unwrap()])
    .chain(from_numbers.iter().map(|of| cast(&numbers, of).unwrap()))
    .chain(from_text.iter().map(|of| cast(&text, of).unwrap()));
    let columns: Vec<_> = columns.collect();
    let note = || [("note".to_owned(), "kept".to_owned())].into();
    let field = |(at, values): (usize, &ArrayRef)| {
        Field::new(format!("c{at}"), values.data_type().clone(), at > 0).with_metadata(note())
    };
    let schema = Schema::new_with_metadata(columns.iter().enumerate().map(field).collect::<Vec<_>>(), note());
    RecordBatch::try_new(Arc::new(schema), columns).unwrap()
}

#[tokio::test]
async fn through_inserts_merges_and_reopening() {
    for wide_from in [0, 1_000_000] {
        let (store, inserts) = (Arc::new(InMemory::new()), [0, 1, 2].map(rows));
        let builder = MergeTree::builder(inserts[0].schema())
            .order_by(["c0"])
            .setting("min_rows_for_wide_part", wide_from);
        let table = builder.open(store.clone(), "t").await.unwrap();
        for insert in &inserts {
            table.insert(insert.clone()).await.unwrap();
        }
        table.optimize().await.unwrap();

        let table = MergeTree::open(store, "t").await.unwrap();
        assert_eq!(table.schema(), inserts[0].schema());
        let mut expected = lines(&inserts);
        expected.sort_by_key(|line| line.split(' ').next().unwrap().parse::<i64>().unwrap());
        // The second time is from the cache.
        for _ in 0..2 {
            let batches = context_with(&table).table("t").await.unwrap().collect().await.unwrap();
            assert!(batches.iter().all(|batch| batch.schema() == inserts[0].schema()));
            assert_eq!(lines(&batches), expected);
        }
    }
}

#[tokio::test]
async fn any_type_with_an_order_can_be_a_key() {
    let all = rows(0);
    for position in (1..all.num_columns()).filter(|position| ![2, 3].contains(position)) {
        let rows = all.project(&[0, position]).unwrap();
        let key = format!("c{position}");
        let builder = MergeTree::builder(rows.schema()).order_by([&key]).setting("index_granularity", 8);
        let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
        table.insert(vec![rows.slice(50, 50)]).await.unwrap();
        table.insert(rows.slice(0, 50)).await.unwrap();
        table.optimize().await.unwrap();
        let found =
            query(&context_with(&table), &format!("SELECT count(*) FROM t WHERE {key} IS NOT NULL")).await;
        assert_eq!(
            found,
            [(100 - rows.column(1).logical_null_count()).to_string()],
            "{}",
            rows.column(1).data_type()
        );
    }
}

#[tokio::test]
async fn what_parquet_cannot_hold_is_refused() {
    let union = "Union(Sparse, 0: (\"n\": Int32))".parse().unwrap();
    let runs = DataType::RunEndEncoded(
        Field::new("ends", DataType::Int32, false).into(),
        Field::new("v", DataType::Int8, true).into(),
    );
    for (of, cause) in [
        (DataType::new_list(union, true), "no unions"),
        (DataType::Decimal128(5, -1), "negative scale"),
        (DataType::Struct(Fields::empty()), "without fields"),
        (DataType::Time32(TimeUnit::Nanosecond), "not a valid Arrow type"),
        (runs, "run_ends"),
    ] {
        let schema = Schema::new(vec![Field::new("x", of, true)]);
        let error = MergeTree::builder(schema).open(Arc::new(InMemory::new()), "t").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("column x") && error.to_string().contains(cause), "{error}");
    }

    let too_long = Decimal128Array::from(vec![1_i128 << 40]).with_precision_and_scale(5, 0).unwrap();
    let rows = RecordBatch::try_from_iter([("price", Arc::new(too_long) as ArrayRef)]).unwrap();
    let table = MergeTree::builder(rows.schema()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    assert!(table.insert(rows).await.unwrap_err().to_string().contains("out of range"));
}

/// Each scalar type alone and in each type that can hold it, and then each of those around each other.
fn all_types() -> Vec<DataType> {
    let (scalars, gap) = (scalar_types(), DataType::Interval(IntervalUnit::MonthDayNano));
    let once = scalars.iter().enumerate().flat_map(|(at, inner)| types_around(inner, at % 2 == 0));
    let twice = types_around(&gap, false).into_iter().flat_map(|inner| types_around(&inner, true));
    scalars.iter().cloned().chain(once).chain(twice).collect()
}

/// `k` and `v`, and a column of each of `types` whose value goes with `k`.
fn typed_rows(types: &[DataType], keys: impl IntoIterator<Item = i64>) -> RecordBatch {
    let keys = Int64Array::from_iter_values(keys);
    let numbers: Vec<_> = keys.values().iter().map(|key| (key % 7 != 3).then_some(key / 2 % 100)).collect();
    let own = ["k", "v"].map(|name| (name.to_owned(), Arc::new(keys.clone()) as ArrayRef, false));
    let typed = types.iter().enumerate().map(|(at, of)| (format!("c{at}"), values(of, &numbers), true));
    RecordBatch::try_from_iter_with_nullable(own.into_iter().chain(typed)).unwrap()
}

/// `found` may be in any order.
fn check_rows(found: &[RecordBatch], expected: &RecordBatch, place: &str) {
    for (at, field) in expected.schema().fields().iter().enumerate().skip(2) {
        let sorted = |batches: &[RecordBatch]| {
            let mut lines =
                lines(&batches.iter().map(|rows| rows.project(&[0, at]).unwrap()).collect::<Vec<_>>());
            lines.sort();
            lines
        };
        assert!(found.iter().all(|rows| rows.column(at).data_type() == field.data_type()), "{field} {place}");
        assert_eq!(sorted(found), sorted(std::slice::from_ref(expected)), "{field} {place}");
    }
}

async fn rows_of(database: &Database, table: &str) -> Vec<RecordBatch> {
    let table = database.catalog().schema("default").unwrap().table(table).await.unwrap().unwrap();
    SessionContext::new().read_table(table).unwrap().collect().await.unwrap()
}

fn declarations(types: &[DataType]) -> String {
    let columns = types.iter().enumerate().map(|(at, of)| format!(", c{at} {}", declared(of)));
    format!("k Int64, v Int64{}", columns.collect::<String>())
}

#[tokio::test]
async fn every_type_comes_back_from_a_merge_tree() {
    for types in all_types().chunks(100) {
        let (store, rows) = (Arc::new(InMemory::new()), typed_rows(types, 0..24));
        let builder = MergeTree::builder(rows.schema()).order_by(["k"]).setting("index_granularity", 5);
        let table =
            builder.setting("non_replicated_deduplication_window", 9).open(store.clone(), "t").await.unwrap();
        assert_eq!(table.insert(rows.slice(10, 14)).await.unwrap(), 14);
        assert_eq!(table.insert(typed_rows(types, 10..24)).await.unwrap(), 0, "it is a retry");
        table.insert(rows.slice(0, 10)).await.unwrap();
        table.delete_where("k = 8").await.unwrap();
        table.optimize().await.unwrap();
        let table = MergeTree::open(store, "t").await.unwrap();
        assert_eq!(table.schema(), rows.schema());
        let found = context_with(&table).sql("SELECT * FROM t WHERE v > 5 AND v != 12").await.unwrap();
        let expected = typed_rows(types, (6..24).filter(|key| ![8, 12].contains(key)));
        check_rows(&found.collect().await.unwrap(), &expected, "in a MergeTree");
    }
}

#[tokio::test]
async fn every_type_comes_back_from_each_engine() {
    let durable = "Buffer(default, nowhere, 1, 999, 999, 999, 999, 9999999, 9999999) SETTINGS durable = 1";
    let engines = ["ReplacingMergeTree ORDER BY k", "Log", "Memory", "Memory SETTINGS compress = 1", durable];
    // The engines take turns, with a step that has nothing in common with the number of ways to hold a type.
    for (turn, engine) in engines.into_iter().enumerate() {
        let types: Vec<_> = all_types().into_iter().skip(turn).step_by(engines.len()).collect();
        let (folder, rows) = (tempfile::tempdir().unwrap(), typed_rows(&types, 0..12));
        let mut database = Database::open(folder.path()).await.unwrap();
        run(&database.session(), &format!("CREATE TABLE t ({}) ENGINE = {engine}", declarations(&types)))
            .await;
        if engine == durable {
            run(&database.session(), "CREATE TABLE nowhere AS t ENGINE = MergeTree ORDER BY k").await;
        }
        for part in [rows.slice(5, 7), rows.slice(0, 5)] {
            database.insert("t", part).await.unwrap();
        }
        check_rows(&rows_of(&database, "t").await, &rows, engine);
        let mut expected = rows.clone();
        if engine == durable {
            // As a crash leaves it.
            let copy = folder.path().join("copy");
            crate::stored_format::copy(&folder.path().join("catalog"), &copy.join("catalog"));
            crate::stored_format::copy(&folder.path().join("tables"), &copy.join("tables"));
            database.close().await.unwrap();
            database = Database::open(copy).await.unwrap();
            run(&database.session(), "OPTIMIZE TABLE t").await;
        } else if engine != "Log" {
            run(
                &database.session(),
                "ALTER TABLE t UPDATE v = 0 WHERE k % 3 = 0; ALTER TABLE t DELETE WHERE k < 2",
            )
            .await;
            expected = typed_rows(&types, 2..12);
        }
        check_rows(&rows_of(&database, "t").await, &expected, engine);
        database.close().await.unwrap();
    }
}

#[tokio::test]
async fn every_type_has_a_name_that_parses_back_and_text() {
    let (database, types) = (database().await, Vec::from_iter(all_types().into_iter().step_by(4)));
    let session = database.session();
    run(&session, &format!("CREATE TABLE t ({}) ENGINE = Memory", declarations(&types))).await;
    let shown = run(&session, "SHOW CREATE t FORMAT TSVRaw").await;
    run(&session, &shown.replace("default.t", "default.u")).await;
    assert_eq!(run(&session, "DESCRIBE t").await, run(&session, "DESCRIBE u").await);
    database.insert("t", typed_rows(&types, 0..8)).await.unwrap();
    run(&session, "INSERT INTO u SELECT * FROM t").await;
    let (mut original, mut copy) = (vec![], vec![]);
    session.run("SELECT * FROM t", Io::new(&mut original)).await.unwrap();
    session.run("SELECT * FROM u", Io::new(&mut copy)).await.unwrap();
    assert!(original == copy, "{}", String::from_utf8_lossy(&copy));
}

#[tokio::test]
async fn an_added_column_has_a_default_of_any_type() {
    let sorted =
        r#"Map("entries": non-null Struct("key": non-null Utf8, "value": Int8), sorted)"#.parse().unwrap();
    let types = all_types().into_iter().step_by(7).chain(types_around(&DataType::Null, true)).chain([sorted]);
    let (mut added, mut kept) = (vec![], vec![]);
    for (at, of) in types.enumerate() {
        added.push(format!("ADD COLUMN c{at} Arrow('{}')", of.to_string().replace('\'', "\\'")));
        kept.push(format!("c{at} = c{at}"));
    }
    for engine in ["MergeTree ORDER BY k SETTINGS min_rows_for_wide_part = 1", "Memory"] {
        let script = format!(
            "CREATE TABLE t (k Int8) ENGINE = {engine}; INSERT INTO t VALUES (1); ALTER TABLE t {};
            INSERT INTO t (k) VALUES (1); INSERT INTO t SELECT * FROM t; ALTER TABLE t UPDATE {} WHERE 1;
            SELECT * FROM t",
            added.join(", "),
            kept.join(", ")
        );
        let found = run(&session().await, &script).await;
        assert_eq!(found, format!("{}\n", found.lines().next().unwrap()).repeat(4), "{engine}");
    }
}

#[tokio::test]
async fn any_type_can_be_added_to_a_table_or_given_to_a_column() {
    let database = database().await;
    let session = database.session();
    let script = "CREATE TABLE t (k UInt8, list Array(Float32), text String) ORDER BY k;
        INSERT INTO t VALUES (1, [1, 2], '12:30:00');
        ALTER TABLE t ADD COLUMN bytes Arrow('Binary'), ADD COLUMN gap Arrow('Interval(MonthDayNano)'),
            ADD COLUMN point Arrow('FixedSizeList(2 x non-null Float32)'), ADD COLUMN wait Arrow('Duration(s)') NULL,
            ADD COLUMN tags Arrow('ListView(Utf8)') NULL, ADD COLUMN times Array(Arrow('Time32(s)')),
            MODIFY COLUMN text Arrow('Time64(ns)');
        INSERT INTO t VALUES (2, [3, 4], '01:02:03', 'ab', '1 month 2 days', [5, 6], 60, ['x'], ['00:00:01']),
            (3, [5], NULL, NULL, NULL, NULL, NULL, NULL, []);
        OPTIMIZE TABLE t; DETACH TABLE t; ATTACH TABLE t";
    run(&session, script).await;
    let expected = "1|[1,2]|12:30:00||0 secs|[0,0]|\\N|\\N|[]\n\
        2|[3,4]|01:02:03|ab|1 mons 2 days|[5,6]|PT60S|['x']|['00:00:01']\n\
        3|[5]|00:00:00||0 secs|[0,0]|\\N|\\N|[]\n";
    assert_eq!(run(&session, "SELECT * FROM t").await.replace('\t', "|"), expected);

    let pairs = "ALTER TABLE t MODIFY COLUMN list Arrow('FixedSizeList(2 x non-null Float32)')";
    assert!(refusal(&session, pairs).await.contains("has length 1"));
    run(
        &session,
        &format!("DELETE FROM t WHERE k = 3; {pairs}; ALTER TABLE t MODIFY COLUMN point Array(Float32)"),
    )
    .await;
    let types = "SELECT type FROM system.columns WHERE name IN ('list', 'point') FORMAT TSVRaw";
    assert_eq!(run(&session, types).await, "Arrow('FixedSizeList(2 x non-null Float32)')\nArray(Float32)\n");
    assert_eq!(run(&session, "SELECT list, point FROM t").await, "[1,2]\t[0,0]\n[3,4]\t[5,6]\n");
    for (sql, cause) in [
        ("INSERT INTO t (k, list) VALUES (4, [1])", "has length 1"),
        ("ALTER TABLE t ADD COLUMN x Arrow('Sometimes')", "Arrow has no such type"),
        ("ALTER TABLE t ADD COLUMN x Arrow('Dictionary(Utf8, Utf8)')", "not a valid Arrow type"),
        ("ALTER TABLE t ADD COLUMN x Arrow('FixedSizeList(2000000000 x Int8)')", "fixed sizes"),
        ("SELECT CAST('a', 'Arrow(\\'Utf8\\')')", "here write String"),
    ] {
        let error = refusal(&session, sql).await;
        assert!(error.contains(cause), "{sql}: {error}");
    }
}

#[tokio::test]
async fn runs_and_intervals_are_keys_and_are_filtered_and_joined() {
    let (gap, session) = (DataType::Interval(IntervalUnit::MonthDayNano), session().await);
    let runs = types_around(&DataType::UInt8, true).swap_remove(9);
    // There are more rows in a granule than 16-bit run ends can count.
    let inserts =
        [0, 1].map(|half| typed_rows(&[runs.clone(), gap.clone()], half * 20_000..(half + 1) * 20_000));
    for key in ["c0", "c1"] {
        let builder =
            MergeTree::builder(inserts[0].schema()).order_by([key]).setting("index_granularity", 40_000);
        let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
        table.insert(inserts.to_vec()).await.unwrap();
        let context = context_with(&table);
        for (condition, count) in
            [("c0 = 2", "343"), ("c0 IS NULL", "5714"), ("c1 < INTERVAL '-8 months'", "344")]
        {
            assert_eq!(
                query(&context, &format!("SELECT count(*) FROM t WHERE {condition}")).await,
                [count],
                "{condition}"
            );
        }
        assert_eq!(query(&context, "SELECT c0 FROM t").await.len(), 40_000);
        session.register_table("t", table);
        assert_eq!(run(&session, "SELECT count(), max(c0) FROM t WHERE c0 AND c0 < 3").await, "685\t2\n");
    }
    let join = "SELECT c0 FROM values('k Int64', -1, 8) AS l LEFT JOIN t USING k ORDER BY k";
    assert_eq!(run(&session, join).await, "\\N\n4\n");
}

#[tokio::test]
async fn only_a_table_that_the_first_release_would_misread_has_the_feature() {
    for (of, has_feature) in
        [("Utf8", false), ("Binary", false), ("Interval(DayTime)", true), ("List(ListView(Int8))", true)]
    {
        let (store, schema) =
            (Arc::new(InMemory::new()), Schema::new(vec![Field::new("x", of.parse().unwrap(), true)]));
        let builder =
            MergeTree::builder(schema).environment(Environment::default().with_background_merges(0));
        let table = builder.open(store.clone(), "t").await.unwrap();
        let newest_has_feature = async || {
            let path = objects(&*store, ".edit").await.pop().unwrap();
            let bytes = store.get(&path.into()).await.unwrap().bytes().await.unwrap();
            String::from_utf8_lossy(&bytes).contains(r#""reader":["arrow_types"]"#)
        };
        assert_eq!(newest_has_feature().await, has_feature, "{of}");
        table.alter("ADD COLUMN y Arrow('Binary')").await.unwrap();
        assert!(newest_has_feature().await, "{of}");
    }
}

#[tokio::test]
async fn a_table_and_a_view_can_be_made_from_a_nullable_list() {
    let script = "CREATE TABLE t (v Nullable(Arrow('List(Int32)'))) ENGINE = Memory; INSERT INTO t VALUES (NULL), ([1]);
        CREATE TABLE u ENGINE = Log AS SELECT * FROM t; CREATE VIEW w AS SELECT * FROM u; SELECT * FROM w";
    assert_eq!(run(&session().await, script).await, "\\N\n[1]\n");
}
