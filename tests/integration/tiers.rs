//! Disks, policies and moves.

use std::fs;
use std::sync::Arc;

use datafusion_mergetree::{
    Database, Disk, Environment, LocalStore, MergeTree, Session, StoragePolicy, Volume,
};
use object_store::memory::InMemory;
use tempfile::TempDir;

use crate::support::{TestClock, eventually, lines, objects, pair_table, pairs, refusal, run};

const DAY: u64 = 86_400;

fn tiered(environment: Environment, hot: Disk, cold: &Arc<InMemory>, move_factor: f64) -> Environment {
    let policy = StoragePolicy::new([Volume::new("hot", ["fast"]), Volume::new("cold", ["slow"])])
        .with_move_factor(move_factor);
    environment
        .with_disk("fast", hot)
        .with_disk("slow", Disk::new(cold.clone(), "cold"))
        .with_storage_policy("tiered", policy)
}

async fn open(store: &Arc<InMemory>, environment: Environment) -> Database {
    Database::builder().environment(environment).open_in(store.clone(), "db").await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_part_moves_when_its_time_comes_and_a_running_query_goes_on() {
    let (clock, folder, [store, cold]) = (
        Arc::new(TestClock::default()),
        tempfile::tempdir().unwrap(),
        [(); 2].map(|()| Arc::new(InMemory::new())),
    );
    let database = open(
        &store,
        tiered(clock.environment().with_cache_bytes(0), Disk::local(folder.path()).unwrap(), &cold, 0.0),
    )
    .await;
    let session = database.session();
    run(&session, "CREATE TABLE t (at DateTime, k UInt32, INDEX i k TYPE minmax, PROJECTION p (SELECT * ORDER BY k)) ORDER BY at
            TTL at + INTERVAL 1 DAY TO VOLUME 'cold' SETTINGS storage_policy = 'tiered', min_rows_for_wide_part = 1,
            lightweight_mutation_projection_mode = 'rebuild';
        INSERT INTO t SELECT now(), number FROM numbers(100); ALTER TABLE t UPDATE k = k + 1 WHERE 1; DELETE FROM t WHERE k = 100").await;
    let (table, rows) = (database.merge_tree("t").await.unwrap(), "SELECT any(_disk_name), sum(k) FROM t");
    table.maintain().await.unwrap();
    let running = session.sql(rows).await.unwrap();

    clock.advance(DAY);
    run(&session, "SYSTEM START MOVES").await;
    eventually(&session, rows, "slow\t4950\n").await;
    clock.advance(DAY);
    table.collect_garbage().await.unwrap();
    assert_eq!(lines(&running.collect().await.unwrap()), ["fast 4950"]);
    table.collect_garbage().await.unwrap();
    assert_eq!(glob::glob(&format!("{}/**/data/*", folder.path().display())).unwrap().count(), 0);
    let script = "SELECT disk_name FROM system.part_log WHERE event_type = 'MovePart'; SELECT count() FROM t WHERE k = 7; DROP TABLE t SYNC";
    assert_eq!(run(&session, script).await, "slow\n1\n");
    assert_eq!(objects(&*cold, "").await, [""; 0]);
}

#[tokio::test]
async fn a_crowded_disk_gives_up_its_parts_and_a_full_one_takes_none() {
    let (folder, [store, cold]) = (tempfile::tempdir().unwrap(), [(); 2].map(|()| Arc::new(InMemory::new())));
    let hot = Disk::local(folder.path()).unwrap();
    let database =
        open(&store, tiered(Environment::default().with_background_moves(0), hot.clone(), &cold, 1.0)).await;
    let script = "CREATE TABLE t (k UInt8) SETTINGS storage_policy = 'tiered'; CREATE TABLE pinned (k UInt8) SETTINGS disk = 'fast';
        INSERT INTO t VALUES (1); INSERT INTO pinned VALUES (1); SELECT _disk_name FROM t";
    assert_eq!(run(&database.session(), script).await, "fast\n");
    database.merge_tree("t").await.unwrap().maintain().await.unwrap();

    let session =
        open(&store, tiered(Environment::default(), hot.with_keep_free_space(u64::MAX), &cold, 0.0))
            .await
            .session();
    for script in [
        "INSERT INTO pinned VALUES (2)",
        "OPTIMIZE TABLE pinned FINAL",
        "ALTER TABLE t MOVE PARTITION ALL TO DISK 'fast'",
    ] {
        let error = refusal(&session, script).await;
        assert!(error.contains("NOT_ENOUGH_SPACE") && error.contains("fast"), "{error}");
    }
    assert_eq!(
        run(&session, "INSERT INTO t VALUES (2); SELECT _disk_name FROM t; SELECT k FROM pinned").await,
        "slow\nslow\n1\n"
    );
}

#[tokio::test]
async fn a_local_tier_belongs_to_its_machine() {
    let ([here, there], [store, cold]) =
        ([(); 2].map(|()| tempfile::tempdir().unwrap()), [(); 2].map(|()| Arc::new(InMemory::new())));
    let machine =
        |folder: &TempDir| tiered(Environment::default(), Disk::local(folder.path()).unwrap(), &cold, 0.0);
    run(
        &open(&store, machine(&here)).await.session(),
        "CREATE TABLE t (k UInt8) SETTINGS storage_policy = 'tiered'; CREATE TABLE shared (k UInt8)",
    )
    .await;
    for environment in [machine(&there), Environment::default()] {
        let session = open(&store, environment).await.session();
        for script in ["SELECT count() FROM t", "INSERT INTO t VALUES (1)"] {
            assert!(refusal(&session, script).await.contains("disk 'fast'"));
        }
        assert_eq!(run(&session, "SELECT count() FROM shared").await, "0\n");
    }
}

#[tokio::test]
async fn large_parts_of_a_partition_are_spread_over_a_volume() {
    let disk = || Disk::new(Arc::new(InMemory::new()), "");
    let environment =
        Environment::default().with_background_merges(0).with_disk("a", disk()).with_disk("b", disk());
    let environment =
        environment.with_storage_policy("jbod", StoragePolicy::new([Volume::new("all", ["a", "b"])]));
    let table = pair_table()
        .partition_by("v")
        .setting("storage_policy", "jbod")
        .setting("min_bytes_to_rebalance_partition_over_jbod", 1);
    let table = table.environment(environment).open(Arc::new(InMemory::new()), "t").await.unwrap();
    // Taking turns would give each partition a disk of its own.
    for partition in [0, 1, 0, 1] {
        table.insert(pairs(0..10, partition)).await.unwrap();
    }
    assert_eq!(disks_of(&table).await, ["a", "b", "b", "a"]);
}

#[tokio::test]
async fn a_new_process_goes_on_with_the_next_disk() {
    let [store, a, b, c] = [(); 4].map(|()| Arc::new(InMemory::new()));
    let (clock, mut disks) = (Arc::new(TestClock::default()), vec![]);
    for key in 0..4 {
        let environment = [("a", &a), ("b", &b), ("c", &c)]
            .into_iter()
            .fold(clock.environment(), |environment, (name, store)| {
                environment.with_disk(name, Disk::new(store.clone(), ""))
            })
            .with_storage_policy("jbod", StoragePolicy::new([Volume::new("all", ["a", "b", "c"])]));
        let table = pair_table().setting("storage_policy", "jbod").environment(environment);
        let table = table.open(store.clone(), "t").await.unwrap();
        table.insert(pairs([key], 0)).await.unwrap();
        disks = disks_of(&table).await;
    }
    assert_eq!(disks, ["a", "b", "c", "a"]);
}

#[tokio::test]
async fn a_cache_can_lie_over_a_local_disk() {
    let script = "CREATE TABLE t (h UInt64) SETTINGS disk = disk(type = cache, max_size = '10Mi', path = 'cache', disk = disk(path = 'parts'));
        INSERT INTO t VALUES (1); INSERT INTO t SELECT cityHash64(number) FROM numbers(100000);
        SELECT uniqExact(h) FROM t; OPTIMIZE TABLE t FINAL; SELECT uniqExact(h) FROM t";
    assert_eq!(run(&crate::support::session().await, script).await, "100001\n100001\n");
}

#[tokio::test]
async fn the_leftovers_of_hdfs_are_collected() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), Arc::new(TestClock::default()));
    let store = Arc::new(LocalStore::new(folder.path()).unwrap());
    let table = pair_table().environment(clock.environment()).open(store.clone(), "t").await.unwrap();
    for key in 0..70 {
        table.insert(pairs([key], 0)).await.unwrap();
    }
    for end in [".parquet", "02.edit"] {
        let path = objects(&*store, end).await.remove(0);
        let (inside, name) = path.rsplit_once('/').unwrap();
        fs::write(folder.path().join(format!("{inside}/.{name}.tmp.1")), "unfinished").unwrap();
    }
    clock.advance(DAY);
    table.collect_garbage().await.unwrap();
    assert_eq!(objects(&*store, ".tmp.1").await, [""; 0]);
    assert_eq!(objects(&*store, ".parquet").await.len(), 70);
}

async fn disks_of(table: &MergeTree) -> Vec<String> {
    table.parts().await.unwrap().into_iter().map(|part| part.disk).collect()
}

async fn configured(main: &str, more: &str) -> datafusion_mergetree::Result<Session> {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("config.d")).unwrap();
    for (name, xml) in [("config.xml", main), ("config.d/more.xml", more)] {
        fs::write(
            folder.path().join(name),
            format!("<clickhouse><storage_configuration>{xml}</storage_configuration></clickhouse>"),
        )
        .unwrap();
    }
    Ok(Database::builder().config_file(folder.path().join("config.xml")).temporary().await?.session())
}

#[tokio::test]
async fn the_configuration_is_merged_and_checked() {
    let main = "<disks><a><path>a/</path></a><b><path>b&amp;c/</path></b><gone><path>g/</path></gone></disks>
        <policies><p><volumes><x><disk>a</disk><least_used_ttl_ms>-1</least_used_ttl_ms></x><y><disk>b</disk></y></volumes></p></policies>";
    let more = "<disks><gone remove='1'/></disks><policies><p><volumes><y><volume_priority>1</volume_priority></y></volumes></p></policies>";
    let script = "SELECT name FROM system.disks WHERE name = 'gone' OR path LIKE '%/b&c/'; SELECT volume_name FROM system.storage_policies WHERE policy_name = 'p'";
    assert_eq!(run(&configured(main, more).await.unwrap(), script).await, "b\ny\nx\n");
    for (more, cause) in [
        ("<disks><a><type>encrypted</type></a></disks>", "encrypted"),
        ("<disks><a><storage_class>COLD</storage_class></a></disks>", "storage_class"),
        (
            "<policies><p><volumes><y><volume_priority>2</volume_priority></y></volumes></p></policies>",
            "volume_priority",
        ),
        ("<policies><p><volumes><y><disk>tape</disk></y></volumes></p></policies>", "tape"),
        ("<policies><p/><p><volumes><z><disk>a</disk></z></volumes></p></policies>", "declared twice"),
        ("<policies><p><move_factor>2</move_factor></p></policies>", "move_factor"),
    ] {
        assert!(configured(main, more).await.unwrap_err().to_string().contains(cause), "{cause}");
    }
}

#[cfg(feature = "cloud")]
#[tokio::test]
async fn every_s3_option_loads_and_two_kinds_of_encryption_are_refused_on_use() {
    let options = [
        ("type", "s3"),
        ("endpoint", "http://127.0.0.1:9/bucket/root/"),
        ("access_key_id", "made-up"),
        ("secret_access_key", "made-up"),
        ("region", ""),
        ("support_batch_delete", "true"),
        ("header", "X-Team: storage"),
        ("server_side_encryption_customer_key_base64", "bWFkZS11cA=="),
        ("server_side_encryption_kms_key_id", "id"),
        ("server_side_encryption_kms_encryption_context", "e30="),
        ("server_side_encryption_kms_bucket_key_enabled", "true"),
        ("proxy", "<uri>http://127.0.0.1:9</uri><uri>http://127.0.0.1:10</uri>"),
        ("connect_timeout_ms", "100"),
        ("request_timeout_ms", "100"),
        ("retry_attempts", "0"),
        ("single_read_retries", "1"),
        ("min_bytes_for_seek", "10"),
        ("metadata_path", "meta/"),
        ("skip_access_check", "false"),
    ];
    let options = options.map(|(name, value)| format!("<{name}>{value}</{name}>")).concat();
    let cache = "<disks><near><type>cache</type><disk>far</disk><path>near/</path><max_size>2Gi</max_size></near></disks>";
    let session = configured(&format!("<disks><far>{options}</far></disks>"), cache).await.unwrap();
    assert_eq!(run(&session, "SELECT name FROM system.disks").await, "default\nfar\nnear\n");
    assert!(
        refusal(&session, "CREATE TABLE t (k UInt8) SETTINGS disk = 'near'")
            .await
            .contains("S3 takes either")
    );
}
