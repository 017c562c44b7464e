//! What is on disk: open to other readers, checked when read, and readable by every later release.

use std::fs::{self, File};
use std::path::Path;

use datafusion_mergetree::{Database, ErrorKind};
use parquet::basic::{LogicalType, Type};
use parquet::file::reader::{FileReader, SerializedFileReader};

use crate::support::{query, run, session, try_run};

const STORED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored");

pub fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { copy(&from, &to) } else { _ = fs::copy(from, to).unwrap() }
    }
}

#[tokio::test]
async fn every_stored_database_opens_whole() {
    for stored in [
        "format_1",
        "format_1_engines",
        "format_1_changes",
        "format_1_indexes",
        "format_1_patterns",
        "format_1_views",
        "release_0_1",
        "format_2",
        "format_2_history",
        "format_2_types",
        "format_2_json",
    ]
    .map(|name| Path::new(STORED).join(name))
    {
        let folder = tempfile::tempdir().unwrap();
        copy(&stored.join("db"), folder.path());
        let read = |name| fs::read_to_string(stored.join(name)).unwrap();
        let session = Database::open(folder.path()).await.unwrap().session();
        assert_eq!(run(&session, &read("check.sql")).await, read("expected.tsv"));
    }
}

#[tokio::test]
async fn parts_are_plain_parquet() {
    let session = session().await;
    let script = "CREATE TABLE t (at DateTime('UTC'), id UUID, s LowCardinality(String), d Date, n UInt8 CODEC(ZSTD(3))) ORDER BY at;
        INSERT INTO t (at, s, n) SELECT number, 'x', number FROM numbers(20000); SELECT path FROM system.parts";
    let path = run(&session, script).await;
    let file = SerializedFileReader::new(File::open(path.trim()).unwrap()).unwrap();
    let columns = file.metadata().file_metadata().schema_descr().columns();
    assert!(matches!(
        (columns[0].physical_type(), columns[0].logical_type_ref()),
        (Type::INT64, Some(LogicalType::Timestamp { .. }))
    ));
    let logical: Vec<_> = columns[1..4].iter().map(|column| column.logical_type_ref().cloned()).collect();
    assert_eq!(logical, [LogicalType::Uuid, LogicalType::String, LogicalType::Date].map(Some));
    assert!(columns.iter().map(|column| column.self_type().get_basic_info().id()).eq(1..=5));
    assert!(file.metadata().row_group(0).column(4).compression().to_string().starts_with("ZSTD"));

    let sql = format!("SELECT count(*), max(at), sum(n) FROM '{}'", path.trim());
    assert_eq!(
        query(&datafusion::prelude::SessionContext::new().enable_url_table(), &sql).await,
        ["20000 1970-01-01T05:33:19Z 2546416"]
    );
}

#[tokio::test]
async fn damage_to_any_object_is_an_error_that_names_it() {
    let folder = tempfile::tempdir().unwrap();
    let open_and_run = async |sql| try_run(&Database::open(folder.path()).await?.session(), sql).await;
    open_and_run("CREATE TABLE t ORDER BY number AS SELECT * FROM numbers(100)").await.unwrap();
    // A log can do without any of its objects but the newest edit.
    let find = |pattern| {
        glob::glob(&format!("{}/**/{pattern}", folder.path().display())).unwrap().map(Result::unwrap)
    };
    let files: Vec<_> = find("data/*").chain(find("*02.edit")).collect();
    assert_eq!(files.len(), 3);
    for file in files {
        let good = fs::read(&file).unwrap();
        let mut bad = good.clone();
        bad[30] ^= 1;
        fs::write(&file, bad).unwrap();
        let error = open_and_run("SELECT sum(number) FROM t").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupt);
        assert!(error.to_string().contains(file.file_name().unwrap().to_str().unwrap()), "{error}");
        fs::write(&file, good).unwrap();
    }
    assert_eq!(open_and_run("SELECT sum(number) FROM t").await.unwrap(), "4950\n");
}
