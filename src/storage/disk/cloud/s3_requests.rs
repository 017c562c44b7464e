//! What `object_store`'s S3 client leaves undone, done to its requests on their way out.
//!
//! It does not follow a bucket to its region, sends some requests with the user's headers unsigned, has no encryption
//! context, and deletes only in batches. A request that is changed here is signed again.

use std::sync::{Arc, OnceLock, Weak};

use async_trait::async_trait;
use futures::{StreamExt, stream};
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse,
    HttpService,
};
use object_store::{ClientOptions, CredentialProvider};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::idle::IdleLimit;
use super::s3_names::host_in;

const DELETES_AT_ONCE: usize = 16;
const ESCAPED_IN_KEYS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');
const PAYLOAD_HASH: &str = "x-amz-content-sha256";

type Result<T> = std::result::Result<T, HttpError>;

#[derive(Debug)]
pub(super) struct Bucket {
    /// The one that the client signs for.
    pub assumed_region: String,
    /// Whether a request's path starts with the bucket's name.
    pub is_in_path: bool,
    pub is_anonymous: bool,
    /// The user's `x-amz-*`, which S3 takes only signed.
    pub headers: HeaderMap,
    pub encryption_context: Option<HeaderValue>,
    pub deletes_in_batches: bool,
    /// The client's own. They are weak because what fetches them holds this.
    pub credentials: OnceLock<Weak<dyn CredentialProvider<Credential = AwsCredential>>>,
    /// Known once the store has accepted a request, or said where the bucket is.
    pub region: Mutex<Option<String>>,
}

#[derive(Debug)]
pub(super) struct Connector(pub IdleLimit, pub Arc<Bucket>);

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Requests { client: self.0.connect(options)?, bucket: Arc::clone(&self.1) }))
    }
}

#[derive(Debug)]
struct Requests {
    client: HttpClient,
    bucket: Arc<Bucket>,
}

fn failure(cause: impl std::error::Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, cause)
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// The text of each element called `name`, as it is written.
fn elements<'a>(xml: &'a str, name: &str) -> Vec<&'a str> {
    xml.split(&format!("<{name}>")).skip(1).filter_map(|rest| Some(rest.split_once('<')?.0)).collect()
}

/// It may become part of a host's name.
fn as_region(text: &str) -> Option<String> {
    let is_region = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_region.then(|| text.into())
}

fn region_in(response: &HttpResponse) -> Option<String> {
    as_region(header(response.headers(), "x-amz-bucket-region")?)
}

/// A request without a body for `path`, to the host of `like`.
fn sibling(like: &HttpRequest, method: Method, path: &str) -> Result<HttpRequest> {
    let mut uri = like.uri().clone().into_parts();
    uri.path_and_query = Some(path.parse().map_err(failure)?);
    let mut request =
        http::Request::builder().method(method).uri(uri).body(HttpRequestBody::empty()).map_err(failure)?;
    if let Some(payer) = like.headers().get("x-amz-request-payer") {
        request.headers_mut().insert("x-amz-request-payer", payer.clone());
    }
    Ok(request)
}

#[async_trait]
impl HttpService for Requests {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse> {
        let is_signed =
            header(request.headers(), "authorization").is_some_and(|value| value.starts_with("AWS4-"));
        if !is_signed && !self.bucket.is_anonymous {
            // It asks another service for credentials.
            return self.client.execute(request).await;
        }
        if request.method() != Method::POST || request.uri().query() != Some("delete") {
            return self.send(request).await;
        }
        if self.bucket.deletes_in_batches {
            let response = self.send(request.clone()).await?;
            if response.status() != StatusCode::NOT_IMPLEMENTED {
                return Ok(response);
            }
        }
        self.delete_each(&request).await
    }
}

impl Requests {
    /// To the bucket's region, which a refusal may be the first to name.
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse> {
        let known = self.bucket.region.lock().clone();
        if let Some(region) = known {
            return self.send_to(&region, request).await;
        }
        let assumed = &self.bucket.assumed_region;
        let response = self.send_to(assumed, request.clone()).await?;
        let (response, found) = match response.status().as_u16() {
            200..300 | 404 => (response, Some(assumed.clone())),
            300..500 => self.find_region(&request, response).await?,
            _ => (response, None),
        };
        let Some(region) = found else { return Ok(response) };
        *self.bucket.region.lock() = Some(region.clone());
        if region == *assumed { Ok(response) } else { self.send_to(&region, request).await }
    }

    /// From a header or the body of `refusal`, or else from HeadBucket, which always has the header.
    async fn find_region(
        &self,
        request: &HttpRequest,
        refusal: HttpResponse,
    ) -> Result<(HttpResponse, Option<String>)> {
        let mut region = region_in(&refusal);
        if region.is_some()
            || ![StatusCode::MOVED_PERMANENTLY, StatusCode::BAD_REQUEST].contains(&refusal.status())
        {
            return Ok((refusal, region));
        }
        let (head, body) = refusal.into_parts();
        let body = body.bytes().await?;
        region = elements(&String::from_utf8_lossy(&body), "Region").into_iter().find_map(as_region);
        if region.is_none() {
            let name = request.uri().path().split('/').nth(1).filter(|_| self.bucket.is_in_path);
            let probe = sibling(request, Method::HEAD, &format!("/{}", name.unwrap_or_default()))?;
            region = region_in(&self.send_to(&self.bucket.assumed_region, probe).await?);
        }
        Ok((HttpResponse::from_parts(head, body.into()), region))
    }

    async fn send_to(&self, region: &str, mut request: HttpRequest) -> Result<HttpResponse> {
        let (bucket, is_elsewhere) = (&self.bucket, region != self.bucket.assumed_region);
        if is_elsewhere && let Some(host) = request.uri().host() {
            let uri = request.uri().to_string().replacen(host, &host_in(host, region), 1);
            *request.uri_mut() = uri.parse().map_err(failure)?;
            request.headers_mut().remove(HOST);
        }
        let (headers, given) = (request.headers().len(), request.headers_mut());
        let missing: Vec<_> = bucket.headers.iter().filter(|(name, _)| !given.contains_key(*name)).collect();
        for (name, value) in missing {
            given.append(name, value.clone());
        }
        // S3 takes it only on the requests that say how to encrypt.
        if let Some(context) = &bucket.encryption_context
            && given.contains_key("x-amz-server-side-encryption")
        {
            given.insert("x-amz-server-side-encryption-context", context.clone());
        }
        if !bucket.is_anonymous
            && (is_elsewhere || given.len() > headers || !given.contains_key(AUTHORIZATION))
        {
            self.sign(region, &mut request).await?;
        }
        self.client.execute(request).await
    }

    async fn sign(&self, region: &str, request: &mut HttpRequest) -> Result<()> {
        let provider = self.bucket.credentials.get().and_then(Weak::upgrade);
        let provider =
            provider.ok_or_else(|| failure(std::io::Error::other("the store has been dropped")))?;
        let credential = provider.get_credential().await.map_err(failure)?;
        let hash = header(request.headers(), PAYLOAD_HASH);
        let signs_payload = hash != Some("UNSIGNED-PAYLOAD");
        let digest: Option<Vec<u8>> = hash.and_then(|hex| {
            (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok()).collect()
        });
        AwsAuthorizer::new(&credential, "s3", region)
            .with_sign_payload(signs_payload)
            .authorize(request, digest.as_deref());
        Ok(())
    }

    /// Answers `batch` as a store that has DeleteObjects would. The first refusal stands for all, so the client tries again.
    async fn delete_each(&self, batch: &HttpRequest) -> Result<HttpResponse> {
        let xml = String::from_utf8_lossy(batch.body().as_bytes().map_or(&[], |bytes| bytes));
        let (keys, folder) = (elements(&xml, "Key"), batch.uri().path().trim_end_matches('/'));
        let request = |key: &&str| {
            let key = quick_xml::escape::unescape(key).map_err(failure)?;
            sibling(
                batch,
                Method::DELETE,
                &format!("{folder}/{}", utf8_percent_encode(&key, ESCAPED_IN_KEYS)),
            )
        };
        let requests = keys.iter().map(request).collect::<Result<Vec<_>>>()?;
        let mut answers =
            stream::iter(requests).map(|request| self.send(request)).buffer_unordered(DELETES_AT_ONCE);
        while let Some(answer) = answers.next().await {
            let answer = answer?;
            if !answer.status().is_success() && answer.status() != StatusCode::NOT_FOUND {
                return Ok(answer);
            }
        }
        let deleted: String = keys.iter().map(|key| format!("<Deleted><Key>{key}</Key></Deleted>")).collect();
        Ok(HttpResponse::new(format!("<DeleteResult>{deleted}</DeleteResult>").into()))
    }
}
