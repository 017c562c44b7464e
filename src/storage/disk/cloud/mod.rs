//! The clients of S3, GCS, Azure and web disks.
//!
//! Without credentials `object_store` asks the instance's metadata address, and waits long where there is none. So each
//! builder here is checked for credentials first.

mod idle;
mod options;
mod s3;
mod s3_names;
mod s3_requests;

use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use url::Position;

use super::Declaration;
use super::handle::Disk;
use crate::error::{Result, error};
use options::{
    bucket, check_credentials, client, disk, idle_limit, inherited, is_http, is_on, retry, segments, url,
};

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
