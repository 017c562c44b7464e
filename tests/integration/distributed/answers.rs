//! Workers give the answers of one process, and share the reading.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Volatility, create_udf};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mergetree::{Cluster, PlanCodec, Worker};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};

use super::{NUMBERS, Site, figures, granules_by_worker, serve};

use crate::support::{database, lines, query, run};

const EVENTS: &str = "CREATE TABLE events (
        event_time DateTime, event_date Date, site_id UInt32, user_id UInt64, country LowCardinality(String),
        device LowCardinality(String), url String, referrer String, search String, status UInt16, latency_ms UInt32,
        bytes UInt32, trace_id String, message String, price Decimal(15, 2),
        INDEX by_word message TYPE text(tokenizer = splitByNonAlpha),
        PROJECTION by_user (SELECT user_id, bytes ORDER BY user_id),
        PROJECTION daily (SELECT event_date, device, count(), sum(bytes) GROUP BY event_date, device)
    ) PARTITION BY toMonday(event_date) ORDER BY (site_id, event_date, user_id) SAMPLE BY user_id SETTINGS index_granularity = 1024;
    INSERT INTO events SELECT toDateTime('2025-01-06 00:00:00') + number * 120 AS at, toDate(at), intHash32(number) % 20,
        intHash64(number % 9000), concat('C', toString(number % 17)), ['phone', 'tv'][1 + number % 2],
        concat('https://shop.example.com/item/', toString(number % 997)), '', if(number % 8 = 0, toString(number % 300), ''),
        [200, 200, 404, 500][1 + number % 4], number % 50, intHash32(number) % 100000, hex(intHash64(number)),
        concat('served on node', toString(number % 20)), number % 1000 / 8 FROM numbers(60000);
    CREATE TABLE latest (k UInt32, v UInt32) ENGINE = ReplacingMergeTree(v) ORDER BY k; SYSTEM STOP MERGES latest;
    INSERT INTO latest SELECT number, 1 FROM numbers(150000); INSERT INTO latest SELECT number * 2, 2 FROM numbers(90000);
    CREATE TABLE logs (id UInt32, line JSON) PARTITION BY id % 6;
    INSERT INTO logs SELECT number, concat('{\"a\":{\"b\":', toString(number % 7), '},\"s\":\"x', toString(number % 3), '\"}') FROM numbers(9000);
    CREATE TABLE masked (k UInt32) PARTITION BY k % 6; INSERT INTO masked SELECT number FROM numbers(9000); DELETE FROM masked WHERE k % 5 = 0";

/// The benchmark's, for these rows. Each granule that they keep is read once.
const SCANS: [&str; 18] = [
    "SELECT count(*), coalesce(sum(bytes), 0) FROM events WHERE site_id = 4 AND event_date >= '2025-02-10'",
    "SELECT user_id, url, status, trace_id FROM events WHERE site_id = 9 ORDER BY trace_id LIMIT 20",
    "SELECT site_id, count(*), max(latency_ms) FROM events WHERE site_id IN (1, 7, 15, 19) GROUP BY site_id ORDER BY site_id",
    "SELECT url, count(*) AS c FROM events WHERE site_id = 1 AND status = 200 GROUP BY url ORDER BY c DESC, url LIMIT 10",
    "SELECT sum(bytes), max(latency_ms), count(*) FROM events WHERE status <> 500",
    "SELECT country, device, count(*) AS c, sum(bytes) FROM events WHERE latency_ms > 3 GROUP BY country, device ORDER BY c DESC, country, device LIMIT 10",
    "SELECT user_id, count(*) AS c FROM events WHERE latency_ms > 3 GROUP BY user_id ORDER BY c DESC, user_id LIMIT 10",
    "SELECT search, count(*) AS c FROM events WHERE search <> '' AND latency_ms > 3 GROUP BY search ORDER BY c DESC, search LIMIT 10",
    "SELECT count(*) FROM events WHERE url LIKE '%/item/77%'",
    "SELECT trace_id, url, referrer, message, country, bytes FROM events WHERE latency_ms = 42 AND status = 404 ORDER BY trace_id LIMIT 10",
    "SELECT trace_id, url, message FROM events WHERE status <> 500 ORDER BY bytes DESC, trace_id LIMIT 10",
    "SELECT device, sum(price * (1 - price)), count(*) FROM events WHERE event_date <= '2025-03-20' GROUP BY device ORDER BY device",
    "SELECT count(*), max(user_id) FROM events WHERE hasAllTokens(message, ['served', 'node11'])",
    "SELECT count(*), sum(bytes) FROM events WHERE user_id < 1000000000000000000",
    "SELECT count(), sum(bytes * _sample_factor) FROM events SAMPLE 1 / 4",
    "SELECT toStartOfMonth(event_time) AS m, uniqExact(user_id), finalizeAggregation(avgState(bytes)), argMax(trace_id, event_time) FROM events GROUP BY m ORDER BY m",
    "SELECT count(), sum(k) FROM masked",
    "SELECT line.s.:String AS s, sum(id) FROM logs WHERE line.a.b.:Int64 > 2 GROUP BY s ORDER BY s",
];

#[tokio::test(flavor = "multi_thread")]
async fn three_processes_share_each_scan_and_give_the_answers_of_one() {
    let site = Site::start(EVENTS).await;
    let coordinator = site.coordinator(1);
    let script = format!("SET max_threads = 2; {}", SCANS.join(";"));
    assert_eq!(coordinator.run(&script).await, site.alone.run(&script).await);
    for scan in SCANS {
        let plan = coordinator.run(&format!("EXPLAIN ANALYZE {scan} SETTINGS max_threads = 2")).await;
        let shares = granules_by_worker(&plan);
        assert_eq!(shares.iter().sum::<u64>(), figures(&plan, ", granules")[0], "{plan}");
        assert!(
            shares.len() == 3 && shares.iter().all(|share| *share >= shares.iter().sum::<u64>() / 6),
            "{plan}"
        );
    }

    let prelude = "SET max_threads = 2; CREATE TEMPORARY TABLE names (id UInt32, name String); INSERT INTO names VALUES (1, 'one'), (2, 'two');
        CREATE OR REPLACE TABLE front AS masked ENGINE = Buffer(default, masked, 1, 999, 999, 99999, 99999, 99999999, 99999999);
        INSERT INTO front VALUES (1), (2)";
    for other in [
        "SELECT count(), sum(v) FROM latest FINAL WHERE k % 3 = 0 AND v > 1",
        "SELECT device, count(), sum(bytes) FROM events WHERE event_date > '2025-01-10' GROUP BY device ORDER BY device",
        "SELECT name, sum(bytes) FROM events JOIN names ON site_id = id GROUP BY name ORDER BY name",
        "SELECT count(), sum(v) FROM masked AS m LEFT JOIN latest AS l ON m.k = l.k",
        "SELECT count(), sum(k) FROM front",
        "SELECT sum(c) FROM (SELECT site_id, count() AS c FROM events GROUP BY site_id) AS s JOIN numbers(9) AS n ON site_id = number",
    ] {
        let script = |query| format!("{prelude}; {query}; TRUNCATE front");
        assert_eq!(
            coordinator.run(&script(other.into())).await,
            site.alone.run(&script(other.into())).await,
            "{other}"
        );
        let plan = coordinator.run(&script(format!("EXPLAIN ANALYZE {other}"))).await;
        assert!(granules_by_worker(&plan).iter().filter(|share| **share > 0).count() >= 2, "{plan}");
    }

    let lookup = site.coordinator(50000).run("EXPLAIN SELECT url FROM events WHERE site_id = 4; EXPLAIN SELECT site_id FROM events ORDER BY site_id LIMIT 3").await;
    assert!(!lookup.contains("ClusterExec"), "{lookup}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_reads_the_same_granules_again_from_its_cache() {
    let site = Site::start(NUMBERS).await;
    let session = site.database().await.session().with_cluster(site.cluster());
    let reads = async || {
        run(&session, "SELECT max(s) FROM t SETTINGS max_threads = 2").await;
        site.s3
            .take()
            .0
            .iter()
            .filter(|request| request.starts_with("GET") && request.contains(".parquet"))
            .count()
    };
    assert!(reads().await >= 12);
    assert_eq!(reads().await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_application_distributes_its_own_session_or_its_own_plans() {
    let database = database().await;
    run(&database.session(), NUMBERS).await;
    let config =
        SessionConfig::new().with_target_partitions(2).with_default_catalog_and_schema("db", "default");
    let context = SessionContext::new_with_config(config);
    context.register_catalog("db", database.catalog());
    let same = Arc::new(|args: &[datafusion::logical_expr::ColumnarValue]| Ok(args[0].clone()));
    context.register_udf(create_udf(
        "own",
        vec![DataType::UInt64],
        DataType::UInt64,
        Volatility::Immutable,
        same,
    ));

    let (codec, sum) =
        (PlanCodec::new(&database), "SELECT sum(k) FROM t WHERE intHash64(k) >= 0 AND upper(s) = s");
    datafusion_mergetree::install(&context).unwrap();
    let plan = context.sql(sum).await.unwrap().create_physical_plan().await.unwrap();
    let bytes = physical_plan_to_bytes_with_extension_codec(plan, &codec).unwrap();
    let plan = physical_plan_from_bytes_with_extension_codec(&bytes, &context.task_ctx(), &codec).unwrap();
    assert_eq!(
        lines(&datafusion::physical_plan::collect(plan, context.task_ctx()).await.unwrap()),
        ["7199940000"]
    );

    Cluster::new([serve(Worker::new(&database)).await]).unwrap().with_min_rows(1).install(&context).unwrap();
    for (sql, granules) in [(sum, vec![24]), ("SELECT sum(own(k)) FROM t", vec![])] {
        assert_eq!(query(&context, sql).await, ["7199940000"]);
        assert_eq!(
            granules_by_worker(&query(&context, &format!("EXPLAIN ANALYZE {sql}")).await.concat()),
            granules
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_follow_upserts_and_read_earlier_versions() {
    let create = "CREATE TABLE t (k UInt64, v UInt8) PARTITION BY k % 6 ORDER BY v UNIQUE KEY k; INSERT INTO t SELECT number, 0 FROM numbers(6000)";
    let site = Site::start(create).await;
    let (coordinator, totals) = (site.coordinator(1), "SELECT count(), sum(v) FROM t");
    for round in 1..3 {
        let script = format!(
            "SYSTEM STOP MERGES; INSERT INTO t SELECT number, {round} FROM numbers({round}000); {totals}; {totals} VERSION AS OF 2; {totals} WHERE k IN (5, 5005)"
        );
        assert_eq!(
            coordinator.run(&script).await,
            format!("6000\t{}\n6000\t0\n2\t{round}\n", 1000 * round * round)
        );
    }
    assert!(
        !granules_by_worker(&coordinator.run(&format!("EXPLAIN ANALYZE {totals} VERSION AS OF 3")).await)
            .is_empty()
    );
    assert_eq!(
        coordinator.run(&format!("ALTER TABLE t ADD COLUMN w UInt8; {totals} VERSION AS OF 3")).await,
        "6000\t1000\n"
    );
}
