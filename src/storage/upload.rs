//! An object while it is written.

use bytes::Bytes;
use object_store::buffered::BufWriter;
use tokio::io::AsyncWriteExt;

use super::Location;
use crate::error::Result;

/// One request for a small object, and a multipart upload for a large one. Dropping it calls that off, since a bucket
/// would keep the pieces where no listing shows them.
pub(crate) struct Upload {
    pub(super) location: Location,
    pub(super) writer: Option<BufWriter>,
}

impl Upload {
    pub async fn put(&mut self, bytes: Bytes) -> Result<()> {
        self.location.check_writable()?;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        writer.put(bytes).await.map_err(|error| self.location.failed(error))
    }

    pub async fn finish(mut self) -> Result<()> {
        self.location.check_writable()?;
        // A writer that has begun to finish cannot be aborted.
        let Some(mut writer) = self.writer.take() else { return Ok(()) };
        writer.shutdown().await.map_err(|error| self.location.failed(error))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let (Some(mut writer), Ok(runtime)) = (self.writer.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { writer.abort().await });
        }
    }
}
