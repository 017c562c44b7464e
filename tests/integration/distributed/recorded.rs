//! The cases recorded from ClickHouse, on three worker processes and with every disk in a bucket.

use std::collections::BTreeMap;
use std::path::Path;

use datafusion_mergetree::{Cluster, Database};
use futures::future::join_all;
use regex::Regex;

use super::WorkerProcess;
use crate::buckets::Process;
use crate::conformance::{CASES, check, files};
use crate::servers::{READER, S3, WRITER};

fn configuration(s3: &S3, [id, secret]: [&str; 2]) -> String {
    let disk = format!(
        "<type>s3</type><endpoint>{}/bucket/$1</endpoint>\
         <access_key_id>{id}</access_key_id><secret_access_key>{secret}</secret_access_key>",
        s3.url
    );
    let local = std::fs::read_to_string(format!("{CASES}/storage.xml")).unwrap();
    Regex::new("<path>./(.*?)</path>").unwrap().replace_all(&local, disk).into()
}

/// Gives the number of the workers' requests for parts.
async fn check_on_workers(file: &Path) -> usize {
    let (s3, folder) = (S3::start().await, tempfile::tempdir().unwrap());
    let [writer, reader] = [WRITER, READER].map(|keys| {
        let path = folder.path().join(keys[0]).with_extension("xml");
        std::fs::write(&path, configuration(&s3, keys)).unwrap();
        path
    });
    let database = Database::builder().config_file(writer).open_in(s3.store(), "db").await.unwrap();
    let worker = Process::at("s3://bucket/db", s3.variables(READER))
        .with(&["--config-file", reader.to_str().unwrap()]);
    let workers = join_all([&worker; 3].map(WorkerProcess::start)).await;
    let cluster = Cluster::new(workers.iter().map(|worker| &worker.address)).unwrap().with_min_rows(1);
    check(file, || database.session().with_cluster(cluster.clone())).await;
    database.close().await.unwrap();
    s3.reads_of_parts_by_reader()
}

/// Every fourth file, unless `WORKER_CASES` names others, such as `*/*.slt`.
#[tokio::test(flavor = "multi_thread")]
async fn a_sample_of_each_folder_holds_on_workers() {
    let (pattern, step) = std::env::var("WORKER_CASES").map_or(("*/*.slt".into(), 4), |pattern| (pattern, 1));
    let (all, mut reads) = (files(&pattern), BTreeMap::<_, usize>::new());
    for file in all.chunk_by(|a, b| a.parent() == b.parent()).flat_map(|folder| folder.iter().step_by(step)) {
        *reads.entry(file.parent().unwrap()).or_default() += check_on_workers(file).await;
    }
    assert!(reads.values().all(|reads| *reads > 0), "{reads:?}");
}
