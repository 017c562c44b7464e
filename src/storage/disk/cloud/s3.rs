//! The client of an S3 disk.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use url::{Position, Url};

use super::options::{
    bucket, check_credentials, client, disk, headers, idle_limit, inherited, is_http, is_on, retry, url,
    variables,
};
use super::s3_names::{Host, express_region};
use super::s3_requests::{Bucket, Connector};
use crate::error::{Result, bail, error};
use crate::storage::Declaration;
use crate::storage::disk::handle::Disk;

const CUSTOMER_KEY: &str = "server_side_encryption_customer_key_base64";
const KMS_KEY: &str = "server_side_encryption_kms_key_id";
const KMS_CONTEXT: &str = "server_side_encryption_kms_encryption_context";

fn has(builder: &AmazonS3Builder, key: Key) -> bool {
    builder.get_config_value(&key).is_some_and(|value| !["false", "0"].contains(&value.as_str()))
}

pub(super) fn open(declared: &Declaration) -> Result<Disk> {
    let url = url(declared.required("endpoint")?)?;
    let host = if is_http(&url) { Host::parse(url.host_str().unwrap_or_default()) } else { Host::default() };
    let (name, skipped) = host.bucket.as_deref().map_or_else(|| bucket(&url), |name| Ok((name, 0)))?;
    let mut builder = encrypted(with_credentials(declared, &url)?, declared)?
        .with_bucket_name(name)
        .with_client_options(client(declared, "AWS_", &url)?)
        .with_retry(retry(declared)?);
    if is_http(&url) {
        builder = builder
            .with_endpoint(&url[..Position::BeforePath])
            .with_virtual_hosted_style_request(host.bucket.is_some());
    }
    // A session is always opened with Amazon, so a bucket behind another endpoint gets none.
    let is_at_amazon = !has(&builder, Key::Endpoint) && !has(&builder, Key::S3Endpoint);
    let zone_region = express_region(name).filter(|_| is_at_amazon);
    if zone_region.is_some() || (host.is_express && url.scheme() == "https") {
        builder = builder.with_s3_express(true);
    }
    if let Some(region) = declared.text("region").or(host.region).or(zone_region.as_deref()) {
        builder = builder.with_region(region);
    }
    let (limit, bucket) = (idle_limit(declared, "AWS_")?, requests(declared, &builder)?);
    let store = if has(&builder, Key::S3Express) {
        // The client keeps a session's keys to itself, so nothing can be signed again.
        if !bucket.headers.is_empty() || bucket.encryption_context.is_some() || !bucket.deletes_in_batches {
            bail!(
                Unsupported,
                "a directory bucket takes no x-amz-* header, {KMS_CONTEXT} or support_batch_delete = false"
            );
        }
        builder.with_http_connector(limit).build()?
    } else {
        let bucket = Arc::new(bucket);
        let store = builder.with_http_connector(Connector(limit, Arc::clone(&bucket))).build()?;
        bucket.credentials.get_or_init(|| Arc::downgrade(store.credentials()));
        store
    };
    disk(store, &url, skipped, "AWS_")
}

/// With what the environment says too.
fn with_credentials(declared: &Declaration, url: &Url) -> Result<AmazonS3Builder> {
    let (mut builder, is_anonymous) = (AmazonS3Builder::new(), is_on(declared, "no_sign_request")?);
    let credentials = inherited(declared, "AWS_", is_anonymous || declared.text("access_key_id").is_some())?;
    for (name, value) in variables("AWS_") {
        let is_place = name.starts_with("aws_endpoint") || name.contains("virtual_hosted");
        let is_taken =
            if is_place { !is_http(url) } else { name.ends_with("region") || !credentials.is_empty() };
        // Commits need conditional puts, whatever other programs are told.
        if let (Ok(key), true) = (name.parse::<Key>(), is_taken && !name.contains("conditional_put")) {
            builder = builder.with_config(key, value);
        }
    }
    let given = [
        (Key::AccessKeyId, declared.text("access_key_id")),
        (Key::SecretAccessKey, declared.text("secret_access_key")),
        (Key::Token, declared.text("session_token")),
        (Key::SkipSignature, is_anonymous.then_some("true")),
    ];
    builder = given
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)))
        .fold(builder, |builder, (key, value)| builder.with_config(key, value));
    let has = |key: Key| has(&builder, key);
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
    Ok(builder)
}

fn encrypted(builder: AmazonS3Builder, declared: &Declaration) -> Result<AmazonS3Builder> {
    let is_kms = declared.text(KMS_KEY).or(declared.text(KMS_CONTEXT)).is_some();
    let builder = match (declared.text(CUSTOMER_KEY), declared.text(KMS_KEY)) {
        (Some(_), _) if is_kms => {
            bail!(Invalid, "S3 takes either {CUSTOMER_KEY} or {KMS_KEY} and {KMS_CONTEXT}")
        }
        (Some(key), _) => return Ok(builder.with_ssec_encryption(key)),
        (None, Some(id)) => builder.with_sse_kms_encryption(id),
        // S3 then uses the account's own key.
        (None, None) if is_kms => builder.with_config("aws_server_side_encryption".parse()?, "aws:kms"),
        (None, None) => return Ok(builder),
    };
    let bucket_key = declared.value("server_side_encryption_kms_bucket_key_enabled")?;
    Ok(bucket_key.into_iter().fold(builder, AmazonS3Builder::with_bucket_key))
}

fn requests(declared: &Declaration, builder: &AmazonS3Builder) -> Result<Bucket> {
    let endpoints = [Key::S3Endpoint, Key::Endpoint].map(|key| builder.get_config_value(&key));
    let is_google = declared.text("type") == Some("gcs")
        || endpoints.iter().flatten().any(|endpoint| endpoint.contains("storage.googleapis.com"));
    let context = declared.text(KMS_CONTEXT).map(HeaderValue::from_str).transpose();
    let mut signed = HeaderMap::new();
    for (name, value) in headers(declared)?.iter().filter(|(name, _)| name.as_str().starts_with("x-amz-")) {
        signed.append(name, value.clone());
    }
    Ok(Bucket {
        assumed_region: builder.get_config_value(&Key::Region).unwrap_or_else(|| "us-east-1".into()),
        is_in_path: !has(builder, Key::VirtualHostedStyleRequest),
        is_anonymous: has(builder, Key::SkipSignature),
        headers: signed,
        encryption_context: context
            .map_err(|_| error!(Invalid, "{KMS_CONTEXT} is JSON in Base64, on one line"))?,
        deletes_in_batches: declared.value("support_batch_delete")?.unwrap_or(!is_google),
        credentials: Default::default(),
        region: Default::default(),
    })
}
