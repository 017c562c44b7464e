//! `CONSTRAINT name CHECK condition`, which every inserted row must meet.

use std::fmt::{self, Display};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::logical_expr::Expr;

use super::Columns;
use crate::error::{Result, bail, error};
use crate::functions::UsesColumns;
use crate::functions::evaluate;
use crate::storage::Millis;
use crate::syntax::{Cursor, Expression, quote};
use crate::types::{Speller, Style};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Constraint {
    pub name: String,
    /// `ASSUME` is a hint for ClickHouse's optimiser, which is kept and never acted on.
    pub(super) is_checked: bool,
    pub condition: Expression,
}

impl Constraint {
    /// What follows `CONSTRAINT`.
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        let name = cursor.name()?;
        let kind = cursor.eat_any(&["CHECK", "ASSUME"]).ok_or_else(|| cursor.expected("CHECK or ASSUME"))?;
        Ok(Self { name, is_checked: kind == "CHECK", condition: cursor.expression()? })
    }

    pub(super) fn bind(&self, columns: &Columns, now: Millis) -> Result<Expr> {
        let bind = || {
            let condition = columns.bind(&self.condition, now)?.condition()?;
            if let Some(used) = condition
                .columns()
                .into_iter()
                .find(|used| columns.find(&used.name).is_ok_and(|column| !column.is_stored()))
            {
                bail!(Invalid, "column {} is not stored", used.name);
            }
            Ok(condition)
        };
        bind().map_err(|error| error.at(format_args!("constraint {}", self.name)))
    }

    /// `rows` have all the stored columns. NULL does not pass.
    pub fn check(&self, rows: &RecordBatch, columns: &Columns, now: Millis) -> Result<()> {
        if !self.is_checked {
            return Ok(());
        }
        let passed = evaluate(&self.bind(columns, now)?, rows)?;
        let Some(row) = passed.as_boolean().iter().position(|passed| passed != Some(true)) else {
            return Ok(());
        };
        let mut values = vec![];
        for column in columns.iter().filter(|column| self.condition.columns().any(|used| used == column.name))
        {
            if let Some(all) = rows.column_by_name(&column.name) {
                let value = Speller::new(&all.slice(row, 1), &column.of())?.to_string(0, Style::Literal);
                values.push(format!("{} = {value:.100}", column.name));
            }
        }
        Err(error!(Invalid, "a row violates {self}: {}", values.join(", ")).named("VIOLATED_CONSTRAINT"))
    }
}

impl Display for Constraint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.is_checked { "CHECK" } else { "ASSUME" };
        write!(f, "CONSTRAINT {} {kind} {}", quote::identifier(&self.name), self.condition)
    }
}
