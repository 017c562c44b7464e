//! S3, Azure and GCS, against the emulators that `.ci/run` installs and puts on the `PATH`.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use datafusion_mergetree::object_store::ClientOptions;
use datafusion_mergetree::object_store::aws::{AwsAuthorizer, AwsCredential};
use datafusion_mergetree::object_store::azure::{AzureAccessKey, AzureAuthorizer, AzureCredential};
use datafusion_mergetree::object_store::client::{HttpConnector, HttpRequestBody, ReqwestConnector};
use hyper::Method;

use crate::buckets::{FILL, Process, check_rows, create, suite, write_together};
use crate::servers::{WRITER, serve};

struct Emulator {
    child: Child,
    url: String,
    /// What it makes outside its folder.
    leftovers: Vec<String>,
}

impl Emulator {
    /// The port follows the arguments.
    async fn start(command: &mut Command) -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let child = command
            .arg(address.port().to_string())
            .stdout(Stdio::null())
            .spawn()
            .expect("the emulator is on the PATH");
        let mut emulator = Self { child, url: format!("http://{address}"), leftovers: vec![] };
        while TcpStream::connect(address).is_err() {
            assert!(emulator.child.try_wait().unwrap().is_none(), "the emulator has ended");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        emulator
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        self.leftovers.iter().for_each(|file| _ = std::fs::remove_file(file));
    }
}

/// A real S3 server, with a bucket called `bucket`.
async fn seaweedfs(folder: &std::path::Path) -> Emulator {
    let [id, secret] = WRITER;
    let users = format!(
        r#"{{"identities": [{{"name": "writer", "actions": ["Admin"], "credentials": [{{"accessKey": "{id}", "secretKey": "{secret}"}}]}}]}}"#
    );
    std::fs::write(folder.join("users.json"), users).unwrap();
    let mut command = Command::new("weed");
    command.current_dir(folder).env("HOME", folder).stderr(Stdio::null()).args([
        "server",
        "-dir=.",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
        "-master.peers=none",
        "-master.volumeSizeLimitMB=100",
        "-volume.max=32",
        "-volume.minFreeSpace=0",
        "-filer.localSocket=filer.sock",
        "-s3",
        "-s3.config=users.json",
        "-s3.localSocket=s3.sock",
        "-s3.port.iceberg=0",
    ]);
    let (mut listeners, mut sockets) = (vec![], vec![]);
    let mut free_port = || {
        listeners.push(TcpListener::bind("127.0.0.1:0").unwrap());
        listeners[listeners.len() - 1].local_addr().unwrap().port()
    };
    for service in ["master", "volume", "filer", "s3"] {
        let grpc = free_port();
        command.arg(format!("-{service}.port.grpc={grpc}"));
        command.args((service != "s3").then(|| format!("-{service}.port={}", free_port())));
        sockets.push(format!("/tmp/seaweedfs-{service}-grpc-{grpc}.sock"));
    }
    drop(listeners);
    let mut server = Emulator::start(command.arg("-s3.port")).await;
    server.leftovers = sockets;

    let mut request =
        hyper::Request::put(format!("{}/bucket", server.url)).body(HttpRequestBody::empty()).unwrap();
    let keys = AwsCredential { key_id: id.into(), secret_key: secret.into(), token: None };
    AwsAuthorizer::new(&keys, "s3", "us-east-1").authorize(&mut request, None);
    let client = ReqwestConnector::default().connect(&ClientOptions::new().with_allow_http(true)).unwrap();
    assert_eq!(client.execute(request).await.unwrap().status(), 200);
    server
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers that .ci/run installs"]
async fn seaweedfs_holds_a_database_that_several_write() {
    let folder = tempfile::tempdir().unwrap();
    let server = seaweedfs(folder.path()).await;
    let variables = crate::servers::s3_variables(&server.url, WRITER);
    suite(&Process::at("s3://bucket/db", variables.clone()), "old_parts_lifetime = 0").await;
    let shared = Process::at("s3://bucket/shared", variables.clone());
    write_together(&shared, &shared).await;

    // These requests are made and signed by us, and not by the client.
    let disk = format!(
        "disk = disk(type = s3, endpoint = '{}/bucket/single/', support_batch_delete = false)",
        server.url
    );
    let local = Process::at(folder.path().join("db").display(), variables);
    local.run(&format!("{}; {FILL}", create(&disk))).await;
    let parts = format!("SELECT count() > 0 FROM s3('{}/bucket/single/**/*.parquet')", server.url);
    assert_eq!(local.run(&parts).await, "1\n");
    assert!(local.refusal(&format!("DROP TABLE t SYNC; {parts}")).await.contains("there is no object"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers that .ci/run installs"]
async fn azure_holds_a_database_and_a_disk() {
    const KEY: &str = "bWFkZS11cC1rZXk=";
    let (mut command, folder) = (Command::new("azurite-blob"), tempfile::tempdir().unwrap());
    command.current_dir(folder.path()).env("AZURITE_ACCOUNTS", format!("account:{KEY}"));
    command.args([
        "--silent",
        "--disableTelemetry",
        "--inMemoryPersistence",
        "--skipApiVersionCheck",
        "--blobHost",
        "127.0.0.1",
        "--blobPort",
    ]);
    let azure = Emulator::start(&mut command).await;
    let service = format!("{}/account", azure.url);

    let mut request = hyper::Request::put(format!("{service}/box?restype=container"))
        .body(HttpRequestBody::empty())
        .unwrap();
    AzureAuthorizer::new(&AzureCredential::AccessKey(AzureAccessKey::try_new(KEY).unwrap()), "account")
        .authorize(&mut request);
    let client = ReqwestConnector::default().connect(&ClientOptions::new().with_allow_http(true)).unwrap();
    assert_eq!(client.execute(request).await.unwrap().status(), 201);

    let variables = vec![
        ("AZURE_STORAGE_ENDPOINT", service.clone()),
        ("AZURE_ALLOW_HTTP", "true".into()),
        ("AZURE_STORAGE_ACCOUNT_NAME", "account".into()),
        ("AZURE_STORAGE_ACCOUNT_KEY", KEY.into()),
    ];
    suite(&Process::at("az://box/db", variables.clone()), "old_parts_lifetime = 0").await;
    let disk = format!(
        "disk = disk(type = azure_blob_storage, storage_account_url = '{service}', container_name = 'box', account_name = 'account', account_key = '{KEY}')"
    );
    suite(&Process::at(folder.path().join("db").display(), variables), &disk).await;
}

/// Stands before the emulator, and adds the two headers that the client insists on. It answers HEAD by a GET.
async fn with_object_headers(url: String) -> String {
    let client = ReqwestConnector::default().connect(&ClientOptions::new().with_allow_http(true)).unwrap();
    serve(move |request| {
        let (url, client) = (url.clone(), client.clone());
        async move {
            let (mut head, body) = request.into_parts();
            head.uri = format!("{url}{}", head.uri).parse().unwrap();
            if head.method == Method::HEAD {
                head.method = Method::GET;
            }
            let body = s3s::Body::from(body).store_all_limited(usize::MAX).await.unwrap();
            let (mut head, body) =
                client.execute(hyper::Request::from_parts(head, body.into())).await.unwrap().into_parts();
            head.headers.insert("etag", "\"1\"".parse().unwrap());
            head.headers.insert("last-modified", "Thu, 01 Jan 2026 00:00:00 GMT".parse().unwrap());
            hyper::Response::from_parts(head, body.bytes().await.unwrap().into())
        }
    })
    .await
}

/// Of the XML API that the client speaks, this emulator has only plain PUT and GET. So it cannot keep a log.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the servers that .ci/run installs"]
async fn gcs_holds_a_disk() {
    let (mut command, folder) = (Command::new("gcp-storage-emulator"), tempfile::tempdir().unwrap());
    command.current_dir(folder.path()).args([
        "start",
        "--quiet",
        "--in-memory",
        "--host",
        "127.0.0.1",
        "--default-bucket",
        "box",
        "--port",
    ]);
    let (gcs, key) = (Emulator::start(&mut command).await, folder.path().join("key.json"));
    std::fs::write(
        &key,
        r#"{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}"#,
    )
    .unwrap();
    let disk = format!(
        "disk = disk(type = gcs, endpoint = '{}/box/tables/', service_account_path = '{}', retry_attempts = 0)",
        with_object_headers(gcs.url.clone()).await,
        key.display()
    );
    let process = Process::at(folder.path().join("db").display(), vec![]);
    process.run(&format!("{}; {FILL}", create(&disk))).await;
    check_rows(&process).await;
}
