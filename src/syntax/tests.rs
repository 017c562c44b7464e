//! Parsing and printing undo each other, on recorded statements and on random changes of them.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::tree::Query;
use super::{Cursor, Expression, Scanner};
use crate::error::Result;

fn query(sql: &str) -> Result<Arc<Query>> {
    Cursor::parse(sql, Cursor::query)
}

/// Those of the conformance cases that are nothing but a query.
fn recorded_queries() -> Vec<String> {
    let pattern = format!("{}/tests/conformance/*/*.slt", glob::Pattern::escape(env!("CARGO_MANIFEST_DIR")));
    let mut queries = vec![];
    for file in glob::glob(&pattern).unwrap() {
        for record in std::fs::read_to_string(file.unwrap()).unwrap().split("\n\n") {
            let lines = record.lines().skip_while(|line| !line.starts_with("query")).skip(1);
            let sql = lines.take_while(|line| *line != "----").collect::<Vec<_>>().join("\n");
            queries.extend(query(&sql).is_ok().then_some(sql));
        }
    }
    queries
}

fn assert_prints_itself(parsed: &Query, sql: &str) {
    let printed = parsed.to_string();
    let again = query(&printed).unwrap_or_else(|error| panic!("{sql}\nprints as\n{printed}\n{error}"));
    assert!(*again == *parsed, "{sql}\nprints as\n{printed}\nand then as\n{again}");
}

#[test]
fn a_printed_query_parses_to_the_same_tree() {
    let queries = recorded_queries();
    assert!(queries.len() > 1000, "{}", queries.len());
    queries.iter().for_each(|sql| assert_prints_itself(&query(sql).unwrap(), sql));
}

#[test]
fn changed_queries_are_refused_or_print_themselves() {
    const ODD: &str = "( ) [ ] { } , . .1 * - + :: ? : -> || ' ` \" 1e 0x1 é /* -- ; {p:UInt8} `a b` 'it''s'";
    let queries = recorded_queries();
    let words = |sql: &str| Vec::from_iter(Scanner::new(sql).map(|(_, bytes)| sql[bytes].to_owned()));
    let (mut random, odd, mut accepted) = (StdRng::seed_from_u64(1), Vec::from_iter(ODD.split(' ')), 0);
    for _ in 0..20_000 {
        let [mut own, other] = [(); 2].map(|()| words(queries.choose(&mut random).unwrap()));
        for _ in 0..random.random_range(1..3) {
            let (at, start) = (random.random_range(0..own.len()), random.random_range(0..other.len()));
            let new = match random.random_range(0..4) {
                0 => vec![(*odd.choose(&mut random).unwrap()).to_owned()],
                _ => other[start..].iter().take(random.random_range(1..5)).cloned().collect(),
            };
            own.splice(at..own.len().min(at + random.random_range(0..3)), new);
        }
        let sql = own.join(" ");
        if let Ok(parsed) = query(&sql) {
            assert_prints_itself(&parsed, &sql);
            accepted += 1;
        }
    }
    assert!(accepted > 1000, "{accepted}");
}

#[test]
fn an_error_shows_its_line_and_no_secret() {
    let error = query("SELECT a,\n  b +\n  , c FROM t").unwrap_err().to_string();
    assert_eq!(
        error,
        "Syntax error: expected an expression, found , (SYNTAX_ERROR)\nat line 3, column 3:\n    , c FROM t\n    ^"
    );
    let error = query("SELECT * FROM s3('url', 'id' 'hunter2')").unwrap_err().to_string();
    assert!(error.ends_with("at line 1, column 30") && !error.contains("hunter2"), "{error}");
}

#[test]
fn a_renamed_column_is_not_taken_for_the_parameter_of_a_lambda() {
    let mut expression: Expression = "arrayMap(x -> x + a, xs)".parse().unwrap();
    assert!(expression.columns().eq(["a", "xs"]));
    expression.rename("a", "x");
    assert_eq!(expression.to_string(), "arrayMap(x_0 -> x_0 + x, xs)");
}

#[test]
fn stored_text_parses_to_the_same_expression() {
    for (written, stored) in [
        ("a+b*-2", "a + (b * -2)"),
        ("a-(b-c)", "a - (b - c)"),
        ("a or b or not c is null", "a OR b OR (NOT (c IS NULL))"),
        ("x between 1 and 2", "(x >= 1) AND (x <= 2)"),
        ("x not in (1,2)", "x NOT IN (1, 2)"),
        ("(a,b) in ((1,2))", "(a, b) IN (1, 2)"),
        ("x in [1]", "x IN ([1])"),
        ("t.1.2 || `a b`[1]", "concat(tupleElement(tupleElement(t, 1), 2), `a b`[1])"),
        ("cast(x as Enum8('a''b' = 1))", r"CAST(x, 'Enum8(\'a\\\'b\'=1)')"),
        ("x::UInt8 + interval 1 day", "CAST(x, 'UInt8') + toIntervalDay(1)"),
        ("{'k': `null`}", "map('k', `null`)"),
        ("case x when 1 then -inf end", "multiIf(x = 1, -inf, NULL)"),
        ("n.a + floor(date, 1)", "`n.a` + floor(date, 1)"),
        ("()", "tuple()"),
        (
            "quantile(0.5,0.9)(x) + sum(DISTINCT y) + count(*)",
            "(quantile(0.5, 0.9)(x) + sumDistinct(y)) + count()",
        ),
        ("arrayMap((k,v)->k.a+-v*c,ks,vs)", "arrayMap((k, v) -> tupleElement(k, 'a') + (-v * c), ks, vs)"),
        ("19.99::Decimal(9,2)", "CAST('19.99', 'Decimal(9,2)')"),
    ] {
        let expression: Expression = written.parse().unwrap();
        assert_eq!(expression.to_string(), stored);
        assert_eq!(stored.parse::<Expression>().unwrap(), expression);
    }
}

#[test]
fn depth_is_bounded_but_chains_of_or_are_not() {
    assert!(vec!["a"; 500].join(" + ").parse::<Expression>().is_err());
    assert!(vec!["a"; 500].join(" OR ").parse::<Expression>().is_ok());
}
