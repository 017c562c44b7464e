//! Bytes that need not be text: their digits, their encodings, and the numbers that they are.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD_INDIFFERENT};
use datafusion::arrow::array::{Array, AsArray};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::ScalarUDFImpl;

use super::Nature::Strict;
use super::rows::{Row, shaped};
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::{Result, bail, error};
use crate::storage::Millis;
use crate::types::{AnyInt, ColumnType, Kind, cast, native};

pub(super) const FUNCTIONS: &[Family] = &[
    ("hex(x): The bytes of a string or a number, as hexadecimal digits.
      bin(x): Its bytes as binary digits.", Strict, digits),
    ("unhex(text): The bytes that hexadecimal digits stand for.
      unbin(text): The bytes that binary digits stand for.", Strict, of_digits),
    ("char(n, ...): The bytes with these numbers.", Strict, |call| {
        let write = |row: &Row, out: &mut Vec<u8>| { out.extend((0..row.len()).map(|arg| row.optional(arg).unwrap_or(row.float(arg) as AnyInt) as u8)); Ok(()) };
        Kernel::writing(call.name, Kind::Bytes, write).call(&shaped(call, "i* f*")?)
    }),
    ("base64Encode to_base64=base64Encode base64URLEncode(bytes): The bytes in Base64, or in its form for URLs.
      base64Decode from_base64=base64Decode base64URLDecode(text): The bytes that Base64 stands for.
      tryBase64Decode tryBase64URLDecode(text): The bytes that Base64 stands for, or none if it is not Base64.", Strict, base64),
    ("isValidUTF8(bytes): Whether they are UTF-8.", Strict, |call| {
        Kernel::counting(call.name, Kind::UINT8, |row| Ok(str::from_utf8(row.bytes(0)).is_ok().into())).call(&shaped(call, "b")?)
    }),
    ("toValidUTF8(bytes): A String, with U+FFFD for each run of bytes that is not UTF-8.", Strict, |call| {
        Kernel::writing(call.name, Kind::String, valid_text).call(&shaped(call, "b")?)
    }),
    ("reinterpretAsString(x): The bytes of a value, without the zeros at their end.
      reinterpretAsFixedString(x): All the bytes of a value.", Strict, as_string),
    ("reinterpretAsUInt8 reinterpretAsUInt16 reinterpretAsUInt32 reinterpretAsUInt64 reinterpretAsUInt128
      reinterpretAsUInt256 reinterpretAsInt8 reinterpretAsInt16 reinterpretAsInt32 reinterpretAsInt64
      reinterpretAsInt128 reinterpretAsInt256 reinterpretAsFloat32 reinterpretAsFloat64 reinterpretAsDate
      reinterpretAsDateTime reinterpretAsUUID(x): The value that has the first bytes of `x`.", Strict, reinterpret),
    ("UUIDStringToNum(text): The 16 bytes of a UUID.", Strict, |call| relabelled(&shaped(call, "s")?[0].to(&Kind::Uuid)?, Kind::FixedString(16))),
    ("UUIDNumToString(bytes): The text of the UUID with these 16 bytes.", Strict, |call| {
        call.args().and_then(|[x]| x.to(&Kind::FixedString(16))?.to(&Kind::Uuid)?.to(&Kind::String))
    }),
];

/// `x` as another type of the same Arrow form.
pub(super) fn relabelled(x: &Operand, kind: Kind) -> Result<Operand> {
    Kernel::new(format!("as<{kind}>"), kind, |args| Ok(args[0].clone())).call([x])
}

/// Text for a function that only reads its bytes. If it comes from a function that can cut a character in two, that one now
/// gives VARBINARY, so that `hex(substring(s, 1, 1))` works for any `s`.
pub(super) fn as_bytes(x: &Operand) -> Result<Operand> {
    const CUTTING: [&str; 7] = ["substring", "left", "right", "reverse", "leftPad", "rightPad", "concat"];
    let Some((kernel, args)) = Kernel::of(&x.expr).filter(|_| x.of.kind == Kind::String) else {
        return Ok(x.clone());
    };
    let mut args = Vec::from_iter(
        args.iter().zip(&kernel.arg_types).map(|(expr, of)| Operand { expr: expr.clone(), of: of.clone() }),
    );
    if kernel.is_cast() && args[0].of.kind.is_text() {
        return args[0].to(&Kind::Bytes);
    }
    if !CUTTING.contains(&kernel.name()) {
        return Ok(x.clone());
    }
    for arg in args.iter_mut().filter(|arg| arg.of.kind == Kind::String) {
        *arg = as_bytes(arg)?;
    }
    if kernel.name() != "concat" {
        args[0] = args[0].to(&Kind::Bytes)?;
    }
    super::call(kernel.name(), args, Millis::default())
}

/// A FixedString as VARBINARY, with the zeros at its end.
pub(super) fn with_padding(x: &Operand) -> Result<Operand> {
    Kernel::new("withPadding", Kind::Bytes, |args| cast(&args[0], &Kind::Bytes.data_type())).call([x])
}

/// `startsWith` or `endsWith`.
pub(super) fn has_end(name: &str, x: &Operand, end: &Operand) -> Result<Operand> {
    let (x, end, is_start) = (x.to(&Kind::Bytes)?, end.to(&Kind::Bytes)?, name == "startsWith");
    // A range of values can prune.
    if let (true, Some(ScalarValue::BinaryView(Some(prefix)))) = (is_start, end.value()) {
        let from = apply("greaterOrEquals", [&x, &end])?;
        let Some(last) = prefix.iter().rposition(|byte| *byte < u8::MAX) else { return Ok(from) };
        let next = Operand::constant(
            ScalarValue::BinaryView(Some([&prefix[..last], &[prefix[last] + 1]].concat())),
            Kind::Bytes,
        );
        return apply("and", [&from, &apply("less", [&x, &next])?]);
    }
    let test = if is_start { <[u8]>::starts_with } else { <[u8]>::ends_with };
    Kernel::counting(name, Kind::UINT8, move |row| Ok(test(row.bytes(0), row.bytes(1)).into()))
        .call([&x, &end])
}

/// The bytes that ClickHouse holds a value in.
pub(super) fn in_memory(x: &Operand) -> Result<Operand> {
    let kind = x.of.kind.clone();
    let Some(width) = native::width(&kind).filter(|_| !kind.is_text()) else { return as_bytes(x) };
    let result = Kind::FixedString(width as i32);
    Kernel::new("inMemory", result.clone(), move |args| {
        native::array(&native::bytes(&args[0], &kind)?, &result, args[0].nulls().cloned())
    })
    .call([x])
}

fn digits(call: &Call) -> Result<Operand> {
    let ([x], bits) = (call.args()?, if call.name == "hex" { 4 } else { 1 });
    let kind = &x.of.kind;
    call.require(kind.is_text() || native::width(kind).is_some())?;
    // An integer has its highest byte first, and no leading zero byte.
    let is_integer = kind.as_any_int().is_some()
        || matches!(kind, Kind::Date | Kind::Date32 | Kind::DateTime(_) | Kind::Ipv4);
    let bytes = if *kind == Kind::Uuid { x.clone() } else { in_memory(x)? };
    let write = move |row: &Row, out: &mut Vec<u8>| {
        let spell = |byte: &u8| {
            out.extend(
                (0..8 / bits)
                    .rev()
                    .map(|at| b"0123456789ABCDEF"[usize::from(byte >> (at * bits)) % (1 << bits)]),
            )
        };
        match row.bytes(0) {
            all if is_integer => {
                all[..=all.iter().rposition(|byte| *byte != 0).unwrap_or(0)].iter().rev().for_each(spell)
            }
            all => all.iter().for_each(spell),
        }
        Ok(())
    };
    Kernel::writing(call.name, Kind::String, write).injective_if(true).call([&bytes])
}

fn of_digits(call: &Call) -> Result<Operand> {
    let (name, (radix, digits)) = (call.name, if call.name == "unhex" { (16, 2) } else { (2, 8) });
    let write =
        move |row: &Row, out: &mut Vec<u8>| {
            for group in row.bytes(0).rchunks(digits).rev() {
                let byte = group
                    .iter()
                    .try_fold(0, |byte, digit| Some(byte * radix + char::from(*digit).to_digit(radix)?));
                out.push(byte.ok_or_else(|| {
                    error!(Invalid, "{name} takes only digits, not '{}'", group.escape_ascii())
                })? as u8);
            }
            Ok(())
        };
    Kernel::writing(name, Kind::Bytes, write).call(&shaped(call, "b")?)
}

fn base64(call: &Call) -> Result<Operand> {
    let (name, encodes) = (call.name, call.name.ends_with("Encode"));
    let is_for_urls = name.contains("URL");
    let engine = if is_for_urls { URL_SAFE_NO_PAD_INDIFFERENT } else { STANDARD };
    // Base64 often comes in lines, and the form for URLs reads the other's two signs too.
    let tidied = move |text: &[u8]| {
        let sign = |byte: &u8| match byte {
            b'+' if is_for_urls => b'-',
            b'/' if is_for_urls => b'_',
            _ => *byte,
        };
        Vec::from_iter(text.iter().filter(|byte| !byte.is_ascii_whitespace()).map(sign))
    };
    let write = move |row: &Row, out: &mut Vec<u8>| {
        if encodes {
            out.extend(engine.encode(row.bytes(0)).bytes());
        } else if let Err(cause) = engine.decode_vec(tidied(row.bytes(0)), out) {
            out.clear();
            if !name.starts_with("try") {
                bail!(Invalid, "{name}: {cause}");
            }
        }
        Ok(())
    };
    Kernel::writing(name, if encodes { Kind::String } else { Kind::Bytes }, write)
        .call(&shaped(call, if encodes { "b" } else { "x" })?)
}

pub(super) fn put_valid(bytes: &[u8], out: &mut Vec<u8>) {
    for (at, chunk) in bytes.utf8_chunks().enumerate() {
        out.extend(chunk.valid().as_bytes());
        if !chunk.invalid().is_empty() && (at == 0 || !chunk.valid().is_empty()) {
            out.extend("\u{FFFD}".bytes());
        }
    }
}

fn valid_text(row: &Row, out: &mut Vec<u8>) -> Result<()> {
    put_valid(row.bytes(0), out);
    Ok(())
}

fn as_string(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    call.require(
        native::width(&x.of.kind).is_some() || (x.of.kind.is_text() && call.name == "reinterpretAsString"),
    )?;
    in_memory(x)
        .and_then(|bytes| if call.name == "reinterpretAsString" { bytes.to(&Kind::Bytes) } else { Ok(bytes) })
}

fn reinterpret(call: &Call) -> Result<Operand> {
    let ([x], kind) = (call.args()?, call.name["reinterpretAs".len()..].parse::<ColumnType>()?.kind);
    call.require(x.of.kind.is_text() || native::width(&x.of.kind).is_some())?;
    let width = native::width(&kind).unwrap_or(0);
    let kernel = Kernel::new(call.name, kind.clone(), move |args| {
        let (all, mut bytes) = (cast(&args[0], &Kind::Bytes.data_type())?, vec![0; args[0].len() * width]);
        for (to, from) in bytes.chunks_mut(width).zip(all.as_binary_view()) {
            to.iter_mut().zip(from.unwrap_or_default()).for_each(|(to, from)| *to = *from);
        }
        native::array(&bytes, &kind, all.nulls().cloned())
    });
    kernel.call([&in_memory(x)?])
}
