//! A disk's name in the configuration.

use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct DiskName(Arc<str>);

impl DiskName {
    /// Whether it is the disk that has the table's log.
    pub fn is_default(&self) -> bool {
        self.as_str() == "default"
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for DiskName {
    fn default() -> Self {
        "default".into()
    }
}

impl From<&str> for DiskName {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl Display for DiskName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
