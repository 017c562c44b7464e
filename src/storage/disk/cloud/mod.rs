//! The clients of S3, GCS, Azure and web disks.
//!
//! Without credentials `object_store` asks the instance's metadata address, and waits long where there is none. So each
//! builder here is checked for credentials first.

mod idle;
mod s3;
mod s3_names;
mod s3_requests;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use object_store::path::Path;
use object_store::{ClientConfigKey, ClientOptions, ObjectStore, RetryConfig};
use url::{Position, Url};

use super::{Declaration, Disk};
use crate::error::{Result, bail, error};
use idle::IdleLimit;

const INSTANCE_VARIABLE: &str = "MERGETREE_USE_INSTANCE_CREDENTIALS";

pub(super) fn open(declared: &Declaration) -> Result<Disk> {
    match declared.kind {
        "s3" => s3::open(declared),
        "gcs" => gcs(declared),
        "web" => {
            let url = url(declared.required("endpoint")?)?;
            let builder = HttpBuilder::new().with_url(&url[..Position::BeforePath]);
            let store = builder
                .with_client_options(client(declared, "", &url)?)
                .with_http_connector(idle_limit(declared, "")?)
                .with_retry(retry(declared)?)
                .build()?;
            disk(store, &url, 0, "")
        }
        _ => azure(declared),
    }
}

fn url(text: &str) -> Result<Url> {
    Url::parse(text).map_err(|cause| error!(Invalid, "its endpoint is not a URL: {cause}"))
}

fn is_http(url: &Url) -> bool {
    url.scheme().starts_with("http")
}

fn segments(url: &Url) -> Vec<&str> {
    url.path().split('/').filter(|segment| !segment.is_empty()).collect()
}

/// The bucket in `url`, and how many segments of the path name it.
fn bucket(url: &Url) -> Result<(&str, usize)> {
    let found = if is_http(url) {
        segments(url).first().map(|bucket| (*bucket, 1))
    } else {
        url.host_str().zip(Some(0))
    };
    found.ok_or_else(|| error!(Invalid, "{url} names no bucket"))
}

/// The first `skipped` segments of the path lead to the bucket. Its variables start with `prefix`.
fn disk(store: impl ObjectStore, url: &Url, skipped: usize, prefix: &str) -> Result<Disk> {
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
fn variables(prefix: &str) -> impl Iterator<Item = (String, String)> {
    let all =
        std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    all.filter(move |(name, value)| !prefix.is_empty() && name.starts_with(prefix) && !value.is_empty())
        .map(|(name, value)| (name.to_ascii_lowercase(), value))
}

fn is_on(declared: &Declaration, option: &str) -> Result<bool> {
    Ok(declared.value(option)? == Some(true))
}

/// The variables to take credentials from, unless the disk `has_own` or says not to.
fn inherited(declared: &Declaration, prefix: &str, has_own: bool) -> Result<Vec<(String, String)>> {
    let is_wanted = !has_own && declared.value("use_environment_credentials")? != Some(false);
    Ok(variables(prefix).filter(|_| is_wanted).collect())
}

fn check_credentials(declared: &Declaration, has_any: bool, options: &str, variables: &str) -> Result<()> {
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

fn headers(declared: &Declaration) -> Result<HeaderMap> {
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
fn idle_limit(declared: &Declaration, prefix: &str) -> Result<IdleLimit> {
    const DEFAULT_MILLIS: u64 = 30_000;
    let has_other =
        variables(prefix).any(|(name, _)| name[prefix.len()..] == *ClientConfigKey::Timeout.as_ref());
    let millis = declared.value("request_timeout_ms")?.or((!has_other).then_some(DEFAULT_MILLIS));
    Ok(IdleLimit(millis.filter(|millis| *millis > 0).map(Duration::from_millis)))
}

fn client(declared: &Declaration, prefix: &str, url: &Url) -> Result<ClientOptions> {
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

fn retry(declared: &Declaration) -> Result<RetryConfig> {
    Ok(RetryConfig {
        max_retries: declared.value::<u64>("retry_attempts")?.unwrap_or(10) as usize,
        ..RetryConfig::default()
    })
}

fn gcs(declared: &Declaration) -> Result<Disk> {
    use GoogleConfigKey as Key;
    let (url, mut builder) = (url(declared.required("endpoint")?)?, GoogleCloudStorageBuilder::new());
    let given = [
        (Key::ServiceAccount, declared.text("service_account_path")),
        (Key::ServiceAccountKey, declared.text("service_account_key")),
        (Key::SkipSignature, is_on(declared, "no_sign_request")?.then_some("true")),
    ];
    let given: Vec<_> = given.into_iter().filter_map(|(key, value)| Some((key, value?.to_owned()))).collect();
    let inherited = inherited(declared, "GOOGLE_", !given.is_empty())?.into_iter();
    for (key, value) in inherited.filter_map(|(name, value)| Some((name.parse().ok()?, value))).chain(given) {
        builder = builder.with_config(key, value);
    }
    let has = |key: Key| {
        builder.get_config_value(&key).is_some_and(|value| !["false", "0"].contains(&value.as_str()))
    };
    let has_login = std::env::home_dir()
        .is_some_and(|home| home.join(".config/gcloud/application_default_credentials.json").exists());
    let has_any = has_login
        || [Key::ServiceAccount, Key::ServiceAccountKey, Key::ApplicationCredentials, Key::SkipSignature]
            .into_iter()
            .any(has);
    check_credentials(
        declared,
        has_any,
        "service_account_path or service_account_key",
        "GOOGLE_APPLICATION_CREDENTIALS",
    )?;
    let (name, skipped) = bucket(&url)?;
    if is_http(&url) {
        builder = builder.with_base_url(&url[..Position::BeforePath]);
    }
    let builder = builder.with_bucket_name(name).with_client_options(client(declared, "GOOGLE_", &url)?);
    let builder = builder.with_http_connector(idle_limit(declared, "GOOGLE_")?);
    disk(builder.with_retry(retry(declared)?).build()?, &url, skipped, "GOOGLE_")
}

fn azure(declared: &Declaration) -> Result<Disk> {
    use AzureConfigKey as Key;
    let connection = |name: &str| {
        let mut fields = declared.text("connection_string")?.split(';');
        fields
            .find_map(|field| field.split_once('=').filter(|(given, _)| *given == name))
            .map(|(_, value)| value)
    };
    let account = declared.text("account_name").or(connection("AccountName"));
    let service =
        declared.text("storage_account_url").or(connection("BlobEndpoint")).map(str::to_owned).or_else(
            || {
                Some(format!(
                    "https://{}.blob.{}",
                    account?,
                    connection("EndpointSuffix").unwrap_or("core.windows.net")
                ))
            },
        );
    let url = url(&match (declared.text("endpoint"), service) {
        (None, Some(service)) => {
            format!("{}/{}", service.trim_end_matches('/'), declared.required("container_name")?)
        }
        _ => declared.required("endpoint")?.into(),
    })?;
    let given = [
        (Key::AccessKey, declared.text("account_key").or(connection("AccountKey"))),
        (Key::SasKey, declared.text("sas_token").or(connection("SharedAccessSignature"))),
        (Key::SkipSignature, is_on(declared, "no_sign_request")?.then_some("true")),
    ];
    let given: Vec<_> = given.into_iter().filter_map(|(key, value)| Some((key, value?.to_owned()))).collect();
    let inherited = inherited(declared, "AZURE_", !given.is_empty())?.into_iter();
    let keys = inherited.filter_map(|(name, value)| Some((name.parse().ok()?, value))).chain(given);
    // App Service, Functions and Container Apps give a managed identity there, and not at the metadata address.
    let identity = std::env::var("IDENTITY_ENDPOINT").ok().filter(|endpoint| !endpoint.is_empty());
    let has_identity = identity.is_some() && declared.value("use_environment_credentials")? != Some(false);
    let keys = keys.chain(identity.map(|endpoint| (Key::MsiEndpoint, endpoint)));
    let keys = keys.chain(account.map(|name| (Key::AccountName, name.into())));
    let mut builder =
        keys.fold(MicrosoftAzureBuilder::new(), |builder, (key, value)| builder.with_config(key, value));
    let has = |key: Key| {
        builder.get_config_value(&key).is_some_and(|value| !["false", "0"].contains(&value.as_str()))
    };
    let has_any =
        [Key::AccessKey, Key::SasKey, Key::Token, Key::SkipSignature, Key::UseAzureCli, Key::UseEmulator]
            .into_iter()
            .any(has)
            || has_identity
            || (has(Key::ClientId)
                && has(Key::AuthorityId)
                && (has(Key::ClientSecret) || has(Key::FederatedTokenFile)));
    check_credentials(
        declared,
        has_any,
        "account_name and account_key",
        "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
    )?;
    let (host, segments, mut skipped) = (url.host_str().unwrap_or_default(), segments(&url), 0);
    if is_http(&url) {
        // An emulator has the account in the path, and the service in the host.
        let in_host = host.split_once(".blob.").map(|(account, _)| account);
        skipped = if in_host.is_some() { 1 } else { 2 };
        let container =
            segments.get(skipped - 1).ok_or_else(|| error!(Invalid, "{url} names no container"))?;
        let endpoint = [&[&url[..Position::BeforePath]], &segments[..skipped - 1]].concat().join("/");
        builder = builder
            .with_account(account.or(in_host).unwrap_or(segments[0]))
            .with_container_name(*container)
            .with_endpoint(endpoint);
    } else {
        builder = builder.with_url(url.as_str());
    }
    disk(
        builder
            .with_client_options(client(declared, "AZURE_", &url)?)
            .with_http_connector(idle_limit(declared, "AZURE_")?)
            .with_retry(retry(declared)?)
            .build()?,
        &url,
        skipped,
        "AZURE_",
    )
}
