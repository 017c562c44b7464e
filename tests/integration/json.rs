//! A JSON column in parts, where it is a shredded Variant, beside the same in a Memory table, where it is text.

use std::fs::File;

use datafusion_mergetree::Session;
use parquet::basic::LogicalType;
use parquet::file::reader::{FileReader, SerializedFileReader};
use rand::prelude::*;

use crate::support::{figures, run, seeds, session};

const KEYS: [&str; 9] = ["a", "b", "c", "A", "", "é", r#"q\"q"#, "value", "typed_value"];
const VALUES: [&[&str]; 6] = [
    &["0", "-1", "300", "70000", "9223372036854775807", "-9223372036854775808", "18446744073709551615"],
    &["0.5", "-0.0", "1e300", "2.0"],
    &[r#""""#, r#""x""#, r#""a longer string, with \"quotes\" and a \n""#, r#""12""#],
    &[r#""2024-02-29""#, r#""2024-02-29 10:00:00""#, r#""x""#],
    &["true", "false"],
    &["[]", "[1,null]", r#"[{"a":1,"z":{"y":[2.5]}},{}]"#, r#"[1,"x",[true]]"#, "null"],
];

/// Each path has a usual type and a usual frequency, which follow from `shape`.
fn object(random: &mut StdRng, shape: u64, depth: usize) -> String {
    let mut members = vec![];
    for (key, at) in KEYS.iter().zip(1..) {
        let mut usual = StdRng::seed_from_u64(shape.wrapping_mul(31).wrapping_add(at));
        let (share, strays) = (*[1.0, 0.6, 0.05, 0.005].choose(&mut usual).unwrap(), usual.random_bool(0.4));
        let kind = if strays && random.random_bool(0.2) {
            random.random_range(0..8)
        } else {
            usual.random_range(0..8)
        };
        if random.random_bool(share) {
            let value = match VALUES.get(kind) {
                None if depth < 2 => object(random, usual.random(), depth + 1),
                values => values.unwrap_or(&VALUES[0]).choose(random).unwrap().to_string(),
            };
            members.push(format!(r#""{key}":{value}"#));
        }
    }
    if depth == 0 {
        members.extend(
            random
                .random_bool(0.8)
                .then(|| format!(r#""n":{},"s":"s{0}","f":{0}.5"#, random.random_range(0..9))),
        );
        // Some tables have more keys than a row group shares.
        let many = (0..8).map(|_| format!(r#""k{}":{{"k":1}}"#, random.random::<u32>()));
        members.extend(Vec::from_iter(many).into_iter().filter(|_| shape.is_multiple_of(5)));
    }
    format!("{{{}}}", members.join(","))
}

async fn compare(session: &Session, seed: u64, column: &str) {
    let paths = ["a", "b", "c", "A", "value", "a.a", "b.c", "c.b.a", "a.b.c.a", "absent", "n", "s", "f"];
    let mut items = vec!["j".to_owned(), "j IS NULL".into(), "j.^a, j.^b, j.^c.a, j.^n, j.^absent".into()];
    for path in paths {
        let typed =
            ["Int64", "UInt64", "Float64", "String", "Bool", "Date"].map(|of| format!("j.{path}.:{of}"));
        items.push(if path.len() == 1 && "nsf".contains(path) {
            format!("j.{path}")
        } else {
            format!("j.{path}, dynamicType(j.{path}), {}", typed.join(", "))
        });
    }
    let filters = [
        "j.a.:Int64 > 0",
        "j.b.:Int64 != 300",
        "j.c.:String = 'x'",
        "j.a.b IS NOT NULL",
        "j.n = 0",
        "j.n > 8",
        "j.s = ''",
    ];
    let queries = [format!("SELECT id, {} FROM {{}} ORDER BY id", items.join(", "))]
        .into_iter()
        .chain(filters.map(|filter| format!("SELECT count(), sum(id) FROM {{}} WHERE {filter}")));
    for sql in queries {
        let found = run(session, &sql.replace("{}", &format!("(SELECT id, {column} AS j FROM t)"))).await;
        let expected = run(session, &sql.replace("{}", "m")).await;
        assert_eq!(found.lines().count(), expected.lines().count(), "seed {seed}: {sql}");
        found
            .lines()
            .zip(expected.lines())
            .for_each(|(found, expected)| assert_eq!(found, expected, "seed {seed}: {sql}"));
    }
}

#[tokio::test]
async fn shredded_documents_give_what_their_text_does() {
    for seed in seeds(10) {
        let (session, random) = (session().await, &mut StdRng::seed_from_u64(seed));
        let types = [
            "JSON",
            "Nullable(JSON)",
            "JSON(max_dynamic_paths = 2)",
            "JSON(n UInt8, s String, f Float64)",
            "Nullable(JSON(n Nullable(Int16), s LowCardinality(String), f Float32))",
            "JSON(max_dynamic_paths = 0)",
        ];
        let of = types[seed as usize % types.len()];
        let settings =
            format!("index_granularity = 64, min_rows_for_wide_part = {}", [0, 9999].choose(random).unwrap());
        run(&session, &format!("CREATE TABLE t (id UInt32, x UInt8, j {of}) ORDER BY id SETTINGS {settings}; CREATE TABLE m (id UInt32, j {of}) ENGINE = Memory")).await;
        for (ids, shape) in [(0..1, seed), (1..200, seed), (200..300, seed + 100)] {
            let mut row = |id| match of.starts_with("Nullable") && random.random_bool(0.1) {
                true => format!(r#"{{"id":{id}}}"#),
                false => format!(r#"{{"id":{id},"j":{}}}"#, object(random, shape, 0)),
            };
            let rows = Vec::from_iter(ids.map(&mut row)).join("\n");
            for table in ["t", "m"] {
                run(&session, &format!("INSERT INTO {table} (id, j) FORMAT JSONEachRow {rows}")).await;
            }
        }
        compare(&session, seed, "j").await;
        let change = r#"UPDATE j = '{"a":{"b":1},"n":3}' WHERE id % 3 = 0"#;
        let merged =
            "OPTIMIZE TABLE t FINAL; ALTER TABLE t RENAME COLUMN j TO k; ALTER TABLE t UPDATE x = 1 WHERE 1";
        run(&session, &format!("ALTER TABLE t {change}; ALTER TABLE m {change}; {merged}")).await;
        compare(&session, seed, "k").await;
        assert_eq!(run(&session, "CHECK TABLE t SETTINGS check_query_single_value_result = 1").await, "1\n");
    }
}

async fn leaves(session: &Session) -> Vec<String> {
    let path = run(session, "SELECT path FROM system.parts WHERE active").await;
    let file = SerializedFileReader::new(File::open(path.trim()).unwrap()).unwrap();
    let schema = file.metadata().file_metadata().schema_descr();
    assert!(matches!(
        schema.get_column_root(1).get_basic_info().logical_type_ref(),
        Some(LogicalType::Variant(_))
    ));
    let typed = schema.columns().iter().filter(|leaf| leaf.name() == "typed_value");
    typed
        .map(|leaf| format!("{} {}", leaf.path().string().replace(".typed_value", ""), leaf.physical_type()))
        .collect()
}

#[tokio::test]
async fn frequent_paths_are_leaves_of_a_variant_also_where_they_come_late_in_a_merge() {
    let session = session().await;
    let script = r#"CREATE TABLE t (id UInt32, j JSON) ORDER BY id;
        INSERT INTO t SELECT number, concat('{"http":{"status":200},"rare', toString(number % 500), '":1}') FROM numbers(140000)"#;
    run(&session, script).await;
    assert_eq!(leaves(&session).await, ["j.http.status INT64"]);
    run(
        &session,
        r#"INSERT INTO t SELECT 140000 + number, '{"late":"x"}' FROM numbers(4000); OPTIMIZE TABLE t FINAL"#,
    )
    .await;
    assert_eq!(leaves(&session).await, ["j.http.status INT64", "j.late BYTE_ARRAY"]);
    assert_eq!(
        run(&session, "SELECT count(j.late), count(j.rare7), sum(j.http.status.:Int64) FROM t").await,
        "4000\t280\t28000000\n"
    );
}

#[tokio::test]
async fn a_path_has_bounds_and_can_be_indexed() {
    let session = session().await;
    let script = r#"CREATE TABLE t (id UInt32, j JSON, INDEX by_n j.n.:Int64 TYPE minmax) ORDER BY id SETTINGS index_granularity = 100;
        INSERT INTO t SELECT number, concat('{"m":', toString(number), ',"n":', toString(number), '}') FROM numbers(1000);
        SET use_uncompressed_cache = 0"#;
    run(&session, script).await;
    let plan =
        async |filter| run(&session, &format!("EXPLAIN ANALYZE SELECT sum(id) FROM t WHERE {filter}")).await;
    assert_eq!(figures(&plan("j.m.:Int64 > 999").await, "blocks_decoded"), [0]);
    assert_eq!(figures(&plan("j.m.:Int64 > 998").await, "blocks_decoded"), [2]);
    assert!(plan("j.n.:Int64 = 500").await.contains("granules=1/10"));
}

#[tokio::test]
async fn a_json_column_can_be_added_and_change_its_type() {
    let session = session().await;
    let script = r#"CREATE TABLE t (id UInt8, s String) ORDER BY id; INSERT INTO t VALUES (1, '{"a": 1, "b": "x"}');
        ALTER TABLE t ADD COLUMN j JSON DEFAULT s; SELECT j.a.:Int64, j.^b FROM t WHERE j.b.:String = 'x';
        ALTER TABLE t MODIFY COLUMN s JSON; SELECT s.a.:Int64 FROM t;
        ALTER TABLE t MODIFY COLUMN s JSON(a String); SELECT s.a, toTypeName(s.a) FROM t;
        ALTER TABLE t MODIFY COLUMN s String; SELECT s FROM t"#;
    assert_eq!(run(&session, script).await, "1\t{}\n1\n1\tString\n{\"a\":\"1\",\"b\":\"x\"}\n");
}
