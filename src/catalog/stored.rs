//! The stored forms of the catalog's state and of its edits. See [`stored_as`].

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

use super::state::{Entry, Tables};
use super::{Catalog, Change, TableName};
use crate::storage::envelope::stored_as;
use crate::storage::{Millis, UniqueId};
use crate::syntax::{Lambda, Lambdas};

stored_as! {
    Catalog => StoredCatalog,
    Entry => StoredEntry,
    Change => StoredChange,
    TableName => StoredTableName,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Catalog")]
struct StoredCatalog {
    databases: RedBlackTreeMapSync<String, Tables>,
    dropped: RedBlackTreeMapSync<UniqueId, Millis>,
    emptied: RedBlackTreeMapSync<UniqueId, Millis>,
    horizon: Millis,
    #[serde(default)]
    feeds: RedBlackTreeMapSync<UniqueId, TableName>,
    #[serde(default)]
    functions: Lambdas,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Entry")]
struct StoredEntry {
    id: UniqueId,
    is_detached: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Change")]
enum StoredChange {
    CreateDatabase(String),
    RemoveDatabase(String),
    Put(TableName, Entry),
    Remove(TableName),
    Discard(UniqueId),
    Forget(UniqueId),
    Horizon(Millis),
    Feed(UniqueId, TableName),
    Function(String, Option<Lambda>),
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "TableName")]
struct StoredTableName {
    database: String,
    table: String,
}

#[cfg(test)]
mod tests {
    use serde::de::DeserializeOwned;
    use serde_json::Value;

    use super::*;
    use crate::engine::merge_tree::manifest::{self, Manifest};
    use crate::engine::merge_tree::part::{PartMeta, RowSet};

    fn again<T: Serialize + DeserializeOwned>(stored: &Value) -> Value {
        serde_json::to_value(serde_json::from_value::<T>(stored.clone()).unwrap()).unwrap()
    }

    /// Whether `new` is `old`, but for fields that it has added.
    fn extends(new: &Value, old: &Value) -> bool {
        match (new, old) {
            (Value::Object(new), Value::Object(old)) => {
                old.iter().all(|(name, old)| new.get(name).is_some_and(|new| extends(new, old)))
            }
            (Value::Array(new), Value::Array(old)) => {
                new.len() == old.len() && new.iter().zip(old).all(|(new, old)| extends(new, old))
            }
            _ => new == old,
        }
    }

    /// The databases under `tests/stored` are the golden files.
    #[test]
    fn what_was_stored_is_stored_the_same_again() {
        let (pattern, mut kinds) = (
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/*/db/**/*.*"),
            std::collections::BTreeSet::new(),
        );
        for path in glob::glob(pattern).unwrap().map(Result::unwrap) {
            let text = std::fs::read_to_string(&path).unwrap_or_default();
            let kind = text.split(' ').nth(1).unwrap_or_default();
            // Parquet has no such wrapping, and some objects are damaged on purpose.
            let Ok(body) = crate::storage::envelope::open::<Value>(kind, text.as_bytes()) else { continue };
            let (old, again): (_, fn(&Value) -> Value) = match kind {
                "table-edit" => (&body["edit"], again::<Vec<manifest::Change>>),
                "table-checkpoint" => (&body["state"], again::<Manifest>),
                "catalog-edit" => (&body["edit"], again::<Vec<Change>>),
                "catalog-checkpoint" => (&body["state"], again::<Catalog>),
                "part" => (&body, again::<PartMeta>),
                "mask" => (&body, again::<RowSet>),
                _ => continue,
            };
            // Those were made before release 0.1, which writes more fields.
            let (new, is_early) = (again(old), path.to_string_lossy().contains("/format_1"));
            assert!(if is_early { extends(&new, old) } else { new == *old }, "{}: {new}", path.display());
            kinds.insert(kind.to_owned());
        }
        assert_eq!(kinds.len(), 6);
    }
}
