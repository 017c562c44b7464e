//! The state after some edit, and how the next edit changes it.

use std::sync::Arc;

use rpds::QueueSync;

use super::moment::Moment;
use super::object::Object;
use super::state::{Commit, State};
use super::stored::{Checkpoint, Entry, Features, Role};
use crate::error::{Result, bail};
use crate::storage::{Millis, UniqueId};

const MIN_EDITS_PER_CHECKPOINT: u64 = 64;
/// How far an overtaken writer can fall behind and still learn its outcome.
const REMEMBERED_EDITS: usize = 256;

#[derive(Clone, Debug, Default)]
pub(super) struct Head<S> {
    pub number: u64,
    /// The number of the latest edit at which a checkpoint was due.
    pub checkpoint: u64,
    /// Of the edit `number`. A checkpoint of release 0.1 does not tell it.
    pub time: Option<Millis>,
    pub recent: QueueSync<UniqueId>,
    /// The newest of them, which a queue cannot show without a walk.
    pub last: Option<UniqueId>,
    /// For the next edit to copy.
    pub entry: Option<Arc<Entry>>,
    pub state: Arc<S>,
    pub features: Features,
    pub has_own_time: bool,
    /// When edit `number + 1` did not exist. `None` if the log has not been read.
    pub seen: Option<Moment>,
}

impl<S: State> Head<S> {
    /// `edit` is that of `entry`.
    pub fn followed_by(&self, entry: Entry, edit: &S::Edit) -> Result<Self> {
        if entry.number != self.number + 1 {
            bail!(Corrupt, "it holds edit {}", entry.number);
        }
        if entry.role == Some(Role::Repair) {
            bail!(Corrupt, "it begins a repair whose checkpoint is missing");
        }
        if !entry.follows(self.last) {
            bail!(Corrupt, "it follows another edit than {}", Object::Edit(self.number).name());
        }
        let mut next = self.clone();
        let state = Arc::make_mut(&mut next.state);
        if entry.role == Some(Role::Rewind) {
            state.rewind(entry.time);
        }
        state.apply(edit, Commit { number: entry.number, time: entry.time })?;
        (next.number, next.last, next.time) = (entry.number, Some(entry.id), Some(entry.time));
        next.features.add_all(&entry.features);
        next.has_own_time |= entry.role == Some(Role::OwnTime);
        next.recent.enqueue_mut(entry.id);
        if next.recent.len() > REMEMBERED_EDITS {
            next.recent.dequeue_mut();
        }
        if next.number - next.checkpoint >= MIN_EDITS_PER_CHECKPOINT.max(next.state.size() as u64 / 4) {
            next.checkpoint = next.number;
        }
        debug_assert!(next.checkpoint <= next.number);
        next.entry = Some(Arc::new(Entry { previous: None, ..entry }));
        Ok(next)
    }

    pub fn id_of(&self, number: u64) -> Option<UniqueId> {
        let later_edits = self.number.checked_sub(number)? as usize;
        if later_edits == 0 {
            return self.last;
        }
        self.recent.iter().nth(self.recent.len().checked_sub(later_edits + 1)?).copied()
    }

    pub fn stored(&self, now: Millis) -> Checkpoint<S> {
        Checkpoint {
            number: self.number,
            checkpoint: self.checkpoint,
            time: self.time,
            recent: self.recent.iter().copied().collect(),
            state: self.state.lasting(now),
            features: self.features.clone(),
            has_own_time: self.has_own_time,
        }
    }
}

impl<S> From<Checkpoint<S>> for Head<S> {
    fn from(
        Checkpoint { number, time, checkpoint, recent, state, features, has_own_time }: Checkpoint<S>,
    ) -> Self {
        Self {
            number,
            checkpoint: checkpoint.min(number),
            time,
            last: recent.last().copied(),
            recent: recent.into_iter().collect(),
            entry: None,
            state: Arc::new(state),
            features,
            has_own_time,
            seen: None,
        }
    }
}
