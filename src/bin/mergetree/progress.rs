//! A line on the terminal while a long load or merge runs.

use std::convert::Infallible;
use std::io::{self, IsTerminal};
use std::time::Duration;

use datafusion_mergetree::{Progress, Session};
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
            _ => continue,
        }
        line.tick();
    }
}
