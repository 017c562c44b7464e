//! The states of many groups.

use datafusion::prelude::{SessionConfig, SessionContext};

use super::{MIB, limited};
use crate::support::{figures, query, run};

#[tokio::test(flavor = "multi_thread")]
async fn compact_states_give_what_datafusions_own_do() {
    let context = |threads| {
        let mut config = SessionConfig::new().with_target_partitions(threads).with_batch_size(64);
        // A first stage then soon hands on its rows as states of one value.
        config.options_mut().execution.skip_partial_aggregation_probe_rows_threshold = 100;
        config.options_mut().execution.skip_partial_aggregation_probe_ratio_threshold = 0.1;
        SessionContext::new_with_config(config)
    };
    let values = [
        "repeat('long enough', n % 5)",
        "arrow_cast(repeat('long enough', n % 5), 'Utf8View')",
        "arrow_cast(n % 5, 'Date32')",
        "n % 3 = 0",
        "named_struct('a', n % 2, 'b', nullif(n % 3, 0))",
        "range(n % 4)",
    ];
    // Those that we group by, those that DataFusion does, and those that come in order.
    for key in ["value % 37", "CAST(value % 37 AS DOUBLE)", "value / 90"] {
        for (value, threads) in values.into_iter().flat_map(|value| [(value, 1), (value, 3)]) {
            // Several threads have no first or last row.
            let picks = match threads {
                1 => {
                    "first_value(v), last_value(v), first_value(v) IGNORE NULLS, last_value(v) FILTER (WHERE is_taken)"
                }
                _ => "first_value(k), last_value(k) FILTER (WHERE is_taken)",
            };
            let sql = format!(
                "SELECT k, count(DISTINCT v), count(DISTINCT v) FILTER (WHERE is_taken), cardinality(array_agg(DISTINCT v)),
                    array_agg(DISTINCT v) FILTER (WHERE n = 303), {picks}
                FROM (SELECT k, n, CASE WHEN n % 7 > 1 THEN {value} END AS v, nullif(n % 200, 5) < 20 AS is_taken
                    FROM (SELECT {key} AS k, CAST(value AS INT) AS n FROM range(600) ORDER BY {order} LIMIT 600))
                GROUP BY k ORDER BY k",
                order = if key == "value / 90" { "k, n" } else { "n" },
            );
            let ours = context(threads);
            datafusion_mergetree::install(&ours).unwrap();
            assert_eq!(query(&ours, &sql).await, query(&context(threads), &sql).await, "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_small_groups_take_little_memory() {
    let (_, session) = limited(32 * MIB).await;
    for key in ["number", "toFloat64(number)"] {
        let query = format!(
            "SELECT sum(c + texts + pairs + length(list)), max(one) FROM (
                SELECT {key} AS k, count() AS c, uniq(toString(number)) AS texts, uniqExact(number, 'a') AS pairs,
                    groupUniqArray(toString(number)) AS list, any(number) AS one
                FROM numbers(20000) GROUP BY k) SETTINGS max_threads = 1"
        );
        assert_eq!(run(&session, &query).await, "80000\t19999\n");
        let plan = run(&session, &format!("EXPLAIN ANALYZE {query}")).await;
        assert_eq!(figures(&plan, "spill_count").iter().sum::<u64>(), 0, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_state_that_grows_is_counted() {
    let (_, session) = limited(8 * MIB).await;
    for (state, rows) in [
        ("uniqState(number)", 400_000),
        ("quantileState(number)", 400_000),
        ("anyState(repeat('x', 100000 + number % 2))", 100),
    ] {
        let query = format!(
            "EXPLAIN ANALYZE SELECT {state} FROM numbers({rows}) GROUP BY number % 100
            SETTINGS max_threads = 1, max_block_size = {}",
            rows / 20
        );
        assert!(figures(&run(&session, &query).await, "spill_count").iter().sum::<u64>() > 0, "{state}");
    }
}
