//! Strings. As in ClickHouse, positions and lengths count bytes unless a name says UTF8.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewBuilder, StringViewArray, StringViewBuilder, UInt64Array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::logical_expr::{Expr, Like, Operator, binary_expr};

use super::Nature::Strict;
use super::regex::translate;
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::{Result, bail, error};
use crate::types::ColumnType;
use crate::types::{AnyInt, Kind, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("length lengthUTF8 char_length=lengthUTF8 position", Strict, measure),
    ("positionCaseInsensitive", Strict, |call| {
 let [text, wanted] = call.args()?; apply("position", [&apply("lower", [text])?, &apply("lower", [wanted])?]) }),
("empty notEmpty", Strict, emptiness),
    (
        "lower lcase=lower upper ucase=upper lowerUTF8 upperUTF8 reverse reverseUTF8 trimBoth trimLeft
        ltrim=trimLeft trimRight rtrim=trimRight replaceAll replace=replaceAll replaceOne concat substring
        substr=substring mid=substring substringUTF8 left right repeat leftPad lpad=leftPad rightPad rpad=rightPad",
        Strict,
        transform,
    ),
    ("hex", Strict, hex),
    ("formatReadableSize", Strict, readable_size),
    ("like notLike ilike notILike startsWith endsWith match", Strict, pattern),
    ("splitByChar splitByString", Strict, split),
];

/// A result longer than this is a mistake sooner than a wish, and would exhaust memory.
const MAX_GROWN_BYTES: usize = 1 << 30;

/// One row of a kernel's arguments, each of which is a String or an integer.
struct Row<'a> {
    args: &'a [ArrayRef],
    integers: &'a [Vec<AnyInt>],
    row: usize,
}

impl Row<'_> {
    fn text(&self, arg: usize) -> &str {
        self.args[arg].as_string_view().value(self.row)
    }

    fn text_or<'a>(&'a self, arg: usize, default: &'a str) -> &'a str {
        if arg < self.args.len() { self.text(arg) } else { default }
    }

    fn integer(&self, arg: usize) -> Option<AnyInt> {
        self.integers.get(arg).map(|values| values[self.row])
    }
}

/// Calls `visit` for each row, with `None` if any argument is NULL.
fn for_rows(
    args: &[ArrayRef],
    mut visit: impl FnMut(Option<Row>) -> Result<()>,
) -> Result<Option<NullBuffer>> {
    let nulls = args
        .iter()
        .fold(None, |nulls: Option<NullBuffer>, arg| NullBuffer::union(nulls.as_ref(), arg.nulls()));
    let read =
        |arg: &ArrayRef| if integers::holds(arg.data_type()) { integers::read(arg) } else { Ok(vec![]) };
    let integers = args.iter().map(read).collect::<Result<Vec<_>>>()?;
    for row in 0..args[0].len() {
        visit(nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then_some(Row {
            args,
            integers: &integers,
            row,
        }))?;
    }
    Ok(nulls)
}

/// Checks the arguments against one of `shapes`, where `s` is a string and `i` an integer.
pub(super) fn shaped(call: &Call, shapes: &str) -> Result<Vec<Operand>> {
    let letter = |arg: &Operand| match &arg.of.kind {
        Kind::String | Kind::FixedString(_) | Kind::Enum(_) => 's',
        Kind::Int(_) => 'i',
        _ => '?',
    };
    let given: String = call.args.iter().map(letter).collect();
    call.require(shapes.split(' ').any(|shape| shape == given))?;
    call.args
        .iter()
        .map(|arg| if letter(arg) == 's' { arg.to(&Kind::String) } else { Ok(arg.clone()) })
        .collect()
}

fn measure(call: &Call) -> Result<Operand> {
    let count: fn(&Row) -> usize = match (call.name, &call.args[..]) {
        ("length", [x]) if matches!(x.of.kind, Kind::Array(_) | Kind::Map(_)) => {
            return super::composite::length(x);
        }
        ("length", [x]) if let Kind::FixedString(width) = x.of.kind => {
            let kernel = Kernel::new(call.name, Kind::UINT64, move |args| {
                Ok(Arc::new(UInt64Array::new(
                    vec![width as u64; args[0].len()].into(),
                    args[0].nulls().cloned(),
                )))
            });
            return kernel.call([x]);
        }
        ("length", _) => {
            let kernel = Kernel::new(call.name, Kind::UINT64, |args| {
                let lengths = Vec::from_iter(args[0].as_string_view().lengths().map(u64::from));
                Ok(Arc::new(UInt64Array::new(lengths.into(), args[0].nulls().cloned())))
            });
            return kernel.call(&shaped(call, "s")?);
        }
        ("lengthUTF8", _) => |row| row.text(0).chars().count(),
        _ => |row| row.text(0).find(row.text(1)).map_or(0, |at| at + 1),
    };
    let kernel = Kernel::new(call.name, Kind::UINT64, move |args| {
        let mut counts = Vec::with_capacity(args[0].len());
        let nulls = for_rows(args, |row| {
            counts.push(row.map_or(0, |row| count(&row) as u64));
            Ok(())
        })?;
        Ok(Arc::new(UInt64Array::new(counts.into(), nulls)))
    });
    kernel.call(&shaped(call, if call.name == "position" { "ss" } else { "s" })?)
}

fn emptiness(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    let test = if call.name == "empty" { "equals" } else { "notEquals" };
    match x.of.kind {
        Kind::String | Kind::FixedString(_) => apply(test, [x, &Operand::string("")]),
        Kind::Array(_) | Kind::Map(_) => {
            apply(test, [&super::composite::length(x)?, &Operand::stored(0, Kind::UINT8)?])
        }
        _ => Err(call.misuse()),
    }
}

/// The items that `substring(_, offset, length)` takes out of `total`. Both count from the end if negative.
pub(super) fn span(total: usize, offset: AnyInt, length: Option<AnyInt>) -> std::ops::Range<usize> {
    let total = total as AnyInt;
    let start = match offset {
        0 => return 0..0,
        1.. => offset - 1,
        _ => total + offset,
    };
    let end = length.map_or(total, |length| if length < 0 { total + length } else { start + length });
    let start = start.clamp(0, total);
    start as usize..end.clamp(start, total) as usize
}

fn grown(bytes: AnyInt) -> Result<usize> {
    match usize::try_from(bytes.max(0)) {
        Ok(bytes @ ..=MAX_GROWN_BYTES) => Ok(bytes),
        _ => bail!(Limit, "a string of {bytes} bytes is too long"),
    }
}

fn transform_row(name: &str, row: &Row, out: &mut Vec<u8>) -> Result<()> {
    let (text, count) = (row.text(0), || row.integer(1).unwrap_or(0));
    let bytes = text.as_bytes();
    let is_trimmed = |c| row.text_or(1, " ").contains(c);
    match name {
        "concat" => (0..row.args.len()).for_each(|arg| out.extend(row.text(arg).as_bytes())),
        "lower" => out.extend(bytes.iter().map(u8::to_ascii_lowercase)),
        "upper" => out.extend(bytes.iter().map(u8::to_ascii_uppercase)),
        "substring" => out.extend(&bytes[span(bytes.len(), count(), row.integer(2))]),
        "left" => out.extend(&bytes[span(bytes.len(), 1, Some(count()))]),
        "right" => {
            out.extend(&bytes[span(bytes.len(), if count() < 0 { 1 - count() } else { -count() }, None)])
        }
        "substringUTF8" => {
            let wanted = span(text.chars().count(), count(), row.integer(2));
            out.extend(text.chars().take(wanted.end).skip(wanted.start).collect::<String>().bytes());
        }
        "lowerUTF8" => out.extend(text.to_lowercase().bytes()),
        "upperUTF8" => out.extend(text.to_uppercase().bytes()),
        "reverse" => out.extend(bytes.iter().rev()),
        "reverseUTF8" => out.extend(text.chars().rev().collect::<String>().bytes()),
        "trimBoth" => out.extend(text.trim_matches(is_trimmed).bytes()),
        "trimLeft" => out.extend(text.trim_start_matches(is_trimmed).bytes()),
        "trimRight" => out.extend(text.trim_end_matches(is_trimmed).bytes()),
        "replaceAll" | "replaceOne" if row.text(1).is_empty() => out.extend(bytes),
        "replaceAll" => out.extend(text.replace(row.text(1), row.text(2)).bytes()),
        "replaceOne" => out.extend(text.replacen(row.text(1), row.text(2), 1).bytes()),
        "repeat" => out.extend(bytes.iter().cycle().take(grown(count() * bytes.len() as AnyInt)?)),
        _ => {
            let length = grown(count())?;
            let filler = Some(row.text_or(2, " ")).filter(|filler| !filler.is_empty()).unwrap_or(" ");
            out.extend(&bytes[..length.min(bytes.len())]);
            out.extend(filler.bytes().cycle().take(length - out.len()));
            if name == "leftPad" {
                out.rotate_left(length.min(bytes.len()));
            }
        }
    }
    Ok(())
}

fn transform(call: &Call) -> Result<Operand> {
    let name = call.name;
    if let ("reverse", [tuple]) = (name, &call.args[..])
        && matches!(tuple.of.kind, Kind::Tuple(_))
    {
        return super::call(
            "tuple",
            super::composite::elements(tuple)?.into_iter().rev().collect(),
            call.now,
        );
    }
    if let ("reverse", [array @ Operand { of: ColumnType { kind: Kind::Array(_), .. }, .. }]) =
        (name, &call.args[..])
    {
        return apply("arrayReverse", [array]);
    }
    let args = match name {
        "concat" if call.args.is_empty() => return Ok(Operand::string("")),
        "concat" => call.args.iter().map(|arg| arg.to(&Kind::String)).collect(),
        "trimBoth" | "trimLeft" | "trimRight" => shaped(call, "s ss"),
        "replaceAll" | "replaceOne" => shaped(call, "sss"),
        "substring" | "substringUTF8" => shaped(call, "si sii"),
        "left" | "right" | "repeat" => shaped(call, "si"),
        "leftPad" | "rightPad" => shaped(call, "si sis"),
        _ => shaped(call, "s"),
    };
    let kernel = Kernel::new(name, Kind::String, move |args| {
        let (mut results, mut text) = (BinaryViewBuilder::with_capacity(args[0].len()), vec![]);
        for_rows(args, |row| {
            text.clear();
            row.as_ref().map_or(Ok(()), |row| transform_row(name, row, &mut text))?;
            results.append_option(row.map(|_| &text));
            Ok(())
        })?;
        let cut =
            |_| error!(Invalid, "{name} works on bytes and split a character, but a String must be UTF-8");
        Ok(Arc::new(results.finish().to_string_view().map_err(cut)?))
    });
    kernel.injective_if(matches!(name, "reverse" | "reverseUTF8")).call(&args?)
}

fn hex(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    let x = &match &x.of.kind {
        Kind::Int(int) => x.to(&Kind::uint(int.bits))?,
        Kind::Bool | Kind::Date | Kind::DateTime(_) | Kind::Ipv4 => x.to(&Kind::UINT32)?,
        kind => {
            call.require(kind.is_text() || matches!(kind, Kind::Uuid | Kind::Ipv6)).map(|()| x.clone())?
        }
    };
    let kernel = Kernel::new(call.name, Kind::String, |args| {
        let mut results = StringViewBuilder::with_capacity(args[0].len());
        let spell = |bytes: &[u8]| -> String {
            let digit = |half: u8| char::from(b"0123456789ABCDEF"[usize::from(half)]);
            bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
        };
        for_rows(args, |row| {
            results.append_option(row.map(|row| {
                match (args[0].as_string_view_opt(), args[0].as_fixed_size_binary_opt()) {
                    (Some(text), _) => spell(text.value(row.row).as_bytes()),
                    (_, Some(fixed)) => spell(fixed.value(row.row)),
                    _ => {
                        let number = row.integer(0).unwrap_or(0) as u64;
                        spell(&number.to_be_bytes()[(number.leading_zeros() as usize / 8).min(7)..])
                    }
                }
            }));
            Ok(())
        })?;
        Ok(Arc::new(results.finish()))
    });
    kernel.injective_if(true).call([x])
}

fn readable_size(call: &Call) -> Result<Operand> {
    const UNITS: [&str; 9] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB", "ZiB", "YiB"];
    let [bytes] = call.args()?;
    call.require(bytes.of.kind.is_number())?;
    let spell = |bytes: f64| {
        let power = (1..UNITS.len() as i32).take_while(|power| bytes.abs() >= 1024_f64.powi(*power)).count();
        format!("{:.2} {}", bytes / 1024_f64.powi(power as i32), UNITS[power])
    };
    let kernel = Kernel::new(call.name, Kind::String, move |args| {
        Ok(Arc::new(
            args[0]
                .as_primitive::<Float64Type>()
                .iter()
                .map(|bytes| bytes.map(spell))
                .collect::<StringViewArray>(),
        ))
    });
    kernel.call([&bytes.to(&Kind::Float64)?])
}

/// In ClickHouse a backslash before an ordinary character is itself. DataFusion would drop it.
pub(super) fn explicit_backslashes(pattern: &str) -> String {
    let (mut characters, mut explicit) = (pattern.chars().peekable(), String::new());
    while let Some(character) = characters.next() {
        explicit.push(character);
        if character == '\\' {
            explicit.push(characters.next_if(|next| matches!(next, '%' | '_' | '\\')).unwrap_or('\\'));
        }
    }
    explicit
}

fn pattern(call: &Call) -> Result<Operand> {
    let args = shaped(call, "ss")?;
    let (x, given, text) = (args[0].expr.clone(), &args[1], Operand::string);
    let escaped = || {
        ["\\", "%", "_"].into_iter().try_fold(given.clone(), |pattern, special| {
            apply("replaceAll", [&pattern, &text(special.into()), &text(format!("\\{special}"))])
        })
    };
    let pattern = match call.name {
        "match" => apply("concat", [&text("(?s)".into()), &translate(given)?])?,
        "startsWith" => apply("concat", [&escaped()?, &text("%".into())])?,
        "endsWith" => apply("concat", [&text("%".into()), &escaped()?])?,
        _ => given.text().map_or_else(|| given.clone(), |pattern| text(explicit_backslashes(pattern))),
    };
    let (negated, any_case) = (call.name.starts_with("not"), matches!(call.name, "ilike" | "notILike"));
    let condition = match call.name {
        "match" => binary_expr(x, Operator::RegexMatch, pattern.expr),
        _ => Expr::Like(Like::new(negated, Box::new(x), Box::new(pattern.expr), None, any_case)),
    };
    Ok(Operand::from_condition(condition, args.iter().any(|arg| arg.of.nullable)))
}

fn split(call: &Call) -> Result<Operand> {
    let args = shaped(call, "ss")?;
    call.require(!call.constant_text(&args[0])?.is_empty())?;
    let result = Kind::array(Kind::String.into());
    let kernel = Kernel::new(call.name, result.clone(), move |args| {
        let (mut pieces, mut lengths) = (StringViewBuilder::new(), vec![]);
        let nulls = for_rows(args, |row| {
            let found = row.iter().flat_map(|row| row.text(1).split(row.text(0)));
            lengths.push(found.map(|piece| pieces.append_value(piece)).count());
            Ok(())
        })?;
        result.assemble(
            vec![Arc::new(pieces.finish())],
            OffsetBuffer::from_lengths(lengths),
            args[0].len(),
            nulls,
        )
    });
    kernel.call(&args)
}
