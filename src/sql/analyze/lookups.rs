//! How a query may use a table whose engine is Set or Join.

use datafusion::logical_expr::Expr;

use super::analyzer::Analyzer;
use crate::catalog::TableName;
use crate::error::{Result, bail, error};
use crate::functions::{Operand, apply, call};
use crate::schema::{Definition, Merging};
use crate::sql::plan::project;
use crate::syntax::tree::{Constraint, Join, Source, Strictness};
use crate::syntax::{Cursor, Name};
use crate::types::Kind;

impl Analyzer<'_> {
    pub fn check_readable(&self, name: &TableName, definition: &Definition) -> Result<()> {
        if definition.merging == Merging::Set && self.set_after_in.as_ref() != Some(name) {
            bail!(Invalid, "{name} is a Set, which cannot be read: write x IN {name}");
        }
        Ok(())
    }

    /// A Join table keeps only the rows that its own kind of join needs.
    pub async fn check_join_table(&self, join: &Join, at: usize) -> Result<()> {
        let Source::Named(names) = &join.table.source else { return Ok(()) };
        if self.query_or_later(names, at).await?.is_some() || join.constraint == Constraint::None {
            return Ok(());
        }
        let name = self.execution.table_name(names)?;
        let Ok(table) = self.execution.table(&name).await else { return Ok(()) };
        let is_same = |own: &str, given: String| own.eq_ignore_ascii_case(&given);
        match &table.definition().merging {
            Merging::Join { strictness, kind, .. }
                if !(is_same(kind, format!("{:?}", join.kind))
                    && is_same(strictness, format!("{:?}", join.strictness))) =>
            {
                let strictness = if is_same(strictness, format!("{:?}", Strictness::All)) {
                    String::new()
                } else {
                    format!("{strictness} ")
                };
                bail!(Invalid, "{name} is a Join table for {strictness}{kind} JOIN, and for no other kind")
            }
            _ => Ok(()),
        }
    }

    /// `joinGet('table', 'column', key, ...)`.
    pub async fn join_get(&mut self, args: &[Operand], or_null: bool) -> Result<Operand> {
        let misuse = || {
            error!(
                Invalid,
                "joinGet takes the name of a Join(ANY, LEFT, ...) table, the name of a column, and a value for each key"
            )
        };
        let [table, column, sought @ ..] = args else { return Err(misuse()) };
        let (table, column) = table.text().zip(column.text()).ok_or_else(misuse)?;
        let names = Cursor::parse(table, |cursor| cursor.dotted_name())?;
        let table = self
            .execution
            .table(&self.execution.table_name(&Vec::from_iter(names.splitn(2, '.').map(Name::bare)))?)
            .await?;
        let (definition, now) = (table.definition(), self.execution.now);
        let keys = match &definition.merging {
            Merging::Join { strictness, kind, keys }
                if strictness == "ANY" && kind == "LEFT" && keys.len() == sought.len() =>
            {
                keys
            }
            _ => return Err(misuse()),
        };
        let rows = self.execution.pinned(table.view().clone()).await?;
        let rows = self.scan("join", std::sync::Arc::new(rows))?;
        let of_rows = |name: &str| {
            let (qualifier, field) =
                rows.schema().qualified_field_with_unqualified_name(&definition.columns.find(name)?.name)?;
            Ok(Operand::from_field(Expr::Column((qualifier, field).into()), field))
        };
        let as_one = |mut values: Vec<Operand>| {
            if values.len() == 1 { Ok(values.remove(0)) } else { call("tuple", values, now) }
        };
        let pair = [as_one(keys.iter().map(|key| of_rows(key)).collect::<Result<_>>()?)?, of_rows(column)?];
        let of = pair[1].of.or_null(or_null && !pair[1].of.kind.is_composite());
        let columns = pair
            .into_iter()
            .zip(["key", "value"])
            .map(|(value, name)| Ok(value.into_value(rows.schema())?.alias(name)));
        let pairs = self.execution.set(project(rows.clone(), columns.collect::<Result<Vec<_>>>()?)?).await?;
        let element = |position| apply("tupleElement", [&pairs, &Operand::stored(position, Kind::UINT8)?]);
        let missing = Operand::constant(of.default_value()?, of.clone());
        let mut found =
            apply("transform", [&as_one(sought.to_vec())?, &element(1)?, &element(2)?, &missing])?;
        for key in sought.iter().filter(|key| key.of.nullable) {
            found = apply("if", [&apply("isNull", [key])?, &missing, &found])?;
        }
        found.cast(&of)
    }
}
