//! Arrow, Native and RowBinary against files that ClickHouse wrote, and bytes in the text formats.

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
        ("common", &["Arrow", "ArrowStream"]),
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
    for format in
        ["TSV", "CSV", "JSONEachRow", "Values", "Parquet", "Arrow", "ArrowStream", "Native", "RowBinary"]
    {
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
    assert!(
        refusal(&session, "SELECT 1::Dynamic AS d FORMAT Native")
            .await
            .contains("column d: this format does not take Dynamic")
    );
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
