//! What the URL and the headers of a request ask for.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, Version, header};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::users::DEFAULT_USER;
use crate::error::{Result, bail, error};
use crate::format::compression::Compression;

/// HTTP's names for them, from the most preferred.
const ENCODINGS: [(&str, Compression); 5] = [
    ("zstd", Compression::Zstd),
    ("lz4", Compression::Lz4),
    ("gzip", Compression::Gzip),
    ("deflate", Compression::Zlib),
    ("br", Compression::Brotli),
];
const MAX_SESSION_SECONDS: u64 = 3600;
const MAX_ID_BYTES: usize = 256;

pub(super) struct Request {
    pub query: String,
    pub user: String,
    pub password: String,
    pub database: Option<String>,
    pub format: Option<String>,
    pub query_id: Option<String>,
    pub session: Option<SessionRequest>,
    /// Why it cannot write, whoever its user is.
    pub read_only: Option<&'static str>,
    pub body_encoding: Option<Compression>,
    pub is_body_framed: bool,
    pub answer: AnswerForm,
    /// With the query parameters.
    pub settings: BTreeMap<String, String>,
}

pub(super) struct SessionRequest {
    pub id: String,
    pub timeout: Duration,
    pub must_exist: bool,
    pub closes: bool,
}

#[derive(Clone, Copy)]
pub(super) struct AnswerForm {
    pub encoding: Option<(&'static str, Compression)>,
    pub is_framed: bool,
    /// Whether nothing is sent before the statement has ended.
    pub waits: bool,
}

struct Given<'a> {
    parameters: BTreeMap<String, String>,
    headers: &'a HeaderMap,
}

impl Given<'_> {
    fn header(&self, name: impl header::AsHeaderName) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    fn text(&mut self, parameter: &str, header: &str) -> Option<String> {
        self.parameters
            .remove(parameter)
            .or_else(|| self.header(header).map(String::from))
            .filter(|text| !text.is_empty())
    }

    fn id(&mut self, parameter: &str, header: &str) -> Result<Option<String>> {
        match self.text(parameter, header) {
            Some(id) if id.len() > MAX_ID_BYTES || id.contains(char::is_control) => {
                bail!(Invalid, "{parameter} has at most {MAX_ID_BYTES} bytes, and no control characters")
            }
            id => Ok(id),
        }
    }

    fn number(&mut self, name: &str, most: u64) -> Result<Option<u64>> {
        let read = |text: String| match text.to_ascii_lowercase().as_str() {
            "false" => Ok(0),
            "true" => Ok(1),
            digits => digits
                .parse()
                .ok()
                .filter(|number| *number <= most)
                .ok_or_else(|| error!(Invalid, "{name} must be from 0 to {most}")),
        };
        self.parameters.remove(name).map(read).transpose()
    }

    fn flag(&mut self, name: &str) -> Result<bool> {
        Ok(self.number(name, 1)? == Some(1))
    }

    fn credentials(&mut self) -> Result<(String, String)> {
        let (user, password) =
            (self.text("user", "x-clickhouse-user"), self.text("password", "x-clickhouse-key"));
        let Some(authorization) =
            self.header(header::AUTHORIZATION).filter(|_| user.is_none() && password.is_none())
        else {
            return Ok((user.unwrap_or(DEFAULT_USER.into()), password.unwrap_or_default()));
        };
        let basic = authorization.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
        let pair = basic
            .and_then(|(_, encoded)| String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok());
        match pair.as_ref().and_then(|pair| pair.split_once(':')) {
            Some((user, password)) => {
                Ok((if user.is_empty() { DEFAULT_USER } else { user }.into(), password.into()))
            }
            None => Err(error!(Invalid, "Authorization must be Basic, with a user and a password")
                .named("AUTHENTICATION_FAILED")),
        }
    }

    fn body_encoding(&self) -> Result<Option<Compression>> {
        let Some(name) =
            self.header(header::CONTENT_ENCODING).filter(|name| !matches!(*name, "" | "identity"))
        else {
            return Ok(None);
        };
        let found = ENCODINGS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found
            .map(|(_, method)| Some(*method))
            .ok_or_else(|| error!(Unsupported, "Content-Encoding must be zstd, lz4, gzip, deflate or br"))
    }

    fn accepted_encoding(&self) -> Option<(&'static str, Compression)> {
        let accepts = |name: &str, offer: &str| {
            let (own, weight) = offer.split_once(';').unwrap_or((offer, ""));
            own.trim().eq_ignore_ascii_case(name)
                && weight.trim().strip_prefix("q=").and_then(|weight| weight.parse().ok()) != Some(0.0)
        };
        let offers = self.header(header::ACCEPT_ENCODING)?;
        ENCODINGS.into_iter().find(|(name, _)| offers.split(',').any(|offer| accepts(name, offer)))
    }
}

/// Unlike the usual reader of a URL's query, it replaces no byte that is not UTF-8.
fn decoded(text: &str) -> Result<String> {
    let text = percent_encoding::percent_decode_str(&text.replace('+', " ")).decode_utf8().map(String::from);
    text.map_err(|_| error!(Invalid, "the URL's parameters must be UTF-8"))
}

impl Request {
    pub fn new(parts: &Parts) -> Result<Self> {
        let pairs = parts.uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let parameters =
            pairs.map(|(name, value)| Ok((decoded(name)?, decoded(value)?))).collect::<Result<_>>()?;
        let mut given = Given { parameters, headers: &parts.headers };
        if given.header(header::CONTENT_TYPE).is_some_and(|of| of.starts_with("multipart/")) {
            bail!(
                Unsupported,
                "multipart bodies are not supported: put the statement in the body, and other tables in temporary ones"
            );
        }
        // The client finds that Native has no header of the binary protocol, and the others change no answer.
        for name in ["client_protocol_version", "quota_key", "stacktrace", "buffer_size"] {
            given.parameters.remove(name);
        }
        let ((user, password), timeout) =
            (given.credentials()?, given.number("session_timeout", MAX_SESSION_SECONDS)?);
        let (must_exist, closes) = (given.flag("session_check")?, given.flag("close_session")?);
        let session = given.id("session_id", "x-clickhouse-session-id")?;
        let is_read_only = given.number("readonly", 2)?.is_some_and(|level| level > 0);
        let may_compress = given.number("enable_http_compression", 1)? != Some(0);
        // Without chunks, an answer that an error cuts short would look whole.
        let waits = given.flag("wait_end_of_query")?
            | given.flag("http_wait_end_of_query")?
            | (parts.version < Version::HTTP_11);
        Ok(Self {
            query: given.parameters.remove("query").unwrap_or_default(),
            user,
            password,
            database: given.text("database", "x-clickhouse-database"),
            format: given.text("default_format", "x-clickhouse-format"),
            query_id: given.id("query_id", "x-clickhouse-query-id")?,
            session: session.map(|id| SessionRequest {
                id,
                timeout: Duration::from_secs(timeout.unwrap_or(60)),
                must_exist,
                closes,
            }),
            read_only: (parts.method != Method::POST)
                .then_some("only a POST can")
                .or(is_read_only.then_some("readonly is set")),
            body_encoding: given.body_encoding()?,
            is_body_framed: given.flag("decompress")?,
            answer: AnswerForm {
                encoding: given.accepted_encoding().filter(|_| may_compress),
                is_framed: given.flag("compress")?,
                waits,
            },
            settings: given.parameters,
        })
    }
}
