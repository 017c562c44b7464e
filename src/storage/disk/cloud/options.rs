//! What every cloud's client takes from a disk's options and from environment variables.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use object_store::path::Path;
use object_store::{ClientConfigKey, ClientOptions, ObjectStore, RetryConfig};
use url::{Position, Url};

use super::idle::IdleLimit;
use crate::error::{Result, bail, error};
use crate::storage::disk::declaration::Declaration;
use crate::storage::disk::handle::Disk;

const INSTANCE_VARIABLE: &str = "MERGETREE_USE_INSTANCE_CREDENTIALS";

pub(super) fn url(text: &str) -> Result<Url> {
    Url::parse(text).map_err(|cause| error!(Invalid, "its endpoint is not a URL: {cause}"))
}

pub(super) fn is_http(url: &Url) -> bool {
    url.scheme().starts_with("http")
}

pub(super) fn segments(url: &Url) -> Vec<&str> {
    url.path().split('/').filter(|segment| !segment.is_empty()).collect()
}

/// The bucket in `url`, and how many segments of the path name it.
pub(super) fn bucket(url: &Url) -> Result<(&str, usize)> {
    let found = if is_http(url) {
        segments(url).first().map(|bucket| (*bucket, 1))
    } else {
        url.host_str().zip(Some(0))
    };
    found.ok_or_else(|| error!(Invalid, "{url} names no bucket"))
}

/// The first `skipped` segments of the path lead to the bucket. Its variables start with `prefix`.
pub(super) fn disk(store: impl ObjectStore, url: &Url, skipped: usize, prefix: &str) -> Result<Disk> {
    let segments = segments(url);
    let (bucket, root) = segments.split_at(skipped.min(segments.len()));
    let root = Path::from_url_path(root.join("/")).map_err(object_store::Error::from)?;
    let address =
        [&url[..Position::BeforePath]].iter().chain(bucket).map(|part| format!("{part}/")).collect();
    let is_secret =
        |(name, _): &(String, String)| ["key", "token", "secret"].iter().any(|word| name.contains(word));
    let secrets = variables(prefix).filter(is_secret).map(|(_, value)| value).collect();
    Ok(Disk { address, secrets, ..Disk::new(Arc::new(store), root) })
}

/// The environment variables that start with `prefix`, in lower case. An empty one is not set.
pub(super) fn variables(prefix: &str) -> impl Iterator<Item = (String, String)> {
    let all =
        std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    all.filter(move |(name, value)| !prefix.is_empty() && name.starts_with(prefix) && !value.is_empty())
        .map(|(name, value)| (name.to_ascii_lowercase(), value))
}

pub(super) fn is_on(declared: &Declaration, option: &str) -> Result<bool> {
    Ok(declared.value(option)? == Some(true))
}

/// The variables to take credentials from, unless the disk `has_own` or says not to.
pub(super) fn inherited(
    declared: &Declaration,
    prefix: &str,
    has_own: bool,
) -> Result<Vec<(String, String)>> {
    let is_wanted = !has_own && declared.value("use_environment_credentials")? != Some(false);
    Ok(variables(prefix).filter(|_| is_wanted).collect())
}

pub(super) fn check_credentials(
    declared: &Declaration,
    has_any: bool,
    options: &str,
    variables: &str,
) -> Result<()> {
    let is_allowed =
        std::env::var(INSTANCE_VARIABLE).is_ok_and(|value| ["1", "true"].contains(&value.as_str()));
    if !(has_any || is_allowed || is_on(declared, "use_instance_credentials")?) {
        bail!(
            Invalid,
            "{} needs credentials: give {options}, or set {variables}. For a public bucket give no_sign_request, and for \
             the machine's own role use_instance_credentials or {INSTANCE_VARIABLE}=1",
            declared.place(None)
        );
    }
    Ok(())
}

pub(super) fn headers(declared: &Declaration) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for header in declared.all("header") {
        let parsed = header.split_once(':').and_then(|(name, value)| {
            name.trim().parse::<HeaderName>().ok().zip(value.trim().parse::<HeaderValue>().ok())
        });
        let (name, mut value) = parsed.ok_or_else(|| error!(Invalid, "write a header as 'Name: value'"))?;
        value.set_sensitive(true);
        headers.append(name, value);
    }
    Ok(headers)
}

/// There is none by default if the environment has a limit for whole requests.
pub(super) fn idle_limit(declared: &Declaration, prefix: &str) -> Result<IdleLimit> {
    const DEFAULT_MILLIS: u64 = 30_000;
    let has_other =
        variables(prefix).any(|(name, _)| name[prefix.len()..] == *ClientConfigKey::Timeout.as_ref());
    let millis = declared.value("request_timeout_ms")?.or((!has_other).then_some(DEFAULT_MILLIS));
    Ok(IdleLimit(millis.filter(|millis| *millis > 0).map(Duration::from_millis)))
}

pub(super) fn client(declared: &Declaration, prefix: &str, url: &Url) -> Result<ClientOptions> {
    let mut client = ClientOptions::new().with_timeout_disabled();
    for (name, value) in variables(prefix) {
        if let Ok(key) = name[prefix.len()..].parse::<ClientConfigKey>() {
            client = client.with_config(key, value);
        }
    }
    if url.scheme() == "http" {
        client = client.with_allow_http(true);
    }
    if let Some(proxy) = declared.text("proxy") {
        client = client.with_proxy_url(proxy);
    }
    if let Some(millis) = declared.value("connect_timeout_ms")? {
        client = client.with_connect_timeout(Duration::from_millis(millis));
    }
    if declared.text("request_timeout_ms").is_some() {
        client = client.with_timeout_disabled();
    }
    Ok(client.with_default_headers(headers(declared)?))
}

pub(super) fn retry(declared: &Declaration) -> Result<RetryConfig> {
    Ok(RetryConfig {
        max_retries: declared.value::<u64>("retry_attempts")?.unwrap_or(10) as usize,
        ..RetryConfig::default()
    })
}
