//! The numbers with which Native says how a type is written.

pub(super) const DICTIONARY: usize = 1;
/// Among the flags of a LowCardinality: its dictionary follows, and replaces the last one.
pub(super) const OWN_DICTIONARY: usize = 0x600;

/// Each row has a byte for its member.
pub(super) const VARIANT: usize = 0;

/// Before the count of its types stands a limit, which nothing uses.
pub(super) const DYNAMIC_WITH_LIMIT: usize = 1;
pub(super) const JSON_WITH_LIMIT: usize = 0;
pub(super) const JSON_AS_TEXT: usize = 1;
/// Of a Dynamic or a JSON, here and next.
pub(super) const WITHOUT_LIMIT: usize = 2;
pub(super) const FLATTENED: usize = 3;

/// The member of a Dynamic that has the values of all the types without a column, each as a string.
pub(super) const SHARED: &str = "SharedVariant";
