//! Files in and out.

mod json;
mod parquet;

use datafusion_mergetree::Session;
use tempfile::TempDir;

use crate::support::{refusal, run, session};

async fn with_file(name: &str, bytes: &[u8]) -> (Session, TempDir, String) {
    let (session, folder) = (session().await, tempfile::tempdir().unwrap());
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    run(&session, "CREATE TABLE t (id UInt8, name String DEFAULT 'none', note Nullable(String)) ORDER BY id")
        .await;
    (session, folder, path.display().to_string())
}

#[tokio::test]
async fn every_format_gives_back_what_it_was_given() {
    let (session, folder) = (session().await, tempfile::tempdir().unwrap());
    let script = r#"CREATE TABLE t (
            k UInt64, s String, n Nullable(String), f Float32, x Decimal(20, 3), d Date, t DateTime('Asia/Seoul'), t9 DateTime64(9),
            u UUID, e Enum8('a"b' = 1, 'c' = 2), ip IPv4, b Bool, fs FixedString(3), a Array(Nullable(String)),
            p Tuple(x UInt8, y Date), m Map(UInt8, Array(Enum8('z' = 1)))) ORDER BY k;
        INSERT INTO t (k) VALUES (0);
        INSERT INTO t VALUES (18446744073709551615, ' a,"b"\t\\N\r\nž ', '\\N', 0.1, -1.005, '2149-06-06', '2024-01-01 03:00:00',
            '1969-12-31 23:59:59.999999999', '3b1f6c52-9d0e-4a77-8c21-5e4d7f0a9b13', 'c', '10.0.0.1', true, 'é',
            ['it''s', NULL, '\\', '"'], (1, '2020-02-02'), {7: ['z']})"#;
    run(&session, script).await;
    let expected = run(&session, "SELECT * FROM t ORDER BY k").await;
    let formats = [
        "CSV",
        "CSVWithNames",
        "TSV",
        "TSVWithNames",
        "TSVWithNamesAndTypes",
        "JSONEachRow",
        "Values",
        "Parquet",
    ];
    for (format, suffix) in formats.into_iter().zip(["", ".gz", ".zst"].into_iter().cycle()) {
        let path = folder.path().join(format!("{format}{suffix}")).display().to_string();
        let script = format!(
            "SELECT * FROM t INTO OUTFILE '{path}' FORMAT {format};
             CREATE OR REPLACE TABLE copy AS t; INSERT INTO copy FROM INFILE '{path}' FORMAT {format};
             SELECT * FROM copy ORDER BY k"
        );
        assert_eq!(run(&session, &script).await, expected, "{format}");
        assert!(
            refusal(&session, &format!("SELECT 1 INTO OUTFILE '{path}' FORMAT TSV"))
                .await
                .contains("TRUNCATE")
        );
    }
    assert_eq!(session.take_warnings(), [""; 0]);
}

#[tokio::test]
async fn columns_match_by_name_and_gaps_take_defaults() {
    for (name, format, text) in [
        (
            "a.csv",
            "CSVWithNames",
            "\u{FEFF}note, id ,extra,name\r\n\\N,1,x,\r\n\r\n\"two\nlines\", 2,y,\"\"\r\n",
        ),
        ("a.tsv", "TSVWithNames", "extra\tid\tname\tnote\nx\t1\t\\N\t\\N\ny\t2\t\ttwo\\nlines"),
        (
            "a.json",
            "JSONEachRow",
            "[{\"id\": 1, \"extra\": {}},\n {\n\"note\": \"two\\nlines\",\n\"id\": \"2\", \"name\": \"\"}]",
        ),
    ] {
        let (session, _folder, path) = with_file(name, text.as_bytes()).await;
        let rows =
            run(&session, &format!("INSERT INTO t SELECT * FROM file('{path}', {format}); SELECT * FROM t"))
                .await;
        assert_eq!(rows, "1\tnone\t\\N\n2\t\ttwo\\nlines\n", "{format}");
        assert!(matches!(&session.take_warnings()[..], [warning] if warning.contains("'extra'")));
    }
}

#[tokio::test]
async fn a_bad_row_names_its_place_and_cause_and_changes_nothing() {
    for (name, bytes, message) in [
        ("a.csv", &b"1,a,b\n300,a,b\n"[..], "line 2: column id: '300' is out of range for UInt8"),
        ("a.csv", b"1,\"a\nb\",c\nx,a,b\n", "line 3: column id: cannot read 'x' as UInt8"),
        ("a.csv", b"1,a,b\n2,a\n", "line 2: expected 3 fields, found 2"),
        ("a.csv", b"1;a\n", "format_csv_delimiter"),
        ("a.csv", b"1,a,b\n2,a,\"b\n3,a,b\n", "line 2: a quote is never closed"),
        ("a.csv", b"\xEF\xBB\xBF1,a,b\n2,caf\xE9,b\n", "line 2: it is not valid UTF-8"),
        ("a.csv", b"\xFF\xFE1\0,", "line 1: it is not valid UTF-16LE"),
        ("a.csv.gz", b"\x1F\x8B\x08\0\0\0\0\0\0\x03\x33\xD4", "line 1"),
        ("a.jsonl", b"{\"id\": 1}\n{\"id\": 1.5}\n", "line 2: column id: cannot read 1.5 as UInt8"),
        ("a.jsonl", b"{\"id\": 1}\n{\"id\": 2", "line 2: the input ends in the middle"),
        ("a.jsonl", b"{\"key\": 1}\n", "none of its columns (key)"),
        ("a.parquet", b"PAR1 cut short", "not a whole Parquet file"),
    ] {
        let (session, _folder, path) = with_file(name, bytes).await;
        let error =
            refusal(&session, &format!("INSERT INTO t FROM INFILE '{path}' SETTINGS max_block_size = 1"))
                .await;
        assert!(error.contains(&path) && error.contains(message), "{error}");
        assert_eq!(run(&session, "SELECT count() FROM t").await, "0\n");
    }
}

#[tokio::test]
async fn types_are_inferred_without_losing_digits() {
    let text = "n,code,x,day,at,list\n1,007,1,2024-01-01,2024-01-01 10:00:00,[1]\n-2,8,1.5,,2024-01-02,[]\n";
    let (session, _folder, path) = with_file("a.csv", text.as_bytes()).await;
    let described = run(&session, &format!("DESCRIBE file('{path}')")).await;
    let types: Vec<_> = described.lines().map(|line| line.trim_end().replace("Nullable", "")).collect();
    assert_eq!(
        types,
        [
            "n\t(Int64)",
            "code\t(String)",
            "x\t(Float64)",
            "day\t(Date)",
            "at\t(DateTime)",
            "list\tArray((Int64))"
        ]
    );
    assert_eq!(
        run(&session, &format!("SELECT code, day FROM file('{path}') WHERE n > 0")).await,
        "007\t2024-01-01\n"
    );
}

#[tokio::test]
async fn globs_read_files_in_order() {
    let (session, folder) = (session().await, tempfile::tempdir().unwrap());
    let folder = folder.path().display();
    for n in 1..=3 {
        run(&session, &format!("SELECT {n} AS n, 'x' AS s INTO OUTFILE '{folder}/part0{n}.parquet'")).await;
    }
    for (pattern, expected) in
        [("*", "1\n2\n3\n"), ("part{02..09}.parquet", "2\n3\n"), ("**/part0{3,1}.*", "1\n3\n")]
    {
        assert_eq!(run(&session, &format!("SELECT n FROM file('{folder}/{pattern}')")).await, expected);
    }
    assert_eq!(run(&session, &format!("SELECT count() FROM file('{folder}/*')")).await, "3\n");
    assert_eq!(
        run(&session, &format!("SELECT * FROM file('{folder}/*2*', Parquet, 'gap UInt8, n String')")).await,
        "0\t2\n"
    );
    assert!(
        refusal(&session, &format!("SELECT * FROM file('{folder}/*.csv')"))
            .await
            .contains("there is no file")
    );
}

#[tokio::test]
async fn a_file_is_compressed_as_its_name_says() {
    let (session, folder) = (session().await, tempfile::tempdir().unwrap());
    for (extension, magic) in [
        ("gz", &b"\x1F\x8B"[..]),
        ("zst", b"\x28\xB5\x2F\xFD"),
        ("xz", b"\xFD7zXZ"),
        ("bz2", b"BZh"),
        ("lz4", b"\x04\x22\x4D\x18"),
        ("deflate", b"\x78"),
        ("br", b""),
    ] {
        let path = folder.path().join(format!("a.csv.{extension}")).display().to_string();
        let save = |rows| format!("SELECT number % 10 FROM numbers({rows}) INTO OUTFILE '{path}' TRUNCATE");
        let sum = format!("SELECT sum(n) FROM file('{path}', 'auto', 'n UInt8')");
        assert_eq!(run(&session, &format!("{}; {sum}", save(0))).await, "0\n", "{extension}");
        assert_eq!(run(&session, &format!("{}; {sum}", save(1000))).await, "4500\n", "{extension}");
        let bytes = std::fs::read(&path).unwrap();
        assert!(bytes.starts_with(magic) && bytes.len() < 200, "{extension}");
        for cut in [1, 4, 8] {
            std::fs::write(&path, &bytes[..bytes.len() - cut]).unwrap();
            assert!(refusal(&session, &sum).await.contains(&path));
        }
        if magic.len() > 1 {
            std::fs::write(&path, bytes.repeat(2)).unwrap();
            assert_eq!(run(&session, &sum).await, "9000\n", "{extension}");
        }
    }
    let old =
        b"\x5D\0\0\x80\0\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x1B\x82\x9C\xFF\xFF\xFF\xFF\xF0\x00\x00\x00";
    let (session, _folder, path) = with_file("a.csv.lzma", old).await;
    assert_eq!(run(&session, &format!("SELECT * FROM file('{path}')")).await, "7\n");
    let zip = format!("SELECT 1 INTO OUTFILE '{}/a.csv.zip' FORMAT CSV", folder.path().display());
    assert!(refusal(&session, &zip).await.contains(".zip files are not written"));
}
