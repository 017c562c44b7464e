//! Edits and checkpoints as they are stored.
//!
//! Release 0.1 ignores fields that it does not know. So a new field is fit for version 1 only if that does no harm.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::state::{Feature, State};
use crate::error::{Result, bail};
use crate::storage::{Millis, UniqueId, envelope};

/// What one must know to read a log, and what more to write it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Features {
    reader: BTreeSet<String>,
    writer: BTreeSet<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Entry {
    pub number: u64,
    pub id: UniqueId,
    /// The id of the edit before it, so that a gap cannot be filled by another history.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<UniqueId>,
    pub time: Millis,
    pub edit: Box<RawValue>,
    #[serde(default, skip_serializing_if = "Features::is_empty")]
    pub features: Features,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    /// [`State::counter`] before it, by which a repair numbers what follows a gap.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub counter: Option<u64>,
    /// A copy of the edit before it, so that the log survives the loss of any one but the newest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous: Option<Arc<Entry>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Role {
    /// It begins a log whose time is the application's, and not the store's.
    OwnTime,
    /// See [`State::rewind`].
    Rewind,
    /// It follows no edit. The checkpoint of its number has the state.
    Repair,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Checkpoint<S> {
    pub number: u64,
    /// The number of the latest edit at which a checkpoint was due.
    pub checkpoint: u64,
    /// Of the edit `number`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<Millis>,
    pub recent: Vec<UniqueId>,
    pub state: S,
    #[serde(default, skip_serializing_if = "Features::is_empty")]
    pub features: Features,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_own_time: bool,
}

impl Features {
    fn is_empty(&self) -> bool {
        self.reader.is_empty() && self.writer.is_empty()
    }

    pub fn with(mut self, more: impl IntoIterator<Item = Feature>) -> Self {
        for Feature { name, binds_readers } in more {
            if binds_readers { &mut self.reader } else { &mut self.writer }.insert(name.into());
        }
        self
    }

    pub fn add_all(&mut self, other: &Self) {
        self.reader.extend(other.reader.iter().cloned());
        self.writer.extend(other.writer.iter().cloned());
    }

    fn check<S: State>(names: &BTreeSet<String>, action: &str) -> Result<()> {
        match names.iter().find(|name| S::FEATURES.iter().all(|known| known.name != *name)) {
            Some(name) => bail!(Unsupported, "{action} it needs the feature '{name}': upgrade mergetree"),
            None => Ok(()),
        }
    }

    pub fn check_writable<S: State>(&self) -> Result<()> {
        Self::check::<S>(&self.writer, "writing")
    }

    fn seal(&self, kind: &str, value: &impl Serialize) -> Result<Bytes> {
        envelope::seal_as(kind, if self.is_empty() { 1 } else { 2 }, value)
    }
}

/// The features come first, since what they add may not parse.
fn open<S: State, T: DeserializeOwned>(kind: &str, bytes: &[u8]) -> Result<T> {
    #[derive(Deserialize)]
    struct Needs {
        features: Features,
    }
    let (version, body) = envelope::unwrap(kind, bytes)?;
    if version > 1 {
        Features::check::<S>(&envelope::parse::<Needs>(kind, body)?.features.reader, "reading")?;
    }
    envelope::parse(kind, body)
}

impl Entry {
    pub fn seal<S: State>(&self) -> Result<Bytes> {
        self.features.seal(&format!("{}-edit", S::KIND), self)
    }

    pub fn open<S: State>(bytes: &[u8]) -> Result<Self> {
        open::<S, _>(&format!("{}-edit", S::KIND), bytes)
    }

    /// Whether it can have come after the edit `id`.
    pub fn follows(&self, id: Option<UniqueId>) -> bool {
        self.after.is_none() || self.after == id || self.role == Some(Role::Repair)
    }

    pub fn edit<S: State>(&self) -> Result<S::Edit> {
        envelope::parse("edit", self.edit.get().as_bytes())
    }
}

impl<S: State> Checkpoint<S> {
    pub fn seal(&self) -> Result<Bytes> {
        self.features.seal(&format!("{}-checkpoint", S::KIND), self)
    }

    pub fn open(bytes: &[u8]) -> Result<Self> {
        open::<S, _>(&format!("{}-checkpoint", S::KIND), bytes)
    }
}
