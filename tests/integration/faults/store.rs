//! One process's way to a store, on which any call can go wrong.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion_mergetree::Clock;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::World;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    FailsBefore,
    FailsAfter,
    /// It fails at once, and takes effect this much later.
    Lingers(Duration),
    /// The call takes effect, and its process never hears of it or of anything else.
    Dies,
    /// The conditional put of an edit replaces what is there, which no commit can survive.
    Overwrites,
}

#[derive(Clone, Copy, Debug)]
pub struct Fate {
    pub fault: Fault,
    /// Before the call takes effect, and after.
    pub delays: [Duration; 2],
}

impl From<Fault> for Fate {
    fn from(fault: Fault) -> Self {
        Self { fault, delays: [Duration::ZERO; 2] }
    }
}

type Decide = dyn FnMut(bool) -> Fate + Send;

#[derive(Clone)]
pub struct FaultyStore {
    world: Arc<World>,
    decide: Arc<Mutex<Decide>>,
    pub death: CancellationToken,
}

fn failure<T>() -> Result<T> {
    Err(Error::Generic { store: "faulty", source: "the connection broke".into() })
}

impl FaultyStore {
    /// `decide` is told whether the call writes.
    pub fn new(world: &Arc<World>, decide: impl FnMut(bool) -> Fate + Send + 'static) -> Self {
        Self { world: world.clone(), decide: Arc::new(Mutex::new(decide)), death: CancellationToken::new() }
    }

    /// With the world's time, where `InMemory` has the machine's.
    fn dated(&self, object: ObjectMeta) -> ObjectMeta {
        let written = self.world.written.lock().get(&object.location).copied();
        ObjectMeta { last_modified: written.unwrap_or(self.world.now()).into(), ..object }
    }

    async fn call<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self,
        writes: bool,
        effect: impl FnOnce(Arc<InMemory>, Fault) -> F,
    ) -> Result<T> {
        if self.death.is_cancelled() {
            return std::future::pending().await;
        }
        let Fate { fault, delays } = (self.decide.lock())(writes);
        let effect = effect(self.world.store.clone(), fault);
        let after = async move |delay| {
            sleep(delay).await;
            effect.await
        };
        // A request that is under way goes on when its caller stops waiting.
        let outcome = match fault {
            Fault::FailsBefore => failure(),
            Fault::Lingers(delay) => {
                tokio::spawn(after(delay));
                failure()
            }
            _ => tokio::spawn(after(delays[0])).await.unwrap(),
        };
        sleep(delays[1]).await;
        if fault == Fault::Dies || self.death.is_cancelled() {
            self.death.cancel();
            return std::future::pending().await;
        }
        if fault == Fault::FailsAfter { failure() } else { outcome }
    }
}

impl fmt::Debug for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("FaultyStore")
    }
}

impl fmt::Display for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for FaultyStore {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let (path, world) = (path.clone(), self.world.clone());
        let put = |store: Arc<InMemory>, fault| async move {
            let mode = if fault == Fault::Overwrites && path.extension() == Some("edit") {
                PutMode::Overwrite
            } else {
                options.mode.clone()
            };
            let outcome = store.put_opts(&path, payload, PutOptions { mode, ..options }).await?;
            world.written.lock().insert(path, world.now());
            Ok(outcome)
        };
        self.clone().call(true, put).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let path = path.clone();
        self.clone()
            .call(true, |store, _| async move { store.put_multipart_opts(&path, options).await })
            .await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let path = path.clone();
        let found =
            self.clone().call(false, |store, _| async move { store.get_opts(&path, options).await }).await?;
        Ok(GetResult { meta: self.dated(found.meta.clone()), ..found })
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        paths
            .and_then(move |path| {
                this.clone().call(true, |store, _| async move { store.delete(&path).await.map(|()| path) })
            })
            .boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (prefix, this) = (prefix.cloned(), self.clone());
        stream::once(self.clone().call(false, |store, _| async move { Ok(store.list(prefix.as_ref())) }))
            .try_flatten()
            .map_ok(move |object| this.dated(object))
            .boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let prefix = prefix.cloned();
        self.clone()
            .call(false, |store, _| async move { store.list_with_delimiter(prefix.as_ref()).await })
            .await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let (from, to) = (from.clone(), to.clone());
        self.clone().call(true, |store, _| async move { store.copy_opts(&from, &to, options).await }).await
    }
}
