//! Arrow, Native, RowBinary and the JSON formats against files that ClickHouse wrote, and bytes in the text formats.

use std::io::Cursor;

use datafusion_mergetree::{Io, Session};

use crate::support::{refusal, run, session};

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats");

fn file(name: &str) -> Vec<u8> {
    std::fs::read(format!("{FILES}/{name}")).unwrap()
}

async fn written(session: &Session, sql: &str) -> Vec<u8> {
    let mut bytes = vec![];
    session.run(sql, Io::new(&mut bytes)).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    bytes
}

async fn insert(session: &Session, table: &str, format: &str, bytes: Vec<u8>) {
    let sql = format!("INSERT INTO {table} FORMAT {format}");
    session
        .run(&sql, Io::new(&mut vec![]).with_input(Cursor::new(bytes)))
        .await
        .unwrap_or_else(|error| panic!("{sql}: {error}"));
}

async fn with_tables() -> Session {
    let session = session().await;
    run(&session, &String::from_utf8(file("tables.sql")).unwrap()).await;
    session
}

#[tokio::test]
async fn what_clickhouse_wrote_is_read() {
    let session = with_tables().await;
    for (table, formats) in [
        ("every", &["Native", "RowBinary", "RowBinaryWithNames", "RowBinaryWithNamesAndTypes"][..]),
        (
            "common",
            &[
                "Arrow",
                "ArrowStream",
                "JSON",
                "JSONCompact",
                "JSONCompactEachRow",
                "JSONCompactEachRowWithNamesAndTypes",
            ],
        ),
        ("mixed", &["Native", "RowBinaryWithNamesAndTypes"]),
    ] {
        for format in formats {
            run(&session, &format!("CREATE OR REPLACE TABLE copy AS {table}")).await;
            insert(&session, "copy", format, file(&format!("{table}.{format}"))).await;
            assert_eq!(
                written(&session, "SELECT * FROM copy").await,
                file(&format!("{table}.TSV")),
                "{format}"
            );
        }
    }
}

#[tokio::test]
async fn types_are_inferred_from_what_clickhouse_wrote() {
    let session = session().await;
    for format in ["Native", "RowBinaryWithNamesAndTypes"] {
        let sql = format!(
            "CREATE OR REPLACE TABLE t ORDER BY id AS SELECT * FROM file('{FILES}/every.{format}', {format})"
        );
        run(&session, &sql).await;
        assert_eq!(written(&session, "SELECT * FROM t").await, file("every.TSV"), "{format}");
    }
}

#[tokio::test]
async fn row_binary_is_written_as_clickhouse_writes_it() {
    let session = with_tables().await;
    for format in ["RowBinary", "RowBinaryWithNames", "RowBinaryWithNamesAndTypes"] {
        assert_eq!(
            written(&session, &format!("SELECT * FROM every FORMAT {format}")).await,
            file(&format!("every.{format}")),
            "{format}"
        );
    }
}

#[tokio::test]
async fn every_format_gives_back_what_it_was_given() {
    let session = with_tables().await;
    let script = r#"CREATE TABLE odd (b VARBINARY, parts Array(VARBINARY), s String) ENGINE = Memory;
        INSERT INTO odd VALUES (unhex('FF0A09C3'), [unhex('80'), 'é'], 'ž'), ('', [], '')"#;
    run(&session, script).await;
    for format in [
        "TSV",
        "CSV",
        "JSONEachRow",
        "Values",
        "Parquet",
        "Arrow",
        "ArrowStream",
        "Native",
        "RowBinary",
        "JSONCompactEachRowWithNames",
    ] {
        for table in ["every", "odd"] {
            run(&session, &format!("CREATE OR REPLACE TABLE copy AS {table}")).await;
            insert(
                &session,
                "copy",
                format,
                written(&session, &format!("SELECT * FROM {table} FORMAT {format}")).await,
            )
            .await;
            let [copy, original] = [
                written(&session, "SELECT * FROM copy").await,
                written(&session, &format!("SELECT * FROM {table}")).await,
            ];
            assert_eq!(
                copy.escape_ascii().to_string(),
                original.escape_ascii().to_string(),
                "{table} in {format}"
            );
        }
    }
}

#[tokio::test]
async fn row_binary_that_starts_as_gzip_does_is_not_decompressed() {
    let session = session().await;
    run(&session, "CREATE TABLE t (n UInt16) ENGINE = Memory").await;
    insert(&session, "t", "RowBinary", vec![0x1F, 0x8B]).await;
    assert_eq!(run(&session, "SELECT n FROM t").await, "35615\n");
}

/// The values of a table like `mixed`, with the type of each.
async fn with_types(session: &Session, table: &str) -> String {
    let types =
        "dynamicType(any), dynamicType(few), arrayMap(x -> dynamicType(x), many), JSONAllPathsWithTypes(doc)";
    run(session, &format!("SELECT *, {types}, JSONAllPathsWithTypes(typed) FROM {table} ORDER BY id")).await
}

#[tokio::test]
async fn dynamic_and_json_keep_their_types_in_every_form() {
    let session = with_tables().await;
    let as_text = "RowBinary SETTINGS input_format_binary_read_json_as_string = 1";
    let ours_as_text =
        "SELECT * FROM mixed SETTINGS output_format_binary_write_json_as_string = 1 FORMAT RowBinary";
    for (format, bytes) in [
        ("Native", file("mixed.Native")),
        ("Native", file("mixed.flattened.Native")),
        (
            "Native",
            written(
                &session,
                "SELECT * FROM mixed SETTINGS output_format_native_write_json_as_string = 1 FORMAT Native",
            )
            .await,
        ),
        ("Native", written(&session, "SELECT * FROM mixed FORMAT Native").await),
        ("RowBinaryWithNamesAndTypes", file("mixed.RowBinaryWithNamesAndTypes")),
        ("RowBinary", written(&session, "SELECT * FROM mixed FORMAT RowBinary").await),
        (as_text, written(&session, ours_as_text).await),
    ] {
        run(&session, "CREATE OR REPLACE TABLE copy AS mixed").await;
        insert(&session, "copy", format, bytes).await;
        assert_eq!(with_types(&session, "copy").await, with_types(&session, "mixed").await, "{format}");
    }
    assert!(session.take_warnings().is_empty());
    // ClickHouse's text does not tell 2.0 from 2.
    for (format, name) in [("Native", "mixed.text.Native"), (as_text, "mixed.text.RowBinary")] {
        run(&session, "CREATE OR REPLACE TABLE copy AS mixed").await;
        insert(&session, "copy", format, file(name)).await;
        assert_eq!(written(&session, "SELECT * FROM copy").await, file("mixed.TSV"), "{name}");
    }
}

#[tokio::test]
async fn bytes_in_a_dynamic_are_a_string_to_clickhouse() {
    let session = session().await;
    run(&session, "CREATE TABLE t (d Dynamic) ENGINE = Memory").await;
    let rows = "SELECT arrayJoin(['a'::Dynamic, unhex('FF')::Dynamic]) AS d FORMAT";
    assert_eq!(written(&session, &format!("{rows} RowBinary")).await, b"\x15\x01a\x15\x01\xFF");
    insert(&session, "t", "Native", written(&session, &format!("{rows} Native")).await).await;
    assert_eq!(run(&session, "SELECT hex(d.VARBINARY) FROM t").await, "61\nFF\n");
}

#[tokio::test]
async fn a_dynamic_that_cannot_be_read_says_why() {
    let (session, folder) = (session().await, tempfile::tempdir().unwrap());
    let path = folder.path().join("rows").display().to_string();
    for (bytes, named) in [
        (b"\x1E\x2B\x20\x01".repeat(100_000), "nests more than"),
        (b"\x1E".repeat(100_000), "nests more than"),
        (b"\x25\x00\x03sum".into(), "aggregate states"),
        (b"\x23\x01\x00\x07".into(), "cannot be inside Dynamic"),
        (b"\xEE".into(), "238 is not the code of a type"),
    ] {
        std::fs::write(&path, bytes).unwrap();
        let error = refusal(&session, &format!("SELECT * FROM file('{path}', RowBinary, 'd Dynamic')")).await;
        assert!(error.contains(named), "{error}");
    }
}

#[tokio::test]
async fn text_is_written_as_clickhouse_writes_it() {
    let session = with_tables().await;
    for format in ["Markdown", "JSONCompact", "JSONCompactEachRow", "JSONCompactEachRowWithNamesAndTypes"] {
        let ours = run(&session, &format!("SELECT * FROM common FORMAT {format}")).await;
        assert_eq!(ours, String::from_utf8(file(&format!("common.{format}"))).unwrap());
    }
    let parsed = |bytes: Vec<u8>| serde_json::from_slice::<serde_json::Value>(&bytes).unwrap();
    assert_eq!(
        parsed(written(&session, "SELECT * FROM common FORMAT JSON").await),
        parsed(file("common.JSON"))
    );
    let sql = "SELECT id, count() AS n, unhex('FF') AS b FROM common GROUP BY id WITH TOTALS ORDER BY id FORMAT JSON";
    let document = parsed(written(&session, sql).await);
    assert_eq!(document["totals"], serde_json::json!({"id": 0, "n": 2, "b": "\u{FFFD}"}));
    assert_eq!(document["rows"], 2);
}

#[tokio::test]
async fn tsv_as_mysql_writes_it_is_read() {
    let session = session().await;
    run(&session, "CREATE TABLE t (s String, n UInt8) ENGINE = Memory").await;
    insert(&session, "t", "TSV", b"a\\\nb\\\tc\t1\nd\\\\\t2\n".into()).await;
    assert_eq!(run(&session, "SELECT hex(s), n FROM t").await, "610A620963\t1\n645C\t2\n");
}

#[tokio::test]
async fn a_null_list_stays_null_or_gives_a_warning() {
    let (session, folder) = (session().await, tempfile::tempdir().unwrap());
    let script = "CREATE TABLE t (id UInt8, some Nullable(Arrow('List(Int32)')), none Nullable(Arrow('List(Int32)'))) ENGINE = Memory;
        INSERT INTO t VALUES (1, NULL, []), (2, [3], [4]); CREATE TABLE strict (id UInt8, some Array(Int32), none Array(Int32)) ENGINE = Memory";
    run(&session, script).await;
    for extension in ["parquet", "arrow"] {
        let path = folder.path().join(format!("t.{extension}")).display().to_string();
        let script = format!(
            "SELECT * FROM t INTO OUTFILE '{path}'; CREATE OR REPLACE TABLE copy ENGINE = Memory AS SELECT * FROM file('{path}');
             SELECT some, toTypeName(none) FROM copy"
        );
        assert_eq!(
            run(&session, &script).await,
            "\\N\tArray(Nullable(Int32))\n[3]\tArray(Nullable(Int32))\n"
        );
        assert!(session.take_warnings().is_empty());
        run(&session, &format!("INSERT INTO strict FROM INFILE '{path}'")).await;
        assert!(session.take_warnings().concat().starts_with("column some has NULL"));
    }
}
