//! The signals that stop a statement or the command. None kills the process, which may have Buffers to flush.

use std::io;

use futures::stream::{BoxStream, StreamExt, poll_fn, select_all};
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// Ctrl-C.
    Interrupt,
    /// SIGTERM or SIGHUP, by its number.
    End(u8),
}

#[derive(Clone, Default)]
pub struct Signals(watch::Sender<Option<Signal>>);

impl Signals {
    /// They are taken on a thread of their own, since a statement can hold up the one that watches the runtime's events.
    pub fn listen(&self) -> io::Result<()> {
        let (own, main, latest) =
            (Builder::new_current_thread().enable_io().build()?, Handle::current(), self.0.clone());
        let mut signals = {
            let _entered = own.enter();
            select_all(streams()?)
        };
        let listen = async move {
            while let Some(signal) = signals.next().await {
                latest.send_modify(|latest| {
                    *latest = latest.filter(|old| *old != Signal::Interrupt).or(Some(signal))
                });
                // The worker that this wakes takes over the watch.
                main.spawn(async {});
            }
        };
        std::thread::Builder::new().spawn(move || own.block_on(listen)).map(drop)
    }

    pub fn latest(&self) -> Option<Signal> {
        *self.0.borrow()
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.latest(), Some(Signal::End(_)))
    }

    /// Ready at once if there has been one.
    pub async fn any(&self) {
        _ = self.0.subscribe().wait_for(Option::is_some).await;
    }

    pub async fn end(&self) {
        _ = self.0.subscribe().wait_for(|latest| matches!(latest, Some(Signal::End(_)))).await;
    }

    /// In the shell, Ctrl-C ends only a statement.
    pub fn forget_interrupt(&self) {
        self.0.send_modify(|latest| _ = latest.take_if(|signal| *signal == Signal::Interrupt));
    }
}

#[cfg(unix)]
fn streams() -> io::Result<Vec<BoxStream<'static, Signal>>> {
    use tokio::signal::unix::{SignalKind, signal};
    let stream = |kind: SignalKind| {
        let meaning = if kind == SignalKind::interrupt() {
            Signal::Interrupt
        } else {
            Signal::End(kind.as_raw_value() as u8)
        };
        let mut signals = signal(kind)?;
        Ok(poll_fn(move |context| signals.poll_recv(context)).map(move |()| meaning).boxed())
    };
    let hangup = (!is_under_nohup()).then(SignalKind::hangup);
    [SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup).map(stream).collect()
}

/// Whether SIGHUP is ignored, which to listen for it would undo.
#[cfg(unix)]
fn is_under_nohup() -> bool {
    use std::io::IsTerminal;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    match status.lines().find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok())
    {
        Some(ignored) => ignored & 1 != 0,
        // Elsewhere only unsafe code can ask. But `nohup` leaves no output on the terminal.
        None => !io::stdout().is_terminal() && !io::stderr().is_terminal(),
    }
}

#[cfg(windows)]
fn streams() -> io::Result<Vec<BoxStream<'static, Signal>>> {
    let mut signals = tokio::signal::windows::ctrl_c()?;
    Ok(vec![poll_fn(move |context| signals.poll_recv(context)).map(|()| Signal::Interrupt).boxed()])
}
