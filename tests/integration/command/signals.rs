//! However the command is told to stop, its Buffers are flushed.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGTERM};
use nix::sys::termios::{LocalFlags, tcgetattr};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::{mergetree, printed, start};

pub fn send(child: &Child, signal: Signal) {
    nix::sys::signal::kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

fn with_buffer() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let create = "CREATE TABLE t (n UInt32) ORDER BY n; CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 999, 999, 99, 99, 9999, 9999)";
    assert_eq!(mergetree(folder.path(), &["-q", create], ""), printed(""));
    folder
}

fn assert_flushed(folder: &Path, sum: u32) {
    assert_eq!(mergetree(folder, &["-q", "SELECT sum(n) FROM t"], ""), printed(&format!("{sum}\n")));
}

/// The command, with `handling` of SIGHUP whatever this test has inherited.
fn command(folder: &Path, handling: &str) -> Command {
    let mut command = Command::new("env");
    command.current_dir(folder).args([handling, env!("CARGO_BIN_EXE_mergetree"), "--path", "db"]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub fn read_until(output: &mut impl Read, end: &str) {
    let mut seen = vec![];
    while !seen.ends_with(end.as_bytes()) {
        seen.push(0);
        output.read_exact(seen.last_chunk_mut::<1>().unwrap()).unwrap();
    }
}

#[test]
fn a_signal_cancels_the_statement_and_flushes() {
    let (folder, mut sum) = (with_buffer(), 0);
    for (signal, code, statement, output) in [
        (SIGTERM, 143, "SELECT count() FROM numbers()", "ready\n"),
        (SIGHUP, 129, "INSERT INTO t FORMAT CSV", "ready\n"),
        (SIGINT, 1, "INSERT INTO t FORMAT CSV", "ready\n"),
        // It fills the pipe, and waits.
        (SIGTERM, 143, "SELECT repeat('x', 1000000)", "x"),
    ] {
        let script =
            format!("INSERT INTO b VALUES (1); SELECT 'ready'; {statement}; INSERT INTO t VALUES (100)");
        let mut child = command(folder.path(), "--default-signal=HUP").args(["-q", &script]).spawn().unwrap();
        let _open_input = child.stdin.take();
        read_until(child.stdout.as_mut().unwrap(), output);
        // As when the terminal has gone.
        drop(child.stderr.take());
        send(&child, signal);
        assert_eq!(child.wait().unwrap().code(), Some(code), "{statement}");
        sum += 1;
        assert_flushed(folder.path(), sum);
    }
}

#[test]
fn a_signal_ends_the_wait_for_a_script() {
    let folder = with_buffer();
    let mut child = start(folder.path(), &[]);
    let mut input = child.stdin.take().unwrap();
    // This is more than a pipe holds, so the command is reading.
    input.write_all(&vec![b' '; 1 << 20]).unwrap();
    send(&child, SIGTERM);
    assert_eq!(child.wait().unwrap().code(), Some(143));
}

#[test]
fn under_nohup_a_hangup_changes_nothing() {
    let folder = with_buffer();
    let script = "SELECT 'ready'; INSERT INTO b FORMAT CSV";
    let mut child = command(folder.path(), "--ignore-signal=HUP").args(["-q", script]).spawn().unwrap();
    read_until(child.stdout.as_mut().unwrap(), "ready\n");
    send(&child, SIGHUP);
    child.stdin.take().unwrap().write_all(b"7\n").unwrap();
    assert!(child.wait().unwrap().success());
    assert_flushed(folder.path(), 7);
}

#[test]
fn the_shell_flushes_when_it_is_ended_or_its_terminal_goes() {
    let folder = with_buffer();
    for (sum, signal) in [(1, Some(SIGTERM)), (2, Some(SIGHUP)), (3, None)] {
        let pty = nix::pty::openpty(None, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        let (mut terminal, side) = (File::from(pty.master), || pty.slave.try_clone().unwrap());
        let mut shell = command(folder.path(), "--default-signal=HUP");
        shell.env("TERM", "xterm").env("MERGETREE_HISTORY_FILE", "history");
        let mut child = shell.stdin(side()).stdout(side()).stderr(side()).spawn().unwrap();
        read_until(&mut terminal, ":) ");
        terminal.write_all(b"SELECT 6 * 7000; SELECT count() FROM numbers();\r").unwrap();
        read_until(&mut terminal, "42000");
        send(&child, SIGINT);
        read_until(&mut terminal, ":) ");
        terminal.write_all(b"INSERT INTO b VALUES (1); SELECT 6 * 8000;\r").unwrap();
        read_until(&mut terminal, "48000");
        read_until(&mut terminal, ":) ");
        if let Some(signal) = signal {
            send(&child, signal);
            assert_eq!(child.wait().unwrap().code(), Some(128 + signal as i32));
            assert!(tcgetattr(&pty.slave).unwrap().local_flags.contains(LocalFlags::ECHO));
        } else {
            drop(terminal);
            child.wait().unwrap();
        }
        assert_flushed(folder.path(), sum);
    }
}

#[test]
fn a_failure_in_the_background_is_a_warning() {
    let folder = tempfile::tempdir().unwrap();
    let script = "CREATE TABLE t (n UInt8) SETTINGS disk = disk(path = 'full', keep_free_space_bytes = 1000000000000000000);
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 0, 1, 1, 99, 1, 9999); INSERT INTO b VALUES (1);
        CREATE TABLE waits (n UInt8); INSERT INTO waits FORMAT CSV";
    let mut child = start(folder.path(), &["-q", script]);
    let line = BufReader::new(child.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(line.starts_with("Warning: a Buffer") && line.contains("NOT_ENOUGH_SPACE"), "{line}");
}
