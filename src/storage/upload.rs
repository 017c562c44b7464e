//! An object while it is written.

use bytes::Bytes;
use futures::{StreamExt, stream};
use object_store::{
    MultipartUpload, ObjectStoreExt, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutPayloadMut,
};
use tokio::task::JoinSet;

use super::durability::Durability;
use super::location::Location;
use crate::error::{Result, bail};

const MIN_PART_BYTES: u64 = 10 << 20;
/// Azure's limit. That of S3 and GCS is 5 GiB.
const MAX_PART_BYTES: u64 = 4000 << 20;
/// The limit of S3 and GCS.
const MAX_PARTS: u64 = 10_000;
const EQUAL_PARTS: u64 = MAX_PARTS * 3 / 4;
const PARTS_AT_ONCE: usize = 4;

/// The size of part `number`, counted from 0, of an object that was expected to have `expected_bytes`.
///
/// Some stores, such as R2, take only parts of one size. So they are equal until the object is half as large again as
/// expected, and only then double every 250 parts, which reaches 3 TiB even if nothing was expected.
fn part_bytes(number: u64, expected_bytes: u64) -> u64 {
    let equal = expected_bytes.div_ceil(MAX_PARTS / 2).clamp(MIN_PART_BYTES, MAX_PART_BYTES);
    let doublings = number.checked_sub(EQUAL_PARTS).map_or(0, |past| (1 + past / 250).min(10));
    (equal << doublings).min(MAX_PART_BYTES)
}

/// A multipart upload that has begun.
struct Parts {
    upload: Box<dyn MultipartUpload>,
    sending: JoinSet<object_store::Result<()>>,
    count: u64,
}

impl Parts {
    async fn wait_until(&mut self, in_flight: usize) -> object_store::Result<()> {
        while self.sending.len() > in_flight
            && let Some(sent) = self.sending.join_next().await
        {
            sent??;
        }
        Ok(())
    }

    async fn abort(mut self, location: Location) {
        self.sending.shutdown().await;
        if let Err(error) = self.upload.abort().await {
            tracing::warn!(error = %location.failed(error), "an unfinished upload was not aborted");
        }
    }
}

/// One request for a small object, and a multipart upload for a large one. A failure or a drop calls that off, since a
/// bucket would keep the pieces where no listing shows them.
pub(crate) struct Upload {
    pub(super) location: Location,
    pub(super) name: String,
    pub(super) durability: Durability,
    expected_bytes: u64,
    pending: PutPayloadMut,
    parts: Option<Parts>,
    has_failed: bool,
}

impl Upload {
    pub(super) fn new(location: Location, name: &str, durability: Durability) -> Self {
        let pending = PutPayloadMut::new();
        Self {
            location,
            name: name.into(),
            durability,
            expected_bytes: 0,
            pending,
            parts: None,
            has_failed: false,
        }
    }

    /// About how large the object will be. The most that is said before the first part is sent counts.
    pub fn expect(&mut self, bytes: u64) {
        if self.parts.is_none() {
            self.expected_bytes = self.expected_bytes.max(bytes);
        }
    }

    pub async fn put(&mut self, mut bytes: Bytes) -> Result<()> {
        self.check()?;
        while !bytes.is_empty() {
            let size =
                part_bytes(self.parts.as_ref().map_or(0, |parts| parts.count), self.expected_bytes) as usize;
            let room = size - self.pending.content_length();
            self.pending.push(bytes.split_to(room.min(bytes.len())));
            if self.pending.content_length() == size {
                let sent = self.send_part().await;
                self.settle(sent).await?;
            }
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<()> {
        self.check()?;
        let sent = self.send_rest().await;
        self.settle(sent).await?;
        self.parts = None;
        Ok(())
    }

    fn check(&self) -> Result<()> {
        if self.has_failed {
            bail!(Storage, "the upload of {} has failed", self.location.path(&self.name));
        }
        self.location.check_writable()
    }

    fn take_pending(&mut self) -> PutPayload {
        std::mem::take(&mut self.pending).freeze()
    }

    async fn send_part(&mut self) -> object_store::Result<()> {
        let payload = self.take_pending();
        let parts = match &mut self.parts {
            Some(parts) => parts,
            None => {
                let options =
                    PutMultipartOptions { extensions: self.durability.extensions(), ..Default::default() };
                let upload = self
                    .location
                    .disk
                    .store
                    .put_multipart_opts(&self.location.path(&self.name), options)
                    .await?;
                self.parts.insert(Parts { upload, sending: JoinSet::new(), count: 0 })
            }
        };
        parts.wait_until(PARTS_AT_ONCE - 1).await?;
        parts.sending.spawn(parts.upload.put_part(payload));
        parts.count += 1;
        Ok(())
    }

    async fn send_rest(&mut self) -> object_store::Result<()> {
        if self.parts.is_some() && !self.pending.is_empty() {
            self.send_part().await?;
        }
        if let Some(parts) = &mut self.parts {
            parts.wait_until(0).await?;
            return parts.upload.complete().await.map(drop);
        }
        let (path, payload) = (self.location.path(&self.name), self.take_pending());
        let options = PutOptions {
            mode: PutMode::Overwrite,
            extensions: self.durability.extensions(),
            ..Default::default()
        };
        self.location.disk.store.put_opts(&path, payload, options).await.map(drop)
    }

    /// A failure waits for the abort, since the process may be about to end.
    async fn settle(&mut self, sent: object_store::Result<()>) -> Result<()> {
        let Err(error) = sent else { return Ok(()) };
        self.has_failed = true;
        if let Some(parts) = self.parts.take() {
            // In a task, it outlives a caller that stops waiting.
            _ = tokio::spawn(parts.abort(self.location.clone())).await;
        }
        Err(self.location.failed(error))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let (Some(parts), Ok(runtime)) = (self.parts.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(parts.abort(self.location.clone()));
        }
    }
}

impl Location {
    pub fn upload(&self, name: &str, durability: Durability) -> Upload {
        Upload::new(self.clone(), name, durability)
    }

    /// Sends an object to `upload`, and says whether there is one.
    pub async fn copy(&self, name: &str, mut upload: Upload) -> Result<bool> {
        const STEP_BYTES: u64 = 8 << 20;
        let (Some(size), path) = (self.size(name).await?, &self.path(name)) else { return Ok(false) };
        upload.expect(size);
        let step = |start: u64| self.disk.store.get_range(path, start..size.min(start + STEP_BYTES));
        let mut steps = stream::iter((0..size).step_by(STEP_BYTES as usize)).map(step).buffered(4);
        while let Some(bytes) = steps.next().await {
            upload.put(bytes.map_err(|error| self.failed(error))?).await?;
        }
        upload.finish().await.map(|()| true)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use object_store::memory::InMemory;
    use object_store::{PutResult, UploadPart};
    use parking_lot::Mutex;

    use super::*;

    /// Keeps only the size of each part.
    #[derive(Clone, Debug, Default)]
    struct Sizes(Arc<Mutex<Vec<u64>>>);

    #[async_trait::async_trait]
    impl MultipartUpload for Sizes {
        fn put_part(&mut self, payload: PutPayload) -> UploadPart {
            self.0.lock().push(payload.content_length() as u64);
            Box::pin(async { Ok(()) })
        }

        async fn complete(&mut self) -> object_store::Result<PutResult> {
            Ok(PutResult { e_tag: None, version: None })
        }

        async fn abort(&mut self) -> object_store::Result<()> {
            panic!("nothing has failed")
        }
    }

    async fn parts_of(gibibytes: u64, expected: u64) -> Vec<u64> {
        let (sizes, piece) = (Sizes::default(), Bytes::from(vec![0; 64 << 20]));
        let mut upload = Location::new(Arc::new(InMemory::new()), "".into()).upload("a", Durability::Synced);
        upload.expect(expected << 30);
        upload.parts = Some(Parts { upload: Box::new(sizes.clone()), sending: JoinSet::new(), count: 0 });
        for _ in 0..gibibytes * 16 {
            upload.put(piece.clone()).await.unwrap();
        }
        upload.finish().await.unwrap();
        let sizes = sizes.0.lock().clone();
        assert_eq!(sizes.iter().sum::<u64>(), gibibytes << 30);
        assert!(
            sizes.len() <= 10_000 && sizes.iter().all(|size| *size <= 4000 << 20),
            "{} parts",
            sizes.len()
        );
        sizes
    }

    #[tokio::test]
    async fn a_huge_object_fits_in_ten_thousand_parts() {
        parts_of(3000, 0).await;
        let sizes = parts_of(150, 110).await;
        assert!(sizes[..sizes.len() - 1].iter().all(|size| *size == sizes[0]) && sizes[0] < 32 << 20);
    }
}
