//! Random joins, groupings and filters on tables that are large enough for every fast path, beside DataFusion on a `MemTable`.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{
    ArrayRef, Decimal128Array, Int16Array, Int32Array, Int64Array, RecordBatch, StringArray,
};
use datafusion::catalog::MemTable;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mergetree::{Database, Environment, Insert, install};
use futures::future::try_join_all;
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};

use super::Script;
use super::draw::Dice;
use crate::support::{objects, seeds_and_fresh};

/// The tables, which have the same columns, and their rows.
const TABLES: [(&str, i64); 3] = [("f", 72_000), ("d", 5000), ("e", 60)];
const COLUMNS: &str =
    "id Int64, k Int32, near Nullable(Int32), far Int64, small Nullable(Int16), word String,
    text Nullable(String), price Decimal(18, 2), pad String CODEC(NONE)";
const WORDS: [&str; 5] = ["", "ash", "elm", "a-longer-word-of-elm", "a-longer-word-of-oak"];

fn mixed(id: i64, salt: i64) -> i64 {
    let product = ((id * 16 + salt) as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((product ^ product >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 24) as i64
}

/// Each row is made from its id, and has a word that an update can change.
fn batch(rows: &[(i64, &str)]) -> RecordBatch {
    let ids = || rows.iter().map(|(id, _)| *id);
    let maybe =
        |salt, end| ids().map(move |id| (mixed(id, salt) % 9 > 0).then_some(mixed(id, salt + 8) % end));
    let text = |number: i64| format!("{}{number}", ["", "a-text-that-is-long/"][number as usize % 2]);
    let prices =
        ids().map(|id| i128::from(mixed(id, 5) % 40 - 9) * if id % 30_000 == 7 { 1 << 33 } else { 25 });
    let columns: [(_, ArrayRef, _); 9] = [
        ("id", Arc::new(Int64Array::from_iter_values(ids())), false),
        ("k", Arc::new(Int32Array::from_iter_values(ids().map(|id| id as i32 / 3 - 9))), false),
        ("near", Arc::new(Int32Array::from_iter(maybe(1, 6000).map(|value| Some(value? as i32)))), true),
        ("far", Arc::new(Int64Array::from_iter_values(ids().map(|id| mixed(id % 60_000, 2)))), false),
        ("small", Arc::new(Int16Array::from_iter(maybe(3, 70).map(|value| Some(value? as i16 - 3)))), true),
        ("word", Arc::new(StringArray::from_iter_values(rows.iter().map(|(_, word)| word))), false),
        ("text", Arc::new(StringArray::from_iter(maybe(4, 200_000).map(|value| value.map(text)))), true),
        (
            "price",
            Arc::new(Decimal128Array::from_iter_values(prices).with_precision_and_scale(18, 2).unwrap()),
            false,
        ),
        ("pad", Arc::new(StringArray::from_iter_values(ids().map(|id| format!("{id:060}")))), false),
    ];
    RecordBatch::try_from_iter_with_nullable(columns).unwrap()
}

impl Dice {
    /// On the table called `t`. Few constants are drawn, so that a condition comes again.
    fn filter_on(&mut self, t: &str) -> String {
        let (op, not, number) =
            (self.pick(&["=", "<>", "<", ">="]), self.pick(&["", "NOT "]), self.pick(&[0, 7, 40]));
        match self.below(13) {
            0 => format!("{t}.k {op} {}", number * 200),
            1 => format!("{t}.small {op} {number}"),
            2 => format!("{t}.word {op} '{}'", self.pick(&WORDS)),
            3 => format!("{t}.word {not}LIKE '{}'", self.pick(&["%elm", "%long%oak%", "%o%o%o%", "a%"])),
            4 => format!("{t}.text {not}LIKE '{}'", self.pick(&["%777%", "%long%12%3", "%1999%"])),
            5 => format!("{t}.price {op} {number}"),
            6 => format!("{t}.near {op} {t}.k"),
            7 => format!("{t}.near {not}IN (1, 2, 3, 5, 8, 13, 21, 34, 55, 89, {number})"),
            8 => format!("{t}.id % 20000 = {number}"),
            9 => format!("length({t}.word) {op} 3"),
            10 => format!("({} OR {})", self.filter_on(t), self.filter_on(t)),
            11 => format!("{} AND {}", self.filter_on(t), self.filter_on(t)),
            _ => format!("{t}.{} IS {not}NULL", self.pick(&["small", "text"])),
        }
    }

    fn maybe_filter_on(&mut self, t: &str) -> String {
        if self.chance(0.5) { self.filter_on(t) } else { "true".into() }
    }

    fn grouping(&mut self) -> String {
        let keys = self.pick(&[
            "k",
            "far",
            "text",
            "near",
            "small",
            "word",
            "k, word",
            "far, small",
            "word, text",
            "small, near",
            "k, k + 1",
        ]);
        let among = [
            "count(*)",
            "count(id), count(near)",
            "sum(price)",
            "min(text)",
            "max(word)",
            "count(DISTINCT near)",
            "count(DISTINCT text)",
            "sum(small + 1), sum(small - 2), sum(3 + small)",
            "sum(k + 1), sum(k - 2), sum(k + 3)",
            "min(id), sum(near)",
        ];
        let aggregates = among.into_iter().filter(|_| self.chance(0.2)).collect::<Vec<_>>().join(", ");
        let aggregates = if aggregates.is_empty() { "count(DISTINCT far)" } else { &aggregates };
        match self.chance(0.15) {
            true => format!("SELECT {aggregates} FROM f WHERE {}", self.maybe_filter_on("f")),
            false => format!(
                "SELECT {keys}, {aggregates} FROM f WHERE {} GROUP BY {keys}",
                self.maybe_filter_on("f")
            ),
        }
    }

    /// No row of `left` has many partners in `right`.
    fn keys_of(&mut self, left: &str, right: &str) -> String {
        let (own, other) = self.pick(&[
            ("near", "id"),
            ("k", "id"),
            ("k", "k"),
            ("far", "far"),
            ("small", "id"),
            ("id", "near"),
        ]);
        let more = self.pick(&["", "", "", "", "AND $.word = #.word", "AND $.price < #.price"]);
        format!("{left}.{own} = {right}.{other} {}", more.replace('$', left).replace('#', right))
    }

    fn joins(&mut self) -> String {
        let mut tables = vec!["f", "d", "e"];
        let tables = [3, 2, 1].map(|left| tables.swap_remove(self.below(left) as usize));
        let (mut from, mut filters) = (tables[0].to_string(), vec![self.maybe_filter_on(tables[0])]);
        let mut joined = vec![tables[0]];
        for table in &tables[1..] {
            let other = self.pick(&joined);
            let (on, filter) = (self.keys_of(other, table), self.maybe_filter_on(table));
            match self.below(9) {
                0 => filters.push(format!(
                    "{}EXISTS (SELECT 1 FROM {table} WHERE {on} AND {filter})",
                    self.pick(&["", "NOT "])
                )),
                1 => filters.push(format!("{other}.near IN (SELECT {table}.id FROM {table} WHERE {filter})")),
                2 => {
                    from += &format!(
                        " {} JOIN (SELECT k AS key, sum(id) AS total FROM {table} WHERE {filter} GROUP BY k) AS g{table} ON {other}.near = g{table}.key AND g{table}.total % 4 < 3",
                        self.pick(&["INNER", "LEFT"])
                    )
                }
                way => {
                    let kind = if way < 5 { self.pick(&["LEFT", "RIGHT", "FULL"]) } else { "INNER" };
                    from += &format!(" {kind} JOIN {table} ON {on}");
                    filters.push(filter);
                    joined.push(table);
                }
            }
        }
        let sums = joined
            .iter()
            .map(|table| format!(", count({table}.near), sum(coalesce({table}.id, 7))"))
            .collect::<String>();
        let key = format!("{}.{}", self.pick(&joined), self.pick(&["word", "small"]));
        format!("SELECT {key}, count(*){sums} FROM {from} WHERE {} GROUP BY {key}", filters.join(" AND "))
    }

    /// Anchored, so that there is one match in either dialect.
    fn replacement(&mut self) -> String {
        let pattern = self.pick(&[
            "^a-([a-z]+)-.*/([0-9])[0-9]*$",
            "^(?:a-)?([^/1]*)(1|/)?.*$",
            "^([0-4]+|a-text)(.).*$",
        ]);
        format!(r"SELECT regexp_replace(text, '{pattern}', '\2-\1') AS r, count(*) FROM d GROUP BY r")
    }

    fn top_rows(&mut self) -> String {
        let (first, way) =
            (self.pick(&["k", "id", "near", "price", "text", "word"]), self.pick(&["ASC", "DESC"]));
        let filter = if self.chance(0.4) {
            format!("word = '{}'", self.pick(&WORDS))
        } else {
            self.maybe_filter_on("f")
        };
        format!(
            "SELECT id, word, price FROM f WHERE {filter} ORDER BY {first} {way} NULLS LAST, id {way} LIMIT 7"
        )
    }
}

struct Case {
    dice: Dice,
    database: Database,
    rows: Vec<(i64, &'static str)>,
    model: SessionContext,
    /// One has had `install`, and one has not.
    ours: [SessionContext; 2],
    script: Script,
    store: Arc<ThrottledStore<InMemory>>,
    /// The plans of its queries, and the names of the other fast paths that it has taken.
    taken: String,
}

impl Case {
    async fn in_clickhouse(&mut self, sql: String) -> Vec<String> {
        self.script.in_clickhouse(&self.database, sql).await
    }

    fn set_model(&self, name: &str, rows: &[(i64, &str)]) {
        let rows = batch(rows);
        self.model.deregister_table(name).unwrap();
        self.model
            .register_table(name, Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]]).unwrap()))
            .unwrap();
    }

    async fn create(&mut self, name: &str, count: i64) {
        let (key, partition) = (
            self.dice.pick(&["k", "k", "id", "(word, k, id)", "(far, id)"]),
            self.dice.pick(&["tuple()", "tuple()", "id % 2"]),
        );
        let (granule, has_buffer) = (self.dice.pick(&[512, 8192]), self.dice.chance(0.25));
        let stored = if has_buffer { format!("{name}_stored") } else { name.into() };
        self.in_clickhouse(format!("CREATE TABLE {stored} ({COLUMNS}) PARTITION BY {partition} ORDER BY {key} SETTINGS index_granularity = {granule}")).await;
        let rows = Vec::from_iter((0..count).map(|id| (id, WORDS[mixed(id, 6) as usize % WORDS.len()])));
        let (most, rest) = rows.split_at(rows.len() * 19 / 20);
        self.database.insert(&stored, batch(most)).await.unwrap();
        if has_buffer {
            self.in_clickhouse(format!("CREATE TABLE {name} AS {stored} ENGINE = Buffer(default, {stored}, 1, 9999, 9999, 99999, 99999, 1e9, 1e9)")).await;
        }
        let edits = objects(&*self.store, ".edit").await.len();
        self.store.config_mut(|config| config.wait_put_per_call = Duration::from_millis(20));
        try_join_all(rest.chunks(rest.len().div_ceil(3)).map(|rows| self.database.insert(name, batch(rows))))
            .await
            .unwrap();
        self.store.config_mut(|config| *config = ThrottleConfig::default());
        if !has_buffer && objects(&*self.store, ".edit").await.len() < edits + 3 {
            self.taken += "a shared commit";
        }
        self.set_model(name, &rows);
        let provider = self.database.catalog().schema("default").unwrap().table(name).await.unwrap().unwrap();
        self.ours.iter().for_each(|context| _ = context.register_table(name, provider.clone()).unwrap());
        self.rows = rows;
    }

    async fn change(&mut self) {
        let (step, word) = (self.dice.pick(&[7, 100, 9000]), self.dice.pick(&WORDS));
        let (rest, deletes) = (self.dice.below(2), self.dice.chance(0.3));
        let verb = if deletes { "DELETE FROM f".into() } else { format!("UPDATE f SET word = '{word}'") };
        let is_keyed = self
            .in_clickhouse(
                "SELECT count() FROM system.tables WHERE name LIKE 'f%' AND sorting_key LIKE 'word%'".into(),
            )
            .await
            != ["0"];
        if (deletes || !is_keyed) && self.database.merge_tree("f").await.is_ok() {
            self.script.0.push(format!("-- in DataFusion: {verb} WHERE id % {step} = {rest}"));
            let parts = || "SELECT count() FROM system.parts WHERE active".to_owned();
            let before = self.in_clickhouse(parts()).await;
            self.script.ask(&self.ours[0], &format!("{verb} WHERE id % {step} = {rest}")).await;
            if !deletes && self.in_clickhouse(parts()).await != before {
                self.taken += "a patch";
            }
            self.rows.retain(|(id, _)| !deletes || id % step != rest);
            self.rows.iter_mut().filter(|(id, _)| id % step == rest).for_each(|row| row.1 = word);
            self.set_model("f", &self.rows);
        }
    }

    /// With a `limit`, any rows will do, as long as they are right and enough.
    async fn check(&mut self, sql: String, limit: Option<usize>) {
        let (mut expected, sql) = (
            self.script.ask(&self.model, &sql).await,
            limit.map_or(sql.clone(), |rows| format!("{sql} LIMIT {rows}")),
        );
        expected.sort();
        // The second run meets what the first has left in the cache.
        for _ in 0..2 {
            let mut found = match self.dice.below(5) {
                0 | 1 => {
                    let settings = [
                        "max_threads = 1",
                        "max_threads = 3",
                        "use_uncompressed_cache = 0",
                        "max_bytes_before_external_group_by = 1",
                    ];
                    let settings = self.dice.pick(&settings);
                    self.in_clickhouse(format!("{} SETTINGS {settings}", sql.replace('\\', r"\\"))).await
                }
                way => {
                    self.script.0.push(format!(
                        "-- in DataFusion, {} install: {sql}",
                        if way == 2 { "without" } else { "with" }
                    ));
                    self.script.ask(&self.ours[usize::from(way == 2)], &sql).await
                }
            };
            found.sort();
            let count = limit.unwrap_or(usize::MAX).min(expected.len());
            let stranger = found.iter().find(|row| expected.binary_search(row).is_err());
            if found.len() != count || stranger.is_some() || (limit.is_none() && found != expected) {
                self.script.fail(format_args!(
                    "it gave {} rows for {count}, with {stranger:?}; the model has {:?}",
                    found.len(),
                    &expected[..count.min(9)]
                ));
            }
        }
        self.script.0.retain(|sql| !sql.contains("SELECT"));
    }

    /// Opens the database again, perhaps after so many commits that its log has a hint.
    async fn reopen(&mut self) {
        if self.dice.chance(0.4)
            && let Ok(table) = self.database.merge_tree("e").await
        {
            for sequence in 0..1100 {
                table
                    .insert(Insert::from(Vec::<RecordBatch>::new()).with_mark("feed", sequence))
                    .await
                    .unwrap();
            }
        }
        let sql = "SELECT id, word FROM e";
        let rows = Vec::from_iter((0..99).map(|id| (id, WORDS[mixed(id, 6) as usize % WORDS.len()])));
        self.database.insert("e", batch(&rows[TABLES[2].1 as usize..])).await.unwrap();
        self.set_model("e", &rows);
        self.database.close().await.unwrap();
        self.database = Database::builder().open_in(self.store.clone(), "db").await.unwrap();
        if !objects(&*self.store, "recent").await.is_empty() {
            self.taken += "a hint";
        }
        let mut answers = [self.in_clickhouse(sql.into()).await, self.script.ask(&self.model, sql).await];
        answers.iter_mut().for_each(|rows| rows.sort());
        assert_eq!(answers[0], answers[1]);
        self.database.close().await.unwrap();
    }
}

/// Gives what shows the fast paths that it has taken.
async fn check(seed: u64) -> String {
    let mut dice = Dice::new(seed);
    let environment =
        Environment::default().with_background_merges(0).with_cache_bytes(dice.pick(&[4 << 20, 1 << 28]));
    let context =
        |partitions| SessionContext::new_with_config(SessionConfig::new().with_target_partitions(partitions));
    let store = Arc::new(ThrottledStore::new(InMemory::new(), ThrottleConfig::default()));
    let mut case = Case {
        database: Database::builder().environment(environment).open_in(store.clone(), "db").await.unwrap(),
        model: context(1),
        ours: [context(dice.pick(&[2, 3])), context(2)],
        script: Script(vec![format!("-- seed {seed}")]),
        store,
        taken: String::new(),
        rows: vec![],
        dice,
    };
    install(&case.ours[0]).unwrap();
    for (name, count) in TABLES.into_iter().rev() {
        case.create(name, count).await;
    }
    case.change().await;
    for _ in 0..14 {
        let (sql, limit) = match case.dice.below(13) {
            0..5 => (case.dice.joins(), None),
            5..8 => (case.dice.grouping(), None),
            8 => (case.dice.grouping(), Some(case.dice.pick(&[1, 10, 3000]))),
            9 => (case.dice.top_rows(), None),
            11 => (case.dice.replacement(), None),
            10 => (
                format!("SELECT count(*), sum(id), sum(price) FROM f WHERE {}", case.dice.filter_on("f")),
                None,
            ),
            _ => {
                case.change().await;
                ("SELECT word, count(*), sum(id) FROM f GROUP BY word".into(), None)
            }
        };
        let explain =
            format!("EXPLAIN {sql}{}", limit.map_or(String::new(), |rows| format!(" LIMIT {rows}")));
        let plan = case.in_clickhouse(explain).await;
        case.taken.extend(plan);
        case.check(sql, limit).await;
    }
    case.reopen().await;
    case.taken
}

#[tokio::test(flavor = "multi_thread")]
async fn large_tables_give_datafusions_rows() {
    let mut plans = String::new();
    for seed in seeds_and_fresh(6) {
        plans += &check(seed).await;
    }
    for fast_path in [
        "mode=Both",
        "limit=[",
        "join_keys=[",
        "__aggregate_",
        "replaceRegexpAll",
        "a shared commit",
        "a patch",
        "a hint",
    ] {
        assert!(plans.contains(fast_path), "no query has drawn {fast_path}");
    }
}
