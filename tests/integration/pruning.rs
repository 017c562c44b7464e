//! Pruned scans equal full scans, over random keys, predicates, types and granularities.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, StructArray, UInt8Array,
};
use datafusion::arrow::compute::{cast, concat_batches, nullif};
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt32Type};
use datafusion::catalog::MemTable;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mergetree::{Database, Environment, MergeTree};
use object_store::memory::InMemory;
use rand::prelude::*;

use crate::support::{query, run};

struct Column {
    name: &'static str,
    of: &'static str,
    /// Few, so that they repeat, and at the ends of the type.
    values: &'static [&'static str],
    /// Constants that the type cannot hold, or that no row has.
    others: &'static [&'static str],
    /// Each with results that it can give.
    functions: &'static [(&'static str, &'static [&'static str])],
}

impl Column {
    fn is_composite(&self) -> bool {
        ["Array", "Tuple", "Map"].iter().any(|kind| self.of.starts_with(kind))
    }
}

const TEXTS: &[&str] = &[
    "''",
    "'a'",
    "'a%'",
    "'ab'",
    "'a_c'",
    "'b'",
    "'ž'",
    "'žluť'",
    "'바다'",
    "'\u{10FFFF}'",
    "'A long one, not inline'",
];
const FLOATS: &[&str] = &["nan", "-nan", "inf", "-inf", "0", "-0.", "1.5", "-2.25", "1e30"];
const PATTERNS: &[&str] =
    &["a%", "a_", "a", "%", "ž%", "ž_u%", "a\\%%", "a\\_%", "%b", "\u{10FFFF}%", "바%다", "A long%"];

const COLUMNS: &[Column] = &[
    Column {
        name: "i",
        of: "Int8",
        values: &["-128", "-7", "-1", "0", "1", "2", "3", "127"],
        others: &["-300", "128", "1.5", "5"],
        functions: &[
            ("i % 3", &["0", "1", "-1"]),
            ("i + 1", &["0", "3", "128"]),
            ("intDiv(i, 2)", &["0", "1", "-3"]),
            ("abs(i)", &["1", "7"]),
            ("-i", &["-128", "1", "-3"]),
            ("5 - i * 3", &["5", "2", "26"]),
            ("toUInt8(i)", &["1", "128", "255"]),
        ],
    },
    Column {
        name: "u",
        of: "Nullable(UInt64)",
        values: &["NULL", "0", "1", "2", "9223372036854775808", "18446744073709551615"],
        others: &["-1", "3", "NULL"],
        functions: &[("u % 2", &["0", "1"]), ("toUInt8(u)", &["0", "2", "255"]), ("u + 1", &["0", "2", "3"])],
    },
    Column {
        name: "f",
        of: "Float64",
        values: FLOATS,
        others: &["1", "-3.5"],
        functions: &[("f * 2", &["0", "3"])],
    },
    Column {
        name: "g",
        of: "Nullable(Float32)",
        values: &["NULL", "nan", "0", "-0.", "0.1", "-inf"],
        others: &["0.5"],
        functions: &[],
    },
    Column {
        name: "s",
        of: "String",
        values: TEXTS,
        others: &["'aa'", "'z'"],
        functions: &[
            ("length(s)", &["0", "2", "6"]),
            ("lower(s)", &["'a'", "'ž'"]),
            ("hex(s)", &["'61'", "''"]),
        ],
    },
    Column {
        name: "c",
        of: "LowCardinality(Nullable(String))",
        values: &["NULL", "''", "'a'", "'é'"],
        others: &["'b'"],
        functions: &[],
    },
    Column {
        name: "d",
        of: "Date",
        values: &["'1970-01-01'", "'2024-01-31'", "'2024-02-01'", "'2024-02-29'", "'2149-06-06'"],
        others: &["'1960-01-01'", "'2024-02-15'", "'2200-01-01'"],
        functions: &[
            ("toYYYYMM(d)", &["202401", "202402"]),
            ("toMonth(d)", &["1", "2"]),
            ("toDayOfMonth(d)", &["1", "29", "31"]),
            ("toDayOfWeek(d)", &["3", "4"]),
            ("toUInt16(d)", &["0", "19754"]),
        ],
    },
    Column {
        name: "t",
        of: "DateTime('Europe/Paris')",
        values: &[
            "'2024-03-31 01:59:59'",
            "'2024-03-31 03:00:00'",
            "'2024-04-01 00:00:00'",
            "'2024-10-27 01:30:00'",
        ],
        others: &["'2024-03-31 23:59:59'"],
        functions: &[
            ("toDate(t)", &["'2024-03-31'", "'2024-04-01'"]),
            ("toHour(t)", &["0", "1"]),
            ("toYYYYMMDD(t, 'UTC')", &["20240331"]),
        ],
    },
    Column {
        name: "m",
        of: "Decimal(9, 2)",
        values: &["-1.25", "0", "0.1", "9999999.99"],
        others: &["0.105", "1"],
        functions: &[],
    },
    Column { name: "b", of: "Bool", values: &["true", "false"], others: &[], functions: &[] },
];

/// `c0` and `c1` are what DataFusion calls the fields of `(1, 2)`.
const COMPOSITES: &[Column] = &[
    Column {
        name: "a",
        of: "Array(UInt8)",
        values: &["[]", "[0]", "[1]", "[1, 0]", "[1, 2]", "[1, 2, 3]", "[1, 255]", "[2]", "[255, 255]"],
        others: &["[1, 1]", "[1, 300]", "[-1]", "[1.5]", "[1, NULL]"],
        functions: &[
            ("length(a)", &["0", "2"]),
            ("a[1]", &["0", "1"]),
            ("arrayReverse(a)", &["[2, 1]", "[]"]),
        ],
    },
    Column {
        name: "n",
        of: "Array(Nullable(String))",
        values: &["[]", "[NULL]", "[NULL, 'a']", "['']", "['a']", "['a', NULL]", "['a', 'b']", "['ab']"],
        others: &["['a', 'a']", "[NULL, NULL]"],
        functions: &[],
    },
    Column {
        name: "v",
        of: "Array(Nullable(Float32))",
        values: &[
            "[]",
            "[0, 1]",
            "[-0., 2]",
            "[0, 3]",
            "[nan, 1]",
            "[-nan, 2]",
            "[1.5, nan]",
            "[1.5, -nan]",
            "[1.5, NULL]",
            "[1.5, 1]",
            "[NULL]",
            "[inf]",
            "[-inf]",
        ],
        others: &["[0, 2]", "[-0., 1]", "[nan, 2]", "[0.1]"],
        functions: &[],
    },
    Column {
        name: "p",
        of: "Tuple(c0 Int8, c1 String)",
        values: &["(-128, 'b')", "(0, '')", "(0, 'a')", "(0, 'b')", "(1, '')", "(1, 'b')", "(127, 'a')"],
        others: &["(1, 'a')", "(300, '')", "(0.5, 'a')"],
        functions: &[
            ("p.c0", &["0", "1", "5"]),
            ("p.c1", &["''", "'a'"]),
            ("p.c0 + 1", &["1", "2"]),
            ("reverse(p)", &["('a', 0)", "('b', 1)"]),
        ],
    },
    Column {
        name: "q",
        of: "Tuple(c0 Nullable(UInt8), c1 Nullable(Float64))",
        values: &[
            "(NULL, NULL)",
            "(NULL, 1.5)",
            "(1, NULL)",
            "(1, nan)",
            "(1, -nan)",
            "(1, 0.)",
            "(1, -0.)",
            "(2, 1.5)",
        ],
        others: &["(1, 1.5)", "(3, 0.)"],
        functions: &[("q.c0", &["1", "2"]), ("q.c1", &["0.", "1.5", "nan"])],
    },
    Column {
        name: "r",
        of: "Tuple(c0 Tuple(c0 UInt8, c1 UInt8), c1 Array(UInt8))",
        values: &["((0, 1), [])", "((0, 1), [1])", "((0, 2), [0])", "((1, 0), [1, 2])", "((1, 1), [1])"],
        others: &["((1, 0), [1])"],
        functions: &[("r.c0", &["(0, 1)", "(1, 0)"]), ("r.c0.c1", &["0", "1"]), ("r.c1", &["[1]", "[]"])],
    },
    Column {
        name: "w",
        of: "Array(Tuple(c0 UInt8, c1 Array(Nullable(Int8))))",
        values: &[
            "[]",
            "[(0, [])]",
            "[(0, [NULL])]",
            "[(0, [1])]",
            "[(0, [1]), (2, [])]",
            "[(1, [-1, NULL])]",
        ],
        others: &["[(0, [0])]"],
        functions: &[],
    },
    Column {
        name: "k",
        of: "Map(String, Nullable(UInt8))",
        values: &["map()", "map('a', 1)", "map('a', NULL)", "map('a', 1, 'b', 0)", "map('b', 0, 'a', 1)"],
        others: &["map('a', 0)"],
        functions: &[],
    },
    Column { name: "i", of: "Int8", values: &["-1", "0", "1", "2"], others: &["5"], functions: &[] },
];

const REGEXES: &[&str] =
    &["^a", "^a.c$", "^(ab|b)", "^a?b", "(?i)^a", "^ž|^바", "^ab|b", "(?m)^b", "^[ab]+$", "^$"];

pub const TEXT_INDEXES: [&str; 9] = [
    "tokenbf_v1(64, 2, 0)",
    "ngrambf_v1(2, 64, 2, 7)",
    "sparse_grams(3, 6, 64, 2, 0)",
    "text(tokenizer = splitByNonAlpha)",
    "text(tokenizer = ngrams(2))",
    "text(tokenizer = sparseGrams(3, 5))",
    "text(tokenizer = splitByString([' ', 'é']))",
    "text(tokenizer = splitByString(['ab', ', ']))",
    "text(tokenizer = array)",
];

struct Generator {
    random: StdRng,
    all: &'static [Column],
    /// The columns that the keys use, and so are worth filtering on.
    columns: Vec<&'static Column>,
}

impl Generator {
    /// Each seed from `SEEDS` on has arrays, tuples and maps for columns.
    fn new(seed: u64, salt: u64) -> Self {
        let all = if seed < SEEDS { COLUMNS } else { COMPOSITES };
        let mut random = StdRng::seed_from_u64(seed + salt);
        let columns = all.choose_multiple(&mut random, 3).collect();
        Self { random, all, columns }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    /// A column or a function of it, and constants to compare that with.
    fn term(&mut self, column: &Column) -> (&'static str, Vec<&'static str>) {
        match column.functions.choose(&mut self.random) {
            Some((function, results)) if self.random.random_bool(0.3) => (function, results.to_vec()),
            _ => (column.name, [column.values, column.others].concat()),
        }
    }

    fn sorting_key(&mut self) -> Vec<String> {
        let length = self.random.random_range(1..=3);
        self.columns.clone()[..length]
            .iter()
            .map(|column| format!("{}{}", self.term(column).0, self.pick(&["", "", " DESC"])))
            .collect()
    }

    /// Two for each column.
    fn indexes(&mut self) -> Vec<String> {
        let mut indexes = vec![];
        for column in self.columns.clone() {
            let mut kinds = vec!["minmax", "set(2)", "set(0)", "bloom_filter(0.1)"];
            if column.is_composite() {
                kinds = vec!["minmax", "minmax", "minmax", "set(2)"];
            } else if column.of.contains("String") {
                kinds.extend(TEXT_INDEXES);
            }
            for _ in 0..2 {
                let kind = self.pick(&kinds);
                let term = if TEXT_INDEXES.contains(&kind) { column.name } else { self.term(column).0 };
                // A second element, whose bounds are its own.
                let other = self.columns[0].name;
                let is_pair = kind == "minmax" && column.name != other && self.random.random_bool(0.3);
                let term = if is_pair { format!("({term}, {other})") } else { term.into() };
                indexes.push(format!(
                    "i{} {term} TYPE {kind} GRANULARITY {}",
                    indexes.len(),
                    self.pick(&[1, 1, 3])
                ));
            }
        }
        indexes
    }

    fn partition_key(&mut self) -> &'static str {
        let column = self.pick(&self.columns.clone());
        if column.of.contains("Float") || self.random.random_bool(0.4) {
            "tuple()"
        } else {
            self.term(column).0
        }
    }

    fn rows(&mut self, first_id: usize) -> String {
        let row = |id| {
            format!(
                "({id}, {})",
                self.all.iter().map(|column| self.pick(column.values)).collect::<Vec<_>>().join(", ")
            )
        };
        (first_id..first_id + 40).map(row).collect::<Vec<_>>().join(", ")
    }

    fn predicate(&mut self, depth: u8) -> String {
        let column = self.pick(&self.columns.clone());
        let (term, constants) = self.term(column);
        let [a, b, c] = [(); 3].map(|()| self.pick(&constants));
        let (not, op) = (self.pick(&["", "NOT "]), self.pick(&["=", "!=", "<", "<=", ">", ">="]));
        match self.random.random_range(if depth == 0 { 4..11 } else { 0..11 }) {
            0 | 1 => format!("({} AND {})", self.predicate(depth - 1), self.predicate(depth - 1)),
            2 => format!("({} OR {})", self.predicate(depth - 1), self.predicate(depth - 1)),
            3 => format!("(NOT ({}))", self.predicate(depth - 1)),
            4 => format!("{term} {not}IN ({a}, {b}, {c}, {a})"),
            5 => format!("{term} {not}BETWEEN {a} AND {b}"),
            6 if column.of.contains("Nullable") => format!("({term} IS {not}NULL)"),
            7 if ["a", "n", "v", "w", "k"].contains(&term) => format!("({not}empty({term}))"),
            9 if ["s", "c"].contains(&term) => format!("({not}match({term}, '{}'))", self.pick(REGEXES)),
            6 | 7 if ["s", "c"].contains(&term) => format!("{term} {not}LIKE '{}'", self.pick(PATTERNS)),
            8 => format!("{a} {op} {term}"),
            10 if op == "=" => format!("({term} IS {not}DISTINCT FROM {a})"),
            _ => format!("{term} {op} {a}"),
        }
    }

    fn declared(&self) -> String {
        self.all.iter().map(|column| format!("{} {}", column.name, column.of)).collect::<Vec<_>>().join(", ")
    }
}

/// How many of the plans that it is shown skip something.
#[derive(Default)]
struct Skips(usize);

impl Skips {
    fn count(&mut self, plan: &str) {
        let granules =
            plan.split_once("granules=").and_then(|(_, rest)| rest.split(',').next()?.split_once('/'));
        self.0 += usize::from(granules.is_some_and(|(read, all)| read != all));
    }
}

const SEEDS: u64 = 24;
const PREDICATES: usize = 24;

fn composite_seeds() -> Range<u64> {
    let seeds = crate::support::seeds(12);
    SEEDS + seeds.start..SEEDS + seeds.end
}

#[tokio::test]
async fn through_clickhouse_sql() {
    compare_through_clickhouse_sql(0..SEEDS).await;
}

#[tokio::test]
async fn composites_through_clickhouse_sql() {
    compare_through_clickhouse_sql(composite_seeds()).await;
}

async fn compare_through_clickhouse_sql(seeds: Range<u64>) {
    let (mut skips, queries) = (Skips::default(), seeds.clone().count() * PREDICATES);
    for seed in seeds {
        let session = Database::builder().open_in(Arc::new(InMemory::new()), "db").await.unwrap().session();
        let mut random = Generator::new(seed, 0);
        let create = format!(
            "CREATE TABLE t (id UInt32, {}{}) PARTITION BY {} ORDER BY ({}) SETTINGS allow_nullable_key = 1, index_granularity = {}",
            random.declared(),
            if seed % 2 == 0 {
                String::new()
            } else {
                format!(", INDEX {}", random.indexes().join(", INDEX "))
            },
            random.partition_key(),
            if seed % 4 == 1 { "id".into() } else { random.sorting_key().join(", ") },
            random.pick(&[1, 2, 3, 7]),
        );
        run(&session, &create).await;
        for insert in 0..3 {
            let optimize = if insert == 1 { "OPTIMIZE TABLE t FINAL" } else { "" };
            run(&session, &format!("INSERT INTO t VALUES {}; {optimize}", random.rows(insert * 100))).await;
        }
        // Computed for every row as a result, so that no filter reaches the scan.
        let predicates: Vec<_> = (0..PREDICATES).map(|_| random.predicate(2)).collect();
        let results: Vec<_> = predicates
            .iter()
            .zip(0..)
            .map(|(predicate, n)| format!("toUInt8({predicate}) AS p{n}"))
            .collect();
        let all = run(&session, &format!("SELECT id, {} FROM t ORDER BY id", results.join(", "))).await;
        let all: Vec<Vec<_>> = all.lines().map(|row| row.split('\t').collect()).collect();
        assert_eq!(all.len(), 120);
        for (predicate, column) in predicates.iter().zip(1..) {
            let sql = format!("SELECT id FROM t WHERE {predicate} ORDER BY id");
            let expected: Vec<_> = all.iter().filter(|row| row[column] == "1").map(|row| row[0]).collect();
            assert_eq!(
                run(&session, &sql).await.lines().collect::<Vec<_>>(),
                expected,
                "seed {seed}: {create}: {sql}"
            );
            skips.count(&run(&session, &format!("EXPLAIN {sql}")).await);
        }
    }
    assert!(skips.0 > queries / 3, "only {} queries were pruned", skips.0);
}

/// In the forms that a Rust program is likely to have, and without ClickHouse's names for them.
fn as_foreign(rows: &RecordBatch) -> RecordBatch {
    let column = |(field, values): (&Arc<Field>, &dyn Array)| {
        let data_type = match field.name().as_str() {
            "s" => DataType::Utf8,
            "c" => DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8)),
            "a" => DataType::new_large_list(DataType::UInt8, true),
            "n" => DataType::new_list(DataType::Utf8, true),
            _ => field.data_type().clone(),
        };
        // A tuple that is NULL, beside one whose fields are.
        if field.name() == "q" {
            let ids = rows.column(0).as_primitive::<UInt32Type>();
            let tuples = nullif(values, &BooleanArray::from_unary(ids, |id| id % 5 == 0)).unwrap();
            return (Field::new("q", data_type, true), tuples);
        }
        (Field::new(field.name(), data_type.clone(), field.is_nullable()), cast(values, &data_type).unwrap())
    };
    let (fields, columns): (Vec<_>, _) =
        rows.schema().fields().iter().zip(rows.columns().iter().map(AsRef::as_ref)).map(column).unzip();
    RecordBatch::try_new(Arc::new(Schema::new(fields)), columns).unwrap()
}

fn in_datafusion_sql(predicate: &str) -> String {
    let words = [
        ("-nan", "(-(nan))"),
        ("nan", "'NaN'::double"),
        ("-inf", "(-(inf))"),
        ("inf", "'inf'::double"),
        ("-0.", "-0.0"),
    ];
    words.into_iter().fold(predicate.into(), |text: String, (word, spelled)| text.replace(word, spelled))
}

#[tokio::test]
async fn through_a_plain_session() {
    compare_through_a_plain_session(0..SEEDS).await;
}

#[tokio::test]
async fn composites_through_a_plain_session() {
    compare_through_a_plain_session(composite_seeds()).await;
}

async fn compare_through_a_plain_session(seeds: Range<u64>) {
    let source = Database::builder().open_in(Arc::new(InMemory::new()), "db").await.unwrap().session();
    let (mut skips, queries) = (Skips::default(), seeds.clone().count() * PREDICATES);
    for seed in seeds {
        let (mut random, mut inserts) = (Generator::new(seed, 1000), vec![]);
        run(&source, &format!("CREATE OR REPLACE TABLE source (id UInt32, {})", random.declared())).await;
        for insert in 0..3 {
            run(
                &source,
                &format!("TRUNCATE source; INSERT INTO source VALUES {}", random.rows(insert * 100)),
            )
            .await;
            inserts.push(as_foreign(
                &source.sql("SELECT * FROM source").await.unwrap().collect().await.unwrap()[0],
            ));
        }
        let builder = MergeTree::builder(inserts[0].schema())
            .order_by(random.sorting_key())
            .partition_by(random.partition_key())
            .setting("index_granularity", random.pick(&[1, 2, 3, 7]));
        let builder = random
            .indexes()
            .into_iter()
            .filter(|_| seed % 4 < 2)
            .fold(builder, |builder, index| builder.index(index));
        let definition = format!("{builder:?}");
        let table = builder.environment(Environment::default().with_cache_bytes(seed % 2 * (1 << 20)));
        let table = table.open(Arc::new(InMemory::new()), "t").await.unwrap();
        for (insert, rows) in inserts.iter().enumerate() {
            table.insert(rows.clone()).await.unwrap();
            if insert == 1 {
                table.optimize().await.unwrap();
            }
        }
        let context = SessionContext::new_with_config(
            SessionConfig::new().with_target_partitions(1 + seed as usize % 2),
        );
        datafusion_mergetree::install(&context).unwrap();
        context.register_table("t", table.clone()).unwrap();
        let all = context.table("t").await.unwrap().collect().await.unwrap();
        assert_eq!(all.iter().map(RecordBatch::num_rows).sum::<usize>(), 120);
        context
            .register_table("full", Arc::new(MemTable::try_new(inserts[0].schema(), vec![all]).unwrap()))
            .unwrap();
        for _ in 0..PREDICATES {
            let predicate = in_datafusion_sql(&random.predicate(2));
            let sql = |table| format!("SELECT id FROM \"{table}\" WHERE {predicate} ORDER BY id");
            // DataFusion refuses some of these, such as a negative number beside a UInt64.
            let Ok(expected) = async { context.sql(&sql("full")).await?.collect().await }.await else {
                continue;
            };
            assert_eq!(
                query(&context, &sql("t")).await,
                crate::support::lines(&expected),
                "seed {seed}: {predicate}: {definition}"
            );
            skips.count(&query(&context, &format!("EXPLAIN {}", sql("t"))).await.concat());
        }
    }
    assert!(skips.0 > queries / 4, "only {} queries were pruned", skips.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn descending_keys_merge_and_are_read_in_order() {
    let session = crate::support::session().await;
    let rows = "SELECT number % 1000 AS a, toString(intDiv(number, 1000)) AS b, 1 AS n FROM numbers";
    let script = format!(
        "CREATE TABLE t (a Int32, b String, n UInt8) ENGINE = SummingMergeTree ORDER BY (a DESC, b DESC) SETTINGS index_granularity = 500;
        SYSTEM STOP MERGES t; INSERT INTO t {rows}(100000); INSERT INTO t {rows}(50000, 100000)"
    );
    run(&session, &script).await;
    for _ in 0..2 {
        assert_eq!(run(&session, "SELECT count(), countIf(n = 2) FROM t FINAL").await, "150000\t50000\n");
        for (order, first, is_in_order) in [
            ("a DESC, b DESC", "999\t99\n", true),
            ("a, b", "0\t0\n", true),
            ("a DESC, b", "999\t0\n", false),
        ] {
            let query = format!("SELECT a, b FROM t ORDER BY {order} LIMIT 1");
            assert_eq!(run(&session, &query).await, first);
            assert_eq!(
                run(&session, &format!("EXPLAIN {query}")).await.contains("order=["),
                is_in_order,
                "{order}"
            );
        }
        run(&session, "SYSTEM START MERGES t; OPTIMIZE TABLE t FINAL").await;
    }
    assert_eq!(
        run(&session, "SELECT sum(n) FROM t WHERE a = 7 AND b >= '9' SETTINGS max_rows_to_read = 1000").await,
        "21\n"
    );
    assert!(run(&session, "SHOW CREATE t").await.contains("ORDER BY tuple(a DESC, b DESC)"));
}

#[tokio::test]
async fn final_gives_the_same_rows_with_skip_indexes() {
    let (session, mut skips) = (crate::support::session().await, Skips::default());
    let engines = [
        "ReplacingMergeTree",
        "ReplacingMergeTree(version)",
        "CollapsingMergeTree(sign)",
        "VersionedCollapsingMergeTree(sign, version)",
        "SummingMergeTree(v)",
    ];
    for seed in 0..10 {
        let random = &mut StdRng::seed_from_u64(seed);
        let create = format!(
            "CREATE OR REPLACE TABLE t (k UInt8, j UInt8, version UInt8, sign Int8, v UInt8, s String,
                INDEX by_v v TYPE minmax, INDEX by_s s TYPE text(tokenizer = splitByNonAlpha))
            ENGINE = {} PARTITION BY {} ORDER BY {} SETTINGS index_granularity = 2",
            engines[seed as usize % engines.len()],
            ["tuple()", "j", "version % 2"].choose(random).unwrap(),
            ["k", "(k DESC, j)", "(k, j) PRIMARY KEY k"].choose(random).unwrap(),
        );
        run(&session, &create).await;
        for insert in 0..4 {
            let row = |_| {
                let [k, j, version, sign, v, word] =
                    [30, 2, 3, 4, 60, 40].map(|end| random.random_range(0..end));
                format!("({k}, {j}, {version}, {}, {v}, 'w{word}')", if sign == 0 { -1 } else { 1 })
            };
            let rows = (0..30).map(row).collect::<Vec<_>>().join(", ");
            run(
                &session,
                &format!("INSERT INTO t SETTINGS optimize_on_insert = {} VALUES {rows}", insert % 2),
            )
            .await;
        }
        for _ in 0..12 {
            let [low, word, k] = [64, 40, 30].map(|end| random.random_range(0..end));
            let filters = [
                format!("WHERE v >= {}", 52 + low % 12),
                format!("WHERE hasToken(s, 'w{word}')"),
                format!("WHERE k > {k} AND (v < 3 OR s = 'w{word}')"),
                format!("PREWHERE v < {low} WHERE s = 'w{word}'"),
            ];
            let sql = format!("SELECT * FROM t FINAL {} ORDER BY ALL", filters.choose(random).unwrap());
            let whole = run(&session, &format!("{sql} SETTINGS use_skip_indexes = 0")).await;
            assert_eq!(run(&session, &sql).await, whole, "{create}: {sql}");
            skips.count(&run(&session, &format!("EXPLAIN {sql}")).await);
        }
    }
    assert!(skips.0 > 80, "only {} queries were pruned", skips.0);
}

/// ClickHouse reads more for these, so no recorded case can hold us to them.
#[tokio::test]
async fn composite_keys_prune_through_casts_fields_and_large_sets() {
    let session = crate::support::session().await;
    let script = "CREATE TABLE t (cell Tuple(x UInt16, name String), a Array(UInt8), token String, INDEX by_a a TYPE minmax)
            ORDER BY cell DESC SETTINGS index_granularity = 10;
        INSERT INTO t SELECT (intDiv(number, 2), ['a', 'b'][number % 2 + 1]), if(number < 5, [], [intDiv(number, 100), number % 100]), toString(number) FROM numbers(1000)";
    run(&session, script).await;
    for (filter, count) in [
        ("cell > (498, 'a')", 3),
        ("cell.x = 7", 2),
        ("cell IN (SELECT (toUInt16(number + 498), 'a') FROM numbers(500))", 2),
        ("a > [9, 97, 300]", 2),
        ("a < [0, 5.5]", 6),
        ("empty(a)", 5),
    ] {
        let sql = format!("SELECT count() FROM t WHERE {filter} SETTINGS max_rows_to_read = 20");
        assert_eq!(run(&session, &sql).await, format!("{count}\n"), "{filter}");
    }
    let rows = session.sql("SELECT * FROM t").await.unwrap().collect().await.unwrap();
    let builder = MergeTree::builder(rows[0].schema()).order_by(["cell"]).index("by_a a TYPE minmax");
    let table = builder.setting("index_granularity", 10).open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(concat_batches(rows[0].schema_ref(), &rows).unwrap()).await.unwrap();
    let context = crate::support::context_with(&table);
    for (filter, count) in [
        ("t.cell['x'] = 7", 2),
        ("cell = named_struct('x', 7, 'name', 'b')", 1),
        ("a = [3, 33]", 1),
        ("a >= [9, 98]", 2),
    ] {
        let sql = format!("SELECT token FROM t WHERE {filter}");
        let plan = query(&context, &format!("EXPLAIN {sql}")).await.concat();
        assert!(crate::indexes::figure(&plan, "granules=") <= 2, "{plan}");
        assert_eq!(query(&context, &sql).await.len(), count, "{filter}");
    }
}

#[tokio::test]
async fn the_fields_of_a_tuple_that_is_null_are_null_whatever_was_inserted() {
    let tuples = StructArray::from(vec![(
        Arc::new(Field::new("x", DataType::UInt8, true)),
        Arc::new(UInt8Array::from(vec![7])) as ArrayRef,
    )]);
    let rows = RecordBatch::try_from_iter([("q", nullif(&tuples, &vec![true].into()).unwrap())]).unwrap();
    let builder = || MergeTree::builder(rows.schema());
    for builder in
        [builder().order_by(["q"]), builder().index("i q TYPE minmax"), builder().index("i q TYPE set(0)")]
    {
        let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
        table.insert(rows.clone()).await.unwrap();
        let found =
            query(&crate::support::context_with(&table), "SELECT count(*) FROM t WHERE q['x'] IS NULL").await;
        assert_eq!(found, ["1"]);
    }
}
