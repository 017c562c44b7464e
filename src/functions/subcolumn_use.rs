//! Finds the expressions that need only a subcolumn, in our functions or in DataFusion's.

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions::core::get_field;
use datafusion::functions_nested::cardinality::cardinality_udf;
use datafusion::functions_nested::length::array_length_udf;
use datafusion::functions_nested::map_keys::map_keys_udf;
use datafusion::logical_expr::Expr;

use super::Kernel;
use crate::types::{Accessor, ColumnType, Subcolumn, item_of, plain_type};

/// An expression that has the values of a subcolumn, though perhaps in another Arrow form.
pub(crate) struct SubcolumnUse<'a> {
    pub expr: &'a Expr,
    pub column: &'a Column,
    pub subcolumn: Subcolumn,
}

impl SubcolumnUse<'_> {
    /// Whether it has the opposite of those values.
    pub fn is_negated(&self) -> bool {
        matches!(self.expr, Expr::IsNotNull(_))
    }
}

type FieldOf<'f> = &'f dyn Fn(&Column) -> Option<Field>;

/// Those in `exprs` that are worth reading by themselves. Of a column that is read anyway, which `is_read` can tell of,
/// those are only the paths of a JSON, since they are slow to find in its text.
pub(crate) fn subcolumns_in<'a>(
    exprs: impl IntoIterator<Item = &'a Expr>,
    is_read: impl Fn(&Column) -> bool,
    field_of: FieldOf,
) -> Vec<SubcolumnUse<'a>> {
    let (mut found, mut whole) = (Vec::<SubcolumnUse>::new(), vec![]);
    let mut visit = |expr: &'a Expr| {
        if let Expr::Column(column) = expr {
            whole.push(column);
        } else if let Some((column, subcolumn)) = accessed(expr, field_of) {
            if found.iter().all(|known| known.expr != expr) {
                found.push(SubcolumnUse { expr, column, subcolumn });
            }
            return Ok(TreeNodeRecursion::Jump);
        }
        Ok(TreeNodeRecursion::Continue)
    };
    exprs.into_iter().for_each(|expr| _ = expr.apply(&mut visit));
    found.retain(|used| {
        matches!(used.subcolumn.accessors(), [Accessor::Path(_) | Accessor::Object(_), ..])
            || !(is_read(used.column) || whole.contains(&used.column))
    });
    found
}

/// What `expr` takes from a column. `None` unless that is all that it does.
#[recursive::recursive]
fn accessed<'a>(expr: &'a Expr, field_of: FieldOf) -> Option<(&'a Column, Subcolumn)> {
    let inner = |expr: &'a Expr, accessor: &Accessor| argument(expr, accessor, field_of);
    let then = |expr: &'a Expr, accessor: Accessor| {
        let (column, whole) = inner(expr, &accessor)?;
        Some((column, whole.then(accessor)?))
    };
    match (expr, Kernel::of(expr)) {
        (Expr::IsNull(x) | Expr::IsNotNull(x), _) => then(x, Accessor::Null),
        (_, Some((kernel @ Kernel { accessor: Some(accessor), .. }, [x]))) => {
            let (column, whole) = inner(x, accessor)?;
            let is_bound_to_it = ColumnType::of(whole.field()).kind == kernel.arg_types[0].kind;
            Some((column, is_bound_to_it.then(|| whole.then(accessor.clone()))??))
        }
        (Expr::ScalarFunction(call), None) => match &call.args[..] {
            [x] if call.func == map_keys_udf() => then(x, Accessor::Keys),
            [x] if call.func == array_length_udf() => then(x, Accessor::Size),
            [x] if call.func == cardinality_udf() => {
                // It counts the items of inner lists too.
                let (column, whole) = inner(x, &Accessor::Size)?;
                let is_flat =
                    item_of(whole.field().data_type()).is_none_or(|item| !item.data_type().is_nested());
                Some((column, is_flat.then(|| whole.then(Accessor::Size))??))
            }
            [x, names @ ..] if call.func == get_field() => {
                let (column, whole) = inner(x, &Accessor::Element(0))?;
                let element = |tuple: Subcolumn, name: &Expr| {
                    let DataType::Struct(fields) = tuple.field().data_type() else { return None };
                    let (position, _) = fields.find(name.as_literal()?.try_as_str()??)?;
                    tuple.then(Accessor::Element(position))
                };
                Some((column, names.iter().try_fold(whole, element)?))
            }
            _ => None,
        },
        _ => None,
    }
}

/// The column or subcolumn that `expr` is, as far as `accessor` can tell.
fn argument<'a>(expr: &'a Expr, accessor: &Accessor, field_of: FieldOf) -> Option<(&'a Column, Subcolumn)> {
    match expr {
        Expr::Column(column) => Some((column, Subcolumn::whole(field_of(column)?))),
        Expr::IsNotNull(_) => None,
        Expr::Cast(cast) => argument(&cast.expr, accessor, field_of).filter(|(_, whole)| {
            let [from, to] = [whole.field().data_type(), cast.field.data_type()].map(plain_type);
            let has_same_items =
                item_of(&from).zip(item_of(&to)).is_some_and(|(a, b)| a.data_type() == b.data_type());
            from.equals_datatype(&to)
                && (from == to || !matches!(accessor, Accessor::Element(_) | Accessor::Type(_)))
                || *accessor == Accessor::Size && has_same_items && matches!(to, DataType::List(_))
        }),
        _ => accessed(expr, field_of),
    }
}
