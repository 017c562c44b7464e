//! The cases under `tests/conformance`, whose results were recorded from ClickHouse.

use std::io;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use datafusion_mergetree::{Database, Error, Session};
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::try_run;

pub const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

struct Connection(Session);

#[async_trait]
impl AsyncDB for Connection {
    type Error = io::Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> io::Result<DBOutput<DefaultColumnType>> {
        // The rest of an error repeats the statement, in which any expected word could be found.
        let cause = |error: Error| io::Error::other(error.to_string().split("\nat line ").next().unwrap());
        let output = try_run(&self.0, sql).await.map_err(cause);
        assert!(
            !output.as_ref().is_err_and(|error| error.to_string().contains("Internal error")),
            "{sql}: {output:?}"
        );
        let spell = |value: &str| match value {
            "\\N" => "NULL".into(),
            "" => "(empty)".into(),
            _ => value.to_owned(),
        };
        Ok(DBOutput::Rows {
            types: vec![],
            rows: output?.lines().map(|row| row.split('\t').map(spell).collect()).collect(),
        })
    }

    async fn shutdown(&mut self) {}
}

pub fn files(pattern: &str) -> Vec<PathBuf> {
    let found = glob::glob(&format!("{}/{pattern}", glob::Pattern::escape(CASES))).unwrap();
    let files: Vec<_> = found.map(Result::unwrap).collect();
    assert!(!files.is_empty());
    files
}

pub async fn check(file: &Path, connect: impl Fn() -> Session) {
    let mut runner = Runner::new(|| async { Ok(Connection(connect())) });
    // Spaces in a value count, which the default check would hide.
    runner.with_validator(|_, rows, expected| {
        rows.iter().map(|row| row.join("\t")).eq(expected.iter().cloned())
    });
    runner.run_file_async(file).await.unwrap_or_else(|error| panic!("{}", error.display(false)));
}

async fn check_on_local_disk(folder: &str) {
    for file in files(&format!("{folder}/*.slt")) {
        let database =
            Database::builder().config_file(format!("{CASES}/storage.xml")).temporary().await.unwrap();
        check(&file, || database.session()).await;
    }
}

macro_rules! folders {
    ($($folder:ident)+) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $folder() {
            check_on_local_disk(stringify!($folder)).await;
        }
    )+};
}

folders!(mergetree engines family alter indexes projections ttl storage beyond pitfalls relatives dialect schemas gaps sql upserts types);
