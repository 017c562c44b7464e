//! The table function `values([structure,] row, ...)`.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::ScalarValue;

use crate::error::{Result, bail, error};
use crate::format::read::{Structure, parse_structure};
use crate::functions::{Operand, elements};
use crate::types::{Kind, Overflow, common_type};

pub(super) fn table(args: &[Operand]) -> Result<Arc<dyn TableProvider>> {
    let given = args.first().filter(|_| args.len() > 1).and_then(|first| parse_structure(first.text()?).ok());
    // A lone column can itself be a tuple.
    let is_lone = given
        .as_ref()
        .is_some_and(|structure| matches!(&structure[..], [(_, of)] if matches!(of.kind, Kind::Tuple(_))));
    let cells = |row: &Operand| {
        if matches!(row.of.kind, Kind::Tuple(_)) && !is_lone { elements(row) } else { Ok(vec![row.clone()]) }
    };
    let rows = args[usize::from(given.is_some())..].iter().map(cells).collect::<Result<Vec<_>>>()?;
    let width = given.as_ref().map(Vec::len).or(rows.first().map(Vec::len)).filter(|width| *width > 0);
    let Some(width) = width.filter(|width| rows.iter().all(|row| row.len() == *width)) else {
        bail!(Invalid, "values needs rows, each with a value for every column");
    };
    let inferred = |at: usize| Ok((format!("c{}", at + 1), common_type(rows.iter().map(|row| &row[at].of))?));
    let structure: Structure = given.map_or_else(|| (0..width).map(inferred).collect::<Result<_>>(), Ok)?;
    let mut columns = vec![];
    for (at, (name, of)) in structure.iter().enumerate() {
        let value = |row: &Vec<Operand>| {
            let value = row[at]
                .converted(of, Overflow::Refuse)
                .map_err(|error| error.at(format_args!("values, column {name}")))?;
            value.value().cloned().ok_or_else(|| error!(Invalid, "values takes constants"))
        };
        columns.push(ScalarValue::iter_to_array(rows.iter().map(value).collect::<Result<Vec<_>>>()?)?);
    }
    let schema = Arc::new(Schema::new(structure.iter().map(|(name, of)| of.field(name)).collect::<Vec<_>>()));
    Ok(Arc::new(MemTable::try_new(Arc::clone(&schema), vec![vec![RecordBatch::try_new(schema, columns)?]])?))
}
