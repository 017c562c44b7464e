//! The cases under `tests/conformance`, whose results were recorded from ClickHouse.

use async_trait::async_trait;
use datafusion_mergetree::{Database, Error, Session};
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::try_run;

const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

struct Connection(Session);

#[async_trait]
impl AsyncDB for Connection {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        let output = try_run(&self.0, sql).await;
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

/// `connect` makes the session for each file's database.
pub async fn check(pattern: &str, connect: impl AsyncFn(&Database) -> Session) {
    let files: Vec<_> = glob::glob(&format!("{}/{pattern}", glob::Pattern::escape(CASES)))
        .unwrap()
        .map(Result::unwrap)
        .collect();
    assert!(!files.is_empty());
    for file in files {
        let database =
            Database::builder().config_file(format!("{CASES}/storage.xml")).temporary().await.unwrap();
        let mut runner = Runner::new(|| async { Ok(Connection(connect(&database).await)) });
        // Spaces in a value count, which the default check would hide.
        runner.with_validator(|_, rows, expected| {
            rows.iter().map(|row| row.join("\t")).eq(expected.iter().cloned())
        });
        runner.run_file_async(&file).await.unwrap_or_else(|error| panic!("{}", error.display(false)));
    }
}

macro_rules! folders {
    ($($folder:ident)+) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $folder() {
            check(concat!(stringify!($folder), "/*.slt"), async |database| database.session()).await;
        }
    )+};
}

folders!(mergetree engines family alter indexes projections ttl storage beyond pitfalls relatives dialect schemas);
