//! Pruned scans equal full scans, over random keys, predicates, types and granularities.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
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
    /// The columns that the keys use, and so are worth filtering on.
    columns: Vec<&'static Column>,
}

impl Generator {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let columns = COLUMNS.choose_multiple(&mut random, 3).collect();
        Self { random, columns }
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
            if column.of.contains("String") {
                kinds.extend(TEXT_INDEXES);
            }
            for _ in 0..2 {
                let kind = self.pick(&kinds);
                let term = if TEXT_INDEXES.contains(&kind) { column.name } else { self.term(column).0 };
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
                COLUMNS.iter().map(|column| self.pick(column.values)).collect::<Vec<_>>().join(", ")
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
            6 | 7 if ["s", "c"].contains(&term) => format!("{term} {not}LIKE '{}'", self.pick(PATTERNS)),
            8 => format!("{a} {op} {term}"),
            _ => format!("{term} {op} {a}"),
        }
    }
}

fn columns() -> String {
    COLUMNS.iter().map(|column| format!("{} {}", column.name, column.of)).collect::<Vec<_>>().join(", ")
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

#[tokio::test]
async fn through_clickhouse_sql() {
    let mut skips = Skips::default();
    for seed in 0..SEEDS {
        let session = Database::builder().open_in(Arc::new(InMemory::new()), "db").await.unwrap().session();
        let mut random = Generator::new(seed);
        let create = format!(
            "CREATE TABLE t (id UInt32, {}{}) PARTITION BY {} ORDER BY ({}) SETTINGS allow_nullable_key = 1, index_granularity = {}",
            columns(),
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
    assert!(skips.0 > SEEDS as usize * PREDICATES / 3, "only {} queries were pruned", skips.0);
}

/// In the forms that a Rust program is likely to have, and without ClickHouse's names for them.
fn as_foreign(rows: &RecordBatch) -> RecordBatch {
    let column = |(field, values): (&Arc<Field>, _)| {
        let data_type = match field.name().as_str() {
            "s" => DataType::Utf8,
            "c" => DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8)),
            _ => field.data_type().clone(),
        };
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
    let source = Database::builder().open_in(Arc::new(InMemory::new()), "db").await.unwrap().session();
    run(&source, &format!("CREATE TABLE source (id UInt32, {})", columns())).await;
    let mut skips = Skips::default();
    for seed in 1000..1000 + SEEDS {
        let (mut random, mut inserts) = (Generator::new(seed), vec![]);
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
    assert!(skips.0 > SEEDS as usize * PREDICATES / 4, "only {} queries were pruned", skips.0);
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
