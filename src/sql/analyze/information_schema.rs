//! The standard's views of the catalog, as queries of the system tables.

use crate::catalog::TableName;

const SCHEMATA: &[(&str, &str)] =
    &[("catalog_name", "name"), ("schema_name", "name"), ("schema_owner", "'default'")];

const TABLES: &[(&str, &str)] = &[
    ("table_catalog", "database"),
    ("table_schema", "database"),
    ("table_name", "name"),
    ("table_type", "multiIf(is_temporary, 'LOCAL TEMPORARY', engine LIKE '%View', 'VIEW', 'BASE TABLE')"),
    ("table_rows", "total_rows"),
    ("data_length", "total_bytes"),
    ("table_comment", "comment"),
];

const VIEWS: &[(&str, &str)] = &[
    ("table_catalog", "database"),
    ("table_schema", "database"),
    ("table_name", "name"),
    ("view_definition", "as_select"),
];

const COLUMNS: &[(&str, &str)] = &[
    ("table_catalog", "database"),
    ("table_schema", "database"),
    ("table_name", "`table`"),
    ("column_name", "name"),
    ("ordinal_position", "position"),
    ("column_default", "default_expression"),
    ("is_nullable", "toString(match(type, '^(LowCardinality.)?Nullable'))"),
    ("data_type", "type"),
    ("character_octet_length", "toUInt64OrNull(extract(type, '^(?:Nullable.)?FixedString.([0-9]+)'))"),
    ("numeric_precision", "toUInt64OrNull(extract(type, '^(?:Nullable.)?(?:U?Int|Decimal.)([0-9]+)'))"),
    ("numeric_scale", "if(isNull(numeric_precision), NULL, toUInt64OrZero(extract(type, ', ([0-9]+)')))"),
    ("column_comment", "comment"),
    ("column_type", "type"),
];

/// The query that `name` stands for. As in ClickHouse, each column is there in capitals too.
pub(super) fn query_of(name: &TableName) -> Option<String> {
    let (columns, source) = match name.table.to_ascii_lowercase().as_str() {
        _ if !name.database.eq_ignore_ascii_case("information_schema") => return None,
        "schemata" => (SCHEMATA, "databases"),
        "tables" => (TABLES, "tables"),
        "views" => (VIEWS, "tables WHERE engine LIKE '%View'"),
        "columns" => (COLUMNS, "columns"),
        _ => return None,
    };
    let own = columns.iter().map(|(name, value)| format!("{value} AS {name}"));
    let capitals = columns.iter().map(|(name, _)| format!("{name} AS {}", name.to_ascii_uppercase()));
    Some(format!("SELECT {} FROM system.{source}", Vec::from_iter(own.chain(capitals)).join(", ")))
}
