//! What real stores do, and a plain server does not.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use datafusion_mergetree::{Database, LocalStore};
use hyper::{Method, Response};

use super::{Process, files};
use crate::servers::{S3, WRITER, header, private_files, serve, slow_link, status};
use crate::support::{TestClock, pair_table, pairs, refusal, run, session};

/// More than one part of an upload.
const FILL_LARGE: &str =
    "INSERT INTO t SELECT cityHash64(number), cityHash64(number, 1) FROM numbers(700000)";

fn create(options: &str) -> String {
    format!("CREATE TABLE t (a UInt64, b UInt64) SETTINGS disk = disk({options})")
}

fn is_abort(request: &str) -> bool {
    request.starts_with("DELETE") && request.contains("uploadId")
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_fails_at_its_end_is_aborted() {
    let (s3, session) = (S3::start().await, session().await);
    run(&session, &create(&s3.options("t", WRITER))).await;
    for (method, query) in [(Method::PUT, "partNumber=2"), (Method::POST, "uploadId")] {
        s3.refuse(move |request| {
            (request.method() == method && request.uri().query()?.contains(query)).then(|| status(403))
        });
        refusal(&session, FILL_LARGE).await;
        assert_eq!(s3.take().0.iter().filter(|request| is_abort(request)).count(), 1, "{query}");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn ctrl_c_aborts_an_upload() {
    let (s3, sending) = (S3::start().await, Arc::new(tokio::sync::Notify::new()));
    let notice = Arc::clone(&sending);
    s3.refuse(move |request| {
        // It is tried again and again.
        request.uri().query()?.contains("partNumber").then(|| notice.notify_one()).map(|()| status(503))
    });
    let script = format!("CREATE TABLE t (a UInt64, b UInt64); {FILL_LARGE}");
    let process = Process::at("s3://bucket/db", s3.variables(WRITER)).with(&["-q", &script]);
    let mut child = process.command().stderr(std::process::Stdio::null()).spawn().unwrap();
    sending.notified().await;
    crate::command::signals::send(&child, nix::sys::signal::SIGINT);
    assert_eq!(tokio::task::spawn_blocking(move || child.wait()).await.unwrap().unwrap().code(), Some(1));
    assert!(s3.take().0.iter().any(|request| is_abort(request)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_link_is_waited_for_and_a_silent_one_is_not() {
    let (s3, session) = (S3::start().await, session().await);
    let is_cut = Arc::new(AtomicBool::new(false));
    let link = slow_link(&s3.url, Arc::clone(&is_cut)).await;
    let options =
        s3.options("t", WRITER).replace(&s3.url, &link) + ", request_timeout_ms = 2000, retry_attempts = 0";
    // The part takes two and a half seconds each way.
    let fill = "INSERT INTO t SELECT cityHash64(number), 0 FROM numbers(100000)";
    let read = "SELECT uniqExact(a) FROM t SETTINGS use_uncompressed_cache = 0, max_threads = 1";
    assert_eq!(run(&session, &format!("{}; {fill}; {read}", create(&options))).await, "100000\n");
    is_cut.store(true, Ordering::SeqCst);
    let error = refusal(&session, read).await;
    assert!(error.contains("request_timeout_ms"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_web_host_may_answer_403_for_what_is_missing() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), Arc::new(TestClock::default()));
    let store = Arc::new(LocalStore::new(folder.path()).unwrap());
    let table = pair_table().environment(clock.environment()).open(store, "t").await.unwrap();
    table.insert(pairs([0], 0)).await.unwrap();
    run(
        &Database::open(folder.path().join("db")).await.unwrap().session(),
        "CREATE TABLE t (k UInt8); INSERT INTO t VALUES (7)",
    )
    .await;
    let url = private_files(folder.path().into()).await;
    assert_eq!(Process::at(format!("{url}/db"), vec![]).run("SELECT k FROM t").await, "7\n");
    assert!(
        Process::at(format!("{url}/other"), vec![]).refusal("SHOW TABLES").await.contains("ACCESS_DENIED")
    );

    let reader = Database::builder().environment(clock.environment()).temporary().await.unwrap().session();
    let count = "SELECT count() FROM w";
    let link = format!(
        "CREATE TABLE w (k Int64, v Int64) ORDER BY k SETTINGS table_disk = 1, refresh_parts_interval = 0, disk = disk(type = web, endpoint = '{url}/t/')"
    );
    assert_eq!(run(&reader, &format!("{link}; {count}")).await, "1\n");
    table.insert(pairs([1], 0)).await.unwrap();
    assert_eq!(run(&reader, count).await, "2\n");
    // The edit that it read last is deleted.
    for key in 2..70 {
        table.insert(pairs([key], 0)).await.unwrap();
    }
    clock.advance(100_000);
    table.collect_garbage().await.unwrap();
    assert_eq!(run(&reader, count).await, "70\n");
    // Now it refuses everything, which is not a table that nobody writes to.
    std::fs::rename(folder.path().join("t"), folder.path().join("hidden")).unwrap();
    assert!(refusal(&reader, count).await.contains("ACCESS_DENIED"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_region_is_found_from_the_bucket() {
    for told_in in ["header", "body", "HeadBucket"] {
        let s3 = S3::start().await;
        s3.refuse(move |request| {
            let is_probe = request.method() == Method::HEAD && request.uri().path() == "/bucket";
            let (mut refusal, mut body) = (Response::builder().status(301), String::new());
            if told_in == "header" || (told_in == "HeadBucket" && is_probe) {
                refusal = refusal.header("x-amz-bucket-region", "eu-west-3");
            } else if told_in == "body" {
                (refusal, body) = (refusal.status(400), "<Error><Region>eu-west-3</Region></Error>".into());
            }
            (!header(request, "authorization").contains("/eu-west-3/s3/"))
                .then(|| refusal.body(body.into()).unwrap())
        });
        let script = "CREATE TABLE t (k UInt8); INSERT INTO t VALUES (7); SELECT k FROM t; DROP TABLE t SYNC";
        assert_eq!(Process::at("s3://bucket/db", s3.variables(WRITER)).run(script).await, "7\n", "{told_in}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_without_batch_deletes_gets_single_ones() {
    for (option, answer) in [(", support_batch_delete = false", 400), ("", 501)] {
        let (s3, session) = (S3::start().await, session().await);
        s3.refuse(move |request| (request.uri().query() == Some("delete")).then(|| status(answer)));
        let options = s3.options("a&b c", WRITER) + option + ", retry_attempts = 0";
        run(&session, &format!("{}; INSERT INTO t VALUES (1, 2)", create(&options))).await;
        assert_eq!(files(s3.folder.path(), ".parquet").len(), 1);
        run(&session, "DROP TABLE t SYNC").await;
        assert_eq!(files(&s3.folder.path().join("bucket"), "").len(), 0, "{answer}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn amazon_headers_are_signed_and_new_objects_get_the_encryption_context() {
    let (s3, session) = (S3::start().await, session().await);
    s3.refuse(|request| {
        let mut names =
            request.headers().keys().map(|name| name.as_str()).filter(|name| name.starts_with("x-amz-"));
        let is_new = match request.uri().query() {
            None => request.method() == Method::PUT,
            Some(query) => query.starts_with("uploads"),
        };
        let is_right = names.all(|name| header(request, "authorization").contains(name))
            && header(request, "x-amz-expected-bucket-owner") == "123"
            && header(request, "x-amz-server-side-encryption-context") == if is_new { "e30=" } else { "" };
        (!is_right).then(|| status(403))
    });
    let options = s3.options("t", WRITER)
        + ", header = 'x-amz-expected-bucket-owner: 123', server_side_encryption_kms_key_id = 'id', \
        server_side_encryption_kms_encryption_context = 'e30='";
    let script =
        format!("{}; {FILL_LARGE}; SELECT count() FROM t WHERE a > 0; DROP TABLE t SYNC", create(&options));
    assert_eq!(run(&session, &script).await, "700000\n");
    assert_eq!(files(&s3.folder.path().join("bucket"), "").len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn azure_takes_a_token_from_the_identity_endpoint() {
    let tokens = Arc::new(Mutex::new(vec![]));
    let seen = Arc::clone(&tokens);
    let url = serve(move |request| {
        let token = r#"{"access_token": "made-up", "expires_on": "4000000000"}"#;
        let answer =
            if request.uri().path() == "/identity" && header(&request, "x-identity-header") == "proof" {
                Response::new(token.to_owned().into())
            } else {
                seen.lock().unwrap().push(header(&request, "authorization").to_owned());
                status(403)
            };
        std::future::ready(answer)
    })
    .await;
    let variables = vec![
        ("AZURE_STORAGE_ENDPOINT", format!("{url}/account")),
        ("AZURE_ALLOW_HTTP", "true".into()),
        ("AZURE_STORAGE_ACCOUNT_NAME", "account".into()),
        ("IDENTITY_ENDPOINT", format!("{url}/identity")),
        ("IDENTITY_HEADER", "proof".into()),
    ];
    Process::at("az://box/db", variables).refusal("SELECT 1").await;
    assert_eq!(tokens.lock().unwrap().first().map(String::as_str), Some("Bearer made-up"));
}
