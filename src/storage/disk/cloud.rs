//! The clients of S3, GCS, Azure and web disks.
//!
//! Without credentials `object_store` asks the instance's metadata address, and waits long where there is none. So each
//! builder here is checked for credentials first.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use object_store::path::Path;
use object_store::{ClientConfigKey, ClientOptions, ObjectStore, RetryConfig};
use url::{Position, Url};

use super::{Declaration, Disk};
use crate::error::{Result, bail, error};

const INSTANCE_VARIABLE: &str = "MERGETREE_USE_INSTANCE_CREDENTIALS";

pub(super) fn open(declared: &Declaration) -> Result<Disk> {
    match declared.kind {
        "s3" => s3(declared),
        "gcs" => gcs(declared),
        "web" => {
            let url = url(declared.required("endpoint")?)?;
            let builder = HttpBuilder::new().with_url(&url[..Position::BeforePath]);
            let store = builder
                .with_client_options(client(declared, "", &url)?)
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

fn client(declared: &Declaration, prefix: &str, url: &Url) -> Result<ClientOptions> {
    let (mut client, mut headers) = (ClientOptions::new(), HeaderMap::new());
    for (name, value) in variables(prefix) {
        if let Ok(key) = name[prefix.len()..].parse::<ClientConfigKey>() {
            client = client.with_config(key, value);
        }
    }
    for header in declared.all("header") {
        let parsed = header.split_once(':').and_then(|(name, value)| {
            name.trim().parse::<HeaderName>().ok().zip(value.trim().parse::<HeaderValue>().ok())
        });
        let (name, mut value) = parsed.ok_or_else(|| error!(Invalid, "write a header as 'Name: value'"))?;
        value.set_sensitive(true);
        headers.append(name, value);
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
    if let Some(millis) = declared.value("request_timeout_ms")? {
        client = client.with_timeout(Duration::from_millis(millis));
    }
    Ok(client.with_default_headers(headers))
}

fn retry(declared: &Declaration) -> Result<RetryConfig> {
    Ok(RetryConfig {
        max_retries: declared.value::<u64>("retry_attempts")?.unwrap_or(10) as usize,
        ..RetryConfig::default()
    })
}

/// The bucket, if `host` starts with one, and the region, if it has one.
fn s3_host(host: &str) -> (Option<String>, Option<&str>) {
    let labels: Vec<_> = host.split('.').collect();
    let is_service =
        |label: &&str| ["s3", "oss", "cos", "obs"].contains(&label.split('-').next().unwrap_or(label));
    let service = match host.strip_suffix("storage.googleapis.com") {
        Some(_) => labels.len().checked_sub(3),
        None => labels[..labels.len().saturating_sub(2)].iter().rposition(is_service),
    };
    let Some(at) = service else { return (None, None) };
    let after = labels[at].strip_prefix("s3-").into_iter().chain(labels[at + 1..].iter().copied());
    let is_region = |label: &&str| label.contains('-') && label.ends_with(|last: char| last.is_ascii_digit());
    ((at > 0).then(|| labels[..at].join(".")), after.into_iter().find(is_region))
}

fn s3(declared: &Declaration) -> Result<Disk> {
    use AmazonS3ConfigKey as Key;
    let (url, mut builder) = (url(declared.required("endpoint")?)?, AmazonS3Builder::new());
    let is_anonymous = is_on(declared, "no_sign_request")?;
    let credentials = inherited(declared, "AWS_", is_anonymous || declared.text("access_key_id").is_some())?;
    for (name, value) in variables("AWS_") {
        let is_place = name.starts_with("aws_endpoint") || name.contains("virtual_hosted");
        let is_taken =
            if is_place { !is_http(&url) } else { name.ends_with("region") || !credentials.is_empty() };
        // Commits need conditional puts, whatever other programs are told.
        if let (Ok(key), true) = (name.parse::<Key>(), is_taken && !name.contains("conditional_put")) {
            builder = builder.with_config(key, value);
        }
    }
    let (in_host, region) =
        if is_http(&url) { s3_host(url.host_str().unwrap_or_default()) } else { (None, None) };
    let (name, skipped) = in_host.as_deref().map_or_else(|| bucket(&url), |name| Ok((name, 0)))?;
    builder = builder
        .with_bucket_name(name)
        .with_client_options(client(declared, "AWS_", &url)?)
        .with_retry(retry(declared)?);
    if is_http(&url) {
        builder = builder
            .with_endpoint(&url[..Position::BeforePath])
            .with_virtual_hosted_style_request(in_host.is_some());
    }
    let given = [
        (Key::Region, declared.text("region").or(region)),
        (Key::AccessKeyId, declared.text("access_key_id")),
        (Key::SecretAccessKey, declared.text("secret_access_key")),
        (Key::Token, declared.text("session_token")),
        (Key::SkipSignature, is_anonymous.then_some("true")),
    ];
    builder = given
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)))
        .fold(builder, |builder, (key, value)| builder.with_config(key, value));
    let has = |key: Key| {
        builder.get_config_value(&key).is_some_and(|value| !["false", "0"].contains(&value.as_str()))
    };
    let has_any = has(Key::AccessKeyId)
        || has(Key::SkipSignature)
        || (has(Key::WebIdentityTokenFile) && has(Key::RoleArn))
        || has(Key::ContainerCredentialsRelativeUri)
        || (has(Key::ContainerCredentialsFullUri) && has(Key::ContainerAuthorizationTokenFile));
    check_credentials(
        declared,
        has_any,
        "access_key_id and secret_access_key",
        "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
    )?;
    disk(encrypted(builder, declared)?.build()?, &url, skipped, "AWS_")
}

fn encrypted(builder: AmazonS3Builder, declared: &Declaration) -> Result<AmazonS3Builder> {
    const CUSTOMER: &str = "server_side_encryption_customer_key_base64";
    const KMS: &str = "server_side_encryption_kms_key_id";
    const CONTEXT: &str = "server_side_encryption_kms_encryption_context";
    Ok(match (declared.text(CUSTOMER), declared.text(KMS)) {
        _ if declared.text(CONTEXT).is_some() => bail!(Unsupported, "the option {CONTEXT} is not supported"),
        (Some(_), Some(_)) => bail!(Invalid, "S3 takes either {CUSTOMER} or {KMS}"),
        (Some(key), None) => builder.with_ssec_encryption(key),
        (None, Some(id)) => {
            let bucket_key = declared.value("server_side_encryption_kms_bucket_key_enabled")?;
            bucket_key.into_iter().fold(builder.with_sse_kms_encryption(id), AmazonS3Builder::with_bucket_key)
        }
        (None, None) => builder,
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
            .with_retry(retry(declared)?)
            .build()?,
        &url,
        skipped,
        "AZURE_",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_tells_the_bucket_and_the_region() {
        let cases = [
            ("logs.s3.amazonaws.com", Some("logs"), None),
            ("a.b.s3.eu-west-1.amazonaws.com", Some("a.b"), Some("eu-west-1")),
            ("s3-logs.s3-us-west-2.amazonaws.com", Some("s3-logs"), Some("us-west-2")),
            ("s3.dualstack.us-east-2.amazonaws.com", None, Some("us-east-2")),
            ("logs.storage.googleapis.com", Some("logs"), None),
            ("storage.googleapis.com", None, None),
            ("minio", None, None),
            ("127.0.0.1", None, None),
        ];
        for (host, bucket, region) in cases {
            assert_eq!(s3_host(host), (bucket.map(String::from), region), "{host}");
        }
    }
}
