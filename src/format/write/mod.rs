//! What the writers of formats share.

pub(super) mod answer;
pub(super) mod rows;

pub(crate) use answer::Answer;
