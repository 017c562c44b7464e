//! The `mergetree` command, as a real process.

#[cfg(target_os = "linux")]
mod shell;
#[cfg(target_os = "linux")]
pub mod signals;

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

pub fn start(folder: &Path, args: &[&str]) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mergetree"));
    command.current_dir(folder).args(["--path", "db"]).args(args);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// Whether it succeeded, its output and its errors.
pub fn mergetree(folder: &Path, args: &[&str], input: &str) -> (bool, String, String) {
    let mut child = start(folder, args);
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (
        output.status.success(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

pub fn printed(rows: &str) -> (bool, String, String) {
    (true, rows.into(), String::new())
}

#[test]
fn a_table_outlives_its_process() {
    let folder = tempfile::tempdir().unwrap();
    let run = |args: &[&str], input| mergetree(folder.path(), args, input);
    assert_eq!(
        run(
            &[],
            "CREATE TABLE t (n UInt8, s String) ORDER BY n; INSERT INTO t FORMAT CSV\n3,c;\n\nSELECT s FROM t"
        ),
        printed("c;\n")
    );
    assert_eq!(run(&["-q", "INSERT INTO t FORMAT TSVWithNames"], "s\tn\nb\t2\n"), printed(""));
    assert_eq!(
        run(&["--format", "CSV", "-q", "SELECT * FROM t ORDER BY n"], ""),
        printed("2,\"b\"\n3,\"c;\"\n")
    );
    assert!(run(&["-q", "SELECT max(n) AS top FROM t FORMAT Pretty"], "").1.contains("│   3 │"));
}

#[test]
fn an_error_stops_a_script_unless_it_is_ignored() {
    let folder = tempfile::tempdir().unwrap();
    let script = "SELECT 1;\nSELEKT 2;\nSELECT 3";
    let (succeeded, rows, errors) = mergetree(folder.path(), &["-q", script], "");
    assert_eq!((succeeded, rows.as_str()), (false, "1\n"));
    assert!(
        errors.starts_with("Error in the statement at line 2")
            && errors.contains("SELEKT")
            && errors.contains("SYNTAX_ERROR"),
        "{errors}"
    );

    let (succeeded, rows, errors) = mergetree(folder.path(), &["--ignore-error", "--time", "-q", script], "");
    assert_eq!((succeeded, rows.as_str()), (false, "1\n3\n"));
    assert_eq!(
        errors.lines().map(|line| line.parse::<f64>().is_ok()).collect::<Vec<_>>(),
        [true, false, false, false, false, true]
    );

    for args in [
        ["--format", "Wibble"],
        ["--queries-file", "missing.sql"],
        ["--config-file", "missing.xml"],
        ["--wibble", "1"],
    ] {
        let (succeeded, _, errors) = mergetree(folder.path(), &args, "");
        assert!(
            !succeeded && errors.starts_with("Error") && args.iter().any(|arg| errors.contains(arg)),
            "{errors}"
        );
    }
}

#[test]
fn a_killed_insert_leaves_nothing_that_shows() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(
        mergetree(
            folder.path(),
            &["-q", "CREATE TABLE t (n UInt64) ORDER BY n; INSERT INTO t VALUES (7)"],
            ""
        ),
        printed("")
    );
    let mut child = start(
        folder.path(),
        &["-q", "INSERT INTO t SELECT * FROM numbers() SETTINGS min_insert_block_size_rows = 1"],
    );
    let parts = || glob::glob(&format!("{}/**/*.parquet", folder.path().display())).unwrap().count();
    while parts() < 3 {
        assert!(child.try_wait().unwrap().is_none());
    }
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(
        mergetree(folder.path(), &["-q", "INSERT INTO t VALUES (8); SELECT n, _part FROM t"], ""),
        printed("7\tall_1_1_0\n8\tall_2_2_0\n")
    );
}

#[test]
fn the_tour_in_the_readme_runs_twice() {
    let folder = tempfile::tempdir().unwrap();
    for _ in 0..2 {
        let (succeeded, rows, errors) = mergetree(
            folder.path(),
            &["--queries-file", concat!(env!("CARGO_MANIFEST_DIR"), "/examples/tour.sql")],
            "",
        );
        assert!(succeeded && rows.contains("primary_key=[parts 1/1"), "{rows}{errors}");
    }
}

#[test]
fn a_durable_buffer_delivers_every_acknowledged_row_once_after_a_kill() {
    let folder = tempfile::tempdir().unwrap();
    let create = "CREATE TABLE t (n UInt32) ORDER BY n;
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 2, 999, 999, 99, 7, 9999, 9999) SETTINGS durable = 1";
    assert_eq!(mergetree(folder.path(), &["-q", create], ""), printed(""));
    for (round, acknowledged) in [5, 38, 61].into_iter().enumerate() {
        let first = round * 10_000;
        let script: String = (first..first + 2000).map(|n| format!("INSERT INTO b VALUES ({n});")).collect();
        let mut child =
            start(folder.path(), &["--time", "-q", &format!("{script} SELECT count() FROM numbers()")]);
        let mut times = BufReader::new(child.stderr.take().unwrap()).lines();
        assert!(times.by_ref().take(acknowledged).all(|line| line.unwrap().parse::<f64>().is_ok()));
        child.kill().unwrap();
        child.wait().unwrap();
        let (count, last) = (acknowledged + times.count(), first + 2000);
        let check = format!(
            "SELECT count() = uniqExact(n), countIf(n >= {first} AND n < least({first} + {count}, {last})) = least({count}, 2000) FROM t"
        );
        assert_eq!(mergetree(folder.path(), &["-q", &check], ""), printed("1\t1\n"));
    }
}

#[test]
fn external_data_is_a_temporary_table() {
    let folder = tempfile::tempdir().unwrap();
    let args = [
        "--format",
        "CSV",
        "--external",
        "--file",
        "-",
        "--name=ids",
        "--format",
        "TSV",
        "--structure",
        "n UInt8, s String",
    ];
    let query = ["-q", "SELECT sum(n), max(s) FROM ids"];
    assert_eq!(mergetree(folder.path(), &[&args[..], &query].concat(), "1\ta\n2\tb\n"), printed("3,\"b\"\n"));
}

#[test]
fn the_configuration_file_can_say_where_the_database_is() {
    let folder = tempfile::tempdir().unwrap();
    let write = |xml: &str| {
        std::fs::write(folder.path().join("config.xml"), format!("<clickhouse>{xml}</clickhouse>")).unwrap()
    };
    let configured = |script: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mergetree"));
        command.current_dir(folder.path()).env("PLACE", "db").args([
            "--config-file",
            "config.xml",
            "-q",
            script,
        ]);
        assert!(command.status().unwrap().success());
    };
    write("<path>db/</path>");
    configured("CREATE TABLE t (n UInt8); INSERT INTO t VALUES (1)");
    write("<path from_env='PLACE'/><other from_env='UNSET'/>");
    configured("INSERT INTO t VALUES (2)");
    // The flag comes first.
    assert_eq!(
        mergetree(folder.path(), &["--config-file", "config.xml", "-q", "SELECT sum(n) FROM t"], ""),
        printed("3\n")
    );
}

#[test]
fn a_flag_gives_a_query_parameter_its_value() {
    let folder = tempfile::tempdir().unwrap();
    let args = ["--param_n=2", "--param_s", "it's", "-q", "SELECT {n:UInt8} + 1, length({s:String})"];
    assert_eq!(mergetree(folder.path(), &args, ""), printed("3\t4\n"));
}
