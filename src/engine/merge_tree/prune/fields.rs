//! The fields of a Tuple in a key, which are in order as if each were an element of the key.

use datafusion::arrow::array::{ArrayData, ArrayRef};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions::core::get_field;
use datafusion::logical_expr::{Expr, ExprSchemable};

use crate::functions::Kernel;
use crate::types::{Accessor, plain_type};

/// An element of a key, or a field inside one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub element: usize,
    /// The position of the field in each tuple on the way in.
    pub path: Vec<usize>,
}

impl Place {
    pub fn inside(&self, path: &[usize]) -> Self {
        Self { element: self.element, path: [&self.path, path].concat() }
    }
}

/// Such a tuple keeps in an index whatever its fields were inserted with, and in a part it does not. DataFusion's
/// functions look at those fields, so what they give for the one says nothing of the other.
pub(crate) fn has_null_tuples(values: &ArrayRef) -> bool {
    fn has_any(data: &ArrayData) -> bool {
        (matches!(data.data_type(), DataType::Struct(_)) && data.null_count() > 0)
            || data.child_data().iter().any(has_any)
    }
    values.data_type().is_nested() && has_any(&values.to_data())
}

/// The elements of `key`, and the fields that calls of `tuple` in it spell out.
pub(super) fn spelled_out(key: &[Expr]) -> Vec<(Place, &Expr)> {
    let mut all: Vec<_> =
        key.iter().enumerate().map(|(element, expr)| (Place { element, path: vec![] }, expr)).collect();
    let mut next = 0;
    while let Some((place, expr)) = all.get(next).cloned() {
        let fields = Kernel::args_of(expr, "tuple").unwrap_or_default();
        all.extend(fields.iter().enumerate().map(|(at, field)| (place.inside(&[at]), field)));
        next += 1;
    }
    all
}

/// The expressions in `x` that read a field of `whole`, or spell `whole` otherwise. Each has its path from there.
pub(super) fn reads_of<'a>(whole: &Expr, x: &'a Expr, schema: &DFSchema) -> Vec<(Vec<usize>, &'a Expr)> {
    let ((root, start), mut found) = (unwound(whole, schema), vec![]);
    _ = x.apply(|expr| {
        let (own, path) = unwound(expr, schema);
        Ok(match path.strip_prefix(&start[..]).filter(|_| own == root) {
            Some(rest) => {
                found.extend((expr != whole).then(|| (rest.to_vec(), expr)));
                TreeNodeRecursion::Jump
            }
            None => TreeNodeRecursion::Continue,
        })
    });
    found
}

/// The outermost tuple that `expr` is a field of, and the path to it.
fn unwound<'a>(expr: &'a Expr, schema: &DFSchema) -> (&'a Expr, Vec<usize>) {
    let Some((inner, steps)) = step(expr, schema) else { return (expr, vec![]) };
    let (root, path) = unwound(inner, schema);
    (root, [path, steps].concat())
}

fn step<'a>(expr: &'a Expr, schema: &DFSchema) -> Option<(&'a Expr, Vec<usize>)> {
    match (expr, Kernel::of(expr)) {
        (_, Some((Kernel { accessor: Some(Accessor::Element(position)), .. }, [tuple]))) => {
            Some((tuple, vec![*position]))
        }
        (Expr::Cast(cast), _) if matches!(cast.field.data_type(), DataType::Struct(_)) => {
            let is_same = plain_type(&cast.expr.get_type(schema).ok()?) == plain_type(cast.field.data_type());
            is_same.then(|| (&*cast.expr, vec![]))
        }
        (Expr::ScalarFunction(call), None) if call.func == get_field() => {
            let (tuple, names) = call.args.split_first()?;
            let (mut data_type, mut path) = (tuple.get_type(schema).ok()?, vec![]);
            for name in names {
                let DataType::Struct(fields) = &data_type else { return None };
                let (position, field) = fields.find(name.as_literal()?.try_as_str()??)?;
                path.push(position);
                data_type = field.data_type().clone();
            }
            Some((tuple, path))
        }
        _ => None,
    }
}
