//! The example service, on the S3 test server.

#[allow(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/service.rs"]
mod example;

use std::io::Write;
use std::path::Path;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::servers::S3;
use example::Service;

fn append(file: &Path, numbers: std::ops::Range<u32>) {
    let mut file = std::fs::File::options().create(true).append(true).open(file).unwrap();
    numbers.for_each(|n| writeln!(file, "v{},/{},{n}", n % 5, ["a", "b"][n as usize % 2]).unwrap());
}

/// The numbers in its answer.
async fn ask(service: &Service, command: &str) -> Vec<u64> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    client.write_all(format!("{command}\n").as_bytes()).await.unwrap();
    client.shutdown().await.unwrap();
    service.serve(listener.accept().await.unwrap().0).await.unwrap();
    let mut answer = String::new();
    client.read_to_string(&mut answer).await.unwrap();
    assert!(!answer.contains("Error"), "{answer}");
    answer.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

#[tokio::test]
async fn it_resumes_exactly_once_and_changes_its_table_while_it_serves() {
    let (s3, folder) = (S3::start().await, tempfile::tempdir().unwrap());
    let file = folder.path().join("views.log");
    let start = async || Service::start(s3.store(), "views", &file).await.unwrap();

    let service = start().await;
    append(&file, 0..450);
    service.ingest().await.unwrap();
    assert_eq!(ask(&service, "top").await, [225, 225]);
    assert_eq!(ask(&service, "forget v0").await, [90]);
    assert_eq!(ask(&service, "forget v1' OR 1 = 1").await, [0]);
    append(&file, 450..700);
    service.ingest().await.unwrap();
    ask(&service, "upgrade").await;
    assert_eq!(ask(&service, "slow").await, [199]);
    // The last 250 rows were only in its Buffer.
    drop(service);

    for end in [1000, 1000] {
        let service = start().await;
        append(&file, std::fs::read_to_string(&file).unwrap().lines().count() as u32..end);
        service.ingest().await.unwrap();
        assert_eq!(ask(&service, "top").await, [455, 455]);
        assert_eq!(ask(&service, "slow").await, [499]);
        service.stop().await.unwrap();
    }
}
