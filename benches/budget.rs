//! Large work under a memory budget of 1 GiB, while eight other sessions query. It reports the peak resident memory, on Linux.
//!
//! `ROWS` gives the size of the table, which is 100 million by default.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use datafusion_mergetree::{Database, Environment, Io, Result, Session};

#[cfg(feature = "cli")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const OTHER_SESSIONS: u64 = 8;
const USERS: u64 = 2_000_000;

fn peak_mib() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib: u64 = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok())?;
    Some(kib >> 10)
}

async fn run(session: &Session, sql: &str) -> Result<String> {
    let mut output = vec![];
    session.run(sql, Io::new(&mut output)).await?;
    Ok(String::from_utf8_lossy(&output).trim().replace('\t', " "))
}

/// Counts its answers and its failures.
async fn query_for_ever(session: Session, first: u64, rows: u64, counts: Arc<[AtomicU64; 2]>) {
    for turn in first.. {
        let start = turn * 7_654_321 % rows;
        let sql = match turn % 2 {
            0 => format!(
                "SELECT page, count() FROM views WHERE id BETWEEN {start} AND {start} + 200000 GROUP BY page"
            ),
            _ => format!(
                "SELECT country, uniqExact(user) FROM users WHERE user < {} GROUP BY country",
                start % USERS / 8
            ),
        };
        let outcome = run(&session, &sql).await.inspect_err(|error| eprintln!("another session: {error}"));
        counts[usize::from(outcome.is_err())].fetch_add(1, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let rows: u64 = std::env::var("ROWS").ok().and_then(|rows| rows.parse().ok()).unwrap_or(100_000_000);
    let database = Database::builder()
        .environment(Environment::default().with_memory_limit(1 << 30))
        .temporary()
        .await?;
    let (session, counts) = (database.session(), Arc::new([0, 0].map(AtomicU64::new)));
    run(&session, "CREATE TABLE views (id UInt64, token UInt64, user UInt32, page String) ORDER BY id")
        .await?;
    run(&session, "CREATE TABLE users (user UInt32, country UInt8) ORDER BY user").await?;
    run(&session, &format!("INSERT INTO users SELECT number, number % 200 FROM numbers({USERS})")).await?;
    let others = (0..OTHER_SESSIONS)
        .map(|at| tokio::spawn(query_for_ever(database.session(), at * 1001, rows, Arc::clone(&counts))));
    let others: Vec<_> = others.collect();

    // The tokens all differ, and are in no order.
    let values = format!(
        "number, number * 11400714819323198485, number * 31 % {USERS}, concat('/page/', toString(number % 1000))"
    );
    let steps = [
        ("load", format!("INSERT INTO views SELECT {values} FROM numbers({rows})")),
        ("merge", "OPTIMIZE TABLE views FINAL".into()),
        (
            "group",
            "SELECT count(), max(n) FROM (SELECT token, count() AS n FROM views GROUP BY token)".into(),
        ),
        ("sort", "SELECT token, user FROM views ORDER BY token FORMAT Null".into()),
        ("join", "SELECT count(), sum(country) FROM views JOIN users USING (user)".into()),
        ("join with itself", "SELECT count() FROM views AS a JOIN views AS b ON a.token = b.token".into()),
    ];
    for (name, sql) in steps {
        let start = Instant::now();
        let answer = run(&session, &sql).await.unwrap_or_else(|error| format!("Error: {error}"));
        println!(
            "{name}: {:.0} s, peak so far {} MiB. {answer}",
            start.elapsed().as_secs_f64(),
            peak_mib().unwrap_or(0)
        );
    }
    others.iter().for_each(|other| other.abort());
    let [answers, failures] = counts.each_ref().map(|count| count.load(Ordering::Relaxed));
    println!("the other sessions got {answers} answers and {failures} errors");
    database.close().await
}
