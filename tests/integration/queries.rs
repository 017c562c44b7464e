//! What a query's text decides besides its rows: the names of its results, its errors and its parameters.

use datafusion::common::ScalarValue;
use datafusion_mergetree::{ErrorKind, Io, Session};

use crate::support::{lines, refusal, run, session};

async fn with_tables() -> Session {
    let session = session().await;
    let script = "CREATE TABLE hits (id UInt8, url String, codes Array(UInt8), day Date) ORDER BY id;
        CREATE TABLE pages (id UInt8, title String) ORDER BY id;
        INSERT INTO hits VALUES (1, '/a', [1, 2], '2024-01-01'), (2, '/b', [], '2024-01-02')";
    run(&session, script).await;
    session
}

#[tokio::test]
async fn results_keep_the_names_of_release_0_1() {
    let session = with_tables().await;
    for (items, names) in [
        ("id, id, hits.id, 1, 1", "id|id:1|hits.id:1|1|1:1"),
        ("count(*), COUNT(DISTINCT id), quantile(0.5)(id)", "count(*)|COUNT(DISTINCT id)|quantile(0.5)(id)"),
        ("'it''s', `id` + 1, \"id\" + 1_000, 0xFF", "'it''s'|plus(`id`, 1)|plus(\"id\", 1_000)|255"),
        (
            "id IN (1, 2), (id, url), [id], has([1], id)",
            "in(id, tuple(1, 2))|tuple(id, url)|array(id)|has(array(1), id)",
        ),
        (
            "id BETWEEN 1 AND 2, id::String",
            "and(greaterOrEquals(id, 1), lessOrEquals(id, 2))|CAST(id, 'String')",
        ),
        ("substr(url, 1, 1), day + INTERVAL 1 DAY", "substring(url, 1, 1)|plus(day, toIntervalDay(1))"),
        (
            "sum(id) OVER (ORDER BY id ASC ROWS 1 PRECEDING)",
            "sum(id) OVER (ORDER BY id ASC ROWS 1 PRECEDING)",
        ),
        ("(SELECT max(id) FROM pages WHERE id > 0)", "(SELECT max(id) FROM pages WHERE greater(id, 0))"),
    ] {
        let rows = session.sql(&format!("SELECT {items} FROM hits")).await.unwrap();
        assert_eq!(
            Vec::from_iter(rows.schema().fields().iter().map(|field| &**field.name())).join("|"),
            names
        );
    }
}

#[tokio::test]
async fn an_error_points_at_what_was_written_and_names_what_was_meant() {
    let session = with_tables().await;
    for (sql, message, marked) in [
        ("SELECT id,\n  ulr FROM hits", "no column ulr; did you mean url?", "ulr"),
        ("SELECT h.idd FROM hits AS h", "did you mean h.id?", "h.idd"),
        ("SELECT 1 + lenght(url) FROM hits", "did you mean length?", "lenght(url)"),
        ("SELECT id FROM hit", "did you mean hits?", "hit"),
        ("WITH recent AS (SELECT 1) SELECT * FROM resent", "did you mean recent?", "resent"),
        ("SELECT arrayMap(x -> x + idd, codes) FROM hits", "did you mean id?", "idd"),
        ("SELECT url, count() FROM hits GROUP BY id", "column url is neither in GROUP BY", "url"),
        ("SELECT id FROM hits WHERE sum(id) > 1", "an aggregate cannot stand in WHERE", "sum(id) > 1"),
        ("SELECT 1 FROM hits JOIN pages USING (url)", "the right side of the join has no column url", "url"),
        ("SELECT 1, (id + url) FROM hits", "does not take (UInt8, String)", "(id + url)"),
        ("SELECT id FROM hits ORDER BY id COLLATE 'de'", "COLLATE is not supported", "COLLATE"),
        ("CREATE TABLE t (a UInt8 DEFAULT 1 +)", "expected an expression", ")"),
    ] {
        let error = refusal(&session, sql).await;
        let [first, _, line, carets] = error.lines().collect::<Vec<_>>()[..] else { panic!("{error}") };
        assert!(first.contains(message) && sql.lines().any(|own| own == &line[2..]), "{error}");
        assert_eq!(&line[carets.find('^').unwrap()..carets.len()], marked, "{error}");
    }
}

#[tokio::test]
async fn a_parameter_from_rust_is_a_value_and_never_sql() {
    let session = with_tables().await;
    let text = "'); DROP TABLE hits; -- \\N \\t {id:UInt8}";
    let given =
        || [("id", 7_i64.into()), ("url", text.into()), ("table", "hits".into()), ("codes", "[3, 4]".into())];
    let rows =
        async |sql| lines(&session.sql_with_parameters(sql, given()).await.unwrap().collect().await.unwrap());
    rows("INSERT INTO {table:Identifier} (id, url) VALUES ({id:UInt8}, {url:String})").await;
    rows("UPDATE hits SET codes = {codes:Array(UInt8)} WHERE url = {url:String}").await;
    assert_eq!(rows("SELECT url, codes FROM hits WHERE id = {id:UInt8}").await, [format!("{text} [3, 4]")]);

    // It lasts for one statement, and comes before the session's.
    let mut output = vec![];
    run(&session, "SET param_id = 1").await;
    session.run("SELECT {id:UInt8}", Io::new(&mut output).with_parameter("id", 2)).await.unwrap();
    assert_eq!((output, run(&session, "SELECT {id:UInt8}").await), (b"2\n".into(), "1\n".into()));

    for value in [300.into(), (-1).into(), "x".into(), ScalarValue::Null, ScalarValue::Int64(None)] {
        let error = session.sql_with_parameters("SELECT {id:UInt8}", [("id", value)]).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains("parameter id"), "{error}");
    }
    let error =
        session.sql_with_parameters("SELECT 1 FROM {t:Identifier}", [("t", "hits, pages".into())]).await;
    assert_eq!(error.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_view_with_parameters_is_shown_as_a_statement_that_makes_it() {
    let session = with_tables().await;
    let show = "SHOW CREATE v FORMAT TSVRaw";
    let create = "CREATE VIEW v (n) AS SELECT count() FROM {table:Identifier} WHERE id >= {least:UInt8}";
    let shown = run(&session, &format!("SET param_least = 9; {create}; {show}")).await;
    let script = format!("DROP VIEW v; {shown}; SELECT n FROM v(table = 'hits', least = 2); {show}");
    assert_eq!(run(&session, &script).await, format!("1\n{shown}"));
}

#[tokio::test]
async fn the_pattern_of_a_matcher_has_ascii_classes_too() {
    let sql = r"SELECT COLUMNS('^\\w+$') FROM (SELECT 1 AS cafe, 2 AS `café`)";
    assert_eq!(run(&session().await, sql).await, "1\n");
}

#[tokio::test]
async fn all_uses_of_a_random_alias_see_one_value() {
    let session = session().await;
    let sql = "SELECT countIf(a = b), countIf(a = c) < 3, max(a % 2)
        FROM (SELECT rand() AS a, a AS b, rand() AS c FROM numbers(1000) WHERE a % 2 = 0 ORDER BY a % 7 LIMIT 100)";
    assert_eq!(run(&session, sql).await, "100\t1\t0\n");
}

#[tokio::test]
async fn what_release_0_1_accepted_keeps_its_meaning() {
    let session = session().await;
    for (sql, rows) in [
        ("SELECT b FROM (SELECT 1 a, 10 b) l RIGHT ANTI JOIN (SELECT 2 a, 20 b) r ON l.a = r.a", "20"),
        (
            "SELECT a FROM (SELECT 1 a) l LEFT SEMI JOIN (SELECT 1 a) r ON l.a = r.a JOIN (SELECT 1 z) q ON a = z",
            "1",
        ),
        ("SELECT (-1)::UInt8, -1::UInt8, (1.50)::String", "255\t-1\t1.5"),
        ("WITH a + 1 AS b SELECT b * 2 AS b FROM (SELECT 1 a, 30 b)", "4"),
        (
            "WITH 1 AS c SELECT count() FROM (SELECT 1 a) l JOIN (SELECT 1 a, 5 c) r ON l.a = r.a AND c = 1",
            "1",
        ),
        ("SELECT e FROM numbers(1) ARRAY JOIN [7] e", "7"),
        (
            "SELECT DECIMAL(9,2) '1.25', double precision '1.5', TIMESTAMP WITH TIME ZONE '2025-03-01 10:00:00'",
            "1.25\t1.5\t2025-03-01 10:00:00",
        ),
        ("SELECT date '1998-12-01' - interval '90' day (3)", "1998-09-02"),
        (
            "SELECT r.a, count() FROM (SELECT 1 a) l JOIN (SELECT 1 a) r USING (a) GROUP BY a HAVING `count()` > 0",
            "1\t1",
        ),
        ("SELECT p.x AS p, p.y FROM (SELECT CAST((1, 2) AS Tuple(x Int8, y Int8)) p)", "1\t2"),
        ("(SELECT number + 1 AS x FROM numbers(2)) ORDER BY number DESC LIMIT 1", "2"),
        (
            "SELECT 1 format, 2 'two', CASE desc WHEN 1 THEN 3 END, FROM (SELECT 1 AS desc) WHERE desc=1and 1",
            "1\t2\t3",
        ),
        ("SELECT toTypeName(c), c IN (VALUES (1), (2)) FROM (VALUES (1)) AS v (c)", "Int64\t1"),
        (
            "SELECT number FROM (SELECT * FROM numbers(1) LIMIT 5) n WHERE EXISTS (SELECT 1 FROM numbers(1) m WHERE m.number = n.number LIMIT 1)",
            "0",
        ),
    ] {
        assert_eq!(run(&session, sql).await, format!("{rows}\n"), "{sql}");
    }
}
