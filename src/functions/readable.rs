//! Numbers spelled for people.

use std::io::Write;

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::rows::Row;
use crate::error::bail;
use crate::types::Kind;

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "formatReadableSize(bytes): In KiB, MiB and so on.
      formatReadableDecimalSize(bytes): In KB, MB and so on.
      formatReadableQuantity(n): In thousands, millions and so on.",
        Strict,
        with_unit,
    ),
    (
        "formatReadableTimeDelta(seconds[, largest_unit]): In years, months, days, hours, minutes and seconds.",
        Strict,
        time_delta,
    ),
    ("bar(x, least, greatest[, width]): A bar of block characters that grows with `x`.", Strict, |call| {
        Kernel::writing(call.name, Kind::String, bar).call(&shaped(call, "fff ffff")?)
    }),
];

fn with_unit(call: &Call) -> Result<Operand> {
    let (step, units): (f64, &[&str]) = match call.name {
        "formatReadableSize" => {
            (1024.0, &[" B", " KiB", " MiB", " GiB", " TiB", " PiB", " EiB", " ZiB", " YiB"])
        }
        "formatReadableDecimalSize" => {
            (1000.0, &[" B", " KB", " MB", " GB", " TB", " PB", " EB", " ZB", " YB"])
        }
        _ => (
            1000.0,
            &[
                "",
                " thousand",
                " million",
                " billion",
                " trillion",
                " quadrillion",
                " quintillion",
                " sextillion",
                " septillion",
            ],
        ),
    };
    let write = move |row: &Row, out: &mut Vec<u8>| {
        let power =
            (1..units.len() as i32).take_while(|power| row.float(0).abs() >= step.powi(*power)).count();
        Ok(write!(
            out,
            "{}{}",
            format!("{:.2}", row.float(0) / step.powi(power as i32)).to_lowercase(),
            units[power]
        )?)
    };
    Kernel::writing(call.name, Kind::String, write).call(&shaped(call, "f")?)
}

fn time_delta(call: &Call) -> Result<Operand> {
    const UNITS: [(&str, f64); 6] = [
        ("year", 31_536_000.0),
        ("month", 2_635_200.0),
        ("day", 86_400.0),
        ("hour", 3600.0),
        ("minute", 60.0),
        ("second", 1.0),
    ];
    let args = shaped(call, "f fs")?;
    let largest = args.get(1).map_or(Ok("years"), |unit| call.constant_text(unit))?;
    let Some(first) =
        UNITS.iter().position(|(unit, _)| largest.is_empty() || largest.strip_suffix('s') == Some(unit))
    else {
        bail!(Invalid, "'{largest}' is not one of the units from 'seconds' to 'years'");
    };
    let write = move |row: &Row, out: &mut Vec<u8>| {
        let (mut left, mut parts) = (row.float(0).abs(), vec![]);
        if !left.is_finite() {
            return Ok(write!(out, "{}", row.float(0).to_string().to_lowercase())?);
        }
        for (unit, seconds) in &UNITS[first..] {
            let count = (left / seconds).floor();
            left -= count * seconds;
            if count > 0.0 || (parts.is_empty() && *seconds == 1.0) {
                parts.push(format!("{count} {unit}{}", if count == 1.0 { "" } else { "s" }));
            }
        }
        let (sign, last) = (if row.float(0) < 0.0 { "-" } else { "" }, parts.pop().unwrap_or_default());
        Ok(write!(out, "{sign}{}{}{last}", parts.join(", "), if parts.is_empty() { "" } else { " and " })?)
    };
    Kernel::writing(call.name, Kind::String, write).call(&args)
}

fn bar(row: &Row, out: &mut Vec<u8>) -> Result<()> {
    let ([x, least, greatest], width) =
        ([0, 1, 2].map(|arg| row.float(arg)), if row.len() > 3 { row.float(3) } else { 80.0 });
    if !(1.0..=1000.0).contains(&width) {
        bail!(Invalid, "a bar is 1 to 1000 wide, not {width}");
    }
    let share = if x <= least {
        0.0
    } else if x >= greatest {
        1.0
    } else {
        (x - least) / (greatest - least)
    };
    let eighths = (share * width * 8.0) as usize;
    Ok(write!(out, "{}{}", "█".repeat(eighths / 8), ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8])?)
}
