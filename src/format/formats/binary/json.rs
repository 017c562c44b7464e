//! A JSON as ClickHouse holds it, with a typed value for each path, to and from the text that it is here.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringViewArray};

use super::column::{Column, JsonForm, Shape};
use super::type_names::{json_limits, json_with};
use crate::error::{Result, bail};
use crate::types::{ColumnBuilder, ColumnType, Kind, Speller, Style, Value, json, json_string};

/// The column that has the text of each of the `objects`.
pub(super) fn as_text(objects: Column) -> Result<Column> {
    let mut column = Column::new(&objects.of, JsonForm::Text)?;
    (column.rows, column.nulls) = (objects.rows, objects.nulls.clone());
    for text in texts(objects)? {
        column.bytes.extend(text.unwrap_or_default().as_bytes());
        column.ends.push(column.bytes.len());
    }
    Ok(column)
}

fn quoted(text: &str) -> String {
    let mut out = vec![];
    json_string(text.as_bytes(), &mut out);
    String::from_utf8_lossy(&out).into_owned()
}

/// Adds an item, or a member with a `key`, to the inside of an array or an object.
fn append(text: &mut String, key: Option<&str>, value: Option<&str>) {
    text.extend((!text.is_empty()).then_some(','));
    match key {
        Some(key) if key.starts_with('"') => text.extend([key, ":"]),
        Some(key) => text.extend([quoted(key).as_str(), ":"]),
        None => {}
    }
    text.push_str(value.unwrap_or("null"));
}

/// The JSON text of each value that is not NULL.
fn texts(mut column: Column) -> Result<Vec<Option<String>>> {
    if matches!(column.shape, Shape::Fixed(_) | Shape::String) {
        return scalar_texts(column);
    }
    let mut children = std::mem::take(&mut column.children).into_iter().map(texts);
    if column.of.kind.is_mixed() {
        let mut members = children.map(|texts| texts.map(Vec::into_iter)).collect::<Result<Vec<_>>>()?;
        let value = |member: &u16| members.get_mut(usize::from(*member))?.next()?;
        return Ok(column.members.iter().map(value).collect());
    }
    let mut insides = vec![String::new(); column.rows];
    let names = match &column.of.kind {
        Kind::Tuple(elements) => elements.iter().map(|element| element.name.as_deref().map(quoted)).collect(),
        _ => {
            let mut listed = children.by_ref().take(2).collect::<Result<Vec<_>>>()?;
            let (values, keys) = (listed.pop().unwrap_or_default(), listed.pop());
            for (row, inside) in insides.iter_mut().enumerate() {
                for item in column.range(row) {
                    append(
                        inside,
                        keys.as_ref().and_then(|keys| keys[item].as_deref()),
                        values[item].as_deref(),
                    );
                }
            }
            Vec::from_iter(column.names.iter().map(|path| Some(quoted(path))))
        }
    };
    for (name, values) in names.iter().zip(children) {
        for (inside, value) in insides.iter_mut().zip(values?) {
            if value.is_some() || column.shape == Shape::Tuple {
                append(inside, name.as_deref(), value.as_deref());
            }
        }
    }
    let is_array = matches!(column.of.kind, Kind::Array(_)) || names.contains(&None);
    let whole = |(row, inside): (usize, String)| {
        (column.nulls.get(row).is_none_or(|is_null| *is_null == 0))
            .then(|| if is_array { format!("[{inside}]") } else { format!("{{{inside}}}") })
    };
    Ok(insides.into_iter().enumerate().map(whole).collect())
}

fn scalar_texts(column: Column) -> Result<Vec<Option<String>>> {
    let (of, rows) = (Column::read_type(&column.of, false), column.rows);
    let values = Speller::new(&column.into_array(false)?, &of)?;
    let text = |row: usize| match values.to_string(row, Style::Json) {
        // JSON has no NaN and no infinity.
        text if text == "null" => quoted(&values.to_string(row, Style::Plain)),
        // Only its text tells a float from an integer.
        text if of.kind.is_float() && !text.contains(['.', 'e']) => text + ".0",
        text => text,
    };
    Ok((0..rows).map(|row| (!values.is_null(row)).then(|| text(row))).collect())
}

/// Gives `column` the paths of the `documents`.
pub(super) fn fill(column: &mut Column, documents: &StringViewArray) -> Result<()> {
    let Kind::Json(of) = column.of.kind.clone() else { bail!(Invalid, "{} has no paths", column.of) };
    // ClickHouse's subcolumns find the objects in an array only under this type.
    let [types, paths] = json_limits(&column.of.kind);
    let (nested, dynamic) = (json_with([types / 2, paths / 4])?, ColumnType::from(Kind::Dynamic(None)));
    let (mut paths, mut values) = (vec![], ColumnBuilder::new(&dynamic));
    for document in documents {
        let mut waiting = vec![(None::<String>, json::parse(document.unwrap_or("{}"))?)];
        let mut found = vec![];
        while let Some((path, value)) = waiting.pop() {
            match (path, value) {
                (Some(path), _) if of.type_of(&path).is_some() => {}
                (path, Value::Map(members)) => {
                    waiting.extend(members.into_iter().rev().map(|(key, value)| {
                        let key = key.as_str();
                        (Some(path.as_ref().map_or(key.into(), |path| format!("{path}.{key}"))), value)
                    }))
                }
                (path, value) => found.push((path.unwrap_or_default(), value)),
            }
        }
        // ClickHouse searches a row's paths in Native as a sorted list.
        found.sort_by(|a, b| a.0.cmp(&b.0));
        for (path, value) in found {
            let own = value.inferred(true).mapped(&|of| match of.kind {
                Kind::Json(_) => ColumnType { kind: nested.clone(), ..of },
                _ => of,
            });
            values.push_as(&value, &own)?;
            paths.push(path);
        }
        column.ends.push(paths.len());
    }
    let paths: ArrayRef = Arc::new(StringViewArray::from(paths));
    let mut children = vec![(paths, Kind::String.into()), (values.finish()?, dynamic)];
    for (path, of) in &of.typed {
        column.names.push(path.clone());
        children.push((json::path(documents, path, of)?, of.clone()));
    }
    let child = |(values, of): &(ArrayRef, ColumnType)| {
        column.inner(&of.adopted(), JsonForm::Paths)?.filled(values, of)
    };
    column.children = children.iter().map(child).collect::<Result<_>>()?;
    Ok(())
}
