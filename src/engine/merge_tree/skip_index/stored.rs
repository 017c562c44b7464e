//! The stored form of an index's entry in its part. See [`stored_as`].

use serde::{Deserialize, Serialize};

use super::IndexFile;
use crate::storage::ObjectId;
use crate::storage::envelope::stored_as;

stored_as! {
    IndexFile => StoredIndexFile,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "IndexFile")]
struct StoredIndexFile {
    object: ObjectId,
    bytes: u64,
    directory: u64,
}
