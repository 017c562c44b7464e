//! Statements at and past the limits, and names that could be taken for something else. They run on a test's small stack.

use datafusion_mergetree::{Database, ErrorKind};

use crate::support::{refusal, run, session, try_run};

fn list(count: usize, between: &str, item: impl Fn(usize) -> String) -> String {
    (1..=count).map(item).collect::<Vec<_>>().join(between)
}

fn nested(count: usize, before: &str, inner: &str, after: &str) -> String {
    format!("{}{inner}{}", before.repeat(count), after.repeat(count))
}

#[tokio::test(flavor = "multi_thread")]
async fn large_statements_that_people_generate_work() {
    let session = session().await;
    run(&session, "CREATE TABLE t ORDER BY k AS SELECT number AS k FROM numbers(3)").await;
    for (sql, expected) in [
        (format!("SELECT count() FROM t WHERE k IN ({})", list(100_000, ",", |n| n.to_string())), 2),
        (format!("SELECT count() FROM t WHERE {}", list(2000, " OR ", |n| format!("k = {n}"))), 2),
        (format!("SELECT max({}) FROM t", list(190, " + ", |_| "k".into())), 380),
        (format!("SELECT max({}) FROM t", nested(190, "if(k = 9, 0, ", "k", ")")), 2),
        (format!("SELECT max(CASE k {} END) FROM t", list(1000, " ", |n| format!("WHEN {n} THEN {n}"))), 2),
        (format!("SELECT count() FROM ({})", list(999, " UNION ALL ", |n| format!("SELECT {n} AS n"))), 999),
        (format!("SELECT count() FROM {}", nested(100, "(SELECT * FROM ", "t", ")")), 3),
        (
            format!(
                "WITH c0 AS (SELECT 0 AS n), {} SELECT n FROM c100",
                list(100, ",", |n| format!("c{n} AS (SELECT toUInt8(n + 1) AS n FROM c{})", n - 1))
            ),
            100,
        ),
        (
            format!("SELECT count() FROM t {}", list(30, " ", |n| format!("JOIN t AS t{n} ON t.k = t{n}.k"))),
            3,
        ),
        (
            format!(
                "CREATE TABLE wide ({}); INSERT INTO wide (c5000) VALUES (7); SELECT c5000 FROM wide",
                list(5000, ",", |n| format!("c{n} UInt8"))
            ),
            7,
        ),
    ] {
        println!("{sql:.80}");
        assert_eq!(
            try_run(&session, &sql).await.unwrap_or_else(|error| panic!("{sql:.80}: {error:.300}")),
            format!("{expected}\n")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn past_a_limit_a_statement_is_refused() {
    let session = session().await;
    run(&session, "CREATE TABLE t (k UInt64, f Float64) ORDER BY k; CREATE FUNCTION twice AS (x) -> x + x; CREATE VIEW v0 AS SELECT 1").await;
    let doubling = |form: &str| {
        list(60, ",", |n| form.replace("NEW", &n.to_string()).replace("OLD", &(n - 1).to_string()))
    };
    for sql in [
        format!("SELECT '{}'", "x".repeat(9 << 20)),
        format!("SELECT {}", nested(100_000, "(", "1", ")")),
        format!("SELECT {}", nested(100_000, "[", "1", "]")),
        format!("SELECT {}", nested(300, "abs(", "1", ")")),
        format!("SELECT {}", nested(100_000, "NOT ", "1", "")),
        format!("SELECT {}", nested(100_000, "- ", "k", "")),
        format!("SELECT {}", nested(100_000, "CASE WHEN 1 THEN ", "1", " END")),
        format!("SELECT {}", nested(100_000, "", "1", " + 1")),
        format!("SELECT {}", nested(100_000, "", "1", " OR 1")),
        format!("SELECT {}", nested(100_000, "", "1", "::Int8")),
        format!("SELECT {}", nested(100_000, "", "k", "[1]")),
        format!("SELECT {}", nested(100_000, "", "k", ".1")),
        format!("SELECT {}", nested(60, "(", "k", " BETWEEN 0 AND 1)")),
        format!("SELECT {}", nested(60, "CASE ", "k", " WHEN 0 THEN 1 WHEN 1 THEN 0 END")),
        format!("SELECT {} FROM t", nested(60, "twice(", "k", ")")),
        format!("SELECT {} FROM t", nested(60, "toFloat64(", "f", " = f)")),
        format!("SELECT * FROM {}", nested(300, "(SELECT * FROM ", "t", ")")),
        format!("SELECT 1{}", " UNION ALL SELECT 1".repeat(100_000)),
        format!("SELECT 1{}", " EXCEPT DISTINCT SELECT 1".repeat(900)),
        format!("SELECT 1 FROM t{}", " CROSS JOIN t".repeat(10_000)),
        format!("SELECT k AS a0, {} FROM t", doubling("aOLD + aOLD AS aNEW")),
        format!("SELECT {}, k AS a0 FROM t", list(5000, ",", |n| format!("a{} AS a{}", 5000 - n, 5001 - n))),
        format!("WITH k AS a0, {} SELECT a60 FROM t", doubling("aOLD + aOLD AS aNEW")),
        format!(
            "WITH c0 AS (SELECT 1), {} SELECT * FROM c60",
            doubling("cNEW AS (SELECT 1 FROM cOLD AS a, cOLD AS b)")
        ),
        format!("CREATE TABLE u (a0 UInt8, {})", doubling("aNEW ALIAS aOLD + aOLD")),
        format!("CREATE TABLE u (a UInt8 DEFAULT or({}))", list(40_000, ",", |_| "1".into())),
        format!("CREATE TABLE u (a {})", nested(100, "Array(", "UInt8", ")")),
        format!("CREATE TABLE u ({})", list(5001, ",", |n| format!("c{n} UInt8"))),
        list(9, ";", |n| {
            format!(
                "CREATE VIEW v{n} AS SELECT 1 FROM {}",
                list(9, ",", |at| format!("(SELECT 1 FROM v{}) AS a{at}", n - 1))
            )
        }) + "; SELECT * FROM v9",
        "CREATE TABLE p PARTITION BY number AS SELECT * FROM numbers(100000)".into(),
    ] {
        println!("{sql:.80}");
        let outcome = try_run(&session, &sql)
            .await
            .map_err(|error| (error.kind(), format!("{:.300}", error.to_string())));
        assert!(matches!(outcome, Err((ErrorKind::Limit, _))), "{sql:.80}: {outcome:?}");
    }
    for index in [
        "ngrambf_v1(3, 99999999999, 2, 0)",
        "ngrambf_v1(0, 256, 2, 0)",
        "tokenbf_v1(256, 99999999999, 0)",
        "tokenbf_v1(0, 2, 0)",
        "bloom_filter(2)",
        "sparse_grams(3, 99999999999, 256, 2, 0)",
        "text(tokenizer = ngrams(99999999999))",
        "set(-1)",
    ] {
        assert!(
            refusal(&session, &format!("CREATE TABLE u (s String, INDEX i s TYPE {index})"))
                .await
                .contains("index i"),
            "{index}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_name_stays_inside_and_survives_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let open = async || Database::open(folder.path().join("a/db")).await.unwrap().session();
    for name in [
        "../../x",
        "/abs/olute",
        "a\\b",
        "it's \"q\" `t`",
        "..",
        "a.b",
        "日本語 🦀",
        "a\nb\0c",
        "%2F",
        "x;--",
        "#0",
        " ",
        "NULL",
        &"long".repeat(200),
    ] {
        let escaped = name.replace('\\', "\\\\");
        let (id, text) =
            (format!("`{}`", escaped.replace('`', "\\`")), format!("'{}'", escaped.replace('\'', "\\'")));
        let create = format!(
            "CREATE DATABASE {id}; CREATE TABLE {id}.{id} ({id} String DEFAULT {text} COMMENT {text}, e Enum8({text} = 1), INDEX {id} {id} TYPE set(0),
                PROJECTION {id} (SELECT {id} ORDER BY {id})) PARTITION BY {id} ORDER BY {id} SETTINGS min_rows_for_wide_part = 0"
        );
        let (fill, show) = (
            format!("INSERT INTO {id}.{id} (e) VALUES ({text})"),
            format!("SHOW CREATE TABLE {id}.{id} FORMAT TSVRaw"),
        );
        let shown = run(
            &open().await,
            &format!(
                "{create}; {fill}; ALTER TABLE {id}.{id} FREEZE PARTITION {text} WITH NAME {text}; {show}"
            ),
        )
        .await;
        let (session, count) =
            (open().await, format!("SELECT count() FROM {id}.{id} WHERE {id} = {text} AND e = {text}"));
        assert_eq!(run(&session, &format!("{count}; {show}")).await, format!("1\n{shown}"));
        assert_eq!(
            run(&session, &format!("DROP TABLE {id}.{id}; {shown}; {fill}; {count}; {show}")).await,
            format!("1\n{shown}")
        );
    }
    for path in glob::glob(&format!("{}/**/*", folder.path().display()))
        .unwrap()
        .map(Result::unwrap)
        .filter(|path| path.is_file())
    {
        let inside = path.strip_prefix(folder.path().join("a/db")).unwrap().to_str().unwrap();
        assert!(inside.chars().all(|c| c.is_ascii_alphanumeric() || "/.-".contains(c)), "{inside}");
    }
}
