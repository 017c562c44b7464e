//! Standard error: what the command says, and what the library has to say of its background work.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::MultiProgress;
use parking_lot::Mutex;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// Work that fails is tried again, so each kind of warning gets only a few lines in this time.
const QUIET_PERIOD: Duration = Duration::from_secs(60);
const LINES_PER_PERIOD: usize = 3;

/// Keeps the line of progress below the others.
pub static SCREEN: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Unlike `eprintln!` it does not panic once the terminal has gone, when there are still Buffers to flush.
pub fn say(line: impl Display) {
    SCREEN.suspend(|| _ = io::stderr().write_all(format!("{line}\n").as_bytes()));
}

/// Standard output, which never writes into the line of progress.
pub struct Output;

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A pipe can be full for ever, and the screen must not stay locked meanwhile.
        if io::stdout().is_terminal() {
            SCREEN.suspend(|| io::stdout().write(bytes))
        } else {
            io::stdout().write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}

/// From now on, the library's warnings and errors are lines that start with `Warning`.
pub fn show_warnings() {
    let ours = Targets::new().with_target("datafusion_mergetree", Level::WARN);
    _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(Warnings::default()).with(ours),
    );
}

/// The warnings that one place in the code has given lately.
#[derive(Debug)]
struct Recent {
    since: Instant,
    shown: Vec<String>,
    withheld: u64,
}

impl Recent {
    fn new(since: Instant) -> Self {
        Self { since, shown: vec![], withheld: 0 }
    }

    /// The line to show for `warning`, if any.
    fn admit(&mut self, warning: String, now: Instant) -> Option<String> {
        let mut line = format!("Warning: {warning}");
        if now.duration_since(self.since) >= QUIET_PERIOD
            && let withheld @ 1.. = std::mem::replace(self, Self::new(now)).withheld
        {
            line += &format!(" ({withheld} more like it were not shown)");
        }
        if self.shown.len() == LINES_PER_PERIOD || self.shown.contains(&warning) {
            self.withheld += 1;
            return None;
        }
        self.shown.push(warning);
        Some(line)
    }
}

#[derive(Default)]
struct Warnings(Mutex<BTreeMap<&'static str, Recent>>);

impl<S: Subscriber> Layer<S> for Warnings {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (mut fields, now) = (Fields::default(), Instant::now());
        event.record(&mut fields);
        let line = self
            .0
            .lock()
            .entry(event.metadata().name())
            .or_insert(Recent::new(now))
            .admit(fields.text(), now);
        line.into_iter().for_each(say);
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    details: Vec<String>,
    causes: Vec<String>,
}

impl Fields {
    /// On one line, though a store's error may have several.
    fn text(&self) -> String {
        let details =
            if self.details.is_empty() { String::new() } else { format!(" ({})", self.details.join(", ")) };
        let causes: String = self.causes.iter().map(|cause| format!(": {cause}")).collect();
        format!("{}{details}{causes}", self.message).replace(['\r', '\n'], " ")
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            "error" | "fault" => self.causes.push(format!("{value:?}")),
            name => self.details.push(format!("{name} {value:?}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_counted_and_told_a_minute_later() {
        let start = Instant::now();
        let mut recent = Recent::new(start);
        let warnings = [(0, "a"), (1, "a"), (2, "b"), (3, "c"), (4, "d"), (60, "a"), (61, "a")];
        let lines =
            warnings.map(|(second, text)| recent.admit(text.into(), start + Duration::from_secs(second)));
        assert_eq!(
            lines.into_iter().flatten().collect::<Vec<_>>(),
            ["Warning: a", "Warning: b", "Warning: c", "Warning: a (2 more like it were not shown)"]
        );
    }
}
