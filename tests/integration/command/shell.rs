//! The shell on a terminal, and the flags that come from `clickhouse-local`.

use std::fs::File;
use std::io::Write;
use std::process::Command;

use nix::pty::{Winsize, openpty};

use super::signals::read_until;
use super::{mergetree, printed};

#[test]
fn the_shell_completes_names_and_has_short_commands() {
    let folder = tempfile::tempdir().unwrap();
    let create =
        "CREATE TABLE visits (zone_of_visit UInt8) ORDER BY tuple(); INSERT INTO visits VALUES (7), (8)";
    assert_eq!(mergetree(folder.path(), &["-q", create], ""), printed(""));
    let pty = openpty(&Winsize { ws_row: 24, ws_col: 60, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
    let (mut terminal, side) = (File::from(pty.master), || pty.slave.try_clone().unwrap());
    let mut shell = Command::new(env!("CARGO_BIN_EXE_mergetree"));
    shell
        .current_dir(folder.path())
        .args(["--path", "db"])
        .env("TERM", "xterm")
        .env("MERGETREE_HISTORY_FILE", "history");
    let mut child = shell.stdin(side()).stdout(side()).stderr(side()).spawn().unwrap();
    read_until(&mut terminal, ":) ");
    for (typed, shown) in [
        ("sel\t sum(zone_\t) * 1001 FROM visits;", &["15015", "1 row in", "of 2 read"][..]),
        (r"\d", &["visits"]),
        (r"\d visits", &["UInt8"]),
        (r"\l", &["default"]),
        (r"SELECT 6 * 7 AS n\G", &["Row 1", "n: 42"]),
        ("help", &["the databases"]),
    ] {
        terminal.write_all(format!("{typed}\r").as_bytes()).unwrap();
        shown.iter().for_each(|text| read_until(&mut terminal, text));
        read_until(&mut terminal, ":) ");
    }
    terminal.write_all(b"exit\r").unwrap();
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_wide_result_fits_the_width_that_it_is_given() {
    let folder = tempfile::tempdir().unwrap();
    let many = Vec::from_iter((0..20).map(|n| format!("'value{n}' AS c{n}"))).join(", ");
    for (columns, piece, count) in [("1 AS n, repeat('word ', 30) AS s", "word", 30), (&many, "value", 20)] {
        let args = [
            "-f",
            "Pretty",
            "--output_format_pretty_max_table_width",
            "40",
            "-q",
            &format!("SELECT {columns}"),
        ];
        let (_, shown, _) = mergetree(folder.path(), &args, "");
        assert!(
            shown.lines().all(|line| line.chars().count() <= 40) && shown.matches(piece).count() == count,
            "{shown}"
        );
    }
}

#[test]
fn a_file_or_standard_input_is_a_table() {
    let folder = tempfile::tempdir().unwrap();
    let run = |args: &[&str], input| mergetree(folder.path(), args, input);
    std::fs::write(folder.path().join("data.csv"), "n\n1\n2\n").unwrap();
    assert_eq!(run(&["-q", "SELECT sum(d.n) FROM 'data.csv' AS d"], ""), printed("3\n"));
    assert_eq!(run(&["-F", "data.csv", "-N", "rows", "-q", "SELECT sum(n) FROM rows"], ""), printed("3\n"));
    assert_eq!(run(&["-q", "SELECT c2 FROM table; SELECT count() FROM table"], "1\ta\n"), printed("a\n1\n"));
    let args = [
        "-f",
        "CSV",
        "--output-format",
        "JSONEachRow",
        "-S",
        "n UInt8, s String",
        "-q",
        "SELECT * FROM table",
    ];
    assert_eq!(run(&args, "1,2\n"), printed("{\"n\":1,\"s\":\"2\"}\n"));
    assert!(run(&["-q", "SELECT * FROM other"], "").2.contains("UNKNOWN_TABLE"));
    assert_eq!(
        run(&["-q", "CREATE TABLE `data.csv` (n UInt8) ORDER BY n; SELECT count() FROM 'data.csv'"], ""),
        printed("0\n")
    );
}

#[test]
fn flags_give_settings_and_the_database() {
    let folder = tempfile::tempdir().unwrap();
    let run = |args: &[&str]| mergetree(folder.path(), args, "");
    assert_eq!(run(&["-n", "-q", "CREATE DATABASE d"]), printed(""));
    let sql = "SELECT currentDatabase(), getSetting('final') FROM numbers(5)";
    assert_eq!(
        run(&["-d", "d", "--limit=1", "--final", "--echo", "-q", sql]),
        printed(&format!("{sql}\nd\ttrue\n"))
    );
    assert_eq!(run(&["-q", "--a_b=1\nSELECT 1"]), printed("1\n"));
    assert!(run(&["--max_thredas", "1", "-q", "SELECT 1"]).2.contains("UNKNOWN_SETTING"));
    assert!(run(&["--progress", "-q", "SELECT * FROM numbers(3)"]).2.starts_with("3 rows in "));
}
