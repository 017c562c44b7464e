//! Random changes to each member of the family, beside a list of every row that was inserted.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion_mergetree::{Database, Environment};
use object_store::memory::InMemory;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::{figures, run};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Engine {
    MergeTree,
    Replacing,
    Summing,
    Aggregating,
    Collapsing,
    VersionedCollapsing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Row {
    key: i64,
    version: i64,
    mark: i64,
    value: i64,
    extra: i64,
}

type Passes<'a> = &'a dyn Fn(&Row) -> bool;

struct Model {
    engine: Engine,
    rows: Vec<Row>,
    random: StdRng,
    /// The value's column is renamed and retyped.
    value: String,
    has_extra: bool,
    keys: i64,
}

impl Model {
    fn create(&mut self) -> String {
        let (engine, mark, value) = match self.engine {
            Engine::MergeTree => ("MergeTree", "Int8", "Int64"),
            Engine::Replacing => ("ReplacingMergeTree(version, mark)", "UInt8", "Int64"),
            Engine::Summing => ("SummingMergeTree", "Int8", "Int64"),
            Engine::Aggregating => (
                "AggregatingMergeTree",
                "SimpleAggregateFunction(min, Int8)",
                "SimpleAggregateFunction(max, Int64)",
            ),
            Engine::Collapsing => ("CollapsingMergeTree(mark)", "Int8", "Int64"),
            Engine::VersionedCollapsing => ("VersionedCollapsingMergeTree(mark, version)", "Int8", "Int64"),
        };
        let key =
            ["key", "(intDiv(key, 7), toString(key))", "(key % 3, key)"][self.random.random_range(0..3)];
        let partition = ["tuple()", "key % 2"][self.random.random_range(0..2)];
        let (granularity, wide) =
            (self.random.random_range(1..6), [0, 1 << 30][self.random.random_range(0..2)]);
        format!("CREATE TABLE t (key Int64, version UInt8, mark {mark}, {} {value}) ENGINE = {engine} PARTITION BY {partition} ORDER BY {key}
            SETTINGS index_granularity = {granularity}, min_bytes_for_wide_part = {wide}, allow_dimensions_outside_sorting_key = 1", self.value)
    }

    fn expected(&self) -> Vec<Row> {
        let mut groups = BTreeMap::<_, Vec<Row>>::new();
        for row in &self.rows {
            groups
                .entry((row.key, if self.engine == Engine::VersionedCollapsing { row.version } else { 0 }))
                .or_default()
                .push(*row);
        }
        let fold = |rows: Vec<Row>| -> Vec<Row> {
            let (values, balance) =
                (rows.iter().map(|row| row.value), rows.iter().map(|row| row.mark).sum::<i64>());
            match self.engine {
                Engine::MergeTree => rows,
                Engine::Replacing => rows
                    .into_iter()
                    .max_by_key(|row| row.version)
                    .into_iter()
                    .filter(|row| row.mark == 0)
                    .collect(),
                Engine::Summing => [Row { value: values.sum(), ..rows[0] }]
                    .into_iter()
                    .filter(|row| row.value != 0)
                    .collect(),
                Engine::Aggregating => vec![Row { value: values.max().unwrap(), ..rows[0] }],
                Engine::Collapsing => rows.last().copied().filter(|_| balance > 0).into_iter().collect(),
                Engine::VersionedCollapsing => {
                    vec![Row { mark: balance.signum(), ..rows[0] }; balance.unsigned_abs() as usize]
                }
            }
        };
        let mut rows: Vec<_> = groups.into_values().flat_map(fold).collect();
        rows.sort();
        rows
    }

    fn insert(&mut self) -> String {
        let mut values = vec![];
        let first = self.random.random_range(0..self.keys);
        for _ in 0..self.random.random_range(1..25) {
            let key = (first + self.random.random_range(0..12)) % self.keys;
            let mut row = Row {
                key,
                version: self.random.random_range(0..3),
                mark: 0,
                value: self.random.random_range(-2..3),
                extra: 0,
            };
            match self.engine {
                Engine::MergeTree | Engine::Replacing => row.mark = i64::from(self.random.random_bool(0.2)),
                Engine::Summing | Engine::Aggregating => row.version = 0,
                // States and their cancellations alternate, as the engine asks.
                Engine::Collapsing => {
                    row.mark = -self.rows.iter().rfind(|old| old.key == key).map_or(-1, |old| old.mark)
                }
                // Rows of one version are alike but for their signs.
                Engine::VersionedCollapsing => {
                    row.mark = if self.random.random() { 1 } else { -1 };
                    let twin = self.rows.iter().find(|old| (old.key, old.version) == (key, row.version));
                    row.value = twin.map_or(row.value, |twin| twin.value);
                }
            }
            row.extra = if self.has_extra { key } else { 0 };
            values.push(format!("({key}, {}, {}, {})", row.version, row.mark, row.value));
            self.rows.push(row);
        }
        let folds = u8::from(self.random.random_bool(0.7));
        format!(
            "INSERT INTO t (key, version, mark, {}) SETTINGS optimize_on_insert = {folds} VALUES {}",
            self.value,
            values.join(", ")
        )
    }

    /// Conditions are on the key, and updates commute with the rule, so that merges cannot matter.
    fn step(&mut self, step: usize) -> String {
        let (low, value) = (self.random.random_range(0..self.keys), self.value.clone());
        let (keys, condition) = (low..low + 4, format!("key >= {low} AND key < {}", low + 4));
        match self.random.random_range(0..14) {
            0 => "OPTIMIZE TABLE t FINAL".into(),
            kind @ (1 | 2) => {
                self.rows.retain(|row| !keys.contains(&row.key));
                format!(
                    "{} WHERE {condition}",
                    if kind == 1 { "DELETE FROM t" } else { "ALTER TABLE t DELETE" }
                )
            }
            3 => {
                self.rows.iter_mut().filter(|row| keys.contains(&row.key)).for_each(|row| row.value *= 2);
                format!("ALTER TABLE t UPDATE {value} = {value} * 2 WHERE {condition}")
            }
            4 => {
                self.value = format!("value{step}");
                format!("ALTER TABLE t RENAME COLUMN {value} TO {}", self.value)
            }
            5 if self.engine != Engine::Aggregating => {
                format!("ALTER TABLE t MODIFY COLUMN {value} {}", ["Int32", "Int64"][step % 2])
            }
            6 => {
                self.has_extra ^= true;
                self.rows.iter_mut().for_each(|row| row.extra = if self.has_extra { row.key } else { 0 });
                format!(
                    "ALTER TABLE t {}",
                    if self.has_extra {
                        "ADD COLUMN extra String DEFAULT toString(key) FIRST"
                    } else {
                        "DROP COLUMN extra"
                    }
                )
            }
            7 => "ALTER TABLE t DETACH PARTITION ALL; ALTER TABLE t ATTACH PARTITION ALL".into(),
            _ => self.insert(),
        }
    }
}

async fn check(engine: Engine) {
    for seed in 0..6 {
        let store = Arc::new(InMemory::new());
        let open = || {
            Database::builder()
                .environment(Environment::default().with_background_merges(seed as usize % 2))
                .open_in(store.clone(), "db")
        };
        let mut database = open().await.unwrap();
        let mut model = Model {
            engine,
            rows: vec![],
            random: StdRng::seed_from_u64(seed),
            value: "value".into(),
            has_extra: false,
            keys: 40,
        };
        let mut script = model.create();
        run(&database.session(), &script).await;
        for step in 0..40 {
            let sql = model.step(step);
            script += &format!(";\n{sql}");
            run(&database.session(), &sql).await;
            if model.random.random_bool(0.1) {
                database.close().await.unwrap();
                database = open().await.unwrap();
            }
            let (low, value) = (model.random.random_range(0..model.keys), &model.value);
            let filters: [(String, Passes); 3] = [
                ("1".into(), &|_| true),
                (format!("key BETWEEN {low} AND {low} + 9"), &|row| (low..=low + 9).contains(&row.key)),
                (format!("{value} > 0 AND key != {low}"), &|row| row.value > 0 && row.key != low),
            ];
            for (filter, passes) in filters {
                let extra = if model.has_extra { "extra" } else { "0" };
                let sql = format!(
                    "SELECT key, version, mark, {value}, {extra} FROM t WHERE {filter} ORDER BY key, version, mark, {value} SETTINGS final = 1"
                );
                let line = |row: Row| {
                    format!("{}\t{}\t{}\t{}\t{}\n", row.key, row.version, row.mark, row.value, row.extra)
                };
                let expected: String = model.expected().into_iter().filter(passes).map(line).collect();
                assert_eq!(run(&database.session(), &sql).await, expected, "seed {seed}: {script};\n{sql}");
            }
        }
    }
}

macro_rules! engines {
    ($($test:ident $engine:ident)+) => {$(
        #[tokio::test]
        async fn $test() {
            check(Engine::$engine).await;
        }
    )+};
}

engines!(merge_tree MergeTree replacing Replacing summing Summing aggregating Aggregating collapsing Collapsing versioned_collapsing VersionedCollapsing);

#[tokio::test(flavor = "multi_thread")]
async fn final_of_large_parts_is_the_same_in_key_ranges_and_after_a_merge() {
    let session = crate::support::session().await;
    for key in ["k", "(intDiv(k, 1000), toString(k))"] {
        let script = format!("CREATE OR REPLACE TABLE t (k Int64, v UInt64) ENGINE = SummingMergeTree ORDER BY {key} SETTINGS index_granularity = 1000;
            SYSTEM STOP MERGES t; SET max_threads = 4;
            INSERT INTO t SELECT number - 100000, 1 FROM numbers(200000);
            INSERT INTO t SELECT number * 2, 2 FROM numbers(70000);
            INSERT INTO t SETTINGS optimize_on_insert = 0 SELECT 5, 1 FROM numbers(50000)");
        run(&session, &script).await;
        let query = "SELECT count(), sum(v), max(v), countIf(v = 3) FROM t FINAL";
        let plan = run(&session, &format!("EXPLAIN {query}")).await;
        assert!(
            plan.contains("needs_no_merge") && plan.contains("layers=") && !plan.contains("layers=1,"),
            "{plan}"
        );
        assert_eq!(run(&session, query).await, "220000\t390000\t50001\t50000\n");
        let plan = run(&session, &format!("EXPLAIN ANALYZE {query}")).await;
        assert_eq!(figures(&plan, "granules_scanned").iter().sum::<u64>(), 200 + 70 + 50, "{plan}");
        let plan = run(&session, &format!("SYSTEM START MERGES t; OPTIMIZE TABLE t; EXPLAIN {query}")).await;
        assert!(!plan.contains("FinalExec"), "{plan}");
        assert_eq!(run(&session, query).await, "220000\t390000\t50001\t50000\n");
    }
}
