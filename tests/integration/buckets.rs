//! Tables in buckets, through the real clients.

mod quirks;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use datafusion_mergetree::{Database, Disk, Environment, MergeTree};

use crate::servers::{READER, S3, WRITER, static_files};
use crate::support::{TestClock, context_with, pair_table, pairs, query, refusal, run, session, totals};

/// The `mergetree` command, with no credentials but `variables`.
#[derive(Clone)]
pub struct Process {
    pub args: Vec<String>,
    pub variables: Vec<(&'static str, String)>,
}

impl Process {
    pub fn at(path: impl ToString, variables: Vec<(&'static str, String)>) -> Self {
        Self { args: vec!["--path".into(), path.to_string()], variables }
    }

    pub fn with(&self, more: &[&str]) -> Self {
        Self {
            args: self.args.iter().cloned().chain(more.iter().map(|arg| arg.to_string())).collect(),
            ..self.clone()
        }
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mergetree"));
        command.args(&self.args).env_clear().envs(self.variables.clone()).stdin(Stdio::null());
        // Should a check for credentials fail, its request goes nowhere but to this machine.
        let nowhere = "127.0.0.1:9";
        command
            .env("AWS_METADATA_ENDPOINT", format!("http://{nowhere}"))
            .env("AZURE_MSI_ENDPOINT", format!("http://{nowhere}"));
        command.env("GCE_METADATA_HOST", nowhere).env("GCE_METADATA_IP", nowhere).env("HOME", "/nonexistent");
        command
    }

    pub async fn try_run(&self, script: &str) -> Result<String, String> {
        let mut command = self.with(&["-q", script]).command();
        let output = tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap();
        let [out, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        if output.status.success() { Ok(out) } else { Err(error) }
    }

    pub async fn run(&self, script: &str) -> String {
        self.try_run(script).await.unwrap_or_else(|error| panic!("{script}: {error}"))
    }

    pub async fn refusal(&self, script: &str) -> String {
        self.try_run(script).await.expect_err(script)
    }
}

pub const FILL: &str = "INSERT INTO t SELECT number, number % 3, toString(number) FROM numbers(20000);
    INSERT INTO t SELECT number, number % 3, 'new' FROM numbers(10000, 20000);
    OPTIMIZE TABLE t PARTITION 1 FINAL; DELETE FROM t WHERE k = 5; ALTER TABLE t UPDATE s = 'six' WHERE k = 6";

pub fn create(settings: &str) -> String {
    format!(
        "CREATE TABLE t (k UInt32, p UInt8, s String, INDEX i s TYPE bloom_filter) ENGINE = ReplacingMergeTree PARTITION BY p ORDER BY k SETTINGS {settings}"
    )
}

pub async fn check_rows(process: &Process) {
    let script = "SELECT count(), countIf(s = 'new') FROM t FINAL; SELECT k FROM t WHERE s IN ('six', '5', '777') ORDER BY k";
    assert_eq!(process.run(script).await, "29999\t20000\n6\n777\n");
}

/// What every store must do, with each step in a process of its own.
pub async fn suite(process: &Process, settings: &str) {
    process.run(&create(settings)).await;
    process.run(FILL).await;
    check_rows(process).await;
    let large = format!(
        "CREATE TABLE large (k UInt32, p UInt8, s String CODEC(LZ4)) SETTINGS {settings}; INSERT INTO large SELECT number, 0, concat(toString(cityHash64(number)), toString(cityHash64(number, 1)), \
        toString(cityHash64(number, 2))) FROM numbers(300000); SELECT sum(bytes_on_disk) > 10 * 1024 * 1024 FROM system.parts WHERE table = 'large'"
    );
    assert_eq!(process.run(&large).await, "1\n");
    assert_eq!(
        process.run("SELECT uniqExact(s) FROM large; DROP TABLE large SYNC; SHOW TABLES").await,
        "300000\nt\n"
    );
    process.run("ALTER TABLE t DETACH PARTITION 2; ALTER TABLE t ATTACH PARTITION 2; RENAME TABLE t TO u; RENAME TABLE u TO t; OPTIMIZE TABLE t").await;
    check_rows(process).await;
}

fn files(folder: &Path, end: &str) -> Vec<PathBuf> {
    glob::glob(&format!("{}/**/*{end}", folder.display()))
        .unwrap()
        .map(Result::unwrap)
        .filter(|path| path.is_file())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bucket_is_a_whole_database() {
    let s3 = S3::start().await;
    let writer = Process::at("s3://bucket/db", s3.variables(WRITER));
    suite(&writer, "old_parts_lifetime = 0").await;
    assert!(s3.take().0.iter().any(|request| request.contains("partNumber=2")));
    assert_eq!(files(s3.folder.path(), ".parquet").len(), 3);

    let reader = Process::at("s3://bucket/db", s3.variables(READER));
    check_rows(&reader).await;
    assert!(reader.refusal("INSERT INTO t VALUES (1, 1, '')").await.contains("ACCESS_DENIED"));
    assert!(reader.refusal("TRUNCATE t").await.contains("ACCESS_DENIED"));
    s3.take();
    assert!(
        reader.with(&["--readonly"]).refusal("INSERT INTO t VALUES (1, 1, '')").await.contains("read-only")
    );
    assert!(s3.take().0.iter().all(|request| request.starts_with("GET")));

    let web = Process::at(format!("{}/db", static_files(s3.folder.path().join("bucket")).await), vec![]);
    check_rows(&web).await;
    assert!(web.refusal("DROP TABLE t").await.contains("read-only"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_web_disk_finds_the_start_of_a_trimmed_log() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), Arc::new(TestClock::default()));
    let store = Arc::new(datafusion_mergetree::LocalStore::new(folder.path()).unwrap());
    let table = pair_table().environment(clock.environment()).open(store, "t").await.unwrap();
    for key in 0..70 {
        table.insert(pairs([key], 0)).await.unwrap();
    }
    clock.advance(100_000);
    table.collect_garbage().await.unwrap();
    assert!(files(folder.path(), "01.edit").is_empty());
    let url = static_files(folder.path().into()).await;
    let create = format!(
        "CREATE TABLE w (k Int64, v Int64) ORDER BY k SETTINGS table_disk = 1, disk = disk(type = web, endpoint = '{url}/t/')"
    );
    assert_eq!(
        run(&session().await, &format!("{create}; SELECT count(), sum(k) FROM w")).await,
        "70\t2415\n"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn three_processes_lose_and_double_nothing() {
    let s3 = S3::start().await;
    let [writer, reader] = [WRITER, READER].map(|keys| Process::at("s3://bucket/db", s3.variables(keys)));
    write_together(&writer, &reader).await;
}

/// Three processes insert into, merge and update one table at once.
pub async fn write_together(process: &Process, reader: &Process) {
    process.run("CREATE TABLE t ON CLUSTER 'all' (k UInt32, v UInt8) ENGINE = ReplicatedMergeTree('/t/{shard}', '{replica}') ORDER BY k").await;
    let work = |writer: u32| {
        let step = |step: u32| {
            format!(
                "INSERT INTO t SELECT number, 0 FROM numbers({}, 100);{}",
                writer * 2000 + step * 100,
                match step % 7 {
                    3 => "OPTIMIZE TABLE t;".into(),
                    5 => format!("ALTER TABLE t UPDATE v = v + 1 WHERE k = {};", writer * 2000),
                    _ => String::new(),
                }
            )
        };
        let (process, script) = (process.clone(), (0..20).map(step).collect::<String>());
        async move { process.run(&script).await }
    };
    futures::future::join_all((0..3).map(work)).await;
    let totals =
        "SELECT count(), uniqExact(k), sum(v) FROM t; SELECT count() < 20 FROM system.parts WHERE active";
    assert_eq!(reader.run(totals).await, "6000\t6000\t9\n1\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn handles_that_share_a_table_do_not_repeat_a_merge() {
    let s3 = S3::start().await;
    let open =
        || pair_table().environment(Environment::default().with_background_merges(0)).open(s3.store(), "t");
    let tables = [open().await.unwrap(), open().await.unwrap(), open().await.unwrap()];
    for (table, key) in tables.iter().cycle().zip(0..9) {
        table.insert(pairs([key], 0)).await.unwrap();
    }
    s3.delay(20);
    s3.take();
    futures::future::try_join_all(tables.iter().map(|table| table.maintain())).await.unwrap();
    assert_eq!(
        s3.take()
            .0
            .iter()
            .filter(|request| request.starts_with("PUT") && request.ends_with(".parquet"))
            .count(),
        1
    );
    assert_eq!((tables[0].parts().await.unwrap().len(), totals(&tables[1]).await), (1, "9 36".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_are_few() {
    let s3 = S3::start().await;
    let environment = Environment::default().with_background_merges(0);
    let table = pair_table()
        .setting("refresh_parts_interval", 3600)
        .environment(environment)
        .open(s3.store(), "t")
        .await
        .unwrap();
    for value in 0..3 {
        s3.take();
        table.insert(pairs(0..50_000, value)).await.unwrap();
        assert_eq!(s3.take().0.iter().map(|request| &request[..3]).collect::<Vec<_>>(), ["PUT"; 3]);
    }
    s3.delay(300);
    let context = context_with(&table);
    assert_eq!(query(&context, "SELECT sum(v) FROM t WHERE k = 33333").await, ["3"]);
    let (requests, rounds) = s3.take();
    assert!(
        requests.iter().all(|request| request.starts_with("GET")) && (1..=2).contains(&rounds),
        "{rounds} rounds of {requests:?}"
    );
    assert_eq!(query(&context, "SELECT sum(v) FROM t WHERE k = 33333").await, ["3"]);
    assert_eq!(s3.take().1, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_outlasts_its_process_and_survives_damage() {
    let (s3, folder) = (S3::start().await, tempfile::tempdir().unwrap());
    let open = async |max_bytes| {
        let disk = Disk::new(s3.store(), "db").with_cache(folder.path(), max_bytes).unwrap();
        Database::builder().open_on(disk).await.unwrap().session()
    };
    run(
        &open(1 << 30).await,
        "CREATE TABLE t ORDER BY tuple() AS SELECT cityHash64(number) AS h FROM numbers(200000)",
    )
    .await;
    let data_requests = async |max_bytes| {
        s3.take();
        assert_eq!(run(&open(max_bytes).await, "SELECT uniqExact(h) FROM t").await, "200000\n");
        s3.take().0.iter().filter(|request| request.contains("/data/")).count()
    };
    assert!(data_requests(1 << 30).await > 0);
    assert_eq!(data_requests(1 << 30).await, 0);
    files(folder.path(), ".block").iter().for_each(|file| fs::write(file, "damaged").unwrap());
    assert!(data_requests(600_000).await > 0);
    let bytes: u64 = files(folder.path(), "").iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!((1..=600_000).contains(&bytes), "{bytes}");
}

#[tokio::test(flavor = "multi_thread")]
async fn inline_keys_are_used_and_never_written_down() {
    let (s3, folder) = (S3::start().await, tempfile::tempdir().unwrap());
    let bare = Process::at(folder.path().join("db").display(), vec![]);
    let disk = format!(
        "disk = disk(type = cache, max_size = '10Mi', path = 'cache', disk = disk({}))",
        s3.options("inline", WRITER)
    );
    let shown = bare
        .run(&format!(
            "{}; {FILL}; SHOW CREATE t; SELECT * FROM system.tables; SELECT * FROM system.parts",
            create(&disk)
        ))
        .await;
    let wrong =
        bare.refusal(&create(&disk.replace(WRITER[1], "wrong-secret")).replace("TABLE t", "TABLE u")).await;
    let altered =
        bare.refusal(&format!("CREATE TABLE v (k UInt8); ALTER TABLE v MODIFY SETTING {disk}")).await;
    let view = bare
        .refusal(&format!(
            "CREATE VIEW w AS SELECT * FROM s3('{}/bucket/a.csv', '{}', '{}')",
            s3.url, WRITER[0], WRITER[1]
        ))
        .await;
    assert!(
        shown.contains("[HIDDEN]") && wrong.contains("ACCESS_DENIED") && view.contains("stored"),
        "{shown}{wrong}{view}"
    );
    let stored = [folder.path(), s3.folder.path()].map(|folder| files(folder, "")).concat();
    for text in stored
        .iter()
        .map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned())
        .chain([shown, wrong, altered, view])
    {
        assert!(!text.contains("-secret") && !text.contains(WRITER[0]), "{text}");
    }

    let error = bare.refusal("SELECT count() FROM t").await;
    assert!(error.contains("secret_access_key") && error.contains("AWS_ACCESS_KEY_ID"), "{error}");
    check_rows(&Process { variables: s3.variables(READER), ..bare.clone() }).await;
    let file = folder.path().join("config.xml");
    let keys = format!("<access_key_id>{}</access_key_id><secret_access_key from_env='KEY'/>", WRITER[0]);
    fs::write(&file, format!("<storage_configuration><disks><s3><type>s3</type><endpoint>{}/bucket/</endpoint>{keys}</s3></disks></storage_configuration>", s3.url)).unwrap();
    let configured = Process {
        variables: vec![("KEY", WRITER[1].into())],
        ..bare.with(&["--config-file", file.to_str().unwrap()])
    };
    check_rows(&configured).await;
    configured.run("DROP TABLE t SYNC").await;
    assert_eq!(files(&s3.folder.path().join("bucket"), ""), [] as [PathBuf; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_credentials_nothing_is_sent() {
    let s3 = S3::start().await;
    let variables = vec![
        ("AWS_ENDPOINT", s3.url.clone()),
        ("AZURE_STORAGE_ENDPOINT", s3.url.clone()),
        ("GOOGLE_BASE_URL", s3.url.clone()),
    ];
    for url in ["s3://bucket/db", "gs://bucket/db", "az://bucket/db"] {
        assert!(Process::at(url, variables.clone()).refusal("SELECT 1").await.contains("needs credentials"));
    }
    assert_eq!(s3.take().1, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn table_disk_shares_one_table_between_databases() {
    let (s3, writer, reader) = (S3::start().await, session().await, session().await);
    let link = |keys, more| {
        format!(
            "CREATE TABLE t (k UInt8) ORDER BY k SETTINGS table_disk = true, refresh_parts_interval = 0, disk = disk({}{more})",
            s3.options("shared", keys)
        )
    };
    run(&writer, &format!("{}; INSERT INTO t VALUES (1)", link(WRITER, ""))).await;
    assert!(refusal(&reader, &link(READER, "").replace("UInt8", "String")).await.contains("column k"));
    run(&reader, &link(READER, ", readonly = true")).await;
    run(&writer, "INSERT INTO t VALUES (2); OPTIMIZE TABLE t; INSERT INTO t VALUES (4); DROP TABLE t SYNC")
        .await;
    assert_eq!(run(&reader, "SELECT sum(k) FROM t").await, "7\n");
    assert!(run(&reader, "SHOW CREATE t").await.contains("table_disk"));
    assert!(refusal(&reader, "INSERT INTO t VALUES (8)").await.contains("read-only"));
    assert_eq!(totals(&MergeTree::open(s3.store(), "shared").await.unwrap()).await, "3 7");
}

#[tokio::test(flavor = "multi_thread")]
async fn s3_reads_what_file_does() {
    let (s3, session) = (S3::start().await, session().await);
    let folder = s3.folder.path().join("bucket/in");
    fs::create_dir_all(folder.join("deep")).unwrap();
    for name in ["a1.csv.gz", "a2.csv.gz", "deep/a3.csv.gz", "b.parquet"] {
        run(&session, &format!("SELECT number AS n, 'x' AS s FROM numbers(1000) INTO OUTFILE '{}/{name}' SETTINGS output_format_parquet_row_group_size = 300", folder.display())).await;
    }
    let from = |pattern: &str, rest: &str| {
        format!("s3('{}/bucket/in/{pattern}', '{}', '{}'{rest})", s3.url, READER[0], READER[1])
    };
    for (pattern, rest, expected) in [
        ("a*.csv.gz", ", CSV, 'n UInt32, s String'", "999000"),
        ("**/a{1..3}.csv.gz", ", 'CSV', 'n UInt32, s String'", "1498500"),
        ("b.parquet", "", "499500"),
    ] {
        assert_eq!(
            run(&session, &format!("SELECT sum(n) FROM {}", from(pattern, rest))).await.trim(),
            expected
        );
    }
    let load = format!(
        "CREATE TABLE t (n UInt16, s String); INSERT INTO t SELECT * FROM {}; SELECT count(), max(s) FROM t",
        from("a1.csv.gz", "")
    );
    assert_eq!(run(&session, &load).await, "1000\tx\n");
    assert!(
        refusal(&session, &format!("SELECT * FROM {}", from("none.csv", "")))
            .await
            .contains("bucket/in/none.csv")
    );
}
