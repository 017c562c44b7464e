//! What a worker refuses.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{CsvReadOptions, SessionContext};
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{MaybeEncoded, SetPlanRequest, TaskKey};
use datafusion_mergetree::{Cluster, Database, PlanCodec, Worker};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use futures::StreamExt;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};

use super::{NUMBERS, RIGHT_TOTALS, TOTALS, WorkerProcess, serve};
use crate::buckets::Process;
use crate::support::{run, try_run};

async fn numbers() -> Database {
    let database = Database::builder().temporary().await.unwrap();
    run(&database.session(), NUMBERS).await;
    database
}

async fn totals(database: &Database, cluster: Cluster) -> Result<String, String> {
    let session = database.session().with_cluster(cluster.with_min_rows(1));
    try_run(&session, &format!("{TOTALS} SETTINGS max_threads = 2")).await.map_err(|error| error.to_string())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_and_tls_protect_coordinator_and_peers() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, text: &str| {
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    };
    let [ours, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let (certificate, key) = (file("cert", &ours.cert.pem()), file("key", &ours.signing_key.serialize_pem()));
    let (stranger, token, wrong) =
        (file("other", &other.cert.pem()), file("token", "sesame\n"), file("wrong", "sesamy"));
    let alone = Process::at(folder.path().join("db").display(), vec![]);
    alone.run(NUMBERS).await;
    let worker = alone.with(&[
        "--token-file",
        &token,
        "--tls-cert",
        &certificate,
        "--tls-key",
        &key,
        "--tls-ca",
        &certificate,
    ]);
    let workers = [WorkerProcess::start(&worker).await, WorkerProcess::start(&worker).await];

    let addresses = format!("{},{}", workers[0].address, workers[1].address);
    let (coordinator, script) = (
        alone.with(&["--workers", &addresses, "--workers-min-rows", "1"]),
        format!("SET max_threads = 2; {TOTALS}"),
    );
    assert_eq!(
        coordinator.with(&["--tls-ca", &certificate, "--token-file", &token]).run(&script).await,
        RIGHT_TOTALS
    );
    for (flags, reason) in [
        (&["--tls-ca", &certificate, "--token-file", &wrong][..], "token is wrong"),
        (&["--tls-ca", &certificate], "token is wrong or missing"),
        (&["--tls-ca", &stranger, "--token-file", &token], "certificate"),
        (&["--token-file", &token], "no worker answers"),
    ] {
        let error = coordinator.with(flags).refusal(&script).await;
        assert!(error.contains(reason) && !error.contains("sesam"), "{error}");
    }
}

#[tokio::test]
async fn an_address_beyond_loopback_needs_a_token() {
    let worker = Worker::new(&numbers().await);
    // It is bound, and never accepts.
    let listener = TcpListener::bind("0.0.0.0:0").await.unwrap();
    assert!(worker.clone().with_token("sesame").check(&listener).is_ok());
    assert!(worker.clone().with_token("").check(&listener).is_err());
    assert!(worker.serve(listener).await.unwrap_err().to_string().contains("needs a token"));
    for address in ["host", "ftp://host:1", "user:secret@host:1", "host:1/path", ""] {
        assert!(Cluster::new([address]).is_err(), "{address}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_of_another_version_or_database_is_refused() {
    let (database, listener) = (numbers().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let old = listener.local_addr().unwrap().to_string();
    let service =
        datafusion_distributed::Worker::default().with_version("mergetree 0.0.1").into_worker_server();
    tokio::spawn(Server::builder().add_service(service).serve_with_incoming(TcpIncoming::from(listener)));
    let error = totals(&database, Cluster::new([&serve(Worker::new(&database)).await, &old]).unwrap())
        .await
        .unwrap_err();
    assert!(error.contains(&old) && error.contains("version is 'mergetree 0.0.1'"), "{error}");

    let error = totals(&database, Cluster::new([serve(Worker::new(&numbers().await)).await]).unwrap())
        .await
        .unwrap_err();
    assert!(error.contains("has no table"), "{error}");
}

/// What a worker says to `plan`, from a client that gives this `version`.
async fn send(worker: &str, plan: Arc<dyn ExecutionPlan>, version: &str) -> String {
    let url = format!("http://{worker}");
    let mut client = create_worker_client(BoxCloneSyncChannel::new(
        Channel::from_shared(url.clone()).unwrap().connect_lazy(),
    ));
    let request = SetPlanRequest {
        task_key: TaskKey { query_id: uuid::Uuid::new_v4(), stage_id: 1, task_number: 0 },
        task_count: 1,
        plan: MaybeEncoded::Decoded(plan),
        work_unit_feed_declarations: vec![],
        target_worker_url: url.parse().unwrap(),
        query_start_time_ns: 0,
    };
    let headers = [("mergetree-version".parse().unwrap(), version.parse().unwrap())].into_iter().collect();
    let (messages, context) = (futures::stream::empty().boxed(), SessionContext::new().task_ctx());
    client
        .coordinator_channel(headers, request, messages, Default::default(), &context)
        .await
        .err()
        .unwrap()
        .to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_cannot_name_a_file() {
    let (database, folder, context) = (numbers().await, tempfile::tempdir().unwrap(), SessionContext::new());
    let (worker, version) =
        (serve(Worker::new(&database)).await, concat!("mergetree ", env!("CARGO_PKG_VERSION")));
    let outside = folder.path().join("outside.csv").display().to_string();
    std::fs::write(&outside, "a\n1\n").unwrap();
    let read = context.read_csv(&outside, CsvReadOptions::new()).await.unwrap();
    let write = context.sql(&format!("COPY (SELECT 1) TO '{outside}'")).await.unwrap();
    for frame in [read, write] {
        let plan = frame.create_physical_plan().await.unwrap();
        assert!(send(&worker, plan.clone(), version).await.contains("only the tables of its own database"));
        assert!(send(&worker, plan, "mergetree 9.9.9").await.contains("coordinator's is 'mergetree 9.9.9'"));
    }

    let plan = database.session().sql("SELECT s FROM t").await.unwrap().create_physical_plan().await.unwrap();
    let (codec, marker) = (PlanCodec::new(&database), b"\"object\":\"");
    let mut bytes = physical_plan_to_bytes_with_extension_codec(plan, &codec).unwrap().to_vec();
    assert!(!String::from_utf8_lossy(&bytes).contains(std::env::temp_dir().to_str().unwrap()));
    let at = bytes.windows(marker.len()).position(|window| window == marker).unwrap() + marker.len();
    bytes[at..at + 6].copy_from_slice(b"../../");
    let error =
        physical_plan_from_bytes_with_extension_codec(&bytes, &context.task_ctx(), &codec).unwrap_err();
    assert!(error.to_string().contains("is not an object id"), "{error}");
}
