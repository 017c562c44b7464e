//! A projection as a table of its own.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;

use super::column::{Column, ColumnId};
use super::columns::Columns;
use super::definition::Definition;
use super::key::{Key, with_stored_meaning};
use super::merging::Merging;
use super::projection::{PART_OFFSET, ProjectionDefinition, as_aggregate, is_aggregate};
use crate::error::{Result, bail};
use crate::functions::{Reduction, is_deterministic};
use crate::storage::Millis;
use crate::syntax::{Expression, Literal, is_or_is_in};
use crate::types::{ColumnType, Kind};

/// The ids of the columns that are not the table's own start here.
const FIRST_OWN_ID: ColumnId = 1 << 30;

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
        let mut named = declared.select.iter().chain(&declared.key).flat_map(Expression::columns);
        let is_known = |name: &str| {
            (has_offsets && name == PART_OFFSET) || used.iter().any(|column| is_or_is_in(name, &column.name))
        };
        if let Some(name) = named.find(|name| !is_known(name)) {
            bail!(Invalid, "there is no column {name}");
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
                if let Some((aggregate, args)) = as_aggregate(node) {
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
        Ok(Self { declared: declared.clone(), definition, inputs, has_offsets, keys, reductions })
    }
}
