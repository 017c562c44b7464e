//! Workers that die or hang, and queries that are given up.

use std::time::Duration;

use datafusion_mergetree::{Cluster, Error, ErrorKind};
use futures::StreamExt;

use super::{NUMBERS, RIGHT_TOTALS, Site, TOTALS, figures, granules_by_worker};
use crate::support::{run, try_run};

fn reads_rows(request: &str) -> bool {
    request.starts_with("GET") && request.contains(".parquet")
}

/// Waits until a worker has asked for rows, which it will get only after a delay.
async fn until_scanning(site: &Site) {
    while !site.s3.take().0.iter().any(|request| reads_rows(request)) {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_that_are_dead_before_a_query_are_left_out() {
    let mut site = Site::start(NUMBERS).await;
    let (coordinator, script) = (site.coordinator(1), format!("SET max_threads = 2; {TOTALS}"));
    for alive in [2, 1] {
        site.workers.pop();
        assert_eq!(coordinator.run(&script).await, RIGHT_TOTALS);
        let shares = granules_by_worker(
            &coordinator.run(&format!("SET max_threads = 2; EXPLAIN ANALYZE {TOTALS}")).await,
        );
        assert_eq!((shares.len(), shares.iter().sum()), (alive, 24));
    }
    let last = site.workers.pop().unwrap().address.clone();
    let error = coordinator.refusal(&script).await;
    assert!(error.contains("no worker answers") && error.contains(&last), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_is_tried_again_on_its_snapshot_without_a_killed_or_hung_worker() {
    let top = "SELECT k FROM t ORDER BY s DESC LIMIT 3";
    for (signal, query) in [("KILL", TOTALS), ("STOP", TOTALS), ("KILL", top)] {
        let site = Site::start(NUMBERS).await;
        let (database, expected) = (site.database().await, site.alone.run(query).await);
        let session = database.session().with_cluster(site.cluster().with_timeout(Duration::from_secs(4)));
        run(&session, "SET max_threads = 2").await;
        let frame = session.sql(query).await.unwrap();
        let (context, plan) = (frame.task_ctx().into(), frame.create_physical_plan().await.unwrap());
        run(&database.session(), "INSERT INTO t VALUES (1, 'z'); OPTIMIZE TABLE t PARTITION 1 FINAL").await;

        site.s3.take();
        site.s3.delay(300);
        let disturb = async {
            until_scanning(&site).await;
            site.workers[1].signal(signal);
        };
        let (rows, ()) = tokio::join!(datafusion::physical_plan::collect(plan.clone(), context), disturb);
        assert_eq!(crate::support::lines(&rows.unwrap()).join("\n") + "\n", expected.replace('\t', " "));
        assert_eq!(figures(&plan.metrics().unwrap().to_string(), "retries"), [1]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_death_after_the_first_rows_is_an_error_that_names_the_worker() {
    let site = Site::start(NUMBERS).await;
    let session = site.database().await.session().with_cluster(site.cluster());
    site.s3.delay(200);
    // Each worker has more to send than a connection can hold.
    let query = "SELECT k, repeat(s, 200) FROM t SETTINGS max_threads = 2, max_block_size = 100";
    let mut batches = session.sql(query).await.unwrap().execute_stream().await.unwrap();
    batches.next().await.unwrap().unwrap();
    site.workers[2].signal("KILL");
    let error = Error::from(batches.filter_map(async |rows| rows.err()).boxed().next().await.unwrap());
    assert!(
        error.kind() == ErrorKind::Aborted && error.to_string().contains(&site.workers[2].address),
        "{error}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_query_stops_its_reads() {
    let site = Site::start(
        "CREATE TABLE t (k UInt64) PARTITION BY k % 100; INSERT INTO t SELECT number FROM numbers(1000)",
    )
    .await;
    let session = site.database().await.session().with_cluster(site.cluster());
    site.s3.take();
    site.s3.delay(1000);
    tokio::select! {
        answer = run(&session, "SELECT sum(k) FROM t SETTINGS max_threads = 2") => panic!("{answer}"),
        () = until_scanning(&site) => {}
    }
    // Left alone, the workers would by then have asked for all hundred parts.
    tokio::time::sleep(Duration::from_secs(4)).await;
    let reads = site.s3.take().0.iter().filter(|request| reads_rows(request)).count();
    assert!(reads < 60, "{reads}");
}

#[tokio::test(flavor = "multi_thread")]
async fn errors_and_limits_reach_across() {
    let site = Site::start(NUMBERS).await;
    let session = site.database().await.session().with_cluster(site.cluster());
    run(&session, "SET max_threads = 2").await;
    let failure = async |query| try_run(&session, query).await.unwrap_err();
    let error = failure("SELECT sum(intDiv(1, k)) FROM t").await;
    assert!(error.kind() == ErrorKind::Invalid && error.to_string().ends_with("division by zero"), "{error}");
    assert_eq!(
        failure("SELECT sum(k) FROM t SETTINGS max_rows_to_read = 100000").await.clickhouse_name(),
        Some("TOO_MANY_ROWS")
    );
    let error = failure("SELECT sum(arraySum(arrayMap((a, b) -> a + b, range(k % 3), [k]))) FROM t").await;
    assert_eq!(error.clickhouse_name(), Some("SIZES_OF_ARRAYS_DONT_MATCH"), "{error}");
    assert!(
        error.to_string().starts_with("worker") && error.to_string().matches("SIZES").count() == 1,
        "{error}"
    );
    let error = failure("SELECT length(groupArray(s)) FROM t SETTINGS max_memory_usage = 100000").await;
    assert!(error.kind() == ErrorKind::Limit && error.to_string().starts_with("worker"), "{error}");

    let file = glob::glob(&format!("{}/**/*.parquet", site.s3.folder.path().display()))
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    std::fs::write(&file, vec![0; std::fs::read(&file).unwrap().len()]).unwrap();
    assert_eq!(
        failure("SELECT max(s) FROM t SETTINGS use_uncompressed_cache = 0").await.kind(),
        ErrorKind::Corrupt
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_is_the_same_after_a_shuffle_within_one_worker() {
    let site = Site::start(NUMBERS).await;
    let (database, address) = (site.database().await, &site.workers[0].address);
    let session = database.session().with_cluster(Cluster::new([address]).unwrap().with_min_rows(1));
    let query =
        "SELECT k % 9 AS g, sum(arraySum(arrayMap((a, b) -> a + b, range(k % 3), [k]))) FROM t GROUP BY g
        SETTINGS max_threads = 2";
    let alone = try_run(&database.session(), query).await.unwrap_err();
    let error = try_run(&session, query).await.unwrap_err();
    assert_eq!(error.to_string(), format!("worker {address}: {alone}"));
    assert_eq!((error.kind(), error.clickhouse_name()), (alone.kind(), Some("SIZES_OF_ARRAYS_DONT_MATCH")));
}
