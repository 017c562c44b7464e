//! The statements, as values.

use std::path::PathBuf;
use std::sync::Arc;

use crate::catalog::{Subject, TableName};
use crate::engine::merge_tree::alter::PartCommand;
use crate::engine::merge_tree::merge::Switch;
use crate::format::Format;
use crate::schema::Constraint;
use crate::schema::{Alteration, Column, IndexDefinition, ProjectionDefinition, TtlRule};
use crate::syntax::tree::{AsOf, Node, Query};
use crate::syntax::{Expression, Given, Lambda, Literal};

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
    Select(Arc<Query>),
    Explain {
        query: Arc<Query>,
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
        alter: Alter,
    },
    ModifyQuery {
        view: TableName,
        query: Arc<Query>,
        sql: String,
    },
    Parts {
        table: TableName,
        commands: Vec<(PartAction, PartitionName)>,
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
        cleans_up: bool,
        deduplicate: Option<Deduplicate>,
    },
    /// Without a table, of all of them.
    Switch {
        table: Option<TableName>,
        switch: Switch,
        is_on: bool,
    },
    /// Sees all that other processes have committed to it.
    Sync(TableName),
    /// Without a table, of the whole database.
    Repair(Option<TableName>),
    /// The query gives rows of `system.processes`.
    Kill(Arc<Query>, KillMode),
    /// Of a table, to one of its own versions.
    Rewind(TableName, Box<AsOf>),
    /// `BACKUP`, or `RESTORE` from one. The place is a call, such as `File('dir')`.
    Backup {
        subject: Subject,
        place: (String, Vec<Node>),
        restores: bool,
    },
    FlushLogs,
    Use(String),
    Set(Assignments),
    Show(Show),
}

impl Statement<'_> {
    /// ClickHouse's `query_kind`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Select(_) => "Select",
            Self::Explain { .. } => "Explain",
            Self::Insert { .. } => "Insert",
            Self::CreateTable(_) => "Create",
            Self::Alter { .. } | Self::ModifyQuery { .. } | Self::Parts { .. } => "Alter",
            Self::Catalog { change, .. } => match change {
                CatalogChange::CreateDatabase(_)
                | CatalogChange::CreateFunction { .. }
                | CatalogChange::Attach(_) => "Create",
                CatalogChange::Rename(_) | CatalogChange::Exchange(_) => "Rename",
                _ => "Drop",
            },
            Self::Truncate { .. } => "Drop",
            Self::Optimize { .. } => "Optimize",
            Self::Switch { .. } | Self::Sync(_) | Self::Repair(_) | Self::FlushLogs => "System",
            Self::Backup { restores: false, .. } => "Backup",
            Self::Backup { .. } | Self::Rewind(..) => "Restore",
            Self::Kill(..) => "KillQuery",
            Self::Use(_) => "Use",
            Self::Set(_) => "Set",
            Self::Show(Show::Check(..)) => "Check",
            Self::Show(Show::Columns(_) | Show::Structure(_)) => "Describe",
            Self::Show(Show::TableExists(_) | Show::DatabaseExists(_)) => "Exists",
            Self::Show(_) => "Show",
        }
    }

    pub fn gives_rows(&self) -> bool {
        matches!(
            self,
            Self::Select(_)
                | Self::Explain { .. }
                | Self::Show(_)
                | Self::Repair(_)
                | Self::Kill(..)
                | Self::Backup { .. }
        )
    }

    /// Whether `KILL QUERY` and `max_execution_time` stop it. The others are brief, or would leave work for a later statement.
    pub fn can_be_stopped(&self) -> bool {
        match self {
            Self::CreateTable(table) => table.query.is_some(),
            Self::Select(_)
            | Self::Explain { .. }
            | Self::Insert { .. }
            | Self::Alter { .. }
            | Self::Parts { .. }
            | Self::Optimize { .. }
            | Self::Rewind(..)
            | Self::Backup { .. }
            | Self::Kill(..)
            | Self::Show(Show::Check(..) | Show::Structure(_)) => true,
            _ => false,
        }
    }

    /// The table that it changes, other than by an insert.
    pub fn changed_table(&self) -> Option<&TableName> {
        match self {
            Self::Alter { table, .. }
            | Self::Parts { table, .. }
            | Self::Truncate { table, .. }
            | Self::Rewind(table, _)
            | Self::Optimize { table, .. }
            | Self::ModifyQuery { view: table, .. }
            | Self::Catalog {
                change:
                    CatalogChange::DropTable(table)
                    | CatalogChange::DropView(table)
                    | CatalogChange::Detach(table),
                ..
            } => Some(table),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::sql) enum KillMode {
    Async,
    /// It waits for the statements to end.
    Sync,
    /// It only lists them.
    Test,
}

pub(in crate::sql) enum Rows<'a> {
    Select(Arc<Query>),
    Inline(Format, &'a str),
    Input(Format),
    Files(String, Option<Format>),
}

pub(in crate::sql) enum CatalogChange {
    CreateDatabase(String),
    DropDatabase(String),
    DropTable(TableName),
    DropView(TableName),
    CreateFunction { name: String, function: Lambda, replaces: bool },
    DropFunction(String),
    Detach(TableName),
    Attach(TableName),
    Rename(Vec<(TableName, TableName)>),
    Exchange([TableName; 2]),
}

/// Changes to the definition, and then to the rows.
#[derive(Default)]
pub(in crate::sql) struct Alter {
    pub alterations: Vec<Alteration>,
    pub commands: Vec<RowCommand>,
    /// The subqueries and the query parameters of its expressions.
    pub given: Vec<Given>,
}

pub(in crate::sql) struct RowCommand {
    pub action: RowAction,
    pub partition: Option<PartitionName>,
    pub text: String,
}

pub(in crate::sql) enum RowAction {
    Update {
        assignments: Vec<(String, Expression)>,
        condition: Expression,
        is_lightweight: bool,
    },
    Delete {
        condition: Expression,
        is_lightweight: bool,
    },
    Clear {
        column: String,
        is_lenient: bool,
    },
    Materialize(String),
    ApplyMasks,
    MaterializeTtl,
    /// `MATERIALIZE` if it `builds`, and otherwise `CLEAR`. No names are all the statistics.
    Derive {
        what: Derived,
        names: Vec<String>,
        builds: bool,
        is_lenient: bool,
    },
}

#[derive(Clone, Copy)]
pub(in crate::sql) enum Derived {
    Index,
    Projection,
    Statistics,
}

pub(in crate::sql) enum PartAction {
    /// One that names no other table.
    Own(PartCommand),
    Copy {
        source: TableName,
        replaces: bool,
    },
    Move(TableName),
}

pub(in crate::sql) enum Deduplicate {
    By(Vec<String>),
    AllExcept(Vec<String>),
}

pub(in crate::sql) enum PartitionName {
    Id(String),
    Value(Expression),
    All,
    Part(String),
}

pub(in crate::sql) enum Show {
    Databases(Option<NameFilter>),
    Tables(String, Option<NameFilter>),
    Create(TableName),
    Columns(TableName),
    /// `SHOW COLUMNS`, where that is `DESCRIBE`.
    Fields(TableName, Option<NameFilter>),
    Check(TableName, Option<PartitionName>),
    /// Of a query's result.
    Structure(Arc<Query>),
    TableExists(TableName),
    DatabaseExists(String),
}

/// A function such as `like`, and its pattern.
pub(in crate::sql) type NameFilter = (&'static str, String);

#[derive(Default, PartialEq)]
pub(in crate::sql) struct Engine {
    /// With its arguments.
    pub name: Option<(String, Vec<Expression>)>,
    pub partition_by: Option<Vec<Expression>>,
    pub order_by: Option<Vec<Expression>>,
    pub primary_key: Option<Vec<Expression>>,
    pub unique_key: Option<Vec<String>>,
    pub sample_by: Option<Expression>,
    pub ttl: Option<Vec<TtlRule>>,
    pub indexes: Vec<IndexDefinition>,
    pub projections: Vec<ProjectionDefinition>,
    pub constraints: Vec<Constraint>,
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
    pub query: Option<(Arc<Query>, bool)>,
    pub view: Option<View>,
}

pub(in crate::sql) struct View {
    pub is_materialized: bool,
    pub has_parameters: bool,
    pub target: Option<TableName>,
    pub sql: String,
}
