//! ClickHouse's own clients, unchanged and with their default settings. Their programs are in `tests/clients/`.

use std::process::Command;

use super::Served;

/// Each program takes the server's URL, and checks what it gets.
fn passes(program: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let server = Served::at(folder.path(), "");
    let output = Command::new(program[0])
        .args(&program[1..])
        .arg(&server.url)
        .current_dir("tests/clients")
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    assert_ne!(server.run("SELECT sum(rows) FROM system.parts"), "0\n");
}

#[test]
#[ignore = "needs the clients that .ci/run installs"]
fn clickhouse_connect() {
    passes(&["python3", "connect.py"]);
}

#[test]
#[ignore = "needs the clients that .ci/run installs"]
fn the_client_for_node() {
    passes(&["node", "node.cjs"]);
}

#[test]
#[ignore = "needs the clients that .ci/run installs"]
fn the_rust_crate() {
    passes(&["rust-client"]);
}

#[test]
#[ignore = "needs the clients that .ci/run installs"]
fn curl() {
    passes(&["sh", "curl.sh"]);
}
