//! Statements, rows, errors and endings over HTTP.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::process::Command;

use datafusion_mergetree::Server;

use super::{Answer, Served, encoded, send};
use crate::support::database;

const ENDLESS: &str = "SELECT sum(sipHash64(number)) FROM numbers(1000000000000000)";

#[test]
fn a_statement_and_its_rows_can_each_be_in_the_url_or_the_body() {
    let folder = tempfile::tempdir().unwrap();
    let server = Served::at(folder.path(), "");
    assert_eq!([server.ask("GET /", &[], "").ok(), server.ask("GET /ping", &[], "").ok()], ["Ok.\n"; 2]);
    server.run("CREATE DATABASE d");
    server.post("database=d", "CREATE TABLE t (n UInt8, s String) ORDER BY n").ok();
    let inserts: [(&str, &[u8]); 8] = [
        ("", b"INSERT INTO t VALUES (1, 'a');"),
        ("INSERT INTO t VALUES", b"(2, 'b')"),
        ("INSERT INTO t FORMAT TSV; ", b"3\tc\n"),
        ("INSERT INTO t FORMAT TSV\n4\t", b""),
        ("INSERT INTO t", b"FORMAT CSV\n5,e"),
        ("INSERT INTO t FORMAT CSV SETTINGS format_csv_delimiter = '|'", b"6|f"),
        ("", b"INSERT INTO t FORMAT RowBinary\n;\x01g\xff\x01h"),
        ("INSERT INTO t FORMAT JSONEachRow", b""),
    ];
    for (query, body) in inserts {
        server.ask(&format!("POST /?database=d&query={}", encoded(query)), &[], body).ok();
    }
    assert_eq!(
        server.run("SELECT groupArray((n, s)) FROM (SELECT * FROM d.t ORDER BY n)"),
        "[(1,'a'),(2,'b'),(3,'c'),(4,''),(5,'e'),(6,'f'),(59,'g'),(255,'h')]\n"
    );

    let query = encoded("SELECT n, {note:String} AS note FROM d.t ORDER BY n");
    let answer = server.ask(
        &format!(
            "GET /?query={query}&default_format=CSVWithNames&limit=1&param_note=it's+a%5Ctb&query_id=mine"
        ),
        &[],
        "",
    );
    assert_eq!(answer.ok(), "\"n\",\"note\"\n1,\"it's a\tb\"\n");
    assert_eq!(
        ["x-clickhouse-query-id", "x-clickhouse-format", "content-type"].map(|name| answer.header(name)),
        ["mine", "csvwithnames", "text/csv; charset=utf-8"]
    );
    assert_eq!(server.run("SELECT count() FROM system.query_log WHERE query_id = 'mine'"), "1\n");
    let summary = server.post("", "INSERT INTO d.t SELECT number, '' FROM numbers(7)");
    assert!(summary.header("x-clickhouse-summary").contains(r#""written_rows":"7""#), "{summary:?}");
    assert!(server.ask("GET /metrics", &[], "").ok().contains("mergetree_inserted_rows_total 15"));

    let missing = server.post("", "SELECT * FROM nowhere");
    missing.refused(404, "Code: 60. DB::Exception: ");
    assert!(
        missing.text().ends_with("(UNKNOWN_TABLE)\n")
            && missing.header("x-clickhouse-exception-code") == "60"
    );
    server.post("database=nowhere", "SELECT 1").refused(404, "UNKNOWN_DATABASE");
    server.post("max_thredas=1", "SELECT 1").refused(404, "UNKNOWN_SETTING");
    server.post("", "SELECT 1; SELECT 2").refused(400, "SYNTAX_ERROR");
}

#[test]
fn a_session_keeps_its_state_and_serves_one_request_at_a_time() {
    let folder = tempfile::tempdir().unwrap();
    let server =
        Served::at(folder.path(), "<max_sessions>2</max_sessions><users><other><password/></other></users>");
    for sql in ["CREATE TEMPORARY TABLE t (n UInt8)", "INSERT INTO t VALUES (1), (2), (3)", "SET limit = 2"] {
        server.post("session_id=a", sql).ok();
    }
    assert_eq!(server.post("session_id=a&limit=1", "SELECT * FROM t").ok(), "1\n");
    assert_eq!(server.post("session_id=a", "SELECT * FROM t").ok(), "1\n2\n");
    server.post("session_id=a&user=other", "SELECT * FROM t").refused(404, "UNKNOWN_TABLE");
    server.post("session_id=b", "SELECT 1").refused(503, "max_sessions");

    let running = server.send("POST /?session_id=a&close_session=1&query_id=long", &[], ENDLESS.as_bytes());
    server.eventually("SELECT count() FROM system.processes WHERE query_id = 'long'", "1\n");
    server.post("session_id=a", "SELECT 1").refused(500, "SESSION_IS_LOCKED");
    server.post("query_id=long", "SELECT 1").refused(500, "QUERY_WITH_SAME_ID_IS_ALREADY_RUNNING");
    server.run("KILL QUERY WHERE query_id = 'long'");
    Answer::read(running).refused(500, "QUERY_WAS_CANCELLED");
    server.post("session_id=a&session_check=1", "SELECT 1").refused(404, "SESSION_NOT_FOUND");
}

#[test]
fn an_error_after_the_first_rows_cannot_look_like_success() {
    let folder = tempfile::tempdir().unwrap();
    let server = Served::at(folder.path(), "");
    let sql = |last| {
        format!(
            "SELECT number, toInt8(if(number = 300000, '{last}', '1')) FROM numbers(300001) SETTINGS max_threads = 1"
        )
    };
    let whole = server.run(&sql("1"));
    assert!(whole.ends_with("300000\t1\n") && whole == server.post("wait_end_of_query=1", &sql("1")).ok());
    let cut = server.post("", &sql("x"));
    assert!(cut.status == 200 && !cut.is_whole);
    let (tag, text) = (cut.header("x-clickhouse-exception-tag"), cut.text());
    let (rows, error) = text.split_once(&format!("\r\n__exception__\r\n{tag}\r\nCode: ")).unwrap();
    assert!(
        whole.starts_with(rows)
            && error.contains("'x'")
            && error.ends_with(&format!(" {tag}\r\n__exception__\r\n")),
        "{error}"
    );
    server.post("wait_end_of_query=1", &sql("x")).refused(400, "'x'");
}

#[test]
fn a_client_that_leaves_cancels_its_statement() {
    let folder = tempfile::tempdir().unwrap();
    let server = Served::at(folder.path(), "");
    server.run("CREATE TABLE t (n UInt64) ORDER BY n");
    let rows = format!("INSERT INTO t FORMAT TSV\n{}", "1\n".repeat(600_000));
    for (sql, length) in [(ENDLESS, 0), ("SELECT * FROM numbers(1000000000000000)", 0), (&rows, 1)] {
        let client = server.send(
            "POST /?query_id=long",
            &[&format!("Content-Length: {}", sql.len() + length)],
            sql.as_bytes(),
        );
        let count = "SELECT count() FROM system.processes WHERE query_id = 'long'";
        server.eventually(count, "1\n");
        drop(client);
        server.eventually(count, "0\n");
    }
    assert_eq!(server.run("SELECT count() FROM t"), "0\n");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(vec![], Default::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

#[test]
fn bodies_are_compressed_in_both_directions_and_within_limits() {
    let folder = tempfile::tempdir().unwrap();
    let server = Served::at(
        folder.path(),
        "<http_max_body_size>100000</http_max_body_size><max_query_size>1000</max_query_size>",
    );
    server.run("CREATE TABLE t (number UInt64) ORDER BY number");
    let (select, insert) =
        ("SELECT * FROM numbers(1000)", format!("POST /?query={}", encoded("INSERT INTO t FORMAT TSV")));
    for method in ["gzip", "deflate", "br", "zstd", "lz4"] {
        let answer = server.ask("POST /", &[&format!("Accept-Encoding: compress, {method};q=0.5")], select);
        assert!(answer.header("content-encoding") == method && !answer.body.starts_with(b"0\n1\n"));
        let encoding = format!("Content-Encoding: {method}");
        assert_ne!(
            server.ask(&insert, &[&encoding], &answer.body[..answer.body.len() - 5]).status,
            200,
            "{method}"
        );
        server.ask(&insert, &[&encoding], &answer.body).ok();
    }
    let mut plain = String::new();
    let answer = server.ask("POST /", &["Accept-Encoding: gzip"], select);
    flate2::read::GzDecoder::new(&answer.body[..]).read_to_string(&mut plain).unwrap();
    assert_eq!(plain, server.run(select));

    let (mut framed, unframe) = (server.post("compress=1", select).body, format!("{insert}&decompress=1"));
    server.ask(&unframe, &[], &framed).ok();
    for length in [1, 24, 30, framed.len() - 1] {
        server.ask(&unframe, &[], &framed[..length]).refused(400, "cut short");
    }
    framed[40] ^= 1;
    server.ask(&unframe, &[], &framed).refused(400, "checksum");

    let many = "1\n".repeat(50_001);
    server.ask(&insert, &["Content-Length: 100001"], "").refused(413, "http_max_body_size");
    server
        .ask(&insert, &["Content-Encoding: gzip"], gzip(many.as_bytes()))
        .refused(400, "http_max_body_size");
    server.ask(&insert, &["Content-Encoding: gzip"], gzip(&gzip(many.as_bytes()))).refused(400, "");
    server.post("", &format!("SELECT 1 {}", " ".repeat(1000))).refused(400, "max_query_size");
    assert_eq!(server.run("SELECT count(), sum(number) FROM t"), "6000\t2997000\n");
}

#[test]
fn sigterm_lets_requests_end_and_flushes_buffers() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Served::at(folder.path(), "");
    server.run("CREATE TABLE t (n UInt8) ORDER BY n");
    server.run(
        "CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 9999, 9999, 99999, 99999, 9999999, 9999999)",
    );
    server.run("INSERT INTO b VALUES (1)");
    let mut slow = server.send(
        &format!("POST /?query_id=slow&query={}", encoded("INSERT INTO b FORMAT TSV")),
        &["Content-Length: 4"],
        b"2\n",
    );
    server.eventually("SELECT count() FROM system.processes WHERE query_id = 'slow'", "1\n");
    assert!(
        Command::new("sh").args(["-c", &format!("kill {}", server.child.id())]).status().unwrap().success()
    );
    while std::net::TcpStream::connect(&server.url["http://".len()..]).is_ok() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    slow.write_all(b"4\n").unwrap();
    Answer::read(slow).ok();
    assert!(server.child.wait().unwrap().success());
    assert_eq!(Served::at(folder.path(), "").run("SELECT sum(n) FROM t"), "7\n");
}

#[test]
fn each_acknowledged_asynchronous_insert_is_stored_once_across_a_kill() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Served::at(folder.path(), "");
    server.run("CREATE TABLE t (n UInt32) ORDER BY n");
    let (address, (sender, acknowledged)) =
        (server.url["http://".len()..].to_owned(), std::sync::mpsc::channel());
    for client in 0..8 {
        let (address, sender) = (address.clone(), sender.clone());
        let insert = move |n: &u32| {
            let sql = format!("INSERT INTO t VALUES ({n})");
            let request = format!(
                "POST /?async_insert=1 HTTP/1.1\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{sql}",
                sql.len()
            );
            let sent = std::net::TcpStream::connect(&address)
                .and_then(|mut stream| stream.write_all(request.as_bytes()).map(|()| stream));
            sent.is_ok_and(|stream| Answer::read(stream).status == 200)
        };
        std::thread::spawn(move || (client..).step_by(8).take_while(insert).try_for_each(|n| sender.send(n)));
    }
    drop(sender);
    let mut all = Vec::from_iter(acknowledged.iter().take(100));
    server.child.kill().unwrap();
    all.extend(acknowledged);
    let stored = Vec::from_iter(
        Served::at(folder.path(), "").run("SELECT * FROM t").lines().map(|n| n.parse::<u32>().unwrap()),
    );
    let distinct = BTreeSet::from_iter(&stored);
    assert!(all.len() >= 100 && distinct.len() == stored.len() && all.iter().all(|n| distinct.contains(n)));
}

#[tokio::test]
async fn an_application_can_mount_it() {
    let routes = axum::Router::new()
        .nest("/db", Server::new(&database().await).with_host("app.example").into_router());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let (stream, service) =
            (listener.accept().await.unwrap().0, hyper_util::service::TowerToHyperService::new(routes));
        hyper::server::conn::http1::Builder::new()
            .serve_connection(hyper_util::rt::TokioIo::new(stream), service)
            .await
    });
    let ask = move || {
        Answer::read(send(&address, "POST /db", &["Host: app.example:80"], b"SELECT * FROM numbers(300000)"))
    };
    assert_eq!(tokio::task::spawn_blocking(ask).await.unwrap().ok().lines().count(), 300_000);
}
