//! Pieces of strings: by a regular expression, and of a URL.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayBuilder, AsArray, StringViewArray, StringViewBuilder, UInt8Array,
};
use datafusion::arrow::buffer::OffsetBuffer;

use super::Nature::Strict;
use super::backtrack::Groups;
use super::pattern::Pattern;
use super::regex::translated;
use super::text::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::{Result, bail, error};
use crate::types::Kind;

pub(super) const FUNCTIONS: &[Family] = &[
    ("extract extractAll", Strict, extract),
    ("replaceRegexpAll regexp_replace=replaceRegexpAll replaceRegexpOne", Strict, replace),
    ("protocol domain domainWithoutWWW path queryString cutQueryString", Strict, url),
    ("extractURLParameter", Strict, parameter),
    ("isIPAddressInRange", Strict, in_range),
];

/// `change` may depend on the constant arguments, which tell one such kernel from another.
fn on_text(
    call: &Call,
    shape: &str,
    change: impl for<'a> Fn(&'a str) -> Cow<'a, str> + Send + Sync + 'static,
) -> Result<Operand> {
    let kernel = Kernel::new(call.name, Kind::String, move |args| {
        Ok(Arc::new(
            args[0].as_string_view().iter().map(|text| text.map(&change)).collect::<StringViewArray>(),
        ))
    });
    kernel.call(&shaped(call, shape)?)
}

/// The pattern, and the call with that pattern as it runs, so that calls which mean the same are equal.
fn pattern(call: &Call) -> Result<(Pattern, Call)> {
    let given = call.args.get(1).ok_or_else(|| call.misuse())?;
    let text = translated(call.constant_text(given)?);
    let regex = Pattern::new(&text).map_err(|cause| error!(Invalid, "{}: {cause}", call.name))?;
    let mut args = call.args.clone();
    args[1].expr = Operand::string(text).expr;
    Ok((regex, Call { args, closure: None, ..*call }))
}

/// As [`on_text`], where `write` appends each result to an empty string.
fn on_matches(
    call: &Call,
    shape: &str,
    write: impl Fn(&str, &mut Groups, &mut String) + Send + Sync + 'static,
) -> Result<Operand> {
    let kernel = Kernel::new(call.name, Kind::String, move |args| {
        let (mut results, mut groups, mut result) =
            (StringViewBuilder::with_capacity(args[0].len()), Groups::default(), String::new());
        for text in args[0].as_string_view() {
            result.clear();
            results.append_option(text.map(|text| write(text, &mut groups, &mut result)).map(|()| &result));
        }
        Ok(Arc::new(results.finish()))
    });
    kernel.call(&shaped(call, shape)?)
}

fn group<'a>(text: &'a str, groups: &Groups, number: usize) -> &'a str {
    groups.get(number).map_or("", |range| &text[range])
}

fn extract(call: &Call) -> Result<Operand> {
    let (pattern, ref call) = pattern(call)?;
    // The first group, if the pattern has any.
    let wanted = usize::from(pattern.regex.captures_len() > 1);
    if call.name == "extract" {
        return on_matches(call, "ss", move |text, groups, result| {
            pattern.for_matches(text, groups, |groups| {
                *result += group(text, groups, wanted);
                false
            })
        });
    }
    let result = Kind::array(Kind::String.into());
    let kernel = Kernel::new(call.name, result.clone(), move |args| {
        let (mut pieces, mut groups) = (StringViewBuilder::new(), Groups::default());
        let count = |text: Option<&str>| {
            let (text, before) = (text.unwrap_or_default(), pieces.len());
            pattern.for_matches(text, &mut groups, |groups| {
                let goes_on = !group(text, groups, 0).is_empty();
                goes_on.then(|| pieces.append_value(group(text, groups, wanted))).is_some()
            });
            pieces.len() - before
        };
        let offsets = OffsetBuffer::from_lengths(args[0].as_string_view().iter().map(count));
        result.assemble(vec![Arc::new(pieces.finish())], offsets, args[0].len(), args[0].nulls().cloned())
    });
    kernel.call(&shaped(call, "ss")?)
}

fn replace(call: &Call) -> Result<Operand> {
    let (pattern, ref call) = pattern(call)?;
    let [_, _, replacement] = call.args()?;
    // Each text with the group that follows it, and then the last text.
    let (mut characters, mut pieces, mut last) =
        (call.constant_text(replacement)?.chars().peekable(), vec![], String::new());
    while let Some(character) = characters.next() {
        let escaped =
            characters.next_if(|next| character == '\\' && (next.is_ascii_digit() || *next == '\\'));
        match escaped.and_then(|next| next.to_digit(10)) {
            Some(group) if group as usize >= pattern.regex.captures_len() => {
                bail!(Invalid, "{}: the pattern has no group {group}", call.name)
            }
            Some(group) => pieces.push((std::mem::take(&mut last), group as usize)),
            None => last.push(character),
        }
    }
    let replaces_all = !call.name.ends_with("One");
    on_matches(call, "sss", move |text, groups, result| {
        let mut done = 0;
        if !pattern.regex.as_str().is_empty() {
            pattern.for_matches(text, groups, |groups| {
                let whole = groups.get(0).unwrap_or(done..done);
                *result += &text[std::mem::replace(&mut done, whole.end)..whole.start];
                pieces.iter().for_each(|(before, number)| {
                    result.extend([before.as_str(), group(text, groups, *number)])
                });
                *result += &last;
                replaces_all
            });
        }
        *result += &text[done..];
    })
}

fn before<'a>(text: &'a str, ends: &[char]) -> &'a str {
    text.split(ends).next().unwrap_or(text)
}

fn protocol(url: &str) -> &str {
    let is_scheme = |scheme: &&str| {
        scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    url.split_once(':').map(|(scheme, _)| scheme).filter(is_scheme).unwrap_or_default()
}

fn domain(url: &str) -> &str {
    let rest =
        url.strip_prefix("//").or_else(|| url[protocol(url).len()..].strip_prefix("://")).unwrap_or(url);
    let host = before(rest, &[':', '/', '?', '#']).rsplit('@').next().unwrap_or_default();
    let is_name =
        host.contains('.') && !host.ends_with('.') && !host.contains(|c| " \t<>{}|\\^~[];=&".contains(c));
    if is_name { host } else { "" }
}

fn path(url: &str) -> &str {
    let host = url.find('/').filter(|at| url[at + 1..].starts_with('/')).map_or(0, |at| at + 2);
    url[host..].find('/').map_or("", |at| before(&url[host + at..], &['?', '#']))
}

fn url(call: &Call) -> Result<Operand> {
    let name = call.name;
    on_text(call, "s", move |url| match (name, url.split_once('?')) {
        ("protocol", _) => protocol(url).into(),
        ("domain", _) => domain(url).into(),
        ("domainWithoutWWW", _) => domain(url).strip_prefix("www.").unwrap_or(domain(url)).into(),
        ("path", _) => path(url).into(),
        ("queryString", query) => query.map_or("", |(_, query)| before(query, &['#'])).into(),
        (_, Some((start, query))) => format!("{start}{}", &query[before(query, &['#']).len()..]).into(),
        (_, None) => url.into(),
    })
}

fn parameter(call: &Call) -> Result<Operand> {
    let name = format!("{}=", call.constant_text(&call.args::<2>()?[1])?);
    on_text(call, "ss", move |url| {
        let mut starts = url
            .match_indices(['?', '#', '&'])
            .map(|(at, _)| &url[at + 1..])
            .skip_while(|rest| !url[..url.len() - rest.len()].contains(['?', '#']));
        starts.find_map(|rest| rest.strip_prefix(&name)).map_or("", |value| before(value, &['&', '#'])).into()
    })
}

fn is_in_range(address: &str, range: &str) -> Option<bool> {
    let (network, bits) = range.split_once('/')?;
    let (differing, bits, width) =
        match (address.parse().ok()?, network.parse().ok()?, bits.parse::<u32>().ok()?) {
            (IpAddr::V4(a), IpAddr::V4(b), bits) => {
                (Some((a.to_bits() ^ b.to_bits()).leading_zeros()), bits, 32)
            }
            (IpAddr::V6(a), IpAddr::V6(b), bits) => {
                (Some((a.to_bits() ^ b.to_bits()).leading_zeros()), bits, 128)
            }
            (_, _, bits) => (None, bits, 128),
        };
    (bits <= width).then(|| differing >= Some(bits))
}

fn in_range(call: &Call) -> Result<Operand> {
    let [address, range] = call.args()?;
    call.require(
        matches!(address.of.kind, Kind::String | Kind::Ipv4 | Kind::Ipv6) && range.of.kind == Kind::String,
    )?;
    let kernel = Kernel::new(call.name, Kind::UINT8, |args| {
        let test = |(address, range): (&str, &str)| {
            is_in_range(address, range).map(u8::from).ok_or_else(|| {
                error!(Invalid, "'{address}' and '{range}' are not an address and a range such as 10.0.0.0/8")
            })
        };
        let pairs = args[0].as_string_view().iter().zip(args[1].as_string_view());
        Ok(Arc::new(
            pairs
                .map(|(address, range)| address.zip(range).map(test).transpose())
                .collect::<Result<UInt8Array>>()?,
        ))
    });
    kernel.call([&address.to(&Kind::String)?, range])
}
