//! A disk as the configuration, `disk(...)` or a URL describes it.

use std::fmt::{self, Debug};
use std::path::{Path, PathBuf};

use url::Url;

use crate::error::{Result, bail, error};
use crate::storage::value::{SettingValue, read};

const HIDDEN: &str = "[HIDDEN]";
const SECRETS: &str = "access_key_id secret_access_key session_token header server_side_encryption_customer_key_base64 \
    account_key connection_string sas_token service_account_key proxy";

const COMMON: &str = "type object_storage_type name readonly read_only keep_free_space_bytes";
const REMOTE: &str = "endpoint header proxy connect_timeout_ms request_timeout_ms retry_attempts min_bytes_for_seek \
    use_environment_credentials use_instance_credentials no_sign_request";
const S3: &str = "access_key_id secret_access_key session_token region server_side_encryption_customer_key_base64 \
    server_side_encryption_kms_key_id server_side_encryption_kms_encryption_context server_side_encryption_kms_bucket_key_enabled";
const GCS: &str = "service_account_path service_account_key";
const AZURE: &str = "storage_account_url container_name account_name account_key connection_string sas_token";
/// These describe ClickHouse's own files, threads and checks. An S3 disk does heed `support_batch_delete`.
const WITHOUT_EFFECT: &str = "metadata_path metadata_type skip_access_check support_batch_delete single_read_retries \
    send_metadata thread_pool_size list_object_keys_size objects_chunk_size_to_delete max_connections \
    container_already_exists endpoint_contains_account_name max_single_read_retries max_single_download_retries \
    max_single_part_upload_size s3_max_single_part_upload_size s3_min_upload_part_size cache_on_write_operations \
    max_file_segment_size max_elements cache_hits_threshold enable_filesystem_query_cache_limit \
    enable_bypass_cache_with_threshold bypass_cache_threshold load_metadata_threads data_cache_enabled cache_enabled cache_path";

fn is_among(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|known| known == name)
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Declaration {
    pub kind: &'static str,
    /// A name can come twice.
    options: Vec<(String, String)>,
    /// What a `cache` lies over, if that is declared inside it.
    pub inner: Option<Box<Self>>,
}

impl Declaration {
    pub fn new(mut options: Vec<(String, String)>, inner: Option<Self>) -> Result<Self> {
        options.retain(|(_, value)| !value.is_empty());
        let mut new = Self { kind: "local", options, inner: inner.map(Box::new) };
        let named = match new.text("type").unwrap_or("local") {
            "object_storage" => new.required("object_storage_type")?,
            named => named,
        };
        let (kind, own): (_, &[&str]) = match named {
            "local" | "local_blob_storage" => ("local", &["path"]),
            "s3" | "s3_plain" | "s3_plain_rewritable" => ("s3", &[REMOTE, S3]),
            // ClickHouse reaches it with HMAC keys, as if it were S3.
            "gcs" if new.text("access_key_id").is_some() => ("s3", &[REMOTE, S3]),
            "gcs" => ("gcs", &[REMOTE, GCS]),
            "azure_blob_storage" | "blob_storage_disk" | "azure" => ("azure_blob_storage", &[REMOTE, AZURE]),
            "hdfs" => ("hdfs", &["endpoint min_bytes_for_seek"]),
            "web" => ("web", &[REMOTE]),
            "cache" => ("cache", &["disk path max_size"]),
            other => bail!(Unsupported, "the disk type {other} is not supported"),
        };
        let is_known =
            |name: &str| own.iter().chain(&[COMMON, WITHOUT_EFFECT]).any(|list| is_among(list, name));
        let mut names =
            new.options.iter().map(|(name, _)| name.as_str()).chain(new.inner.iter().map(|_| "disk"));
        if let Some(name) = names.find(|name| !is_known(name)) {
            bail!(Unsupported, "the option {name} is unknown or not supported for a disk of type {named}");
        }
        for name in ["endpoint", "storage_account_url"] {
            let Some(text) = new.text(name) else { continue };
            let url =
                Url::parse(text).map_err(|cause| error!(Invalid, "its {name} is not a URL: {cause}"))?;
            // It is shown and stored.
            if url.password().is_some() || url.query().is_some() {
                bail!(Invalid, "its {name} cannot have a password or a query: give credentials as options");
            }
        }
        new.kind = kind;
        new.value::<u64>("keep_free_space_bytes").and(new.is_read_only()).map(|_| new)
    }

    pub fn of_url(text: &str) -> Result<Self> {
        let url = Url::parse(text).map_err(|cause| error!(Invalid, "the path is not a URL: {cause}"))?;
        let (kind, place) = match url.scheme() {
            "s3" | "s3a" => ("s3", ("endpoint", text.into())),
            "gs" => ("gcs", ("endpoint", text.into())),
            "az" | "azure" | "abfs" | "abfss" => ("azure", ("endpoint", text.into())),
            "hdfs" => ("hdfs", ("endpoint", text.into())),
            "http" | "https" => ("web", ("endpoint", text.into())),
            "file" if let Ok(folder) = url.to_file_path() => {
                ("local", ("path", folder.display().to_string()))
            }
            "file" => bail!(Invalid, "{url} is not a folder on this machine"),
            other => {
                bail!(Unsupported, "{other}:// URLs are not supported: use s3, gs, az, hdfs, https or file")
            }
        };
        Self::new(vec![("type".into(), kind.into()), (place.0.into(), place.1)], None)
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.options.iter().filter(move |(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    pub fn required(&self, name: &str) -> Result<&str> {
        self.text(name).ok_or_else(|| error!(Invalid, "it needs the option {name}"))
    }

    pub fn value<T: SettingValue>(&self, name: &str) -> Result<Option<T>> {
        self.text(name).map(|text| read(name, text)).transpose()
    }

    pub fn is_read_only(&self) -> Result<bool> {
        Ok(self.kind == "web" || self.value("readonly")?.or(self.value("read_only")?) == Some(true))
    }

    /// Its folder or URL.
    pub fn place(&self, base: Option<&Path>) -> String {
        match self.text("path") {
            Some(path) => base
                .unwrap_or(Path::new(""))
                .join(path)
                .components()
                .collect::<PathBuf>()
                .join("")
                .display()
                .to_string(),
            None => {
                let parts = ["endpoint", "storage_account_url", "container_name"]
                    .iter()
                    .filter_map(|name| self.text(name));
                parts.map(|part| format!("{}/", part.trim_end_matches('/'))).collect()
            }
        }
    }

    pub(super) fn secrets(&self) -> impl Iterator<Item = &(String, String)> {
        self.options.iter().filter(|(name, _)| is_among(SECRETS, name))
    }

    pub fn has_secrets(&self) -> bool {
        self.secrets().any(|(_, value)| value != HIDDEN)
            || self.inner.as_ref().is_some_and(|inner| inner.has_secrets())
    }

    /// The names of the secrets that were left out when it was stored.
    pub fn hidden(&self) -> Vec<&str> {
        self.secrets().filter(|(_, value)| value == HIDDEN).map(|(name, _)| name.as_str()).collect()
    }

    /// With the secrets of `lender` in place of its own, or else with none, which leaves the environment's.
    pub fn with_secrets_of(&self, lender: Option<&Self>) -> Self {
        let own = self.options.iter().filter(|(name, _)| !is_among(SECRETS, name));
        Self {
            options: own.chain(lender.into_iter().flat_map(Self::secrets)).cloned().collect(),
            ..self.clone()
        }
    }

    /// As SQL, without its secrets. `quote` makes a string literal.
    pub fn to_sql(&self, quote: fn(&str) -> String) -> String {
        let option = |(name, value): &(String, String)| {
            format!("{name} = {}", quote(if is_among(SECRETS, name) { HIDDEN } else { value }))
        };
        let inner = self.inner.iter().map(|inner| format!("disk = {}", inner.to_sql(quote)));
        format!("disk({})", self.options.iter().map(option).chain(inner).collect::<Vec<_>>().join(", "))
    }
}

impl Debug for Declaration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_sql(|text| format!("{text:?}")))
    }
}
