//! A query that needs only a subcolumn reads only its bytes.

use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Database, Session, install};

use crate::support::{database, lines, query, run};

/// Each column has a small part, and a large one made of `big`.
const COLUMNS: &str = r#"toUInt32(number) AS id,
    arrayMap(i -> big, range(number % 4)) AS a,
    if(number % 3 = 0, NULL, big) AS n,
    map(toString(number % 2), big) AS m,
    CAST((number % 5, (big, if(number % 2 = 0, NULL, 'x'), [big])), 'Tuple(small UInt8, inner Tuple(big String, small Nullable(String), a Array(String)))') AS p,
    if(number % 2 = 0, CAST(big, 'Variant(String, UInt64)'), CAST(number % 7, 'Variant(String, UInt64)')) AS v,
    CAST(concat('{"big":"', big, '","http":{"status":', toString(number % 3), '},"level":"l', toString(number % 2), '"}'), 'JSON') AS j
    FROM (SELECT number, hex(SHA256(toString(number))) AS big FROM numbers(3000))"#;
/// Of any column, the large part takes more than 45,000.
const SMALL_BYTES: usize = 5000;

async fn tables() -> (Database, Session) {
    let database = database().await;
    let session = database.session();
    let script = format!(
        "SET use_uncompressed_cache = 0; CREATE TABLE t ORDER BY id AS SELECT {COLUMNS}; CREATE TABLE plain ENGINE = Memory AS SELECT * FROM t;
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 9999, 9999, 99999, 99999, 99999999, 99999999)"
    );
    run(&session, &script).await;
    (database, session)
}

fn bytes_read(plan: &dyn ExecutionPlan) -> usize {
    let own = plan
        .metrics()
        .and_then(|metrics| metrics.sum_by_name("bytes_read"))
        .map_or(0, |bytes| bytes.as_usize());
    own + plan.children().into_iter().map(|child| bytes_read(child.as_ref())).sum::<usize>()
}

async fn check(session: &Session, table: &str, sql: &str, is_small: bool) {
    let own = sql.replace("{}", table);
    assert_eq!(run(session, &own).await, run(session, &sql.replace("{}", "plain")).await, "{own}");
    let plan = run(session, &format!("EXPLAIN ANALYZE {own}")).await;
    let pattern = regex::Regex::new("bytes_read=([0-9.]+) ?([KM]?)").unwrap();
    let each = pattern
        .captures_iter(&plan)
        .map(|found| found[1].parse::<f64>().unwrap() * if found[2].is_empty() { 1.0 } else { 1e3 });
    let bytes = each.sum::<f64>() as usize;
    assert!(bytes > 0 && (bytes < SMALL_BYTES) == is_small, "{own}: {bytes} bytes\n{plan}");
}

const SUBCOLUMNS: [&str; 13] = [
    "a.size0",
    "length(a)",
    "empty(a)",
    "n.null",
    "n IS NOT NULL",
    "m.keys",
    "m.size0",
    "p.small",
    "p.inner.small",
    "v.UInt64",
    "j.http.status.:Int64",
    "toString(j.level)",
    "toString(j.^http)",
];

#[tokio::test]
async fn each_kind_reads_only_its_own_bytes_wherever_it_stands() {
    let (_database, session) = tables().await;
    for x in SUBCOLUMNS {
        for sql in [
            format!("SELECT {x} FROM {{}} WHERE id < 9 ORDER BY id"),
            format!("SELECT {x} AS k, count() FROM {{}} GROUP BY k ORDER BY k"),
            format!("SELECT sum(id) FROM {{}} WHERE toString({x}) LIKE '%1%'"),
            format!("SELECT id FROM {{}} ORDER BY {x}, id LIMIT 3"),
            format!("SELECT max({x}) FROM {{}} JOIN numbers(50) AS other ON id = number"),
        ] {
            check(&session, "t", &sql, true).await;
        }
    }
    for whole in ["a", "n", "m.values", "p.inner", "v.String", "j.big.:String"] {
        check(&session, "t", &format!("SELECT max({whole}) FROM {{}}"), false).await;
    }
}

#[tokio::test]
async fn they_do_so_behind_a_buffer_and_after_a_mutation() {
    let (_database, session) = tables().await;
    let script = "ALTER TABLE t ADD COLUMN x UInt8; ALTER TABLE t UPDATE x = 1 WHERE 1; DELETE FROM t WHERE id = 7; DELETE FROM plain WHERE id = 7;
        INSERT INTO b SELECT * FROM plain WHERE id < 5; INSERT INTO plain SELECT * FROM plain WHERE id < 5;
        CHECK TABLE t SETTINGS check_query_single_value_result = 1";
    assert_eq!(run(&session, script).await, "1\n");
    for x in SUBCOLUMNS {
        check(&session, "b", &format!("SELECT {x} AS k, count() FROM {{}} GROUP BY k ORDER BY k"), true)
            .await;
    }
}

#[tokio::test]
async fn the_rows_that_an_outer_join_adds_are_null() {
    let (_database, session) = tables().await;
    let sql =
        "SELECT countIf(n IS NULL), countIf(a.size0 = 0), count(j.level), countIf(toString(j.^http) = '{}')
        FROM numbers(2998, 4) AS other LEFT JOIN t ON id = number";
    assert_eq!(run(&session, sql).await, "2\t2\t2\t0\n");
}

#[tokio::test]
async fn a_column_with_the_name_of_a_subcolumn_stays_apart() {
    let session = database().await.session();
    let script = "CREATE TABLE t (p Tuple(a UInt8, `a.b` UInt8, b Tuple(c UInt8), `b.c` UInt8), `p.a` UInt8) ORDER BY tuple();
        INSERT INTO t VALUES ((1, 2, tuple(3), 4), 5); SELECT p.1, p.2, (p.3).1, p.4, `p.a` FROM t";
    assert_eq!(run(&session, script).await, "1\t2\t3\t4\t5\n");
}

#[tokio::test]
async fn a_plain_session_reads_them_too() {
    let (database, _) = tables().await;
    let table = database.merge_tree("t").await.unwrap();
    let check = async |context: &SessionContext, sql: &str, expected: &str| {
        let plan = context.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
        assert_eq!(
            lines(&collect(plan.clone(), context.task_ctx()).await.unwrap()).join("|"),
            expected,
            "{sql}"
        );
        assert!(
            (1..SMALL_BYTES).contains(&bytes_read(plan.as_ref())),
            "{sql}: {}",
            displayable(plan.as_ref()).indent(true)
        );
    };
    let context = SessionContext::new();
    context.register_table("t", table).unwrap();
    check(&context, "SELECT sum(p.small) FROM t", "6000").await;
    check(&context, "SELECT count(*) FROM t WHERE p['inner']['small'] = 'x'", "1500").await;
    check(&context, "SELECT count(*) FROM t WHERE n IS NULL AND cardinality(a) = 3", "250").await;

    install(&context).unwrap();
    check(&context, "SELECT map_keys(m), cardinality(m) FROM t WHERE id = 1", "[1] 1").await;
    check(
        &context,
        r#"SELECT j.level.":String" AS k, sum(j.http.status.":Int64") FROM t GROUP BY k ORDER BY k"#,
        "l0 1500|l1 1500",
    )
    .await;
    check(&context, r#"SELECT sum(getSubcolumn(v, 'UInt64')) FROM t"#, "4498").await;
    assert_eq!(query(&context, "SELECT sum(a.size0), sum(array_length(a)) FROM t").await, ["4500 4500"]);
}

#[tokio::test]
async fn sizes_stay_right_when_a_column_becomes_nullable() {
    let (_database, session) = tables().await;
    let script =
        "CREATE TABLE u (id UInt32, a Arrow('List(Utf8)')) ORDER BY id; INSERT INTO u SELECT id, a FROM t;
        ALTER TABLE u MODIFY COLUMN a Nullable(Arrow('List(Utf8)')); INSERT INTO u VALUES (9999, NULL);
        SELECT sum(length(a)), countIf(a IS NULL) FROM u";
    assert_eq!(run(&session, script).await, "4500\t1\n");
}
