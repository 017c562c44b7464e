//! Statements and files with random mistakes in them. Any error will do, but for an internal one or a panic.

use datafusion_mergetree::{Io, Session};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::support::{run, seeds, session, try_run};

const ODD_WORDS: [&str; 22] = [
    "NULL",
    "0",
    "-1",
    "255",
    "18446744073709551615",
    "-9223372036854775808",
    "1e308",
    "nan",
    "0.5",
    "''",
    "'é%'",
    "[]",
    "()",
    "[NULL]",
    "(1, 'a')",
    "*",
    "`",
    "'",
    "(",
    ")",
    ",",
    ".",
];

/// The statements of each conformance case that names no file or address.
fn scripts() -> Vec<Vec<String>> {
    let files = glob::glob(&format!(
        "{}/tests/conformance/*/*.slt",
        glob::Pattern::escape(env!("CARGO_MANIFEST_DIR"))
    ))
    .unwrap();
    let texts = files.map(|file| std::fs::read_to_string(file.unwrap()).unwrap());
    let statement = |record: &str| {
        let lines = record
            .lines()
            .skip_while(|line| !line.starts_with("statement") && !line.starts_with("query"))
            .skip(1);
        lines.take_while(|line| *line != "----").collect::<Vec<_>>().join("\n")
    };
    let is_sealed =
        |text: &String| ["disk", "file", "s3", "://"].iter().all(|word| !text.to_lowercase().contains(word));
    texts
        .filter(is_sealed)
        .map(|text| text.split("\n\n").map(statement).filter(|sql| !sql.is_empty()).collect())
        .collect()
}

fn words(sql: &str) -> Vec<&str> {
    let mut words = vec![];
    let mut rest = sql;
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '\'' => rest[1..].find('\'').map_or(rest.len(), |end| end + 2),
            _ => rest
                .find(|c: char| !c.is_alphanumeric() && c != '_')
                .unwrap_or(rest.len())
                .max(first.len_utf8()),
        };
        words.push(&rest[..length]);
        rest = &rest[length..];
    }
    words
}

fn mutated(sql: &str, donor: &str, random: &mut StdRng) -> String {
    let (mut all, donor) = (words(sql), words(donor));
    let solid: Vec<_> = (0..all.len()).filter(|at| !all[*at].trim().is_empty()).collect();
    for _ in 0..random.random_range(1..=2) {
        let at = *solid.choose(random).unwrap();
        all[at] = match random.random_range(0..8) {
            0 => "",
            1..4 => ODD_WORDS.choose(random).unwrap(),
            4..6 => donor.choose(random).unwrap(),
            _ => all[*solid.choose(random).unwrap()],
        };
    }
    all.concat()
}

#[tokio::test(flavor = "multi_thread")]
async fn statements() {
    let (scripts, mut outcomes) = (scripts(), [0; 2]);
    for seed in seeds(20) {
        let (session, mut random) = (session().await, StdRng::seed_from_u64(seed));
        let script = scripts.choose(&mut random).unwrap();
        for sql in script {
            // A mistake in these can ask for rows without end.
            for _ in 0..if sql.contains("numbers") { 0 } else { 3 } {
                let wrong = mutated(sql, script.choose(&mut random).unwrap(), &mut random);
                if !wrong.contains("numbers") {
                    println!("seed {seed}: {wrong:.1000}");
                    let outcome = try_run(&session, &wrong).await;
                    assert!(
                        !outcome.as_ref().is_err_and(|error| error.to_string().contains("Internal error")),
                        "{outcome:?}"
                    );
                    outcomes[usize::from(outcome.is_ok())] += 1;
                }
            }
            _ = try_run(&session, sql).await;
        }
    }
    assert!(outcomes[0] > 0 && outcomes[1] > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn files() {
    let session = session().await;
    let script = r#"CREATE TABLE t (n Int16, s Nullable(String), x Decimal(9, 2), at DateTime64(3), m Map(String, Array(Float32)), l LowCardinality(Nullable(String)), v Variant(Int8, String),
            d Dynamic(max_types = 1), j JSON(t Date)) ENGINE = Memory;
        INSERT INTO t VALUES (1, 'é "a",', 1.5, '2025-03-14 10:00:00', {'k': [1, 2.5]}, 'l', 1, [1, 2], '{"a": {"b": 1.5}, "c": [{"d": "e"}]}'),
            (-2, NULL, 0, 0, {}, NULL, 'v', 'd', '{}'); CREATE TABLE copy AS t"#;
    run(&session, script).await;
    for format in [
        "CSVWithNames",
        "TSV",
        "JSONEachRow",
        "JSON",
        "JSONCompact",
        "JSONCompactEachRowWithNamesAndTypes",
        "Values",
        "Parquet",
        "Arrow",
        "ArrowStream",
        "Native",
        "RowBinary",
        "RowBinaryWithNamesAndTypes",
    ] {
        let mut good = vec![];
        session.run(&format!("SELECT * FROM t FORMAT {format}"), Io::new(&mut good)).await.unwrap();
        insert_damaged(&session, format, &good).await;
    }
    run(&session, "CREATE OR REPLACE TABLE copy (s JSON) ENGINE = Memory").await;
    for format in ["JSONAsString", "LineAsString"] {
        insert_damaged(&session, format, b"{\"a\": [1, {\"b\": \"c\"}]}\n{\"d\": null}\n").await;
    }
}

/// ClickHouse has forms of Dynamic and JSON that nothing here writes.
#[tokio::test(flavor = "multi_thread")]
async fn files_from_clickhouse() {
    let session = session().await;
    let file =
        |name: &str| std::fs::read(format!("{}/tests/formats/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    run(&session, &format!("{} CREATE TABLE copy AS mixed", String::from_utf8(file("tables.sql")).unwrap()))
        .await;
    for name in ["mixed.Native", "mixed.flattened.Native", "mixed.RowBinaryWithNamesAndTypes"] {
        insert_damaged(&session, name.rsplit('.').next().unwrap(), &file(name)).await;
    }
}

/// Into the table `copy`, which a failure must leave empty.
async fn insert_damaged(session: &Session, format: &str, good: &[u8]) {
    for seed in seeds(200) {
        let (mut bytes, mut random) = (good.to_vec(), StdRng::seed_from_u64(seed));
        for _ in 0..random.random_range(1..4) {
            let (at, any) = (random.random_range(0..bytes.len()), random.random());
            match random.random_range(0..3) {
                0 => _ = bytes.remove(at),
                1 => bytes.insert(at, *b"\"',;./\\\n\r\t[{(-e:9 ".choose(&mut random).unwrap()),
                _ => bytes[at] = any,
            }
        }
        println!("{format}, seed {seed}");
        let sql = format!("INSERT INTO copy FORMAT {format}");
        if session.run(&sql, Io::new(&mut vec![]).with_input(std::io::Cursor::new(bytes))).await.is_err() {
            assert_eq!(run(session, "SELECT count() FROM copy").await, "0\n");
        }
        run(session, "TRUNCATE copy").await;
    }
}
