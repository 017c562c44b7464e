//! The expression that a name such as `tags.size0` or `line.http.status` stands for.

use std::sync::Arc;

use super::Nature::TakesNulls;
use super::mixed::element;
use super::{Family, Kernel, Operand, Term, apply};
use crate::error::{Result, error};
use crate::storage::Millis;
use crate::types::json::JsonType;
use crate::types::{Accessor, ColumnType, Kind};

pub(super) const FUNCTIONS: &[Family] =
    &[("getSubcolumn(x, 'name'): What `x.name` is.", TakesNulls, |call| {
        let [x, name] = call.args()?;
        subcolumn(x, &Vec::from_iter(call.constant_text(name)?.split('.')))
    })];

/// `x.name`, where the name may have dots.
pub(crate) fn subcolumn_of(x: &Operand, name: &str) -> Result<Operand> {
    apply("getSubcolumn", [x, &Operand::string(name)])
}

fn subcolumn(x: &Operand, names: &[&str]) -> Result<Operand> {
    let Some((&name, rest)) = names.split_first() else { return Ok(x.clone()) };
    let part = match (&x.of.kind, name) {
        (Kind::Tuple(elements), _)
            if let Some(count) = (1..=names.len())
                .find(|count| elements.iter().any(|e| e.name == Some(names[..*count].join(".")))) =>
        {
            return subcolumn(
                &apply("tupleElement", [x, &Operand::string(names[..count].join("."))])?,
                &names[count..],
            );
        }
        (Kind::Tuple(_), _) if let Ok(position) = name.parse::<u32>() => {
            apply("tupleElement", [x, &Operand::stored(position.into(), Kind::UINT32)?])
        }
        (Kind::Json(json), _) => return of_json(x, json, names),
        (kind, _)
            if kind.is_mixed()
                && let Ok(of) = name.trim_start_matches(':').parse() =>
        {
            element(x, &of)
        }
        (_, "null") if x.of.nullable => apply("isNull", [x]),
        (Kind::Array(_) | Kind::Map(_), "size0") | (Kind::String | Kind::Bytes, "size") => {
            apply("length", [x])
        }
        (Kind::Map(_), "keys") => apply("mapKeys", [x]),
        (Kind::Map(_), "values") => apply("mapValues", [x]),
        (Kind::Array(_), _) => {
            let deeper = name
                .strip_prefix("size")
                .and_then(|level| level.parse::<u8>().ok()?.checked_sub(1))
                .map(|level| format!("size{level}"));
            let inner = Operand::string([&[deeper.as_deref().unwrap_or(name)], rest].concat().join("."));
            let each = Term::Call("getSubcolumn".into(), vec![Term::Parameter(0), Term::Value(inner)]);
            return Term::call(
                "arrayMap",
                vec![Term::Lambda(0..1, Box::new(each)), Term::Value(x.clone())],
                Millis::default(),
            )?
            .into_value();
        }
        (Kind::Tuple(_), _) => apply("tupleElement", [x, &Operand::string(name)]),
        _ => Err(error!(Invalid, "{} has no subcolumn {name}", x.of)),
    };
    subcolumn(&part?, rest)
}

/// `^` before a path asks for its object, `:` before a name for one type, and `[]` after a name for an array of objects.
fn of_json(x: &Operand, json: &Arc<JsonType>, names: &[&str]) -> Result<Operand> {
    if let Some(path) = names.join(".").strip_prefix('^').map(String::from) {
        let result = Kind::Json(Arc::new(json.inside(&path))).nullable_if(x.of.nullable);
        return Kernel::access(format!("object<{path}>"), Accessor::Object(path), x, result);
    }
    let path_of = |count: usize| names[..count].join(".").trim_end_matches("[]").to_owned();
    let is_last = |count: &usize| {
        names[count - 1].ends_with("[]")
            || json.type_of(&path_of(*count)).is_some()
            || names.get(*count).is_some_and(|next| next.starts_with(':'))
    };
    let count = (1..names.len()).find(is_last).unwrap_or(names.len());
    let (path, rest) = (path_of(count), &names[count..]);
    let of = json.path_type(&path, x.of.nullable);
    let values = Kernel::access(format!("path<{path}>"), Accessor::Path(path), x, of)?;
    match (names[count - 1].matches("[]").count(), rest.first().and_then(|next| next.strip_prefix(':'))) {
        (depth @ 1.., _) if values.of.kind.is_mixed() => subcolumn(
            &element(
                &values,
                &(0..depth).fold(Kind::Json(Arc::default()), |kind, _| Kind::array(kind.into())).into(),
            )?,
            rest,
        ),
        (_, Some(of)) if !values.of.kind.is_mixed() && of.parse::<ColumnType>()?.kind == values.of.kind => {
            subcolumn(&values, &rest[1..])
        }
        _ => subcolumn(&values, rest),
    }
}
