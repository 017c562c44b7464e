//! Queries on workers.

mod answers;
mod failures;
mod guards;
mod key_ranges;
mod recorded;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use datafusion_mergetree::{Cluster, Database, Worker};
use tokio::net::TcpListener;

use crate::buckets::Process;
use crate::servers::{READER, S3, WRITER};
use crate::support::figures;

/// `mergetree worker`, on a free port of loopback.
struct WorkerProcess {
    child: Child,
    address: String,
}

impl WorkerProcess {
    async fn start(database: &Process) -> Self {
        let args =
            ["worker", "--listen", "127.0.0.1:0"].map(String::from).into_iter().chain(database.args.clone());
        let mut child = Process { args: args.collect(), ..database.clone() }
            .command()
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let line = tokio::task::spawn_blocking(|| output.lines().next()).await.unwrap();
        Self { address: line.unwrap().unwrap().strip_prefix("Listening on ").unwrap().into(), child }
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }
}

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// A database in a bucket, and three workers that may only read it.
struct Site {
    s3: S3,
    alone: Process,
    workers: Vec<WorkerProcess>,
}

impl Site {
    async fn start(script: &str) -> Self {
        let s3 = S3::start().await;
        let (alone, mut workers) = (Process::at("s3://bucket/db", s3.variables(WRITER)), vec![]);
        alone.run(script).await;
        for _ in 0..3 {
            workers.push(WorkerProcess::start(&Process::at("s3://bucket/db", s3.variables(READER))).await);
        }
        Self { s3, alone, workers }
    }

    fn addresses(&self) -> Vec<&str> {
        self.workers.iter().map(|worker| worker.address.as_str()).collect()
    }

    fn coordinator(&self, min_rows: usize) -> Process {
        self.alone.with(&[
            "--workers",
            &self.addresses().join(","),
            "--workers-min-rows",
            &min_rows.to_string(),
        ])
    }

    /// It shares every scan, however small.
    fn cluster(&self) -> Cluster {
        Cluster::new(self.addresses()).unwrap().with_min_rows(1)
    }

    async fn database(&self) -> Database {
        Database::builder().open_in(self.s3.store(), "db").await.unwrap()
    }
}

/// Runs `worker` in this process, and gives its address.
async fn serve(worker: Worker) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(worker.serve(listener));
    address
}

fn granules_by_worker(plan: &str) -> Vec<u64> {
    figures(plan, "granules_scanned@[^=]+")
}

/// Twelve parts that stay apart.
const NUMBERS: &str = "CREATE TABLE t (k UInt64, s String) PARTITION BY k % 12 ORDER BY k;
    INSERT INTO t SELECT number, toString(intHash64(number)) FROM numbers(120000)";
const TOTALS: &str = "SELECT k % 2 AS odd, count(), sum(k) FROM t GROUP BY odd ORDER BY odd";
const RIGHT_TOTALS: &str = "0\t60000\t3599940000\n1\t60000\t3600000000\n";
