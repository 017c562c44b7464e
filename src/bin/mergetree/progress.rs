//! A line on the terminal while a long statement runs, and one about it afterwards.

use std::convert::Infallible;
use std::io::{self, IsTerminal};
use std::time::Duration;

use datafusion_mergetree::{Progress, QueryProgress, Session};
use indicatif::{HumanCount, ProgressBar, ProgressFinish};

use crate::report::SCREEN;

const PERIOD: Duration = Duration::from_millis(200);

/// The line is cleared when this future is dropped.
pub async fn show(session: &Session) -> Infallible {
    if !io::stderr().is_terminal() {
        return std::future::pending().await;
    }
    let line = SCREEN.add(ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear));
    loop {
        tokio::time::sleep(PERIOD).await;
        let seconds = line.elapsed().as_secs_f64();
        match session.progress() {
            Some(Progress { rows, total_rows: None, .. }) => {
                line.set_message(format!(
                    "Loaded {} rows, {} a second",
                    HumanCount(rows),
                    HumanCount((rows as f64 / seconds) as u64)
                ));
            }
            Some(Progress { rows, total_rows: Some(total @ 1..), .. }) => {
                line.set_message(format!(
                    "Merged {} of {} rows ({}%)",
                    HumanCount(rows),
                    HumanCount(total),
                    rows * 100 / total
                ));
            }
            _ => match session.query_progress() {
                Some(QueryProgress { read_rows, total_rows: total @ 1.., .. }) => {
                    line.set_message(format!(
                        "Read {} of {} rows ({}%)",
                        HumanCount(read_rows),
                        HumanCount(total),
                        read_rows * 100 / total
                    ));
                }
                Some(_) => line.set_message(format!("Running for {seconds:.0} s")),
                None => continue,
            },
        }
        line.tick();
    }
}

/// Of the statement that has just ended.
pub fn summary(session: &Session, seconds: f64) -> String {
    let rows = |count: u64| format!("{} row{}", HumanCount(count), if count == 1 { "" } else { "s" });
    match (session.query_progress(), session.progress()) {
        (Some(query), _) if query.read_rows > 0 => {
            format!("{} in {seconds:.3} s, of {} read", rows(query.result_rows), HumanCount(query.read_rows))
        }
        (Some(query), _) => format!("{} in {seconds:.3} s", rows(query.result_rows)),
        (_, Some(insert @ Progress { total_rows: None, .. })) => {
            format!("Inserted {} in {seconds:.3} s", rows(insert.rows))
        }
        _ => format!("Done in {seconds:.3} s"),
    }
}
