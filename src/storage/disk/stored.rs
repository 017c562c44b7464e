//! The stored form of the place that a TTL moves parts to. See [`stored_as`].

use serde::{Deserialize, Serialize};

use super::Destination;
use crate::storage::envelope::stored_as;

stored_as! {
    Destination => StoredDestination,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Destination")]
enum StoredDestination {
    Disk(String),
    Volume(String),
}
