//! How much of a key's rows a fold has before it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pass {
    /// More rows of the key are to come.
    Partial,
    /// Other parts may have the key, so a row that cancels must stay.
    Merge,
    Final,
}
