//! One table's rule.

use datafusion::arrow::array::{ArrayRef, AsArray, Int16Array, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, Int16Type};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ident, lit};

use super::combine::Combining;
use super::groups::{self, Groups};
use super::pass::Pass;
use super::pick;
use super::rows::{column, taken};
use crate::error::{Error, Result, bail, error};
use crate::schema::{Columns, Key, Merging, TableSchema};
use crate::types::{AnyInt, cast, integers};

/// The default keeps every row.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rule {
    pub(super) merging: Merging,
    combining: Combining,
    /// The columns of `DEDUPLICATE`.
    distinct: Option<Vec<String>>,
    /// With one, commits have applied `merging` already.
    unique_key: Vec<String>,
    /// Whether it is for `CLEANUP`.
    cleans_up: bool,
}

impl Rule {
    pub fn new(schema: &TableSchema) -> Result<Self> {
        Ok(Self {
            merging: schema.definition.merging.clone(),
            combining: Combining::new(schema)?,
            distinct: None,
            unique_key: schema.definition.unique_key.clone(),
            cleans_up: false,
        })
    }

    /// Of the rows that are alike in `columns`, which determine the sorting key, only the first stays.
    pub fn asked(&self, columns: Option<Vec<String>>, cleans_up: bool) -> Self {
        Self { distinct: columns, cleans_up, ..self.clone() }
    }

    fn folds(&self) -> bool {
        self.merging != Merging::Ordinary && self.unique_key.is_empty()
    }

    pub fn keeps_all(&self) -> bool {
        !self.folds() && self.distinct.is_none() && !self.cleans_up
    }

    /// The columns that decide which rows stay, besides the key.
    pub fn inputs(&self) -> Vec<&str> {
        let marker = self.merging.marker().map(|(name, _)| name);
        self.merging
            .version()
            .into_iter()
            .chain(marker)
            .chain(&self.combining.zeroed)
            .map(String::as_str)
            .chain(self.combining.map_columns())
            .collect()
    }

    /// All that FINAL does to rows that have been folded, and whose keys no other part has.
    pub fn standing(&self, columns: &Columns) -> Result<Option<Expr>> {
        match self.merging.marker().filter(|_| !matches!(self.merging, Merging::VersionedCollapsing { .. })) {
            Some((name, [stands, _])) => {
                let value =
                    ScalarValue::Int8(Some(stands as i8)).cast_to(columns.find(name)?.field().data_type())?;
                Ok(Some(ident(name).eq(lit(value))))
            }
            None => Ok(None),
        }
    }

    /// The filter of every read. Under a unique key, a row that deletes its key stays, to turn away lower versions.
    pub fn shown(&self, columns: &Columns) -> Result<Option<Expr>> {
        if self.unique_key.is_empty() { Ok(None) } else { self.standing(columns) }
    }

    /// Refuses rows that the rule could not read.
    pub fn check(&self, rows: &RecordBatch) -> Result<()> {
        if let Some(version) = self.merging.version()
            && column(rows, version)?.null_count() > 0
        {
            bail!(Invalid, "column {version} is the version, so it cannot be NULL");
        }
        for name in &self.unique_key {
            if column(rows, name)?.null_count() > 0 {
                bail!(Invalid, "column {name} is in the unique key, so it cannot be NULL");
            }
        }
        self.check_changed(rows)
    }

    /// For `rows` that have only some of the columns.
    pub fn check_changed(&self, rows: &RecordBatch) -> Result<()> {
        if let Some((name, allowed @ [stands, cancels])) = self.merging.marker()
            && rows.column_by_name(name).is_some()
            && markers(rows, name)?
                .iter()
                .any(|value| value.is_none_or(|value| !allowed.contains(&value.into())))
        {
            bail!(Invalid, "column {name} can only be {stands} or {cancels} in a {}", self.merging.name());
        }
        Ok(())
    }

    /// The first `width` columns of what is left of `groups`, in order.
    pub fn fold(&self, rows: &RecordBatch, groups: &Groups, pass: Pass, width: usize) -> Result<RecordBatch> {
        let stands = self.merging.marker().map(|(name, [stands, _])| {
            let values = markers(rows, name)?;
            Ok::<_, Error>(BooleanBuffer::collect_bool(values.len(), |row| {
                AnyInt::from(values.value(row)) == stands
            }))
        });
        let stands = stands.transpose()?;
        let stands = |row: u32| stands.as_ref().is_none_or(|stands| stands.value(row as usize));
        let wanted = rows.project(&(0..width).collect::<Vec<_>>())?;
        let folded = match &self.merging {
            merging if merging.keeps_first() => {
                taken(&wanted, groups.iter().filter_map(|rows| rows.first().copied()).collect())?
            }
            Merging::Ordinary | Merging::Set | Merging::Join { .. } => {
                taken(&wanted, groups.rows().to_vec())?
            }
            Merging::Replacing { .. } if !self.folds() => taken(
                &wanted,
                groups.rows().iter().copied().filter(|row| pass != Pass::Final || stands(*row)).collect(),
            )?,
            Merging::Replacing { version, .. } => {
                let versions = version.as_ref().map(|name| ranks(column(rows, name)?)).transpose()?;
                taken(&wanted, pick::replacing(groups, versions.as_deref(), stands, pass))?
            }
            Merging::Collapsing { .. } => taken(&wanted, pick::collapsing(groups, stands, pass))?,
            Merging::VersionedCollapsing { .. } => {
                taken(&wanted, pick::versioned_collapsing(groups, stands))?
            }
            Merging::Summing { .. } | Merging::Aggregating | Merging::Coalescing { .. } => {
                self.combining.fold(rows, groups, pass, width)?
            }
        };
        debug_assert!(folded.num_rows() <= rows.num_rows(), "a rule makes no more rows than it is given");
        // A partial pass of another rule has to keep rows that are alike.
        match self.distinct.as_ref().filter(|_| pass != Pass::Partial || !self.folds()) {
            Some(names) => {
                let values =
                    names.iter().map(|name| column(&folded, name).cloned()).collect::<Result<Vec<_>>>()?;
                taken(&folded, pick::distinct(&Key::comparable(&values)?))
            }
            None => Ok(folded),
        }
    }
}

fn markers(rows: &RecordBatch, name: &str) -> Result<Int16Array> {
    Ok(cast(column(rows, name)?, &DataType::Int16)?.as_primitive::<Int16Type>().clone())
}

fn ranks(versions: &ArrayRef) -> Result<Vec<u64>> {
    let mut ranks = vec![0; versions.len()];
    let least = integers::bounds(versions).map_or(0, |[least, _]| least);
    groups::offsets(versions, least, &mut ranks, |rank, offset| *rank = offset)
        .ok_or_else(|| error!(Invalid, "a version cannot be a {}", versions.data_type()))?;
    Ok(ranks)
}
