//! What to read of each row, and which rows.

use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, ExprSchemable, cast, ident};

use super::rejected::Repeatable;
use super::source::{Source, readable_subcolumns};
use crate::engine::merge_tree::part::filter_schema;
use crate::error::Result;
use crate::exec::{Step, needed};
use crate::schema::TableSchema;
use crate::storage::BlockCache;
use crate::tasks::Workers;

#[derive(Clone, Debug)]
pub(crate) struct Reading {
    pub schema: Arc<TableSchema>,
    /// The output's columns, and then those that only the filter needs.
    pub sources: Vec<Source>,
    pub output: SchemaRef,
    pub steps: Vec<Step>,
    /// Where decoding runs, if not on the thread that polls.
    pub workers: Option<Workers>,
    /// If the granules where the filter passes no row are remembered: the filter, and where.
    pub repeatable: Option<(Arc<Repeatable>, Arc<BlockCache>)>,
    /// Whether all that it could read is so little that a remote disk should be asked for it at once.
    pub is_small: bool,
}

pub(crate) fn fields_of(names: &[&str], schema: &TableSchema) -> Result<(Vec<Source>, Vec<FieldRef>)> {
    names
        .iter()
        .map(|name| Source::named(name, schema).map(|source| (source.clone(), source.field)))
        .collect()
}

impl Reading {
    /// `columns` and `filters` name stored and virtual columns. `filters` must all hold.
    pub fn new(schema: &Arc<TableSchema>, columns: &[&str], filters: &[Expr]) -> Result<Self> {
        let (sources, fields) = fields_of(&needed(columns, filters), schema)?;
        let output = Schema::new_with_metadata(
            &fields[..columns.len()],
            schema.definition.metadata.clone().into_iter().collect(),
        );
        Ok(Self {
            schema: Arc::clone(schema),
            sources,
            output: Arc::new(output),
            steps: Step::plan(filters, &fields)?,
            workers: None,
            repeatable: None,
            is_small: false,
        })
    }

    /// As [`Self::new`], for rows that come straight from parts. Its filters read only the subcolumns that they need.
    pub fn of_parts(schema: &Arc<TableSchema>, columns: &[&str], filters: &[Expr]) -> Result<Self> {
        let found = readable_subcolumns(filters, columns, schema);
        if found.is_empty() {
            return Self::new(schema, columns, filters);
        }
        let types = filter_schema(schema)?;
        let replace = |expr: Expr| {
            let Some(used) = found.iter().find(|used| *used.expr == expr) else {
                return Ok(Transformed::no(expr));
            };
            let (field, data_type) = (used.subcolumn.field(), expr.get_type(&types)?);
            Ok(Transformed::yes(match ident(field.name()) {
                column if used.is_negated() => !column,
                column if *field.data_type() == data_type => column,
                column => cast(column, data_type),
            }))
        };
        let filters = filters.iter().map(|filter| Ok(filter.clone().transform_down(replace)?.data));
        Self::new(schema, columns, &filters.collect::<Result<Vec<_>>>()?)
    }

    /// With other `columns`, and the same `filters` in the same order.
    pub fn with_columns(&self, columns: &[&str], filters: &[Expr]) -> Result<Self> {
        let Self { sources, output, mut steps, .. } = Self::of_parts(&self.schema, columns, filters)?;
        steps.sort_by_key(|step| self.steps.iter().position(|own| own.filter == step.filter));
        Ok(Self { sources, output, steps, ..self.clone() })
    }

    /// The rows that pass `filters`, with the columns `names` in the types in which they are merged.
    pub fn plain(
        schema: &Arc<TableSchema>,
        names: &[&str],
        filters: &[Expr],
        is_cached: bool,
    ) -> Result<Self> {
        let (mut sources, mut fields) = (vec![], vec![]);
        for name in names {
            sources.push(Source::plain(name, schema, is_cached)?);
        }
        let output =
            Arc::new(Schema::new(sources.iter().map(|source| Arc::clone(&source.field)).collect::<Vec<_>>()));
        // Filters are over the declared types.
        fields.extend(output.fields().iter().cloned());
        for name in needed(&[], filters) {
            let source = Source::named(name, schema)?;
            if !fields.contains(&source.field) {
                fields.push(Arc::clone(&source.field));
                sources.push(source);
            }
        }
        Ok(Self {
            schema: Arc::clone(schema),
            steps: Step::plan(filters, &fields)?,
            sources,
            output,
            workers: None,
            repeatable: None,
            is_small: false,
        })
    }
}
