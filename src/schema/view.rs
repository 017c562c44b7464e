//! The query of a view.

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ViewQuery {
    /// As it was written.
    pub sql: String,
    /// The current database at that time.
    pub database: String,
    /// The database and table whose inserts feed it, if it is materialized.
    pub source: Option<[String; 2]>,
    /// Those of its `TO`.
    pub target: Option<[String; 2]>,
}

impl ViewQuery {
    pub fn kind(&self) -> &'static str {
        if self.source.is_some() { "MATERIALIZED VIEW" } else { "VIEW" }
    }

    /// Whether its rows are in its own table.
    pub fn has_engine(&self) -> bool {
        self.source.is_some() && self.target.is_none()
    }
}
