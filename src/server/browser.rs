//! Keeps web pages out.
//!
//! A page can have its visitor's browser send requests to any address, loopback too. The browser then says so in `Origin`
//! or `Sec-Fetch-Site`. A page whose own name has been made to resolve to this machine shows that name in `Host`.

use std::net::IpAddr;

use axum::http::header::{HOST, ORIGIN};
use axum::http::request::Parts;
use axum::http::uri::Authority;

use crate::error::{Result, error};

fn is_known(host: &str, names: &[String]) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>().is_ok()
        || names.iter().any(|name| name.eq_ignore_ascii_case(host))
}

/// Without `names`, any `Host` will do.
pub(super) fn check(request: &Parts, names: Option<&[String]>) -> Result<()> {
    let headers = &request.headers;
    let given = headers.get_all(HOST).iter().map(|host| Authority::try_from(host.as_bytes()).ok());
    let mut hosts = given.chain(request.uri.authority().cloned().map(Some));
    let why =
        if headers.contains_key(ORIGIN) || headers.get("sec-fetch-site").is_some_and(|site| site != "none") {
            "the server takes no requests from web pages"
        } else if names
            .is_some_and(|names| !hosts.all(|host| host.is_some_and(|host| is_known(host.host(), names))))
        {
            "the request's Host is not localhost, an IP address, or in the server's <http_allow_hosts>"
        } else {
            return Ok(());
        };
    Err(error!(Invalid, "{why}").named("ACCESS_DENIED"))
}
