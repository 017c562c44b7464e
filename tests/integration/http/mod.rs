//! `mergetree server`, as a process on loopback.

mod clients;
mod guards;
mod protocol;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::buckets::Process;

struct Served {
    child: Child,
    /// With its scheme.
    url: String,
}

#[derive(Debug)]
struct Answer {
    status: u16,
    /// In lower case.
    headers: String,
    body: Vec<u8>,
    /// Whether the body has ended as HTTP says that one does.
    is_whole: bool,
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// The command for a database in `folder`, with a configuration file that has `config`.
fn command(folder: &Path, config: &str, more: &[&str], password: &str) -> Process {
    let [db, file] = ["db", "config.xml"].map(|name| folder.join(name).display().to_string());
    std::fs::write(&file, format!("<clickhouse>{config}</clickhouse>")).unwrap();
    let args = ["server", "--http-port", "0", "--path", &db, "--config-file", &file].map(String::from).into();
    Process { args, variables: vec![("MERGETREE_PASSWORD", password.into())] }.with(more)
}

impl Served {
    fn at(folder: &Path, config: &str) -> Self {
        Self::start(&command(folder, config, &[], "")).unwrap()
    }

    fn start(process: &Process) -> Result<Self, String> {
        let mut child = process.command().stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
        let first = lines.next().unwrap();
        std::thread::spawn(move || lines.for_each(|line| eprintln!("{line}")));
        let served = Self { url: first.replace("Listening on ", ""), child };
        if first.starts_with("Listening on http") { Ok(served) } else { Err(first) }
    }

    /// Sends a request whose `line` is such as `POST /?a=b`. `headers` can replace its `Host` and its `Content-Length`.
    fn send(&self, line: &str, headers: &[&str], body: &[u8]) -> TcpStream {
        send(self.url.split_once("://").unwrap().1, line, headers, body)
    }

    fn ask(&self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
        Answer::read(self.send(line, headers, body.as_ref()))
    }

    fn post(&self, parameters: &str, sql: &str) -> Answer {
        self.ask(&format!("POST /?{parameters}"), &[], sql)
    }

    fn run(&self, sql: &str) -> String {
        self.post("", sql).ok()
    }

    fn eventually(&self, sql: &str, expected: &str) {
        let is_right = |_| {
            std::thread::sleep(Duration::from_millis(20));
            self.post("", sql).body == expected.as_bytes()
        };
        assert!((0..3000).any(is_right), "{sql} never gave {expected}");
    }
}

fn send(address: &str, line: &str, headers: &[&str], body: &[u8]) -> TcpStream {
    let (mut stream, length) =
        (TcpStream::connect(address).unwrap(), format!("Content-Length: {}", body.len()));
    let is_left = |usual: &&str| headers.iter().all(|own| own.split(':').next() != usual.split(':').next());
    let usual = ["Host: localhost", "Connection: close", &length].into_iter().filter(is_left);
    let head = format!(
        "{line} HTTP/1.1\r\n{}\r\n\r\n",
        Vec::from_iter(usual.chain(headers.iter().copied())).join("\r\n")
    );
    // A server that refuses need not read it all.
    _ = stream.write_all(&[head.as_bytes(), body].concat());
    stream
}

impl Drop for Served {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Answer {
    /// The status is 0 if the connection has ended without one.
    fn read(mut stream: impl Read) -> Self {
        let mut bytes = vec![];
        _ = stream.read_to_end(&mut bytes);
        let Some(end) = memchr::memmem::find(&bytes, b"\r\n\r\n") else {
            return Self { status: 0, headers: String::new(), body: bytes, is_whole: false };
        };
        let (headers, mut rest) =
            (String::from_utf8_lossy(&bytes[..end + 2]).to_lowercase(), &bytes[end + 4..]);
        let mut answer =
            Self { status: headers[9..12].parse().unwrap(), headers, body: vec![], is_whole: false };
        if !answer.headers.contains("transfer-encoding: chunked") {
            return Self {
                body: rest.into(),
                is_whole: answer.header("content-length") == rest.len().to_string(),
                ..answer
            };
        }
        while let Some(end) = memchr::memmem::find(rest, b"\r\n") {
            let size = usize::from_str_radix(str::from_utf8(&rest[..end]).unwrap(), 16).unwrap();
            answer.body.extend(rest[end + 2..].iter().take(size));
            (answer.is_whole, rest) = (size == 0, rest.get(end + size + 4..).unwrap_or_default());
        }
        answer
    }

    fn header(&self, name: &str) -> &str {
        self.headers.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    fn ok(&self) -> String {
        assert!(self.status == 200 && self.is_whole, "{}{:.500}", self.headers, self.text());
        self.text()
    }

    #[track_caller]
    fn refused(&self, status: u16, cause: &str) {
        assert!(self.status == status && self.text().contains(cause), "{}{:.500}", self.headers, self.text());
    }
}
