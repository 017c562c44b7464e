//! SQL can free a disk that is full.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use datafusion_mergetree::{Database, Environment, LocalStore};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use object_store::path::Path;
use object_store::*;

use crate::support::{refusal, run};

/// A local folder that holds so many bytes.
#[derive(Debug)]
struct Small(LocalStore, AtomicU64);

impl Small {
    async fn used(&self) -> u64 {
        self.0.list(None).try_fold(0, async |sum, object| Ok(sum + object.size)).await.unwrap()
    }
}

impl fmt::Display for Small {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for Small {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        // Even an empty file takes room.
        if self.used().await + payload.content_length() as u64 >= self.1.load(Ordering::SeqCst) {
            return Err(Error::Generic {
                store: "small",
                source: std::io::Error::from(std::io::ErrorKind::StorageFull).into(),
            });
        }
        self.0.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}

#[tokio::test]
async fn each_statement_that_removes_rows_frees_their_room_at_once() {
    for sql in ["DROP TABLE t", "TRUNCATE TABLE t", "ALTER TABLE t DROP PARTITION 0"] {
        let folder = tempfile::tempdir().unwrap();
        let store = Arc::new(Small(LocalStore::new(folder.path()).unwrap(), u64::MAX.into()));
        let open = async || {
            let builder = Database::builder().environment(Environment::default().with_background_merges(0));
            builder.open_in(store.clone(), "db").await.unwrap().session()
        };
        let script = "CREATE TABLE u (n UInt8); CREATE TABLE t PARTITION BY 0 * n ORDER BY n AS SELECT rand64() AS n FROM numbers(60000)";
        run(&open().await, script).await;
        let full = store.used().await;
        store.1.store(full, Ordering::SeqCst);
        assert!(refusal(&open().await, "INSERT INTO u VALUES (1)").await.contains("NOT_ENOUGH_SPACE"));
        run(&open().await, sql).await;
        assert_eq!(crate::support::objects(&*store, ".parquet").await, [""; 0], "{sql}");
        assert_eq!(run(&open().await, "INSERT INTO u VALUES (1); SELECT n FROM u").await, "1\n");
        assert_eq!(crate::support::objects(&*store, "reserve").await.len(), 1);
    }
}
