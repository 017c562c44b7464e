//! Who gets in, and what a statement can reach.

use std::fs;
use std::io::Write;
use std::sync::Arc;

use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, crypto};

use super::{Answer, Served, command, encoded};

#[test]
fn users_need_their_passwords_and_some_cannot_write() {
    let folder = tempfile::tempdir().unwrap();
    // The hash is that of `look`.
    let users = "<user_files_path>files</user_files_path><users><reader><readonly>1</readonly>
        <password_sha256_hex>3c01eba119e00d79c82b6f65d70bc5f1044d568618bf41377e6d1432023fc2b8</password_sha256_hex></reader></users>";
    let server = Served::start(&command(folder.path(), users, &[], "sesame")).unwrap();
    for wrong in ["", "password=sesamy", "user=nobody&password=sesame", "user=reader&password=sesame"] {
        server.post(wrong, "SELECT 1").refused(401, "AUTHENTICATION_FAILED");
    }
    server.ask("GET /metrics", &[], "").refused(401, "AUTHENTICATION_FAILED");
    server
        .ask("POST /", &["Authorization: Basic ZGVmYXVsdDpzZXNhbWU="], "CREATE TABLE t (n UInt8) ORDER BY n")
        .ok();
    server.ask("POST /", &["X-ClickHouse-Key: sesame"], "INSERT INTO t VALUES (1)").ok();
    let writes = [
        "INSERT INTO t VALUES (2)",
        "DELETE FROM t WHERE 1",
        "DROP TABLE t",
        "TRUNCATE t",
        "OPTIMIZE TABLE t",
        "SYSTEM STOP MERGES",
        "CREATE TABLE u (n UInt8)",
        "SELECT 1 INTO OUTFILE 'out.csv'",
        "BACKUP TABLE t TO File('b')",
        "KILL QUERY WHERE 1",
    ];
    for line in [
        "POST /?user=reader&password=look&readonly=0",
        "GET /?password=sesame",
        "POST /?password=sesame&readonly=1",
    ] {
        for sql in writes {
            server.ask(&format!("{line}&query={}", encoded(sql)), &[], "").refused(403, "READONLY");
        }
        assert_eq!(server.ask(&format!("{line}&query=SELECT+*+FROM+t"), &[], "").ok(), "1\n");
    }
    let users = "SELECT DISTINCT user FROM system.query_log ORDER BY user";
    assert_eq!(server.post("password=sesame", users).ok(), "default\nreader\n");
    server.post("password=sesame&param_key=open+sesame", "SELECT {key:String}").ok();
    assert!(!server.post("password=sesame", "SELECT * FROM system.query_log").ok().contains("sesame"));
}

#[test]
fn it_does_not_start_open_to_the_network_or_with_rules_that_it_would_ignore() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = |config, more, password| {
        Served::start(&command(folder.path(), config, more, password)).err().unwrap()
    };
    let anywhere = &["--listen-host", "0.0.0.0"][..];
    assert!(refusal("", anywhere, "").contains("the user default needs a password"));
    assert!(
        refusal("<users><guest><password/></guest></users>", anywhere, "x")
            .contains("the user guest needs a password")
    );
    assert!(
        refusal("<users><a><password>x</password><networks/></a></users>", &[], "")
            .contains("<networks> is not supported")
    );
    assert!(refusal("<users><a/></users>", &[], "").contains("needs a <password>"));
    assert!(refusal("<max_sessions>0</max_sessions>", &[], "").contains("above 0"));
}

#[test]
fn a_web_page_cannot_reach_it() {
    let folder = tempfile::tempdir().unwrap();
    let server = Served::at(folder.path(), "<http_allow_hosts><host>db.example</host></http_allow_hosts>");
    for header in [
        "Origin: https://page.example",
        "Origin: null",
        "Sec-Fetch-Site: cross-site",
        "Host: page.example:8123",
        "Host: localhost.page.example",
    ] {
        server.ask("POST /", &[header], "SELECT 1").refused(403, "ACCESS_DENIED");
        server.ask("GET /ping", &[header], "").refused(403, "ACCESS_DENIED");
    }
    for header in ["Sec-Fetch-Site: none", "Host: [::1]:8123", "Host: 127.0.0.1", "Host: DB.example:1"] {
        server.ask("POST /", &[header], "SELECT 1").ok();
    }
}

#[test]
fn statements_reach_only_what_the_configuration_allows() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    fs::create_dir(root.join("files")).unwrap();
    ["secret.csv", "files/in.csv"].iter().for_each(|name| fs::write(root.join(name), "1\n").unwrap());
    std::os::unix::fs::symlink(&root, root.join("files/link")).unwrap();
    let statements = |file: &str, backup: &str, disk: &str| {
        [
            format!("SELECT * FROM file('{file}.csv')"),
            format!("INSERT INTO t FROM INFILE '{file}.csv'"),
            format!("INSERT INTO t SELECT * FROM file('{file}.csv')"),
            format!("SELECT 1 INTO OUTFILE '{file}.tsv'"),
            format!("BACKUP TABLE t TO File('{backup}')"),
            format!("RESTORE TABLE t AS restored FROM File('{backup}')"),
            format!(
                "CREATE TABLE d (n UInt8) ORDER BY n SETTINGS disk = disk(type = local, path = '{}/{disk}')",
                root.display()
            ),
        ]
    };
    let others = [
        "SELECT * FROM s3('http://127.0.0.1:9/bucket/a.csv', 'key', 'secret')",
        "BACKUP TABLE t TO S3('http://127.0.0.1:9/bucket/b', 'key', 'secret')",
        "BACKUP TABLE t TO File('file:///nonexistent/b')",
        "BACKUP TABLE t TO Disk('default', 'b')",
        "ALTER TABLE t MODIFY SETTING disk = 'disk(type = web, endpoint = \\'http://127.0.0.1:9/\\')'",
        "CREATE MATERIALIZED VIEW v ENGINE = Memory AS SELECT * FROM t WHERE n IN (SELECT * FROM file('in.csv'))",
    ];
    let server = Served::at(&root, "");
    server.run("CREATE TABLE t (n UInt8) ORDER BY n");
    for sql in statements("in", "b", "disks/d").iter().map(String::as_str).chain(others) {
        server.post("", sql).refused(403, "ACCESS_DENIED");
    }
    drop(server);

    let config =
        "<user_files_path>files</user_files_path><backups><allowed_path>backups</allowed_path></backups>
        <custom_local_disks_base_directory>disks</custom_local_disks_base_directory>
        <remote_url_allow_hosts><host>127.0.0.1:10</host></remote_url_allow_hosts>";
    let server = Served::at(&root, config);
    let absolute = root.join("secret").display().to_string();
    let outside = [
        statements("../secret", "../b", "d"),
        statements("link/secret", &absolute, "disks/../d"),
        statements(&absolute, "b/../../b", "disks2"),
    ];
    for sql in outside.iter().flatten().map(String::as_str).chain(others) {
        server.post("", sql).refused(403, "ACCESS_DENIED");
    }
    for pattern in ["{.,a}{.,b}/secret.csv", "*/secret.csv", ".*/secret.csv"] {
        server.post("", &format!("SELECT * FROM file('{pattern}')")).refused(400, "there is no file");
    }
    statements("in", "b", "disks/d").iter().for_each(|sql| _ = server.run(sql));
    assert_eq!(server.run("SELECT count() FROM restored"), "2\n");
    assert!(
        root.join("files/in.tsv").exists()
            && root.join("backups/b").exists()
            && !root.join("secret.tsv").exists()
    );
}

#[test]
fn past_its_limits_it_refuses_at_once_and_a_silent_client_loses_its_place() {
    let folder = tempfile::tempdir().unwrap();
    let server = Served::at(
        folder.path(),
        "<max_concurrent_queries>1</max_concurrent_queries><http_timeout>3</http_timeout>",
    );
    let silent = server.send("POST /", &["Content-Length: 99", "Expect: 100-continue"], b"");
    // It asks for the body once the request has its place.
    silent.peek(&mut [0]).unwrap();
    server.post("", "SELECT 1").refused(503, "TOO_MANY_SIMULTANEOUS_QUERIES");
    assert!(Answer::read(silent).text().contains("stopped sending"));
    let deaf = server.send("POST /", &[], b"SELECT * FROM numbers(1000000000000000)");
    deaf.peek(&mut [0]).unwrap();
    server.eventually("SELECT 1", "1\n");
    assert!(!Answer::read(deaf).is_whole);

    let server = Served::at(folder.path(), "<max_connections>1</max_connections>");
    let idle = server.send("GET /ping", &["Connection: keep-alive"], b"");
    idle.peek(&mut [0]).unwrap();
    assert_eq!(server.post("", "SELECT 1").status, 0);
}

#[test]
#[allow(deprecated, reason = "the server uses ring")]
fn it_speaks_tls() {
    let (folder, made) =
        (tempfile::tempdir().unwrap(), rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
    let [certificate, key] =
        [("cert", made.cert.pem()), ("key", made.signing_key.serialize_pem())].map(|(name, pem)| {
            fs::write(folder.path().join(name), pem).unwrap();
            folder.path().join(name).display().to_string()
        });
    let server =
        Served::start(&command(folder.path(), "", &["--tls-cert", &certificate, "--tls-key", &key], ""))
            .unwrap();
    assert_eq!(server.post("", "SELECT 1").status, 0);
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    let config = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()))
        .with_safe_default_protocol_versions();
    let config = Arc::new(config.unwrap().with_root_certificates(roots).with_no_client_auth());
    let socket = std::net::TcpStream::connect(server.url.strip_prefix("https://").unwrap()).unwrap();
    let mut stream =
        StreamOwned::new(ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap(), socket);
    stream
        .write_all(b"GET /?query=SELECT+1 HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
        .unwrap();
    assert_eq!(Answer::read(stream).ok(), "1\n");
}
