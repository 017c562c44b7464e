//! An S3 server and a static file server, in this process and on loopback.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datafusion_mergetree::object_store::ObjectStore;
use datafusion_mergetree::object_store::aws::AmazonS3Builder;
use futures::FutureExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Method, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use s3s::Body;
use s3s::auth::SimpleAuth;
use s3s::service::S3ServiceBuilder;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

pub const WRITER: [&str; 2] = ["writer-id", "writer-secret"];
/// It may only read.
pub const READER: [&str; 2] = ["reader-id", "reader-secret"];

/// Gives its URL.
pub async fn serve<F>(answer: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static) -> String
where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            socket.set_nodelay(true).unwrap();
            let answer = answer.clone();
            let service = service_fn(move |request| answer(request).map(Ok::<_, Infallible>));
            tokio::spawn(async move {
                let builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                _ = builder.serve_connection(TokioIo::new(socket), service).await;
            });
        }
    });
    url
}

pub fn status(code: u16) -> Response<Body> {
    Response::builder().status(code).body(Body::empty()).unwrap()
}

/// Empty if it has none.
pub fn header<'a>(request: &'a Request<Incoming>, name: &str) -> &'a str {
    request.headers().get(name).map_or("", |value| value.to_str().unwrap())
}

/// The first and last byte, if it asks for a range with both.
fn range_of(request: &Request<Incoming>) -> Option<[usize; 2]> {
    let (first, last) =
        request.headers().get("range")?.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
    Some([first.parse().ok()?, last.parse().ok()?])
}

type Refuser = Box<dyn Fn(&Request<Incoming>) -> Option<Response<Body>> + Send>;

#[derive(Default)]
struct Traffic {
    refuser: Option<Refuser>,
    /// A method and a path each.
    requests: Vec<String>,
    in_flight: usize,
    /// How often a request has come while none was being answered.
    rounds: usize,
    delay: Duration,
    /// The requests for Parquet files that were signed by [`READER`].
    part_reads: usize,
    /// Each object, with the first and last byte.
    ranges: Vec<(String, usize, usize)>,
}

pub fn s3_variables(url: &str, [id, secret]: [&str; 2]) -> Vec<(&'static str, String)> {
    vec![
        ("AWS_ENDPOINT", url.into()),
        ("AWS_ALLOW_HTTP", "true".into()),
        ("AWS_ACCESS_KEY_ID", id.into()),
        ("AWS_SECRET_ACCESS_KEY", secret.into()),
    ]
}

/// It has one bucket, called `bucket`.
pub struct S3 {
    pub url: String,
    pub folder: TempDir,
    traffic: Arc<Mutex<Traffic>>,
}

impl S3 {
    pub async fn start() -> Self {
        let (folder, traffic) = (tempfile::tempdir().unwrap(), Arc::<Mutex<Traffic>>::default());
        std::fs::create_dir(folder.path().join("bucket")).unwrap();
        let mut auth = SimpleAuth::from_single(WRITER[0], WRITER[1]);
        auth.register(READER[0].into(), READER[1].into());
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).unwrap());
        builder.set_auth(auth);
        // It checks a condition and then writes, and lists files that a write may be replacing.
        let (service, turns, shared) =
            (builder.build(), Arc::new(tokio::sync::RwLock::new(())), traffic.clone());
        let url = serve(move |request| {
            let (service, turns, traffic) = (service.clone(), turns.clone(), shared.clone());
            // A client that hangs up must not leave a write half done.
            tokio::spawn(async move {
                let is_read = [Method::GET, Method::HEAD].contains(request.method());
                let is_reader = format!("{:?}", request.headers().get("authorization")).contains(READER[0]);
                let (delay, refusal) = {
                    let mut traffic = traffic.lock().unwrap();
                    traffic.requests.push(format!("{} {}", request.method(), request.uri()));
                    traffic.rounds += usize::from(traffic.in_flight == 0);
                    traffic.in_flight += 1;
                    traffic.part_reads +=
                        usize::from(is_reader && request.uri().path().ends_with(".parquet"));
                    if let Some([first, last]) = range_of(&request) {
                        traffic.ranges.push((request.uri().path().into(), first, last));
                    }
                    let refusal = traffic.refuser.as_ref().and_then(|refuse| refuse(&request));
                    (traffic.delay, refusal.or((is_reader && !is_read).then(|| status(403))))
                };
                // A slow sender must not hold up the others, and one that is still sending would not see a refusal.
                let mut request = request.map(Body::from);
                let is_whole = request.body_mut().store_all_limited(usize::MAX).await.is_ok();
                tokio::time::sleep(delay).await;
                let _turn = if is_read {
                    (Some(turns.read().await), None)
                } else {
                    (None, Some(turns.write().await))
                };

                let response = match refusal.or((!is_whole).then(|| status(400))) {
                    Some(refusal) => refusal,
                    None => service.call(request).await.unwrap(),
                };
                traffic.lock().unwrap().in_flight -= 1;
                response
            })
            .map(Result::unwrap)
        });
        Self { url: url.await, folder, traffic }
    }

    /// For the options of a `disk(...)`.
    pub fn options(&self, path: &str, [id, secret]: [&str; 2]) -> String {
        format!(
            "type = s3, endpoint = '{}/bucket/{path}/', access_key_id = '{id}', secret_access_key = '{secret}'",
            self.url
        )
    }

    pub fn variables(&self, keys: [&str; 2]) -> Vec<(&'static str, String)> {
        s3_variables(&self.url, keys)
    }

    pub fn store(&self) -> Arc<dyn ObjectStore> {
        let builder =
            AmazonS3Builder::new().with_endpoint(&self.url).with_allow_http(true).with_bucket_name("bucket");
        Arc::new(builder.with_access_key_id(WRITER[0]).with_secret_access_key(WRITER[1]).build().unwrap())
    }

    /// From now on, `refuser` may answer a request in the server's place.
    pub fn refuse(&self, refuser: impl Fn(&Request<Incoming>) -> Option<Response<Body>> + Send + 'static) {
        self.traffic.lock().unwrap().refuser = Some(Box::new(refuser));
    }

    /// Requests that are sent together then overlap.
    pub fn delay(&self, millis: u64) {
        self.traffic.lock().unwrap().delay = Duration::from_millis(millis);
    }

    pub fn reads_of_parts_by_reader(&self) -> usize {
        self.traffic.lock().unwrap().part_reads
    }

    /// The ranges of bytes that have been asked for since the last call, in order of object and offset.
    pub fn take_ranges(&self) -> Vec<(String, usize, usize)> {
        let mut ranges = std::mem::take(&mut self.traffic.lock().unwrap().ranges);
        ranges.sort();
        ranges
    }

    /// The requests since the last call, and in how many rounds they came.
    pub fn take(&self) -> (Vec<String>, usize) {
        let mut traffic = self.traffic.lock().unwrap();
        (std::mem::take(&mut traffic.requests), std::mem::take(&mut traffic.rounds))
    }
}

/// Answers GET and HEAD, with ranges, and cannot list.
pub async fn static_files(folder: PathBuf) -> String {
    files_or(404, folder).await
}

/// As a bucket serves those who may not list it.
pub async fn private_files(folder: PathBuf) -> String {
    files_or(403, folder).await
}

async fn files_or(missing: u16, folder: PathBuf) -> String {
    serve(move |request| {
        let found = std::fs::read(folder.join(&request.uri().path()[1..]))
            .ok()
            .filter(|_| [Method::GET, Method::HEAD].contains(request.method()));
        let range = range_of(&request);
        std::future::ready(match (found, range) {
            (None, _) => status(missing),
            (Some(bytes), None) => Response::new(bytes.into()),
            (Some(bytes), Some([first, last])) => {
                let last = last.min(bytes.len() - 1);
                let response = Response::builder()
                    .status(206)
                    .header("content-range", format!("bytes {first}-{last}/{}", bytes.len()));
                response.body(bytes[first..=last].to_vec().into()).unwrap()
            }
        })
    })
    .await
}

/// A way to the server at `url` that carries 320 kB a second. While it `is_cut`, a long message stops after its start.
pub async fn slow_link(url: &str, is_cut: Arc<AtomicBool>) -> String {
    const STEP_BYTES: usize = 16_000;
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), url.replace("http://", ""));
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let (near, far) = (near.into_split(), TcpStream::connect(&server).await.unwrap().into_split());
            for (mut from, mut to) in [(near.0, far.1), (far.0, near.1)] {
                let (is_cut, mut step) = (Arc::clone(&is_cut), vec![0; STEP_BYTES]);
                tokio::spawn(async move {
                    while let Ok(length @ 1..) = from.read(&mut step).await
                        && to.write_all(&step[..length]).await.is_ok()
                    {
                        if length == STEP_BYTES && is_cut.load(Ordering::SeqCst) {
                            std::future::pending::<()>().await;
                        }
                        tokio::time::sleep(Duration::from_millis(50) * length as u32 / STEP_BYTES as u32)
                            .await;
                    }
                });
            }
        }
    });
    url
}
