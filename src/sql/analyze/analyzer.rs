//! What the analyzer knows while it walks a statement.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use datafusion::common::{Column, TableReference};
use datafusion::logical_expr::LogicalPlan;

use super::scope::Scope;
use super::subtotals::Grouping;
use crate::catalog::TableName;
use crate::error::Result;
use crate::functions::{Operand, Term};
use crate::sql::execution::Execution;
use crate::sql::plan::Derived;
use crate::syntax::Name;
use crate::syntax::limits::{Growth, check_depth};
use crate::syntax::tree::{NamedQuery, Node, Window};

pub(super) struct Analyzer<'a> {
    pub execution: &'a Execution<'a>,
    /// The queries that it is inside, the outermost first.
    pub frames: Vec<Frame>,
    pub selects: Arc<AtomicUsize>,
    pub growth: Growth,
    /// Of the tree that there would be if each name were written out.
    pub depth: usize,
    pub deepest: usize,
    /// The table after the `IN` that is being bound, which may be a Set.
    pub set_after_in: Option<TableName>,
    /// The names that the plan has given to tables, and to columns of its own making.
    plan_names: BTreeSet<String>,
}

/// One query.
#[derive(Default)]
pub(super) struct Frame {
    pub parent: Option<Link>,
    pub queries: Vec<NamedQuery>,
    pub is_recursive: bool,
    /// The rows of its recursive queries, by position. While one is computed they are those of its last round.
    pub recursions: BTreeMap<usize, Recursion>,
    /// The expressions of its `WITH`, which the queries inside it see too.
    pub shared: BTreeMap<String, Node>,
    /// Those, and the aliases of its clauses.
    pub aliases: BTreeMap<String, Node>,
    /// The values of the aliases that have been used, each with its depth.
    pub bound: BTreeMap<String, (Operand, usize)>,
    /// The aliases whose expressions are being bound.
    pub expanding: Vec<String>,
    pub scope: Scope,
    pub windows: Vec<(Name, Window)>,
    pub derived: Derived,
    pub clause: Clause,
    /// The results by name, for the clauses that come after them. For `WHERE`, those of a `REPLACE`.
    pub results: BTreeMap<String, Operand>,
    /// Those of its columns that subqueries use.
    pub reached: BTreeSet<Column>,
    /// Whether it uses a column of a query around it.
    pub is_correlated: bool,
    pub has_group_by: bool,
    pub subtotals: Option<Grouping>,
    pub follows_order: bool,
}

pub(super) struct Recursion {
    pub rows: LogicalPlan,
    pub reads: usize,
}

/// Those where the rules differ.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Clause {
    /// Here a column comes before an alias, unless both sides of the join have it.
    On,
    /// `WHERE` or `HAVING`.
    Filter,
    #[default]
    Other,
}

/// How a query stands in the one around it.
#[derive(Clone)]
pub(super) struct Link {
    pub frame: usize,
    pub role: Role,
}

#[derive(Clone, PartialEq)]
pub(super) enum Role {
    /// Its rows are a statement's answer, whose columns can share a name.
    Statement,
    /// Of a set operation, whose `WITH` is its own too.
    Side,
    Table,
    /// In `WITH`, where it sees so many of the named queries.
    Named(usize),
    /// In an expression, inside lambdas with these parameters.
    Value(Vec<String>),
}

/// Where an expression stands.
#[derive(Clone)]
pub(super) struct Place {
    pub frame: usize,
    /// The parameters of the lambdas around it, and the aliases in those. A later one hides an earlier.
    pub locals: Vec<(String, Term)>,
    /// How many parameters of lambdas are open, whether it can name them or not.
    pub parameters: usize,
}

impl Place {
    pub fn of(frame: usize) -> Self {
        Self { frame, locals: vec![], parameters: 0 }
    }

    pub fn local(&self, name: &str) -> Option<&Term> {
        self.locals.iter().rfind(|(known, _)| known == name).map(|(_, term)| term)
    }
}

impl<'a> Analyzer<'a> {
    /// It starts in a frame that has no names.
    pub fn new(execution: &'a Execution<'a>) -> Self {
        Self {
            execution,
            frames: vec![Frame::default()],
            selects: if execution.view_depth > 0 {
                Arc::clone(&execution.selects_in_views)
            } else {
                Arc::default()
            },
            growth: Growth::default(),
            depth: 0,
            deepest: 0,
            set_after_in: None,
            plan_names: BTreeSet::new(),
        }
    }

    /// Notes that something reaches so far below the present depth.
    pub fn reach(&mut self, levels: usize) -> Result<()> {
        self.deepest = self.deepest.max(self.depth + levels);
        check_depth(self.depth + levels)
    }

    /// `wanted`, or it with a number. No two are the same, so that a subquery cannot hide a table from its plan.
    pub fn plan_name(&mut self, wanted: &str) -> String {
        let numbered = (self.plan_names.len()..).map(|number| format!("{wanted}_{number}"));
        let name =
            [wanted.to_owned()].into_iter().chain(numbered).find(|name| !self.plan_names.contains(name));
        self.plan_names.extend(name.clone());
        name.unwrap_or_default()
    }

    pub fn qualifier(&mut self, wanted: &str) -> TableReference {
        TableReference::bare(self.plan_name(wanted))
    }

    /// Each query around `frame`, from the inside out, and how the way there enters it.
    pub fn links(&self, frame: usize) -> impl Iterator<Item = &Link> {
        std::iter::successors(self.frames[frame].parent.as_ref(), |link| {
            self.frames[link.frame].parent.as_ref()
        })
    }
}
