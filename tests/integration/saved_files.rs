//! Files as spreadsheets and people save them.

use datafusion_mergetree::Io;

use crate::support::{run, session};

const TABLE: &str = "id UInt16, full_name String, price Decimal(9, 2), day Date, at DateTime";
const CLEAN: &str = "id,full_name,price,day,at
1,Zoë,1234.50,2025-03-04,2025-03-04 09:30:00
2,\"a, b\",0.25,2025-03-14,2025-03-14 14:00:00
";

/// The rows and the warnings, or the error.
async fn load(columns: &str, format: &str, bytes: impl Into<Vec<u8>>) -> Result<(String, String), String> {
    let session = session().await;
    run(&session, &format!("CREATE TABLE t ({columns}) ENGINE = Memory")).await;
    let input = std::io::Cursor::new(bytes.into());
    let outcome =
        session.run(&format!("INSERT INTO t FORMAT {format}"), Io::new(&mut vec![]).with_input(input)).await;
    let rows = run(&session, "SELECT * FROM t SETTINGS max_threads = 1").await;
    assert!(outcome.is_ok() || rows.is_empty());
    outcome.map(|()| (rows, session.take_warnings().join("\n"))).map_err(|error| error.to_string())
}

#[tokio::test]
async fn each_way_of_saving_loads_as_the_clean_file_does() {
    let (expected, _) = load(TABLE, "CSV", CLEAN).await.unwrap();
    assert!(
        expected.starts_with("1\tZoë\t1234.5\t2025-03-04\t2025-03-04 09:30:00\n2\ta, b\t0.25\t"),
        "{expected}"
    );
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let changed = |changes: &[(&str, &str)]| {
        changes.iter().fold(CLEAN.to_owned(), |text, (from, to)| text.replace(from, to)).into_bytes()
    };
    for (bytes, warning) in [
        (format!("\u{FEFF}{CLEAN}").into_bytes(), ""),
        (utf16(&format!("\u{FEFF}{CLEAN}"), u16::to_le_bytes), ""),
        (utf16(CLEAN, u16::to_be_bytes), ""),
        (CLEAN.chars().map(|c| c as u8).collect(), "Windows-1252"),
        (changed(&[("\n", "\r\n")]), ""),
        (changed(&[("\n", "\r")]), ""),
        (changed(&[("\n", "\n\n")]), ""),
        (changed(&[("\n", "\n,,,,\n")]), "empty fields"),
        (changed(&[("\n", ",,\n")]), ""),
        (changed(&[(",", ";"), ("; ", ", "), (".", ",")]), ""),
        (changed(&[(",", ";"), ("; ", ", "), (".", ","), ("1234", "1.234"), ("id;", "sep=;\nid;")]), ""),
        (changed(&[(",", "\t"), ("\t ", ", ")]), ""),
        (changed(&[("1234.50", "\"1,234.50\"")]), ""),
        (changed(&[("id,", "Orders, as of March\n\nid,")]), "title"),
        (changed(&[("id,", "Orders,,,,\n,,,,\nid,")]), "title"),
        (changed(&[("id,full_name,price", " ID ,Full Name,PRICE")]), ""),
        (changed(&[("id,full_name", "FullName,id"), ("1,Zoë", "Zoë,1"), ("2,\"a, b\"", "\"a, b\",2")]), ""),
        (changed(&[(" 09:30:00", "T10:30:00+01:00"), (" 14:00:00", "T14:00:00.000Z")]), ""),
        (changed(&[("2025-03-04", "04.03.2025"), ("2025-03-14", "14.03.2025")]), ""),
        (changed(&[("2025-03-04", "04/03/2025"), ("2025-03-14", "14/03/2025")]), ""),
        (changed(&[("2025-03-04", "3/4/2025"), ("2025-03-14", "3/14/2025"), ("14:00:00", "2:00 PM")]), ""),
    ] {
        for format in ["CSV", "CSVWithNames"] {
            let text = String::from_utf8_lossy(&bytes);
            let (rows, warnings) =
                load(TABLE, format, bytes.clone()).await.unwrap_or_else(|error| panic!("{text}: {error}"));
            assert!(
                rows == expected && warnings.contains(warning) && warnings.is_empty() == warning.is_empty(),
                "{format}: {text}: {rows}{warnings}"
            );
        }
    }
}

#[tokio::test]
async fn what_is_ambiguous_is_refused_with_the_setting_that_settles_it() {
    for (columns, bytes, setting, value, expected) in [
        (
            "d Date",
            &b"03/04/2025\n05/06/2025"[..],
            "input_format_date_order",
            "mdy",
            "2025-03-04\n2025-05-06\n",
        ),
        ("x Float64", b"\"1,234\"", "input_format_decimal_separator", ".", "1234\n"),
        ("a UInt8, n UInt16", b"1;1.000", "input_format_decimal_separator", ",", "1\t1000\n"),
        ("x Float64", b"1.234\n\"2,5\"", "input_format_decimal_separator", ",", "1234\n2.5\n"),
        ("s String, x Float64", b"a;2,5", "format_csv_delimiter", ";", "a\t2.5\n"),
        ("s String", b"\xC3\xA9\n\xE9", "input_format_encoding", "latin1", "Ã©\né\n"),
        ("s String", b"\xE9\n\xC3\xA9", "input_format_encoding", "latin1", "é\nÃ©\n"),
        ("s String", b"\x8D\xEF", "input_format_encoding", "ibm866", "Ня\n"),
    ] {
        let error = load(columns, "CSV", bytes).await.unwrap_err();
        assert!(error.contains(setting), "{error}");
        assert_eq!(
            load(columns, &format!("CSV SETTINGS {setting} = '{value}'"), bytes).await.unwrap(),
            (expected.into(), String::new())
        );
    }
}

#[tokio::test]
async fn a_much_later_date_settles_the_order() {
    let text = "1/2/2025\n".repeat(70_000) + "1/13/2025\n";
    assert_eq!(load("d Date", "CSV", text).await.unwrap().0, "2025-01-02\n".repeat(70_000) + "2025-01-13\n");
    let error = load("d Date", "CSV", "1/13/2025\n1/2/2025\n13/1/2025").await.unwrap_err();
    assert!(error.contains("line 3: column d"), "{error}");
}

#[tokio::test]
async fn nothing_is_dropped_or_wrapped_in_silence() {
    for (columns, text, named) in [
        ("x Float32", "1e39", "out of range"),
        ("d Date", "31.12.1969", "out of range"),
        ("d Date", "3/14/25", "cannot read"),
        ("t DateTime", "2106-02-08", "out of range"),
        ("x Decimal(3, 1)", "100", "out of range"),
        ("a UInt8, b UInt8", "1,x\na,b\n1,2", "line 1: column b"),
        ("x Decimal(3, 1)", "1.25", "dropped"),
        ("d Date", "2025-03-14 10:00", "dropped"),
        ("t DateTime", "2025-03-14 10:00:00.5", "dropped"),
        ("name String", "Name\nAda", "taken for a header"),
    ] {
        let said = load(columns, "CSV", text).await.map_or_else(|error| error, |(_, warnings)| warnings);
        assert!(said.contains(named), "{text}: {said}");
    }
    assert_eq!(load("a String, b String", "TSV", "\t\n\nx\ty").await.unwrap().0, "\t\nx\ty\n");
    assert_eq!(
        load("id UInt8, day Date", "JSONEachRow", r#"{"ID": 1, "Day": "14.03.2025"} {"ID": 3, "id": 2}"#)
            .await
            .unwrap()
            .0,
        "1\t2025-03-14\n2\t1970-01-01\n"
    );
}
