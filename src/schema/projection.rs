//! A projection: its query, and the table that its parts belong to.

use std::collections::BTreeMap;
use std::fmt;
use std::fmt::Display;
use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::column::ColumnId;
use super::columns::Columns;
use super::definition::{Definition, TableSchema};
use super::key::{Key, with_stored_meaning};
use super::merging::Merging;
use crate::error::{Error, Result, bail};
use crate::functions::{Aggregate, Reduction, is_deterministic};
use crate::schema::Column;
use crate::storage::Millis;
use crate::syntax::{Cursor, Expression, Literal, is_or_is_in, quote};
use crate::types::{ColumnType, Kind};

pub(crate) const PART_OFFSET: &str = "_part_offset";

/// The ids of the columns that are not the table's own start here.
const FIRST_OWN_ID: ColumnId = 1 << 30;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ProjectionDefinition {
    /// As an index's.
    pub id: ColumnId,
    pub name: String,
    pub has_star: bool,
    pub select: Vec<Expression>,
    /// Its `GROUP BY` or its `ORDER BY`.
    pub key: Vec<Expression>,
    pub is_aggregate: bool,
}

fn is_aggregate(expression: &Expression) -> bool {
    matches!(expression, Expression::Call(name, _) if Aggregate::find(name).is_some())
}

fn replaced(expression: Expression, aliases: &BTreeMap<String, Expression>) -> Expression {
    match expression {
        Expression::Column(name) => aliases.get(&name).cloned().unwrap_or(Expression::Column(name)),
        Expression::Call(name, args) => {
            Expression::Call(name, args.into_iter().map(|arg| replaced(arg, aliases)).collect())
        }
        literal => literal,
    }
}

impl ProjectionDefinition {
    /// What follows `PROJECTION`.
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        let mut new = Self {
            id: 0,
            name: cursor.name()?,
            has_star: false,
            select: vec![],
            key: vec![],
            is_aggregate: false,
        };
        let key = |cursor: &mut Cursor| {
            Ok::<_, Error>(Expression::of_elements(&cursor.list(Cursor::expression)?).into_elements())
        };
        if cursor.eat("INDEX") {
            (new.select, new.key) = (vec![Expression::Column(PART_OFFSET.into())], key(cursor)?);
            return cursor.expect("TYPE").and_then(|()| cursor.expect("basic")).map(|()| new);
        }
        cursor.expect_token(Token::LParen).and_then(|()| cursor.expect("SELECT"))?;
        let mut aliases = BTreeMap::new();
        cursor.list(|cursor| {
            if cursor.eat_token(Token::Mul) {
                new.has_star = true;
                return Ok(());
            }
            let item = cursor.expression()?;
            if cursor.eat("AS") {
                aliases.insert(cursor.name()?, item.clone());
            }
            new.select.push(item);
            Ok(())
        })?;
        let clause = cursor.eat_any(&["GROUP BY", "ORDER BY"]);
        new.is_aggregate =
            clause == Some("GROUP BY") || new.select.iter().flat_map(Expression::nodes).any(is_aggregate);
        match (clause, new.is_aggregate) {
            (Some("ORDER BY"), true) | (None, false) => {
                bail!(Invalid, "projection {} needs either aggregates or ORDER BY", new.name)
            }
            (None, true) => {}
            _ => new.key = key(cursor)?.into_iter().map(|element| replaced(element, &aliases)).collect(),
        }
        cursor.expect_token(Token::RParen).map(|()| new)
    }

    /// Whether it names the column. A `*` follows the table's columns.
    pub fn names(&self, column: &str) -> bool {
        self.select
            .iter()
            .chain(&self.key)
            .flat_map(Expression::columns)
            .any(|used| is_or_is_in(used, column))
    }

    pub fn uses(&self, column: &str) -> bool {
        self.has_star || self.names(column)
    }

    pub fn query(&self) -> String {
        let items: Vec<_> = self
            .has_star
            .then(|| "*".into())
            .into_iter()
            .chain(self.select.iter().map(Expression::to_string))
            .collect();
        let clause = (!self.key.is_empty()).then(|| {
            format!(
                " {} BY {}",
                if self.is_aggregate { "GROUP" } else { "ORDER" },
                Expression::list(&self.key)
            )
        });
        format!("SELECT {}{}", items.join(", "), clause.unwrap_or_default())
    }

    fn check_grouped(&self, item: &Expression) -> Result<()> {
        match item {
            _ if self.key.contains(item) || is_aggregate(item) => Ok(()),
            Expression::Column(name) => {
                bail!(Invalid, "column {name} is neither in GROUP BY nor in an aggregate")
            }
            Expression::Call(_, args) => args.iter().try_for_each(|arg| self.check_grouped(arg)),
            Expression::Literal(_) => Ok(()),
        }
    }
}

impl Display for ProjectionDefinition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PROJECTION {} ({})", quote::identifier(&self.name), self.query())
    }
}

/// A [`ProjectionDefinition`] that has been checked against its table.
#[derive(Debug)]
pub(crate) struct ProjectionSchema {
    pub declared: ProjectionDefinition,
    /// Of its own parts. Those of an aggregate have the keys first, and then a state for each reduction.
    pub definition: Arc<Definition>,
    /// The table's columns that it is made from.
    pub inputs: Vec<String>,
    pub has_offsets: bool,
    /// Over the table's columns. Only an aggregate has them.
    pub keys: Key,
    pub reductions: Vec<Reduction>,
}

impl ProjectionSchema {
    pub(super) fn new(declared: &ProjectionDefinition, table: &Definition) -> Result<Self> {
        let has_offsets =
            !declared.is_aggregate && declared.names(PART_OFFSET) && table.columns.find(PART_OFFSET).is_err();
        let offsets =
            has_offsets.then(|| Column::new(PART_OFFSET, Some(Kind::UINT64.into())).with_id(FIRST_OWN_ID));
        let plain = Column::stored_copy;
        let used: Vec<_> = table
            .columns
            .iter()
            .filter(|column| (declared.has_star && column.is_ordinary()) || declared.names(&column.name))
            .collect();
        if let Some(column) = used.iter().find(|column| !column.is_stored()) {
            bail!(Invalid, "column {} is not stored, so a projection cannot use it", column.name);
        }
        let inputs = used.iter().map(|column| column.name.clone()).collect();
        let (mut columns, mut order_by): (Vec<_>, _) =
            (used.into_iter().map(plain).chain(offsets).collect(), declared.key.clone());
        let (mut keys, mut reductions) = (Key::default(), vec![]);
        let varies = |node: &&Expression| matches!(node, Expression::Call(name, _) if !is_aggregate(node) && !is_deterministic(name).unwrap_or(false));
        if let Some(call) = declared.select.iter().flat_map(Expression::nodes).find(varies) {
            bail!(Invalid, "{call} is unknown, or can give a row another result each time");
        }
        if declared.is_aggregate {
            if declared.has_star {
                bail!(Invalid, "* does not go with aggregates");
            }
            declared.select.iter().try_for_each(|item| declared.check_grouped(item))?;
            keys = Key::new(&declared.key, &table.columns)?;
            let key = |(expr, of): (&Expr, &ColumnType)| match expr.try_as_col() {
                Some(column) => table.columns.find(&column.name).map(plain),
                None => Ok(Column::new("", Some(of.clone()))),
            };
            columns = keys.exprs.iter().zip(&keys.types).map(key).collect::<Result<_>>()?;
            let types = DFSchema::try_from(table.columns.schema(Column::is_stored))?;
            for node in declared.select.iter().flat_map(Expression::nodes) {
                if let Expression::Call(name, args) = node
                    && let Some(aggregate) = Aggregate::find(name)
                {
                    let args = args
                        .iter()
                        .map(|arg| table.columns.bind(&with_stored_meaning(arg), Millis::default()))
                        .collect::<Result<_>>()?;
                    let reduction = aggregate.reduction(args, &types)?;
                    columns.push(Column::new("", Some(Kind::State(reduction.bound(&types)?.0).into())));
                    reductions.push(reduction);
                }
            }
            for (column, position) in columns.iter_mut().zip(0..) {
                (column.id, column.name) = (FIRST_OWN_ID + position, format!("#{position}"));
            }
            order_by = columns[..keys.exprs.len()]
                .iter()
                .map(|column| Expression::Column(column.name.clone()))
                .collect();
        }
        let columns = Columns::new(columns)?;
        if !declared.is_aggregate {
            declared.select.iter().try_for_each(|item| columns.bind(item, Millis::default()).map(drop))?;
        }
        let mut settings: Vec<_> = table
            .settings
            .iter()
            .filter(|(name, _)| name.starts_with("index_granularity"))
            .cloned()
            .collect();
        settings.push(("allow_nullable_key".into(), Literal::Bool(true)));
        let merging = if declared.is_aggregate { Merging::Aggregating } else { Merging::Ordinary };
        let definition = Arc::new(Definition {
            merging,
            columns,
            order_by,
            settings,
            metadata: table.metadata.clone(),
            ..Definition::default()
        });
        TableSchema::new(Arc::clone(&definition))?;
        Ok(Self { declared: declared.clone(), definition, inputs, has_offsets, keys, reductions })
    }
}
