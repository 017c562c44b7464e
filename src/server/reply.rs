//! The status and the headers of a response, and the text of an error.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use axum::body::Body;
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::response::Response;
use uuid::Uuid;

use crate::error::{Error, ErrorKind};
use crate::process::{code_of, name_of};
use crate::sql::Begun;

const PLAIN_TEXT: &str = "text/plain; charset=UTF-8";

fn set(response: &mut Response, name: &'static str, value: &str) {
    let value = HeaderValue::from_bytes(value.as_bytes());
    response.headers_mut().extend(value.map(|value| (HeaderName::from_static(name), value)));
}

fn of_type(body: impl Into<Body>, content_type: &str) -> Response {
    let mut response = Response::new(body.into());
    set(&mut response, "content-type", content_type);
    // A browser must never take a cell's text for a page.
    set(&mut response, "x-content-type-options", "nosniff");
    response
}

pub(super) fn text(body: impl Into<Body>) -> Response {
    of_type(body, PLAIN_TEXT)
}

fn content_type(format: &str) -> &'static str {
    match format {
        "JSON" | "JSONCompact" => "application/json; charset=UTF-8",
        "JSONEachRow" | "JSONCompactEachRow" => "application/x-ndjson; charset=UTF-8",
        "CSV" => "text/csv; charset=UTF-8",
        "TSV" | "TabSeparated" => "text/tab-separated-values; charset=UTF-8",
        "Native" | "RowBinary" | "Parquet" | "Arrow" | "ArrowStream" => "application/octet-stream",
        _ => PLAIN_TEXT,
    }
}

/// Clients repeat a request that gets 503, so that is only for one that has done nothing.
fn status(error: &Error) -> StatusCode {
    match (name_of(error), error.kind()) {
        ("AUTHENTICATION_FAILED", _) => StatusCode::UNAUTHORIZED,
        ("ACCESS_DENIED" | "READONLY", _) => StatusCode::FORBIDDEN,
        ("TOO_MANY_SIMULTANEOUS_QUERIES", _) => StatusCode::SERVICE_UNAVAILABLE,
        ("TIMEOUT_EXCEEDED", ErrorKind::Limit) => StatusCode::REQUEST_TIMEOUT,
        ("UNKNOWN_FUNCTION" | "UNKNOWN_IDENTIFIER" | "UNKNOWN_SETTING", _) | (_, ErrorKind::NotFound) => {
            StatusCode::NOT_FOUND
        }
        (_, ErrorKind::Invalid) => StatusCode::BAD_REQUEST,
        (_, ErrorKind::Unsupported) => StatusCode::NOT_IMPLEMENTED,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// As clients parse it, with the name last.
fn message(error: &Error) -> String {
    let name = name_of(error);
    format!(
        "Code: {}. DB::Exception: {}. ({name})",
        code_of(name),
        error.to_string().replacen(&format!(" ({name})"), "", 1)
    )
}

pub(super) fn failure(error: &Error) -> Response {
    let mut response = text(message(error) + "\n");
    *response.status_mut() = status(error);
    set(&mut response, "x-clickhouse-exception-code", &code_of(name_of(error)).to_string());
    if response.status() == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"mergetree\""));
    }
    response
}

/// What the headers say of one statement.
pub(super) struct Reply {
    pub query_id: String,
    pub begun: Arc<OnceLock<Begun>>,
    pub encoding: Option<&'static str>,
    /// It marks an error that follows some rows. No row can have it, since it is drawn for each request.
    tag: String,
}

impl Reply {
    pub fn new(query_id: Option<String>, encoding: Option<&'static str>) -> Self {
        let tag = Uuid::new_v4().into_bytes().map(|byte| char::from(b'a' + byte % 26)).iter().collect();
        Self {
            query_id: query_id.unwrap_or_else(|| Uuid::new_v4().to_string()),
            begun: Arc::default(),
            encoding,
            tag,
        }
    }

    pub fn success(&self, body: Body) -> Response {
        let mut response = of_type(
            body,
            self.begun
                .get()
                .and_then(|begun| begun.format)
                .map_or(PLAIN_TEXT, |format| content_type(format.name)),
        );
        set(&mut response, "x-clickhouse-query-id", &self.query_id);
        set(&mut response, "x-clickhouse-exception-tag", &self.tag);
        self.encoding.iter().for_each(|encoding| set(&mut response, "content-encoding", encoding));
        if let Some(Begun { process, format, time_zone }) = self.begun.get() {
            let [written, result] =
                [&process.written_rows, &process.result_rows].map(|rows| rows.load(Ordering::Relaxed));
            let elapsed = process.elapsed().as_nanos();
            let summary = format!(
                r#"{{"written_rows":"{written}","result_rows":"{result}","elapsed_ns":"{elapsed}"}}"#
            );
            set(&mut response, "x-clickhouse-summary", &summary);
            format.iter().for_each(|format| set(&mut response, "x-clickhouse-format", &format.to_string()));
            set(&mut response, "x-clickhouse-timezone", time_zone);
        }
        response
    }

    pub fn failure(&self, error: &Error) -> Response {
        let mut response = failure(error);
        set(&mut response, "x-clickhouse-query-id", &self.query_id);
        response
    }

    /// The end of a body whose status has already said 200.
    pub fn late_failure(&self, error: &Error) -> String {
        const MAX_BYTES: usize = 15_000;
        let (message, tag) = (message(error), &self.tag);
        let message = &message[..message.floor_char_boundary(MAX_BYTES)];
        format!("\r\n__exception__\r\n{tag}\r\n{message}\n{} {tag}\r\n__exception__\r\n", message.len() + 1)
    }
}
