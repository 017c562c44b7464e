//! Parquet files as other programs write them.

use std::sync::Arc;

use parquet::data_type::{ByteArray, ByteArrayType, DataType, FixedLenByteArrayType, Int96, Int96Type};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::with_file;
use crate::support::{refusal, run};

/// A row group for each of `groups`, of days since 1970 and nanoseconds. Each time is in `at`, and alone in `list`.
fn int96_file(groups: &[&[(i32, u64)]]) -> Vec<u8> {
    let schema = "message spark { required int96 at; required group list (LIST) { repeated group list { required int96 element; } } }";
    let schema = Arc::new(parse_message_type(schema).unwrap());
    let mut file = SerializedFileWriter::new(vec![], schema, Default::default()).unwrap();
    for times in groups {
        let time = |(day, nanos): &(i32, u64)| {
            Int96::from(vec![*nanos as u32, (nanos >> 32) as u32, (day + 2_440_588) as u32])
        };
        let (times, mut group) = (times.iter().map(time).collect::<Vec<_>>(), file.next_row_group().unwrap());
        while let Some(mut column) = group.next_column().unwrap() {
            let [defined, repeated] = [1, 0].map(|level| vec![level; times.len()]);
            column.typed::<Int96Type>().write_batch(&times, Some(&defined), Some(&repeated)).unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    file.into_inner().unwrap()
}

#[tokio::test]
async fn int96_times_never_wrap_around() {
    let (recent, never, first) = ((20_000, 123_456_789), (2_932_896, 86_399_999_999_000), (-719_162, 0));
    let (session, _folder, path) = with_file("a.parquet", &int96_file(&[&[recent]])).await;
    let select = format!("SELECT at, list[1] = at FROM file('{path}') ORDER BY at");
    assert_eq!(run(&session, &select).await, "2024-10-04 00:00:00.123456789\t1\n");

    std::fs::write(&path, int96_file(&[&[recent], &[never, first]])).unwrap();
    assert_eq!(
        run(&session, &select).await,
        "0001-01-01 00:00:00.000000\t1\n2024-10-04 00:00:00.123456\t1\n9999-12-31 23:59:59.999999\t1\n"
    );
    let load = |columns: &str| {
        format!(
            "CREATE OR REPLACE TABLE u ({columns}); INSERT INTO u FROM INFILE '{path}'; SELECT max(at), max(list[1]) FROM u"
        )
    };
    assert_eq!(
        run(&session, &load("at DateTime64(3), list Array(Date32)")).await,
        "9999-12-31 23:59:59.999\t9999-12-31\n"
    );
    for columns in ["at DateTime64(9), list Array(Date32)", "at DateTime64(3), list Array(DateTime)"] {
        let error = refusal(&session, &load(columns)).await;
        assert!(error.contains("9999-12-31 23:59:59.999999 is out of range"), "{error}");
    }

    std::fs::write(&path, int96_file(&[&[recent, never]])).unwrap();
    run(&session, &load("at String, list Array(String)")).await;
    assert!(session.take_warnings().iter().any(|warning| warning.contains("past microseconds")));
    std::fs::write(&path, int96_file(&[&[(1_000_000_000, 0)]])).unwrap();
    assert!(refusal(&session, &load("at DateTime64(6), list Array(String)")).await.contains("out of range"));
}

#[tokio::test]
async fn a_wrong_count_of_rows_loses_none() {
    let whole = int96_file(&[&[(1, 0), (2, 0), (3, 0)]]);
    // In the footer a count is the field's mark and twice the number. The file's is first, and the row group's last.
    let footer =
        whole.len() - 8 - u32::from_le_bytes(*whole[whole.len() - 8..].first_chunk().unwrap()) as usize;
    let counts: Vec<_> =
        (footer..whole.len() - 1).filter(|at| whole[*at..].starts_with(&[0x16, 6])).collect();
    let counting = |of_file: u8, of_group: u8| {
        let mut bytes = whole.clone();
        (bytes[counts[0] + 1], bytes[counts[counts.len() - 1] + 1]) = (of_file * 2, of_group * 2);
        bytes
    };
    let (session, _folder, path) = with_file("a.parquet", &counting(0, 3)).await;
    let select = format!("SELECT max(toDate(at)) FROM file('{path}'); SELECT count() FROM file('{path}')");
    assert_eq!(run(&session, &select).await, "1970-01-04\n3\n");
    for rows in [0, 2, 4] {
        std::fs::write(&path, counting(rows, rows)).unwrap();
        assert!(refusal(&session, &select).await.contains("damaged"));
    }
}

/// A row group for each of `groups`. Each value is in every leaf, and alone in a list.
fn file_of<T: DataType>(fields: &str, groups: &[Vec<T::T>]) -> Vec<u8> {
    let schema = Arc::new(parse_message_type(&format!("message other {{ {fields} }}")).unwrap());
    let mut file = SerializedFileWriter::new(vec![], schema, Default::default()).unwrap();
    for values in groups {
        let mut group = file.next_row_group().unwrap();
        while let Some(mut column) = group.next_column().unwrap() {
            let [defined, repeated] = [1, 0].map(|level| vec![level; values.len()]);
            column.typed::<T>().write_batch(values, Some(&defined), Some(&repeated)).unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    file.into_inner().unwrap()
}

#[tokio::test]
async fn strings_that_are_not_text_are_bytes() {
    let groups = [vec![ByteArray::from("ok"); 30_000], vec![ByteArray::from(&b"\xFF\xFE"[..])]];
    for annotation in ["STRING", "JSON"] {
        let fields = format!(
            "optional binary s ({annotation}); required group list (LIST) {{ repeated group list {{ required binary element (STRING); }} }}"
        );
        let (session, _folder, path) =
            with_file("a.parquet", &file_of::<ByteArrayType>(&fields, &groups)).await;
        let script = format!(
            "CREATE TABLE u ORDER BY tuple() AS SELECT * FROM file('{path}'); INSERT INTO u FROM INFILE '{path}';
             SELECT hex(s) AS h, hex(list[1]), count() FROM u GROUP BY ALL ORDER BY h"
        );
        assert_eq!(run(&session, &script).await, "6F6B\t6F6B\t60000\nFFFE\tFFFE\t2\n");
        let columns = run(&session, "DESCRIBE u").await;
        assert!(columns.contains("Nullable(VARBINARY)") && columns.contains("Array(VARBINARY)"), "{columns}");
        let error =
            refusal(&session, &format!("SELECT max(s) FROM file('{path}', Parquet, 's String')")).await;
        assert!(error.contains("column s is not valid UTF-8") && error.contains("VARBINARY"), "{error}");

        std::fs::write(&path, file_of::<ByteArrayType>(&fields, &groups[..1])).unwrap();
        assert_eq!(run(&session, &format!("SELECT DISTINCT s FROM file('{path}')")).await, "ok\n");
        assert!(!run(&session, &format!("DESCRIBE file('{path}')")).await.contains("VARBINARY"));
    }
}

#[tokio::test]
async fn an_interval_keeps_its_months() {
    let fields = "optional fixed_len_byte_array(12) i (INTERVAL);
        required group list (LIST) { repeated group list { required fixed_len_byte_array(12) element (INTERVAL); } }";
    let value = [14_u32, 2, 3500].map(u32::to_le_bytes).concat();
    let (session, _folder, path) =
        with_file("a.parquet", &file_of::<FixedLenByteArrayType>(fields, &[vec![value.into()]])).await;
    let script = format!("CREATE TABLE u ORDER BY tuple() AS SELECT * FROM file('{path}'); SELECT * FROM u");
    assert_eq!(
        run(&session, &script).await,
        "14 mons 2 days 3.500000000 secs\t['14 mons 2 days 3.500000000 secs']\n"
    );
}
