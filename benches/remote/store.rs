//! A store in memory that takes 30 ms to answer, and counts what it is asked.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion_mergetree::object_store::memory::InMemory;
use datafusion_mergetree::object_store::path::Path;
use datafusion_mergetree::object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

const LATENCY: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Traffic {
    /// The longest chain of requests, each sent after the answer to the one before.
    pub rounds: usize,
    pub requests: usize,
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct SlowStore {
    objects: Arc<InMemory>,
    traffic: Arc<Mutex<Traffic>>,
}

impl SlowStore {
    pub fn new(objects: InMemory) -> Self {
        Self { objects: Arc::new(objects), traffic: Arc::default() }
    }

    /// Since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.traffic.lock())
    }

    async fn request(&self, bytes: usize) {
        let before = self.traffic.lock().rounds;
        tokio::time::sleep(LATENCY).await;
        let mut traffic = self.traffic.lock();
        *traffic = Traffic {
            rounds: traffic.rounds.max(before + 1),
            requests: traffic.requests + 1,
            bytes: traffic.bytes + bytes as u64,
        };
    }
}

impl fmt::Display for SlowStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SlowStore")
    }
}

#[derive(Debug)]
struct SlowUpload(SlowStore, Box<dyn MultipartUpload>);

#[async_trait]
impl MultipartUpload for SlowUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let (store, bytes, part) = (self.0.clone(), data.content_length(), self.1.put_part(data));
        Box::pin(async move {
            store.request(bytes).await;
            part.await
        })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        self.0.request(0).await;
        self.1.complete().await
    }

    async fn abort(&mut self) -> Result<()> {
        self.1.abort().await
    }
}

#[async_trait]
impl ObjectStore for SlowStore {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.request(payload.content_length()).await;
        self.objects.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.request(0).await;
        Ok(Box::new(SlowUpload(self.clone(), self.objects.put_multipart_opts(path, options).await?)))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let (is_head, found) = (options.head, self.objects.get_opts(path, options).await);
        let bytes =
            found.as_ref().ok().filter(|_| !is_head).map_or(0, |found| found.range.end - found.range.start);
        self.request(bytes as usize).await;
        found
    }

    /// A bucket deletes many objects in one request.
    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        stream::once(async move {
            store.request(0).await;
            store.objects.delete_stream(paths)
        })
        .flatten()
        .boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (store, prefix) = (self.clone(), prefix.cloned());
        stream::once(async move {
            store.request(0).await;
            Result::<_>::Ok(store.objects.list(prefix.as_ref()))
        })
        .try_flatten()
        .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.request(0).await;
        self.objects.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.request(0).await;
        self.objects.copy_opts(from, to, options).await
    }
}
