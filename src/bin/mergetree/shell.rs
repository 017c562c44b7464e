//! The interactive shell.

use std::io::{self, Write};
use std::path::PathBuf;

use datafusion_mergetree::statements;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use crate::Failure;
use crate::runner::Runner;

fn history_file() -> Option<PathBuf> {
    let in_home = || Some(std::env::home_dir()?.join(".mergetree_history"));
    std::env::var_os("MERGETREE_HISTORY_FILE").map(PathBuf::from).or_else(in_home)
}

/// Whether something ends the last statement of `text`, which a semicolon inside quotes does not.
fn is_complete(text: &str) -> bool {
    statements(text).last().is_none_or(|last| {
        !std::ptr::eq(last.as_bytes().as_ptr_range().end, text.as_bytes().as_ptr_range().end)
    })
}

fn may_hold_keys(text: &str) -> bool {
    let packed = text.to_lowercase().replace(char::is_whitespace, "");
    packed.contains("disk(") || packed.contains("s3(")
}

/// Gives what puts the terminal back as it is now. The editor does not, if a signal ends the shell while it waits.
#[cfg(unix)]
fn terminal_restorer() -> impl FnOnce() {
    use std::io::IsTerminal;

    use nix::sys::termios::{SetArg, tcgetattr, tcsetattr};
    const BRACKETED_PASTE_OFF: &str = "\x1b[?2004l";
    let mode = tcgetattr(io::stdin());
    move || {
        _ = mode.and_then(|mode| tcsetattr(io::stdin(), SetArg::TCSANOW, &mode));
        if io::stderr().is_terminal() {
            crate::report::say(BRACKETED_PASTE_OFF);
        }
    }
}

#[cfg(not(unix))]
fn terminal_restorer() -> impl FnOnce() {
    || {}
}

pub async fn run(runner: &mut Runner) -> Result<(), Failure> {
    let (mut editor, history) = (DefaultEditor::new()?, history_file());
    // A shell is of use without its history, and the first one has none.
    history.iter().for_each(|file| _ = editor.load_history(file));
    let version = env!("CARGO_PKG_VERSION");
    writeln!(io::stdout(), "mergetree {version}. End statements with a semicolon; exit or Ctrl-D leaves.")?;
    let (mut text, restore_terminal) = (String::new(), terminal_restorer());
    loop {
        let prompt = if text.is_empty() { ":) " } else { ":-] " };
        let read = async { tokio::task::spawn_blocking(move || (editor.readline(prompt), editor)).await };
        let typed;
        (typed, editor) = tokio::select! {
            biased;
            () = runner.signals.end() => {
                restore_terminal();
                return Ok(());
            }
            read = read => read?,
        };
        runner.signals.forget_interrupt();
        match typed {
            Ok(line)
                if text.is_empty()
                    && matches!(line.trim().trim_end_matches(';'), "exit" | "quit" | "\\q") =>
            {
                return Ok(());
            }
            Ok(line) => text = text + &line + "\n",
            Err(ReadlineError::Interrupted) => text.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(failure) => return Err(failure.into()),
        }
        if is_complete(&text) {
            if !may_hold_keys(&text) {
                editor.add_history_entry(text.trim_end())?;
                history.iter().for_each(|file| _ = editor.append_history(file));
            }
            _ = runner.script(&std::mem::take(&mut text)).await;
        }
    }
}
