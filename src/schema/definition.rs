//! A table's definition, as it is stored.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::index::IndexDefinition;
use super::key::{direction, spell};
use super::merging::Merging;
use super::projection::ProjectionDefinition;
use super::ttl_rule::TtlRule;
use super::view::ViewQuery;
use super::{Column, ColumnId, Columns, Constraint, EngineKind};
use crate::syntax::{Expression, Literal, quote};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Definition {
    pub engine: EngineKind,
    pub merging: Merging,
    pub view: Option<ViewQuery>,
    pub columns: Columns,
    /// The highest id that a dropped or added column has had, so that none is used again.
    pub last_column_id: ColumnId,
    /// What columns were called before they were renamed, so that a Buffer or a plan with the old name still finds them.
    pub former_names: BTreeMap<String, ColumnId>,
    pub partition_by: Vec<Expression>,
    /// An element may be [`descending`](super::descending).
    pub order_by: Vec<Expression>,
    /// `None` if it is the sorting key.
    pub primary_key: Option<Vec<Expression>>,
    /// The columns that no two rows are alike in. None, if rows may be.
    pub unique_key: Vec<String>,
    pub sample_by: Option<Expression>,
    pub indexes: Vec<IndexDefinition>,
    pub projections: Vec<ProjectionDefinition>,
    pub ttl: Vec<TtlRule>,
    pub constraints: Vec<Constraint>,
    pub settings: Vec<(String, Literal)>,
    pub comment: String,
    /// Of the Arrow schema that the table was made from.
    pub metadata: BTreeMap<String, String>,
}

/// With this, two `Arc`s of one definition are equal at a glance.
impl Eq for Definition {}

impl Definition {
    /// Without directions, as is the sorting key.
    pub fn primary_key(&self) -> Vec<Expression> {
        self.primary_key
            .as_ref()
            .unwrap_or(&self.order_by)
            .iter()
            .map(|element| direction(element).0.clone())
            .collect()
    }

    /// VersionedCollapsingMergeTree adds its version.
    pub fn sorting_key(&self) -> Vec<Expression> {
        let version =
            self.merging.version().filter(|_| matches!(self.merging, Merging::VersionedCollapsing { .. }));
        let mut key: Vec<_> = self.order_by.iter().map(|element| direction(element).0.clone()).collect();
        key.extend(version.cloned().map(Expression::Column).filter(|version| !key.contains(version)));
        key
    }

    pub fn is_view_without_rows(&self) -> bool {
        self.view.as_ref().is_some_and(|view| !view.has_engine())
    }

    pub fn engine_name(&self) -> String {
        match &self.view {
            _ if let EngineKind::Merge { .. } = self.engine => self.engine.name(),
            Some(view) => if view.source.is_some() { "MaterializedView" } else { "View" }.into(),
            None if self.engine == EngineKind::MergeTree => self.merging.name().into(),
            None => self.engine.name(),
        }
    }

    /// What follows the columns in a `CREATE TABLE`, a clause at a time, without the comment.
    pub fn engine_clauses(&self) -> Vec<String> {
        if self.merging.is_lookup() {
            return vec![self.merging.to_string()];
        }
        let key = |clause, key: &[Expression]| format!("{clause} {}", spell(key));
        let clauses = [
            Some(if self.engine == EngineKind::MergeTree {
                self.merging.to_string()
            } else {
                self.engine.to_string()
            }),
            (!self.partition_by.is_empty()).then(|| key("PARTITION BY", &self.partition_by)),
            self.primary_key.as_ref().map(|primary| key("PRIMARY KEY", primary)),
            (self.engine == EngineKind::MergeTree).then(|| key("ORDER BY", &self.order_by)),
            self.has_unique_key().then(|| format!("UNIQUE KEY ({})", self.unique_key_text())),
            self.sample_by.as_ref().map(|key| format!("SAMPLE BY {key}")),
            (!self.ttl.is_empty()).then(|| format!("TTL {}", TtlRule::list(&self.ttl))),
            (!self.settings.is_empty())
                .then(|| format!("SETTINGS {}", super::settings::list(&self.settings))),
        ];
        clauses.into_iter().flatten().collect()
    }

    /// The statement that creates it as `name`.
    pub fn to_sql(&self, name: impl Display, is_multiline: bool) -> String {
        let columns: Vec<_> = self
            .columns
            .iter()
            .map(Column::to_string)
            .chain(self.indexes.iter().map(ToString::to_string))
            .chain(self.projections.iter().map(ToString::to_string))
            .chain(self.constraints.iter().map(ToString::to_string))
            .collect();
        let view = self.view.as_ref().filter(|_| !matches!(self.engine, EngineKind::Merge { .. }));
        let [gap, indent] = if is_multiline { ["\n", "\n    "] } else { [" ", " "] };
        let target = view
            .and_then(|view| view.target.as_ref())
            .map(|names| format!(" TO {}", names.each_ref().map(|name| quote::identifier(name)).join(".")));
        let columns = columns.join(&format!(",{indent}"));
        let clauses = [
            Some(format!(
                "CREATE {} {name}{}",
                view.map_or("TABLE", ViewQuery::kind),
                target.unwrap_or_default()
            )),
            (!columns.is_empty()).then(|| {
                if is_multiline { format!("({indent}{columns}\n)") } else { format!("({columns})") }
            }),
            view.is_none_or(ViewQuery::has_engine)
                .then(|| format!("ENGINE = {}", self.engine_clauses().join(gap))),
            (!self.comment.is_empty()).then(|| format!("COMMENT {}", quote::string(&self.comment))),
            view.map(|view| format!("AS {}", view.sql)),
        ];
        clauses.into_iter().flatten().collect::<Vec<_>>().join(gap)
    }
}
