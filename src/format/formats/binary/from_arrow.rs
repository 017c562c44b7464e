//! Arrow's arrays, as columns to write.

use std::collections::BTreeMap;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;

use super::column::{Column, JsonForm, NO_MEMBER, Shape, max_types};
use super::json;
use super::type_names::clickhouse_name;
use crate::error::{Result, error};
use crate::format::read::Structure;
use crate::types::mixed::{self, Branch};
use crate::types::{ColumnType, Kind, Overflow, cast, convert, disassemble, native};

impl Column {
    /// It with `values`, which have the type `from`. It must be empty.
    pub fn filled(self, values: &ArrayRef, from: &ColumnType) -> Result<Self> {
        let (of, mut column) = (&self.of.clone(), self);
        let values = convert(values, from, of, Overflow::Wrap)?;
        column.rows = values.len();
        if column.has_null_map() {
            let nulls = values.logical_nulls();
            column.nulls = (0..values.len())
                .map(|row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)).into())
                .collect();
        }
        match column.shape {
            Shape::Fixed(_) if of.kind == Kind::Nothing => column.bytes = vec![b'0'; values.len()],
            Shape::Fixed(width) => {
                column.bytes = native::bytes(&cast(&values, &of.kind.data_type())?, &of.kind)?;
                column
                    .bytes
                    .chunks_mut(width)
                    .zip(&column.nulls)
                    .filter(|(_, is_null)| **is_null == 1)
                    .for_each(|(value, _)| value.fill(0));
            }
            Shape::String => {
                // ClickHouse parses what stands under a NULL too.
                let blank: &[u8] = if let Kind::Json(_) = of.kind { b"{}" } else { b"" };
                for value in cast(&values, &DataType::BinaryView)?.as_binary_view() {
                    column.bytes.extend(value.unwrap_or(blank));
                    column.ends.push(column.bytes.len());
                }
            }
            Shape::List | Shape::Tuple => {
                let (children, offsets) = disassemble(&values);
                column.ends = offsets.iter().skip(1).map(|end| *end as usize).collect();
                column.children = (column.children.into_iter().zip(&children).zip(of.children()))
                    .map(|((child, values), of)| child.filled(values, of))
                    .collect::<Result<_>>()?;
            }
            Shape::Variant => {
                column.members = vec![NO_MEMBER; values.len()];
                for branch in mixed::split(&values, &of.kind)? {
                    let member = column.children.iter().position(|member| member.of.kind == branch.of.kind);
                    let member = member.ok_or_else(|| error!(Invalid, "{of} has no {}", branch.of))?;
                    branch.rows.set_indices().for_each(|row| column.members[row] = member as u16);
                    column.children[member] = column
                        .inner(&column.children[member].of, column.json_form)?
                        .filled(&branch.values, &branch.of)?;
                }
            }
            Shape::Dynamic => column.fill_dynamic(&values)?,
            Shape::Object => json::fill(&mut column, values.as_string_view())?,
        }
        Ok(column)
    }

    /// Its members come in the order of their names.
    fn fill_dynamic(&mut self, values: &ArrayRef) -> Result<()> {
        let mut by_name = BTreeMap::<String, Vec<Branch>>::new();
        for branch in mixed::split(values, &self.of.kind)? {
            by_name.entry(clickhouse_name(&branch.of.adopted())?).or_default().push(branch);
        }
        self.members = vec![NO_MEMBER; values.len()];
        for (name, branches) in by_name {
            let branch = united(branches, values.len())?;
            let is_shared = self.children.len() >= max_types(&self.of.kind);
            let form = match self.json_form {
                JsonForm::TextInColumns if is_shared => JsonForm::Paths,
                form => form,
            };
            let of = branch.of.adopted();
            let member =
                self.push_member(name, self.inner(&of, form)?.filled(&branch.values, &branch.of)?)?;
            branch.rows.set_indices().for_each(|row| self.members[row] = member);
        }
        Ok(())
    }
}

/// One branch for those that ClickHouse has one name for, such as a String and a VARBINARY.
fn united(mut branches: Vec<Branch>, rows: usize) -> Result<Branch> {
    if branches.len() == 1 {
        return Ok(branches.remove(0));
    }
    let of = Column::read_type(&branches[0].of.adopted(), true);
    let all = branches.iter().fold(branches[0].rows.clone(), |all, branch| &all | &branch.rows);
    let values = mixed::among(&mixed::merged(branches, &of, rows, Overflow::Refuse)?, &all)?;
    Ok(Branch { of, rows: all, values })
}

/// For each column, the type of its values in the output, and ClickHouse's name for that.
pub(crate) fn written_types(structure: &Structure) -> Result<Vec<(ColumnType, String)>> {
    let written = |(name, of): &(String, ColumnType)| {
        let of = of.adopted();
        clickhouse_name(&of)
            .and_then(|named| Column::new(&of, JsonForm::Text).map(|_| (of, named)))
            .map_err(|error| error.at(format_args!("column {name}")))
    };
    structure.iter().map(written).collect()
}
