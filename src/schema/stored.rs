//! The stored forms of a definition and of a part's expiries. See [`stored_as`].

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::declared::Declared;
use super::ttl::Expiry;
use super::ttl_rule::{Action, TtlRule};
use super::{
    BufferLimits, Column, ColumnId, Columns, Constraint, DefaultKind, Definition, EngineKind, Extent,
    IndexDefinition, Merging, ProjectionDefinition, Statistic, ViewQuery,
};
use crate::storage::Destination;
use crate::storage::envelope::stored_as;
use crate::syntax::{Expression, Literal};

stored_as! {
    Definition => StoredDefinition,
    Columns => StoredColumns,
    Column => StoredColumn,
    DefaultKind => StoredDefaultKind,
    Statistic => StoredStatistic,
    EngineKind => StoredEngineKind,
    BufferLimits => StoredBufferLimits,
    Extent => StoredExtent,
    Merging => StoredMerging,
    ViewQuery => StoredViewQuery,
    IndexDefinition => StoredIndexDefinition,
    ProjectionDefinition => StoredProjectionDefinition,
    Constraint => StoredConstraint,
    TtlRule => StoredTtlRule,
    Action => StoredAction,
    Expiry => StoredExpiry,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Definition")]
struct StoredDefinition {
    #[serde(default)]
    engine: EngineKind,
    #[serde(default)]
    merging: Merging,
    #[serde(default)]
    view: Option<ViewQuery>,
    columns: Columns,
    #[serde(default)]
    last_column_id: ColumnId,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    former_names: BTreeMap<String, ColumnId>,
    partition_by: Vec<Expression>,
    order_by: Vec<Expression>,
    primary_key: Option<Vec<Expression>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unique_key: Vec<String>,
    #[serde(default)]
    sample_by: Option<Expression>,
    #[serde(default)]
    indexes: Vec<IndexDefinition>,
    #[serde(default)]
    projections: Vec<ProjectionDefinition>,
    #[serde(default)]
    ttl: Vec<TtlRule>,
    #[serde(default)]
    constraints: Vec<Constraint>,
    settings: Vec<(String, Literal)>,
    comment: String,
    metadata: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Columns")]
struct StoredColumns(Vec<Column>);

#[derive(Serialize, Deserialize)]
#[serde(remote = "Column")]
struct StoredColumn {
    id: ColumnId,
    name: String,
    #[serde(rename = "type")]
    declared: Declared,
    default_kind: Option<DefaultKind>,
    default: Option<Expression>,
    comment: String,
    codec: Vec<Expression>,
    settings: Vec<(String, Literal)>,
    #[serde(default)]
    function: Option<String>,
    #[serde(default)]
    statistics: Vec<Statistic>,
    #[serde(default)]
    ttl: Option<Expression>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "DefaultKind")]
enum StoredDefaultKind {
    Default,
    Materialized,
    Alias,
    Ephemeral,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Statistic")]
enum StoredStatistic {
    MinMax,
    TDigest,
    Uniq,
    CountMin,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "EngineKind")]
enum StoredEngineKind {
    MergeTree,
    Log,
    TinyLog,
    StripeLog,
    Memory,
    Null,
    Buffer { destination: Option<[String; 2]>, limits: BufferLimits },
    Merge { database: String, pattern: String },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "BufferLimits")]
struct StoredBufferLimits {
    layers: u64,
    min: Extent,
    max: Extent,
    flush: Extent,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Extent")]
struct StoredExtent {
    millis: u64,
    rows: u64,
    bytes: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Merging")]
enum StoredMerging {
    Ordinary,
    Replacing { version: Option<String>, is_deleted: Option<String> },
    Summing { columns: Vec<String> },
    Aggregating,
    Coalescing { columns: Vec<String> },
    Collapsing { sign: String },
    VersionedCollapsing { sign: String, version: String },
    Set,
    Join { strictness: String, kind: String, keys: Vec<String> },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "ViewQuery")]
struct StoredViewQuery {
    sql: String,
    database: String,
    source: Option<[String; 2]>,
    target: Option<[String; 2]>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "IndexDefinition")]
struct StoredIndexDefinition {
    id: ColumnId,
    name: String,
    elements: Vec<Expression>,
    kind: String,
    arguments: Vec<Expression>,
    granularity: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "ProjectionDefinition")]
struct StoredProjectionDefinition {
    id: ColumnId,
    name: String,
    has_star: bool,
    select: Vec<Expression>,
    key: Vec<Expression>,
    is_aggregate: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Constraint")]
struct StoredConstraint {
    name: String,
    is_checked: bool,
    condition: Expression,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "TtlRule")]
struct StoredTtlRule {
    expiry: Expression,
    action: Action,
    condition: Option<Expression>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Action")]
enum StoredAction {
    Delete,
    GroupBy { key: Vec<Expression>, set: Vec<(String, Expression)> },
    Recompress(Vec<Expression>),
    Move { to: Destination, is_lenient: bool },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Expiry")]
struct StoredExpiry {
    first: i64,
    last: i64,
    due: i64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_of_some: Option<i64>,
}
