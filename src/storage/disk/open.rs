//! Makes a disk of its declaration.

use std::path::Path;

use super::declaration::Declaration;
use super::handle::Disk;
use crate::error::{Result, bail};

impl Declaration {
    /// Any but a `cache`. A relative path is relative to `base`.
    pub fn open(&self, base: Option<&Path>) -> Result<Disk> {
        let disk = match self.kind {
            "local" => Disk::local(base.unwrap_or(Path::new("")).join(self.required("path")?))?,
            #[cfg(feature = "hdfs")]
            "hdfs" => {
                let mut url = url::Url::parse(self.required("endpoint")?)
                    .map_err(|cause| crate::error::error!(Invalid, "{cause}"))?;
                let root =
                    object_store::path::Path::from_url_path(url.path()).map_err(object_store::Error::from)?;
                url.set_path("");
                let store =
                    hdfs_native_object_store::HdfsObjectStoreBuilder::new().with_url(url.as_str()).build()?;
                Disk { address: format!("{url}/"), ..Disk::new(std::sync::Arc::new(store), root) }
            }
            #[cfg(feature = "cloud")]
            "s3" | "gcs" | "azure_blob_storage" | "web" => super::cloud::open(self)?,
            kind => bail!(
                Unsupported,
                "a {kind} disk needs the crate's {} feature",
                if kind == "hdfs" { kind } else { "cloud" }
            ),
        };
        Ok(Disk {
            kind: self.kind,
            keep_free_bytes: self.value("keep_free_space_bytes")?.unwrap_or(0),
            is_read_only: self.is_read_only()?,
            seek_bytes: self.value("min_bytes_for_seek")?.unwrap_or(disk.seek_bytes),
            secrets: disk.secrets.iter().chain(self.secrets().map(|(_, value)| value)).cloned().collect(),
            ..disk
        })
    }
}

impl Disk {
    /// The prefix at an `s3://`, `gs://`, `az://`, `hdfs://`, `http(s)://` or `file://` URL, with credentials from
    /// `object_store`'s usual environment variables. An `http(s)://` one can only be read.
    pub fn from_url(url: &str) -> Result<Self> {
        Declaration::of_url(url)?.open(None)
    }
}
