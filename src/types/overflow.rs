//! What becomes of a value that the new type cannot hold.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Overflow {
    /// As in ClickHouse's conversion functions: integers wrap around, and times stop at the nearest end.
    Wrap,
    /// For data that is being loaded. A NULL inside it gives the default of a type that has no NULL.
    Refuse,
}
