//! The interactive shell.

mod commands;
mod editing;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::{CompletionType, Config, Editor};

use crate::Failure;
use crate::runner::Runner;
use commands::Typed;
use editing::Editing;

fn history_file() -> Option<PathBuf> {
    let in_home = || Some(std::env::home_dir()?.join(".mergetree_history"));
    std::env::var_os("MERGETREE_HISTORY_FILE").map(PathBuf::from).or_else(in_home)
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
    let config = Config::builder().completion_type(CompletionType::List).build();
    let (mut editor, history) = (Editor::<Editing, DefaultHistory>::with_config(config)?, history_file());
    editor.set_helper(Some(Editing::new(Arc::clone(&runner.session))));
    runner.shows_summary = true;
    // A shell is of use without its history, and the first one has none.
    history.iter().for_each(|file| _ = editor.load_history(file));
    let version = env!("CARGO_PKG_VERSION");
    writeln!(io::stdout(), "mergetree {version}. End statements with a semicolon; help lists the commands.")?;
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
            Ok(line) => text = text + &line + "\n",
            Err(ReadlineError::Interrupted) => text.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(failure) => return Err(failure.into()),
        }
        let Some(typed) = Typed::new(&text) else { continue };
        if !may_hold_keys(&text) {
            editor.add_history_entry(text.trim_end())?;
            history.iter().for_each(|file| _ = editor.append_history(file));
        }
        text.clear();
        match typed {
            Typed::Exit => return Ok(()),
            Typed::Help => writeln!(io::stdout(), "{}", commands::HELP)?,
            Typed::Script { sql, is_vertical } => {
                let usual = runner.format.clone();
                if is_vertical {
                    runner.format = "Vertical".into();
                }
                runner.fit_terminal().await;
                _ = runner.script(&sql).await;
                runner.format = usual;
            }
        }
    }
}
