//! `BACKUP`, and `RESTORE` from one.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use datafusion_mergetree::{Database, Disk, Environment, Insert};

use crate::buckets::Process;
use crate::servers::{S3, WRITER, status};
use crate::support::{database, pairs, refusal, run, session, try_run};

fn files(folder: &Path, suffix: &str) -> Vec<PathBuf> {
    glob::glob(&format!("{}/**/*{suffix}", folder.display())).unwrap().map(Result::unwrap).collect()
}

/// Every insert keeps the sum of `v` at 0, so a backup that is not of one moment shows.
async fn restores_what_was_backed_up_under_load(place: &str) {
    let folder = tempfile::tempdir().unwrap();
    let (original, is_done) =
        (Database::open(folder.path()).await.unwrap(), Arc::new(AtomicBool::new(false)));
    let script = "CREATE TABLE t (id UInt32, p UInt8, v Int64) PARTITION BY p ORDER BY v UNIQUE KEY id SETTINGS history_retention = 9999;
        INSERT INTO t SELECT number, number % 4, 0 FROM numbers(20000)";
    run(&original.session(), script).await;
    let (writer, has_ended) = (original.session(), is_done.clone());
    let load = tokio::spawn(async move {
        for round in (1..).take_while(|round| *round < 4 || !has_ended.load(Ordering::SeqCst)) {
            let id = round * 14 % 30_000;
            run(&writer, &format!("INSERT INTO t VALUES ({id}, {round} % 4, {round}), ({id} + 1, ({round} + 1) % 4, -{round})")).await;
            if round % 5 == 0 {
                run(&writer, &format!("OPTIMIZE TABLE t PARTITION {} FINAL", round % 4)).await;
            }
        }
    });
    let session = original.session();
    run(&session, &format!("BACKUP DATABASE default TO {place}")).await;
    let before: u64 = run(&session, "SELECT max(version) FROM system.history").await.trim().parse().unwrap();
    run(&session, &format!("BACKUP DATABASE default TO {place}")).await;
    is_done.store(true, Ordering::SeqCst);
    load.await.unwrap();
    let (digest, mut moments) = ("SELECT count(), sum(v), sum(cityHash64(id, p, v)) FROM t", vec![]);
    for version in run(&session, &format!("SELECT version FROM system.history WHERE version = {before} OR (version > {before} AND rows_added > 0)")).await.lines() {
        moments.push(run(&session, &format!("{digest} VERSION AS OF {version}")).await);
    }
    original.close().await.unwrap();
    folder.close().unwrap();

    let session = database().await.session();
    assert!(
        run(&session, &format!("RESTORE DATABASE default FROM {place}")).await.starts_with("RESTORED\t1\t")
    );
    let restored = run(&session, digest).await;
    assert!(moments.contains(&restored) && restored.contains("\t0\t"), "{restored} is not among {moments:?}");
    assert_eq!(
        run(&session, "INSERT INTO t VALUES (3, 9, 9); SELECT count() - uniqExact(id) FROM t").await,
        "0\n"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_outlives_its_database_in_a_folder() {
    let folder = tempfile::tempdir().unwrap();
    restores_what_was_backed_up_under_load(&format!("File('{}')", folder.path().display())).await;
}

fn in_bucket(s3: &S3) -> String {
    format!("S3('{}/bucket/backup', '{}', '{}')", s3.url, WRITER[0], WRITER[1])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_outlives_its_database_in_a_bucket() {
    let s3 = S3::start().await;
    restores_what_was_backed_up_under_load(&in_bucket(&s3)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_is_cut_short_is_unusable_or_still_the_earlier_one() {
    let (s3, session, allowed) = (S3::start().await, session().await, Arc::new(AtomicUsize::new(0)));
    let (place, left) = (in_bucket(&s3), allowed.clone());
    // Once it has run out, nothing can be cleaned up either, as after a crash.
    s3.refuse(move |request| {
        let is_write = !["GET", "HEAD"].contains(&request.method().as_str());
        (is_write
            && left.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).is_err())
        .then(|| status(403))
    });
    run(&session, "CREATE TABLE t (k UInt8) PARTITION BY k ORDER BY k; CREATE TABLE u AS t").await;
    let restored = async || {
        let script =
            format!("RESTORE DATABASE default FROM {place}; SELECT count() FROM t; SELECT count() FROM u");
        try_run(&database().await.session(), &script)
            .await
            .map(|rows| rows.split_once('\n').unwrap().1.to_owned())
    };
    for (is_first, insert) in [
        (true, "INSERT INTO t VALUES (1), (2); INSERT INTO u VALUES (1), (2)"),
        (false, "INSERT INTO t VALUES (3), (4)"),
    ] {
        run(&session, insert).await;
        for writes in (0..).step_by(3) {
            allowed.store(writes, Ordering::SeqCst);
            let is_done = try_run(&session, &format!("BACKUP DATABASE default TO {place}")).await.is_ok();
            match restored().await {
                Ok(rows) if rows == if is_first { "2\n2\n" } else { "4\n2\n" } => {}
                Ok(rows) => assert!(!is_done && !is_first && rows == "2\n2\n", "{writes}: {rows}"),
                Err(error) => assert!(
                    !is_done && is_first && error.to_string().contains("no finished backup"),
                    "{writes}: {error}"
                ),
            }
            if is_done {
                assert!(writes > 0);
                break;
            }
        }
    }
}

#[tokio::test]
async fn a_repeat_copies_only_what_is_new_and_the_backup_opens_as_a_database() {
    let (folder, session) = (tempfile::tempdir().unwrap(), session().await);
    let backup = format!("BACKUP TABLE t TO File('{}')", folder.path().display());
    let copied = async |script: &str| {
        run(&session, &format!("{script}; {backup}")).await.split('\t').nth(2).unwrap().to_owned()
    };
    assert_eq!(
        copied("CREATE TABLE t (k UInt8, v UInt8) ORDER BY k; INSERT INTO t VALUES (1, 1), (2, 2)").await,
        "2"
    );
    assert_eq!(copied("ALTER TABLE t RENAME COLUMN v TO w").await, "0");
    assert_eq!(copied("DELETE FROM t WHERE k = 1").await, "1");
    assert_eq!(copied("INSERT INTO t VALUES (3, 3)").await, "2");
    let reader = Process::at(folder.path().display(), vec![]).with(&["--readonly"]);
    assert_eq!(reader.run("SELECT sum(w) FROM t").await, "5\n");

    let restore = |name| format!("RESTORE TABLE t {name} FROM File('{}')", folder.path().display());
    assert!(refusal(&session, &restore("")).await.contains("already exists"));
    assert!(
        run(&session, &format!("{}; SELECT sum(w) FROM other.u", restore("AS other.u")))
            .await
            .ends_with("\n5\n")
    );
}

#[tokio::test]
async fn damage_is_neither_backed_up_nor_restored() {
    let [own, copy] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let session = Database::open(own.path()).await.unwrap().session();
    let place = format!("File('{}')", copy.path().display());
    run(&session, "CREATE TABLE t ORDER BY number AS SELECT * FROM numbers(999)").await;
    let flip = |folder: &Path| {
        let file = files(folder, ".parquet").remove(0);
        let mut bytes = fs::read(&file).unwrap();
        bytes[40] ^= 1;
        fs::write(file, bytes).unwrap();
    };
    flip(own.path());
    assert!(refusal(&session, &format!("BACKUP TABLE t TO {place}")).await.contains("checksum"));
    flip(own.path());
    run(&session, &format!("BACKUP TABLE t TO {place}")).await;
    flip(copy.path());
    assert!(refusal(&session, &format!("RESTORE TABLE t AS u FROM {place}")).await.contains("checksum"));
    assert_eq!((run(&session, "SHOW TABLES").await, files(own.path(), ".parquet").len()), ("t\n".into(), 1));
    assert!(
        refusal(&session, &format!("BACKUP TABLE t TO File('{}')", own.path().display()))
            .await
            .contains("no backup")
    );
}

#[tokio::test]
async fn a_database_comes_back_with_its_views_buffers_marks_and_disks() {
    let [cold, backups] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let open = async |disks: &[(&str, &Path)]| {
        let with = |environment: Environment, (name, path): &(&str, &Path)| {
            environment.with_disk(name, Disk::local(path).unwrap())
        };
        Database::builder()
            .environment(disks.iter().fold(Environment::default(), with))
            .temporary()
            .await
            .unwrap()
    };
    let disks = [("backups", backups.path()), ("cold", cold.path())];
    let original = open(&disks).await;
    let script = "CREATE DATABASE d; USE d; CREATE FUNCTION twice AS x -> x * 2;
        CREATE TABLE t (k Int64, v Int64) ORDER BY k SETTINGS disk = 'cold'; CREATE TABLE gone (k UInt8) ENGINE = Log;
        CREATE MATERIALIZED VIEW copies ENGINE = Log AS SELECT twice(k) AS n FROM t; CREATE VIEW total AS SELECT sum(n) FROM copies;
        CREATE TABLE b AS t ENGINE = Buffer(d, t, 1, 999, 999, 99, 99, 9999, 9999);
        BACKUP DATABASE d TO Disk('backups', 'daily/d'); DROP TABLE gone; INSERT INTO b VALUES (1, 0)";
    run(&original.session(), script).await;
    original.insert("d.t", Insert::from(pairs([2], 0)).with_mark("feed", 7)).await.unwrap();
    run(&original.session(), "BACKUP DATABASE d TO Disk('backups', 'daily/d')").await;

    for (count, disk) in [(2, "cold"), (1, "default")] {
        let database = open(&disks[..count]).await;
        let script = "RESTORE DATABASE d FROM Disk('backups', 'daily/d'); USE d; INSERT INTO t VALUES (4, 0);
            SHOW TABLES; SELECT * FROM total; SELECT DISTINCT disk_name FROM system.parts WHERE table = 't'";
        let rows = run(&database.session(), script).await;
        assert_eq!(rows.split_once('\n').unwrap().1, format!("b\ncopies\nt\ntotal\n14\n{disk}\n"));
        assert_eq!(database.last_sequence("d.t", "feed").await.unwrap(), Some(7));
    }
}

#[tokio::test]
async fn a_repeat_mends_a_lost_file_keeps_a_detached_table_and_forgets_a_dropped_one() {
    let (folder, original) = (tempfile::tempdir().unwrap(), database().await);
    let (place, session) = (format!("File('{}')", folder.path().display()), original.session());
    let create = "CREATE OR REPLACE TABLE t (k Int64, v Int64) ORDER BY k";
    run(
        &session,
        &format!("{create}; CREATE TABLE hidden AS t; CREATE TABLE u AS t; INSERT INTO u VALUES (1, 1)"),
    )
    .await;
    original.insert("t", Insert::from(pairs([], 0)).with_mark("feed", 7)).await.unwrap();
    run(&session, &format!("BACKUP DATABASE default TO {place}")).await;
    fs::remove_file(files(folder.path(), ".parquet").remove(0)).unwrap();
    run(&session, &format!("{create}; DETACH TABLE hidden; BACKUP DATABASE default TO {place}")).await;

    let restored = database().await;
    let rows = run(
        &restored.session(),
        &format!("RESTORE DATABASE default FROM {place}; SHOW TABLES; SELECT k FROM u"),
    )
    .await;
    assert!(rows.ends_with("\nhidden\nt\nu\n1\n"), "{rows}");
    assert_eq!(restored.last_sequence("t", "feed").await.unwrap(), None);
}
