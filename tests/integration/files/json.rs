//! Objects inside JSON rows, and the formats that are JSON or lines.

use super::with_file;
use crate::support::{refusal, run};

const AS_MAPS: &str = "SETTINGS input_format_json_try_infer_named_tuples_from_objects = 0";
const EVENTS: &[u8] = br#"{"id": 1, "o": {"b": 2, "a": "x", "in": {"n": 5}}} {"id": 2, "o": {"a": null}}"#;

#[tokio::test]
async fn an_object_is_inferred_as_a_tuple() {
    for (text, of, values) in [
        (
            r#"{"o": {"b": 1, "a": "x"}} {"o": {"c": [1]}} {}"#,
            "Tuple(a Nullable(String), b Nullable(Int64), c Array(Nullable(Int64)))",
            "('x',1,[])\n(NULL,NULL,[1])\n(NULL,NULL,[])\n",
        ),
        (r#"{"o": {}} {"o": {"a": 1}}"#, "Tuple(a Nullable(Int64))", "(NULL)\n(1)\n"),
        (r#"{"o": {"a": 1}} {"o": {"a": "x"}}"#, "Tuple(a Nullable(String))", "('1')\n('x')\n"),
        (r#"{"o": {"a": 1}} {"o": {"a": {"b": 1}}}"#, "Tuple(a Nullable(String))", "('1')\n('{\"b\": 1}')\n"),
        (
            r#"{"o": [{"a": 1}, {"b": "2020-01-01"}]}"#,
            "Array(Tuple(a Nullable(Int64), b Nullable(Date)))",
            "[(1,NULL),(NULL,'2020-01-01')]\n",
        ),
        (
            r#"{"o": {"a.b": 1, "a": {"c": 2.5}}}"#,
            "Tuple(a Tuple(c Nullable(Float64)), `a.b` Nullable(Int64))",
            "((2.5),1)\n",
        ),
        (r#"{"o": {}}"#, "Map(String, Nullable(String))", "{}\n"),
        (r#"{"o": {"": 1}}"#, "Map(String, Nullable(Int64))", "{'':1}\n"),
    ] {
        let (session, _folder, path) = with_file("a.json", text.as_bytes()).await;
        run(&session, &format!("CREATE TABLE u ORDER BY tuple() AS SELECT * FROM file('{path}')")).await;
        assert_eq!(run(&session, "SELECT toTypeName(o) FROM u LIMIT 1").await.trim(), of);
        assert_eq!(run(&session, "SELECT o FROM u").await, values);
    }
}

#[tokio::test]
async fn an_object_with_very_many_keys_is_a_map() {
    let text = String::from_iter((0..501).map(|key| format!("{{\"o\": {{\"k{key}\": 1}}}}\n")));
    let (session, _folder, path) = with_file("a.json", text.as_bytes()).await;
    let sql = format!("SELECT toTypeName(o) FROM file('{path}') LIMIT 1");
    assert_eq!(run(&session, &sql).await, "Map(String, Nullable(Int64))\n");
}

#[tokio::test]
async fn a_query_can_use_an_object_as_a_map() {
    let (session, _folder, path) = with_file("a.json", EVENTS).await;
    for (results, expected) in [
        (
            "o.b + 1, o['a'], o['in']['n'], o['none'], o['none']['n']",
            "3\tx\t5\t\\N\t\\N\n\\N\t\\N\t\\N\t\\N\t\\N\n",
        ),
        ("mapKeys(o), length(o), mapContains(o, 'b')", "['b','a','in']\t3\t1\n['a']\t1\t0\n"),
        ("o[if(id = 1, 'b', 'a')], JSONExtractInt(o['in'], 'n')", "2\t5\n\\N\t\\N\n"),
    ] {
        assert_eq!(run(&session, &format!("SELECT {results} FROM file('{path}')")).await, expected);
    }
    let maps = "{'b':'2','a':'x','in':'{\"n\": 5}'}\n{'a':NULL}\n";
    assert_eq!(run(&session, &format!("SELECT o FROM file('{path}') {AS_MAPS}")).await, maps);
    let view = format!("CREATE VIEW v AS SELECT o FROM file('{path}')");
    let setting = AS_MAPS.replace("SETTINGS", "SET");
    run(&session, &format!("{setting}; {view}; {}", setting.replace('0', "1"))).await;
    assert_eq!(run(&session, "SELECT o FROM v").await, maps);
    for of in ["Map(String, Nullable(String))", "String"] {
        let rows = format!("SELECT o FROM file('{path}')");
        let script =
            format!("CREATE OR REPLACE TABLE u (o {of}) ENGINE = Memory AS {rows}; INSERT INTO u {rows}");
        run(&session, &script).await;
        assert_eq!(
            run(&session, "SELECT o FROM u SETTINGS max_threads = 1 FORMAT TSVRaw").await,
            maps.repeat(2)
        );
    }
    assert!(
        refusal(&session, &format!("SELECT o.none FROM file('{path}')")).await.contains("no element none")
    );
}

#[tokio::test]
async fn a_key_that_a_tuple_lacks_is_never_dropped_in_silence() {
    let (session, _folder, path) =
        with_file("a.json", br#"{"o": {"a": 1}} {"o": {"a": 2, "late": 3}}"#).await;
    let sql = format!(
        "SELECT o FROM file('{path}') SETTINGS input_format_max_rows_to_read_for_schema_inference = 1"
    );
    assert_eq!(run(&session, &sql).await, "(1)\n(2)\n");
    assert!(session.take_warnings().concat().contains("'late'"));
    let strict = format!("{sql}, input_format_json_ignore_unknown_keys_in_named_tuple = 0");
    assert!(refusal(&session, &strict).await.contains("column o: the key 'late'"));
}

#[tokio::test]
async fn columns_are_inferred_from_each_format() {
    for (format, text, expected) in [
        (
            "JSON",
            r#"{"meta": [{"name": "a", "type": "Date"}], "x": [], "data": [{"a": 1}], "rows": 1}"#,
            "a\nDate\n1970-01-02\n",
        ),
        ("JSON", r#"{"a": 1} {"a": 2}"#, "a\nNullable(Int64)\n1\n2\n"),
        ("JSONCompact", r#"{"meta": [{"name": "a", "type": "UInt8"}], "data": []}"#, "a\nUInt8\n"),
        ("JSONCompactEachRow", "[1], [2.5]", "c1\nNullable(Float64)\n1\n2.5\n"),
        ("JSONCompactEachRowWithNames", r#"["a"] [true]"#, "a\nNullable(Bool)\ntrue\n"),
        ("JSONAsString", "[{\"a\": 1}, {\"b\":\n2}]", "json\nString\n{\"a\": 1}\n{\"b\":\\n2}\n"),
        ("LineAsString", "a\r\n\nb\\t", "line\nString\na\\r\n\nb\\\\t\n"),
    ] {
        let (session, _folder, path) = with_file("rows", text.as_bytes()).await;
        let sql = format!("SELECT * FROM file('{path}', {format}) FORMAT TSVWithNamesAndTypes");
        assert_eq!(run(&session, &sql).await, expected, "{text}");
    }
}

#[tokio::test]
async fn a_text_that_does_not_fit_its_format_says_why() {
    let meta = r#"{"meta": [{"name": "id", "type": "UInt8"}]"#;
    for (format, text, named) in [
        ("JSONCompact", format!(r#"{meta}, "data": [[1], [2]"#), "ends in the middle"),
        ("JSONCompact", format!(r#"{meta}, "data": [[1]]}} {meta}, "data": [[2]]}}"#), "after the end"),
        ("JSON", format!("{meta}}}"), "no data"),
        ("JSONCompactEachRow", "[1, \"a\", null]\n[2]".into(), "line 2: a row has 1 values"),
        ("JSONCompactEachRow", r#"{"id": 1}"#.into(), "JSONEachRow"),
        ("LineAsString", "1".into(), "one String or JSON column"),
    ] {
        let (session, _folder, path) = with_file("rows", text.as_bytes()).await;
        let error = refusal(&session, &format!("INSERT INTO t FROM INFILE '{path}' FORMAT {format}")).await;
        assert!(error.contains(named), "{error}");
    }
}
