//! A real process that is killed, or whose machine loses power.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::Duration;

use datafusion_mergetree::Database;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::command::start;
use crate::support::{run, seeds, session, try_run};

const STATEMENTS: [&str; 11] = [
    "CREATE TABLE t (k UInt32, v UInt32, INDEX i v TYPE minmax) PARTITION BY k % 2 ORDER BY k",
    "INSERT INTO t SELECT number, 1 FROM numbers(3000)",
    "INSERT INTO t SELECT number, 2 FROM numbers(3000, 3000)",
    "ALTER TABLE t UPDATE v = v + 1 WHERE k < 4000",
    "OPTIMIZE TABLE t",
    "DELETE FROM t WHERE k % 7 = 0",
    "ALTER TABLE t DROP PARTITION 1",
    "CREATE OR REPLACE TABLE t ORDER BY k AS SELECT k, v * 2 AS v FROM t",
    "CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 999, 999, 99, 99, 9999, 9999) SETTINGS durable = 1",
    "INSERT INTO b VALUES (1, 1000)",
    "INSERT INTO b VALUES (3, 2000)",
];
const NEVER_ENDS: &str = "SELECT count() FROM numbers()";

async fn state(folder: &Path) -> String {
    let session = Database::open(folder.join("db")).await.unwrap().session();
    if run(&session, "EXISTS t").await == "0\n" {
        return String::new();
    }
    run(
        &session,
        "SELECT count(), sum(k), sum(v) FROM t; CHECK TABLE t SETTINGS check_query_single_value_result = 1",
    )
    .await
}

/// After each number of statements.
async fn states() -> Vec<String> {
    let (session, mut states) = (session().await, vec![String::new()]);
    for sql in STATEMENTS {
        let flush = if sql.contains("INTO b") { "OPTIMIZE TABLE b;" } else { "" };
        states.push(
            run(&session, &format!("{sql}; {flush} SELECT count(), sum(k), sum(v) FROM t; SELECT 1")).await,
        );
    }
    states
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_at_any_moment_leaves_whole_statements() {
    let states = states().await;
    for seed in seeds(30) {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let mut child = start(folder.path(), &["--time", "-q", &STATEMENTS.join(";"), "-q", NEVER_ENDS]);
        let mut times = BufReader::new(child.stderr.take().unwrap())
            .lines()
            .map(|line| line.unwrap().parse::<f64>().unwrap());
        let waited: Vec<_> = times.by_ref().take(random.random_range(0..STATEMENTS.len())).collect();
        std::thread::sleep(Duration::from_secs_f64(
            random.random_range(0.0..2.0) * waited.last().unwrap_or(&0.01),
        ));
        child.kill().unwrap();
        child.wait().unwrap();
        let (acknowledged, found) = (waited.len() + times.count(), state(folder.path()).await);
        assert!(
            states[acknowledged..].iter().take(2).any(|state| *state == found),
            "seed {seed}, after {acknowledged}: {found}"
        );
    }
}

/// A write-ahead log with two acknowledged inserts, and the folder of its database.
fn logged_rows() -> (tempfile::TempDir, std::path::PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let mut child = start(
        folder.path(),
        &["--time", "-q", STATEMENTS[0], "-q", &STATEMENTS[8..].join(";"), "-q", NEVER_ENDS],
    );
    assert_eq!(BufReader::new(child.stderr.take().unwrap()).lines().take(4).count(), 4);
    child.kill().unwrap();
    child.wait().unwrap();
    let log = glob::glob(&format!("{}/**/*.wal", folder.path().display())).unwrap().next().unwrap().unwrap();
    (folder, log)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flipped_bit_in_a_write_ahead_log_is_not_taken_for_a_torn_write() {
    let (folder, log) = logged_rows();
    let (good, sum) = (fs::read(&log).unwrap(), async || {
        try_run(&Database::open(folder.path().join("db")).await?.session(), "SELECT sum(v) FROM b").await
    });
    // The last 16 bytes only vouch for the others.
    for at in (0..40).chain((40..good.len() - 16).step_by(13)) {
        let mut bad = good.clone();
        bad[at] ^= 1 << (at % 8);
        fs::write(&log, bad).unwrap();
        assert!(
            sum()
                .await
                .is_err_and(|error| error.to_string().contains(log.file_name().unwrap().to_str().unwrap())),
            "byte {at}"
        );
    }
    fs::write(&log, [&good[..], &good[16..100]].concat()).unwrap();
    assert_eq!(sum().await.unwrap(), "3000\n");
}

#[tokio::test]
async fn a_statement_says_that_it_waits_for_the_lease_of_a_dead_process() {
    use std::process::{Command, Stdio};

    let folder = tempfile::tempdir().unwrap();
    let script =
        "CREATE TABLE t (n UInt8) ORDER BY n; INSERT INTO t VALUES (1); ALTER TABLE t MODIFY COMMENT 'a'";
    run(&Database::open(folder.path()).await.unwrap().session(), script).await;
    let store = datafusion_mergetree::LocalStore::new(folder.path()).unwrap();
    let newest = crate::support::objects(&store, ".edit").await.pop().unwrap();
    let lease = |id| serde_json::json!([{ "Lease": { "write": id, "parts": ["all_1_1_0"] } }]);
    crate::support::rewrite(&store, &newest, 1, |entry| entry["edit"] = lease(entry["id"].clone())).await;

    let mut command = Command::new(env!("CARGO_BIN_EXE_mergetree"));
    let command = command.arg("--path").arg(folder.path()).args(["-q", "DELETE FROM t WHERE n = 1"]);
    let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let warning = BufReader::new(child.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(warning.contains("waiting") && warning.contains("all_1_1_0"), "{warning}");
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod power_cuts {
    use std::collections::{BTreeMap, BTreeSet};
    use std::path::PathBuf;
    use std::process::{Command, Stdio};

    use super::*;

    /// What the syncs so far have made durable.
    #[derive(Clone, Default)]
    struct Durable {
        bytes: BTreeMap<PathBuf, usize>,
        names: BTreeMap<PathBuf, BTreeSet<String>>,
    }

    impl Durable {
        /// No file changes but by growing, so the last state of `from` has every earlier one in it.
        fn restore(&self, from: &Path, to: &Path) {
            if let Some(bytes) = self.bytes.get(from) {
                return fs::write(to, &fs::read(from).unwrap()[..*bytes]).unwrap();
            }
            assert!(
                from.is_dir() || from.ends_with("lock") || from.extension() == Some("wal".as_ref()),
                "{from:?} had its name before its bytes were synced"
            );
            if from.is_dir() {
                fs::create_dir_all(to).unwrap();
                let names = self
                    .names
                    .get(from)
                    .into_iter()
                    .flatten()
                    .filter(|name| !name.starts_with('.') && !name.ends_with(".tmp"));
                names.for_each(|name| self.restore(&from.join(name), &to.join(name)));
            }
        }

        async fn state(&self, folder: &Path) -> String {
            let copy = tempfile::tempdir().unwrap();
            self.restore(folder, copy.path());
            state(copy.path()).await
        }
    }

    /// A library that prints each sync of the process that it is loaded into.
    fn sync_logger(folder: &Path) -> PathBuf {
        let library = folder.join("log_syncs.so");
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/integration/log_syncs.c");
        assert!(
            Command::new("cc")
                .args(["-shared", "-fPIC", source, "-o"])
                .arg(&library)
                .status()
                .unwrap()
                .success()
        );
        library
    }

    #[test]
    fn a_durable_buffer_syncs_its_flush_whatever_the_table_says() {
        let folder = tempfile::tempdir().unwrap();
        let library = sync_logger(folder.path());
        for (is_durable, synced_parts) in [(0, 0), (1, 2)] {
            let script = format!(
                "CREATE TABLE t (n UInt8) ORDER BY n SETTINGS fsync_after_insert = 0; CREATE TABLE u AS t;
                CREATE MATERIALIZED VIEW v TO u AS SELECT n FROM t;
                CREATE TABLE b (n UInt8) ENGINE = Buffer(default, t, 1, 99, 99, 99, 99, 999, 999) SETTINGS durable = {is_durable};
                INSERT INTO b VALUES (1)"
            );
            let mut command = Command::new(env!("CARGO_BIN_EXE_mergetree"));
            let output = command.env("LD_PRELOAD", &library).args(["-q", &script]).output().unwrap();
            let trace = String::from_utf8(output.stderr).unwrap();
            let syncs = trace.lines().filter(|line| line.starts_with("file") && line.contains(".parquet"));
            assert_eq!((output.status.success(), syncs.count()), (true, synced_parts), "{trace}");
        }
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn only_what_was_synced_is_needed() {
        let (states, tools, folder) =
            (states().await, tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (library, folder) = (sync_logger(tools.path()), folder.path().canonicalize().unwrap());
        let mut command = Command::new(env!("CARGO_BIN_EXE_mergetree"));
        command.env("LD_PRELOAD", library).current_dir(&folder).args([
            "--path",
            "db",
            "--time",
            "-q",
            &STATEMENTS.join(";"),
            "-q",
            NEVER_ENDS,
        ]);
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut lines, mut trace) =
            (BufReader::new(child.stderr.take().unwrap()).lines(), Vec::<String>::new());
        while trace.iter().filter(|line| line.parse::<f64>().is_ok()).count() < STATEMENTS.len() {
            trace.push(lines.next().unwrap().unwrap());
        }
        child.kill().unwrap();
        child.wait().unwrap();

        let (mut durable, mut acknowledged) = (Durable::default(), 0);
        for line in trace {
            match Vec::from_iter(line.split('\t'))[..] {
                ["folder", path, _, ref names @ ..] => durable
                    .names
                    .entry(path.into())
                    .or_default()
                    .extend(names.iter().map(|name| name.to_string())),
                ["file", path, bytes] => {
                    let path = Path::new(
                        path.strip_suffix(".tmp").map_or(path, |staged| staged.rsplit_once('.').unwrap().0),
                    );
                    durable.bytes.insert(path.into(), bytes.parse().unwrap());
                    if path.extension() == Some("edit".as_ref()) {
                        // From now on the edit's name can reach the disk, ahead of anything else that is not synced.
                        let mut lucky = durable.clone();
                        lucky
                            .names
                            .entry(path.parent().unwrap().into())
                            .or_default()
                            .insert(path.file_name().unwrap().to_str().unwrap().into());
                        assert!(
                            states[acknowledged..=acknowledged + 1].contains(&lucky.state(&folder).await),
                            "{line}"
                        );
                    }
                }
                _ => {
                    acknowledged += 1;
                    assert_eq!(
                        durable.state(&folder).await,
                        states[acknowledged],
                        "{}",
                        STATEMENTS[acknowledged - 1]
                    );
                }
            }
        }
    }
}
