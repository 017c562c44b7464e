//! The statements, as values.

use std::path::PathBuf;

use datafusion::sql::sqlparser::ast::Query;

use crate::catalog::TableName;
use crate::engine::memory::Mutation;
use crate::format::Format;
use crate::schema::Column;
use crate::syntax::{Expression, Literal};

pub(in crate::sql) type Assignments = Vec<(String, Literal)>;

/// A statement with the clauses that any can end in.
pub(in crate::sql) struct Parsed<'a> {
    pub statement: Statement<'a>,
    pub settings: Assignments,
    pub format: Option<Format>,
    /// And whether it may be overwritten.
    pub outfile: Option<(PathBuf, bool)>,
}

pub(in crate::sql) enum Statement<'a> {
    Select(Box<Query>),
    Explain {
        query: Box<Query>,
        runs: bool,
    },
    Insert {
        table: TableName,
        columns: Option<Vec<String>>,
        rows: Rows<'a>,
    },
    CreateTable(Box<CreateTable>),
    Alter {
        table: TableName,
        alterations: Vec<Alteration>,
    },
    Mutate {
        table: TableName,
        mutations: Vec<Mutation>,
    },
    /// `is_lenient` is `IF EXISTS` or `IF NOT EXISTS`, here and below.
    Catalog {
        change: CatalogChange,
        is_lenient: bool,
        is_sync: bool,
    },
    Truncate {
        table: TableName,
        is_lenient: bool,
    },
    Optimize {
        table: TableName,
        partition: Option<PartitionName>,
        is_final: bool,
    },
    /// Without a table, of all of them.
    Merges {
        table: Option<TableName>,
        are_wanted: bool,
    },
    Use(String),
    Set(Assignments),
    Show(Show),
}

pub(in crate::sql) enum Rows<'a> {
    Select(Box<Query>),
    Inline(Format, &'a str),
    Input(Format),
    Files(String, Option<Format>),
}

pub(in crate::sql) enum CatalogChange {
    CreateDatabase(String),
    DropDatabase(String),
    DropTable(TableName),
    Detach(TableName),
    Attach(TableName),
    Rename(Vec<(TableName, TableName)>),
}

pub(in crate::sql) enum Alteration {
    AddColumn { column: Column, is_lenient: bool },
    DropColumn { name: String, is_lenient: bool },
    ModifySettings(Assignments),
}

pub(in crate::sql) enum PartitionName {
    Id(String),
    Value(Expression),
}

pub(in crate::sql) enum Show {
    Databases(Option<NameFilter>),
    Tables(String, Option<NameFilter>),
    Create(TableName),
    Columns(TableName),
    /// Of a query's result.
    Structure(Box<Query>),
    TableExists(TableName),
    DatabaseExists(String),
}

/// A function such as `like`, and its pattern.
pub(in crate::sql) type NameFilter = (&'static str, String);

#[derive(Default)]
pub(in crate::sql) struct Engine {
    /// With its arguments.
    pub name: Option<(String, Vec<Expression>)>,
    pub partition_by: Option<Vec<Expression>>,
    pub order_by: Option<Vec<Expression>>,
    pub primary_key: Option<Vec<Expression>>,
    pub settings: Option<Assignments>,
}

pub(in crate::sql) struct CreateTable {
    pub name: TableName,
    pub replaces: bool,
    pub is_lenient: bool,
    pub columns: Option<Vec<Column>>,
    /// The table that it takes its columns from.
    pub like: Option<TableName>,
    pub engine: Engine,
    pub comment: Option<String>,
    /// And whether its rows are wanted too, or only its columns.
    pub query: Option<(Box<Query>, bool)>,
}
