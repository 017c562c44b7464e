//! Draws tables, rows, conditions and queries.

use datafusion::arrow::datatypes::DataType;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::model::{Engine, FIRST_SECOND, Row};
use crate::arrow_values::{declared, scalar_types, types_around};

const KEYS: i64 = 14;
const WORDS: [&str; 6] = ["ash", "ash-elm", "elm", "elm-oak", "oak", "yew"];

pub struct Dice(StdRng);

/// What a query must know of the table.
pub struct Table {
    /// The name of a column that can be renamed.
    pub a: &'static str,
    pub zone: &'static str,
    /// The type of the column `x`.
    pub x: DataType,
    pub has_buffer: bool,
    pub has_sample: bool,
    has_nulls: bool,
    has_extra: bool,
    /// Whether an index or a projection keeps `a` from being renamed or retyped.
    has_derived: bool,
}

/// In both dialects, unless only DataFusion's has it.
#[derive(Clone)]
pub struct Condition {
    pub datafusion: String,
    pub clickhouse: Option<String>,
}

impl Condition {
    fn both(text: String) -> Self {
        Self { clickhouse: Some(text.clone()), datafusion: text }
    }

    fn join(self, op: &str, other: Self) -> Self {
        let join = |left: String, right: String| format!("({left} {op} {right})");
        Self {
            datafusion: join(self.datafusion, other.datafusion),
            clickhouse: self.clickhouse.zip(other.clickhouse).map(|(left, right)| join(left, right)),
        }
    }
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn below(&mut self, end: i64) -> i64 {
        self.0.random_range(0..end)
    }

    pub fn chance(&mut self, share: f64) -> bool {
        self.0.random_bool(share)
    }

    pub fn pick<T: Copy>(&mut self, among: &[T]) -> T {
        among[self.0.random_range(0..among.len())]
    }

    pub fn word(&mut self) -> &'static str {
        self.pick(&WORDS)
    }

    fn number_type(&mut self, has_nulls: bool) -> String {
        let of = self.pick(&["Int16", "Int32", "UInt32", "Int64", "Float64", "Decimal(9, 2)"]);
        if has_nulls { format!("Nullable({of})") } else { of.into() }
    }

    fn arrow_type(&mut self) -> DataType {
        let mut among = scalar_types();
        for _ in 0..self.below(4) {
            let inner = among.swap_remove(self.below(among.len() as i64) as usize);
            among = types_around(&inner, self.chance(0.5));
        }
        among.swap_remove(self.below(among.len() as i64) as usize)
    }

    /// With the statement that creates it.
    pub fn table(&mut self, engine: Engine) -> (Table, String) {
        let (has_nulls, zone) = (self.chance(0.6), self.pick(&["UTC", "Asia/Kolkata", "America/Denver"]));
        let text = if has_nulls { "Nullable(String)" } else { "String" };
        let text = if self.chance(0.3) { format!("LowCardinality({text})") } else { text.into() };
        let (k, a, b) = (
            self.pick(&["UInt8", "Int32", "Int64"]),
            self.number_type(has_nulls),
            self.pick(&["Int32", "UInt32", "Int64"]),
        );
        let x = self.arrow_type();
        let mut columns = format!(
            "id UInt32, k {k}, h UInt8, ver UInt8, a {a}, b {b}, s {text}, at DateTime('{zone}'), text String, x {}",
            declared(&x)
        );
        let (mut clauses, mut has_sample, mut has_derived) = (String::new(), false, false);
        if engine.has_keys() {
            let derived = [
                "INDEX by_a a TYPE minmax GRANULARITY 1",
                "INDEX by_pair (a, b) TYPE set(3) GRANULARITY 2",
                "INDEX by_b b TYPE bloom_filter GRANULARITY 1",
                "INDEX by_s s TYPE set(2) GRANULARITY 1",
                "INDEX by_text text TYPE set(0) GRANULARITY 1",
                "INDEX by_at at TYPE minmax GRANULARITY 1",
                "PROJECTION sorted (SELECT * ORDER BY b)",
                "PROJECTION sums (SELECT k, s, count(), sum(b) GROUP BY k, s)",
            ];
            for derived in derived.into_iter().filter(|_| self.chance(0.15)) {
                (columns, has_derived) = (format!("{columns}, {derived}"), true);
            }
            let (mut keys, mut partitions) =
                (vec!["k", "(h, k)", "(k % 3, k)", "(toString(k))"], vec!["tuple()", "k % 2"]);
            if !engine.folds() {
                keys.extend(["tuple()", "(at, k)", "(h, b)", "text", "(toDate(at), b)"]);
                partitions.extend(["toDate(at)", "substring(text, 1, 10)"]);
            }
            let (key, partition, granularity) = (self.pick(&keys), self.pick(&partitions), self.below(5) + 1);
            has_sample = key.starts_with("(h");
            clauses = format!(
                "PARTITION BY {partition} ORDER BY {key} {} SETTINGS index_granularity = {granularity}, min_rows_for_wide_part = {},
                    deduplicate_merge_projection_mode = 'rebuild', lightweight_mutation_projection_mode = '{}'",
                if has_sample { "SAMPLE BY h" } else { "" },
                self.pick(&[0, 8, 999]),
                self.pick(&["rebuild", "drop"])
            );
        }
        let engine = match engine {
            Engine::Replacing => "ReplacingMergeTree".into(),
            Engine::ReplacingByVersion => "ReplacingMergeTree(ver)".into(),
            Engine::Summing => "SummingMergeTree(b)".into(),
            other => format!("{other:?}"),
        };
        let table = Table {
            a: "a",
            zone,
            x,
            has_buffer: self.chance(0.25),
            has_sample,
            has_nulls,
            has_extra: false,
            has_derived,
        };
        (table, format!("CREATE TABLE t ({columns}) ENGINE = {engine} {clauses}"))
    }

    pub fn row(&mut self, table: &Table, id: i64) -> Row {
        let [has_a, has_s] = [0; 2].map(|_| !table.has_nulls || self.chance(0.75));
        Row {
            id,
            k: self.below(KEYS),
            ver: self.below(3),
            a: has_a.then(|| self.below(KEYS)),
            b: self.below(KEYS) + 1,
            s: has_s.then(|| self.word()),
            hours: self.below(60),
            x: None,
        }
    }

    pub fn alteration(&mut self, table: &mut Table) -> String {
        match self.below(3) {
            0 if !table.has_derived => {
                let new = if table.a == "a" { "z" } else { "a" };
                format!("RENAME COLUMN {} TO {new}", std::mem::replace(&mut table.a, new))
            }
            1 if !table.has_derived => {
                format!("MODIFY COLUMN {} {}", table.a, self.number_type(table.has_nulls))
            }
            _ => {
                table.has_extra ^= true;
                if table.has_extra {
                    "ADD COLUMN extra Int64 DEFAULT k + 1 FIRST"
                } else {
                    "DROP COLUMN extra"
                }
                .into()
            }
        }
    }

    fn number(&mut self, table: &Table) -> &'static str {
        self.pick(&["k", table.a, table.a, "b", "b", if table.has_extra { "extra" } else { "id" }])
    }

    fn op(&mut self) -> &'static str {
        self.pick(&["=", "<>", "<", "<=", ">", ">="])
    }

    fn list(&mut self, column: &str) -> String {
        let values: Vec<_> = (0..self.below(5) + 1).map(|_| self.below(KEYS).to_string()).collect();
        format!("{column} {}IN ({})", self.pick(&["", "NOT "]), values.join(", "))
    }

    pub fn on_key(&mut self) -> Condition {
        Condition::both(format!("k % 5 = {}", self.below(5)))
    }

    pub fn condition(&mut self, table: &Table, depth: u32) -> Condition {
        let (x, y, op) = (self.number(table), self.number(table), self.op());
        let second = FIRST_SECOND + 3600 * self.below(60);
        match self.below(if depth == 0 { 13 } else { 21 }) {
            0 | 1 => Condition::both(format!("{x} {op} {}", self.below(KEYS))),
            2 | 3 => Condition::both(format!("{x} {op} {y}")),
            4 => Condition::both(format!("{} + 3 {op} b", table.a)),
            5 => Condition::both(self.list(x)),
            6 => {
                Condition::both(format!("({} {} {})", self.list(x), self.pick(&["AND", "OR"]), self.list(x)))
            }
            7 => Condition::both(format!("{} IS {}NULL", self.pick(&[x, "s"]), self.pick(&["", "NOT "]))),
            8 => Condition::both(format!("s {op} '{}'", self.word())),
            9 => Condition::both(format!(
                "s {}LIKE '{}'",
                self.pick(&["", "NOT "]),
                self.pick(&["ash%", "%elm", "%l%", "_ak"])
            )),
            10 => Condition {
                datafusion: format!(
                    "at {op} '{}'",
                    chrono::DateTime::from_timestamp(second, 0).unwrap().to_rfc3339()
                ),
                clickhouse: Some(format!("at {op} toDateTime({second})")),
            },
            11 => {
                let hour = self.below(24);
                Condition {
                    datafusion: format!("date_part('hour', at) {op} {hour}"),
                    clickhouse: Some(format!("toHour(at) {op} {hour}")),
                }
            }
            12 => Condition { datafusion: format!("to_unixtime(text) {op} {second}"), clickhouse: None },
            13 | 14 => {
                let Condition { datafusion, clickhouse } = self.condition(table, depth - 1);
                Condition {
                    datafusion: format!("(NOT ({datafusion}))"),
                    clickhouse: clickhouse.map(|text| format!("(NOT ({text}))")),
                }
            }
            _ => self
                .condition(table, depth - 1)
                .join(self.pick(&["AND", "OR"]), self.condition(table, depth - 1)),
        }
    }

    /// What comes after `SELECT` and after the condition, and whether the rows have an order.
    pub fn selection(&mut self, table: &Table) -> (String, String, bool) {
        let mut columns = vec!["id", "k", table.a, "b", "s"];
        columns.extend(table.has_extra.then_some("extra"));
        let chosen: Vec<_> = (0..self.below(3) + 1)
            .map(|_| columns.swap_remove(self.below(columns.len() as i64) as usize))
            .collect();
        match self.below(6) {
            0 => ("count(*)".into(), String::new(), false),
            1 => (format!("{0}, count(*), sum(b)", self.pick(&["k", "s"])), "GROUP BY 1".into(), false),
            2 | 3 => {
                let (first, way) = (self.pick(&["k", "b", "at", "h", table.a]), self.pick(&["ASC", "DESC"]));
                (
                    chosen.join(", "),
                    format!("ORDER BY {first} {way} NULLS LAST, id LIMIT {}", self.below(6) + 1),
                    true,
                )
            }
            _ => (chosen.join(", "), String::new(), false),
        }
    }
}
