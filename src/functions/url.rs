//! The pieces of a URL.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringViewArray};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::rows::Row;
use crate::types::{AnyInt, Kind};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "protocol(url): Its scheme.
      domain domainWithoutWWW(url): Its host.
      topLevelDomain(url): The last name of its host.
      firstSignificantSubdomain(url): The name before `com`, `co.uk` and their like.
      cutToFirstSignificantSubdomain(url): Its host from that name on.
      path(url): Its path.
      pathFull(url): Its path, query and fragment.
      queryString fragment queryStringAndFragment(url): That piece, without its first `?` or `#`.
      cutWWW cutQueryString cutFragment cutQueryStringAndFragment(url): The URL without that piece.",
        Strict,
        url,
    ),
    ("port(url[, default]): Its port, or else `default` or 0.", Strict, |call| {
        let port = |row: &Row| Ok(port(row.text(0)).map_or(row.integer(1), AnyInt::from));
        Kernel::counting(call.name, Kind::UINT16, port).call(&shaped(call, "s si")?)
    }),
    ("extractURLParameter(url, name): The value of a parameter.", Strict, parameter),
    ("cutURLParameter(url, name): The URL without a parameter.", Strict, without_parameter),
    (
        "extractURLParameters(url): Each `name=value`.
      extractURLParameterNames(url): The name of each parameter.",
        Strict,
        parameters,
    ),
    (
        "URLHierarchy(url): The URL up to each `/`, `?` and `#` of its path.
      URLPathHierarchy(url): Each start of its path that ends at a separator.",
        Strict,
        hierarchy,
    ),
    (
        "encodeURLComponent encodeURLFormComponent(text): With `%` escapes, and in a form `+` for a space.
      decodeURLComponent decodeURLFormComponent(text): Without them. What is not UTF-8 becomes U+FFFD.",
        Strict,
        escapes,
    ),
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
    path_start(url).map_or("", |start| before(&url[start..], &['?', '#']))
}

fn port(url: &str) -> Option<u16> {
    let host = Some(domain(url)).filter(|host| !host.is_empty())?;
    before(url.split_once(host)?.1.strip_prefix(':')?, &['/', '?', '#']).parse().ok()
}

/// The host from its first significant name on.
fn significant(url: &str) -> &str {
    const SECOND_LEVEL: [&str; 8] = ["com", "net", "org", "co", "edu", "gov", "mil", "biz"];
    let host = domain(url);
    let names = if host.rsplit('.').nth(1).is_some_and(|name| SECOND_LEVEL.contains(&name)) { 3 } else { 2 };
    host.rmatch_indices('.').nth(names - 1).map_or(host, |(at, _)| &host[at + 1..])
}

/// Where the path begins.
fn path_start(url: &str) -> Option<usize> {
    let host = url.find('/').filter(|at| url[at + 1..].starts_with('/')).map_or(0, |at| at + 2);
    url[host..].find('/').map(|at| host + at)
}

fn url(call: &Call) -> Result<Operand> {
    let name = call.name;
    on_text(call, "s", move |url| match name {
        "protocol" => protocol(url).into(),
        "domain" => domain(url).into(),
        "domainWithoutWWW" => domain(url).strip_prefix("www.").unwrap_or(domain(url)).into(),
        "topLevelDomain" => domain(url)
            .rsplit('.')
            .next()
            .filter(|last| !last.starts_with(|c: char| c.is_ascii_digit()))
            .unwrap_or_default()
            .into(),
        "firstSignificantSubdomain" => before(significant(url), &['.']).into(),
        "cutToFirstSignificantSubdomain" => {
            significant(url).strip_prefix("www.").unwrap_or(significant(url)).into()
        }
        "path" => path(url).into(),
        "pathFull" => path_start(url).map_or("", |start| &url[start..]).into(),
        "queryString" => url.split_once('?').map_or("", |(_, query)| before(query, &['#'])).into(),
        "fragment" => url.split_once('#').map_or("", |(_, fragment)| fragment).into(),
        "queryStringAndFragment" => url
            .split_once('?')
            .map(|(_, rest)| rest)
            .or(url.find('#').map(|at| &url[at..]))
            .unwrap_or_default()
            .into(),
        "cutWWW" if domain(url).starts_with("www.") => url.replacen(domain(url), &domain(url)[4..], 1).into(),
        "cutFragment" => before(url, &['#']).into(),
        "cutQueryStringAndFragment" => before(url, &[if url.contains('?') { '?' } else { '#' }]).into(),
        "cutQueryString" if let Some((start, query)) = url.split_once('?') => {
            format!("{start}{}", &query[before(query, &['#']).len()..]).into()
        }
        _ => url.into(),
    })
}

/// What follows each mark that can begin a parameter.
fn parameter_starts(url: &str) -> impl Iterator<Item = &str> {
    let query = url.find(['?', '#']).map_or("", |at| &url[at..]);
    query.match_indices(['?', '#', '&']).map(move |(at, _)| &query[at + 1..])
}

fn parameter(call: &Call) -> Result<Operand> {
    let name = format!("{}=", call.constant_text(&call.args::<2>()?[1])?);
    on_text(call, "ss", move |url| {
        parameter_starts(url)
            .find_map(|rest| rest.strip_prefix(&name))
            .map_or("", |value| before(value, &['&', '#']))
            .into()
    })
}

fn without_parameter(call: &Call) -> Result<Operand> {
    let name = format!("{}=", call.constant_text(&call.args::<2>()?[1])?);
    on_text(call, "ss", move |url| {
        let Some(rest) = parameter_starts(url).find(|rest| rest.starts_with(&name)) else {
            return url.into();
        };
        let (start, after) = (&url[..url.len() - rest.len()], &rest[before(rest, &['&', '#']).len()..]);
        after
            .strip_prefix('&')
            .map_or_else(
                || [start.strip_suffix('&').unwrap_or(start), after].concat(),
                |after| [start, after].concat(),
            )
            .into()
    })
}

fn parameters(call: &Call) -> Result<Operand> {
    let ends: &[char] = if call.name.ends_with("Names") { &['=', '&', '#'] } else { &['&', '#'] };
    let kernel = Kernel::splitting(call.name, Kind::String, move |row, emit| {
        let is_parameter =
            |rest: &&str| rest.find(['=', '&', '#', '?']).is_some_and(|at| rest.as_bytes()[at] != b'?');
        let mut end = usize::MAX;
        // A `?` inside a value begins nothing.
        for rest in parameter_starts(row.text(0)).filter(is_parameter) {
            if rest.len() < end {
                end = rest.len() - before(rest, &['&', '#']).len();
                emit(before(rest, ends).as_bytes());
            }
        }
    });
    kernel.call(&shaped(call, "s")?)
}

fn hierarchy(call: &Call) -> Result<Operand> {
    let has_host = call.name == "URLHierarchy";
    let kernel = Kernel::splitting(call.name, Kind::String, move |row, emit| {
        let (url, is_mark) = (row.bytes(0), |byte: &u8| matches!(byte, b'/' | b'?' | b'#'));
        let scheme = url.iter().take_while(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit()).count();
        if scheme == 0 || url.len() <= scheme + 3 || !url[scheme..].starts_with(b"://") {
            return if has_host && !url.is_empty() {
                emit(url)
            };
        }
        let path = scheme + 3 + url[scheme + 3..].iter().take_while(|byte| !is_mark(byte)).count();
        for last in
            (path - 1..url.len()).filter(|at| !is_mark(&url[*at]) && url.get(at + 1).is_none_or(is_mark))
        {
            if has_host || last >= path {
                emit(&url[if has_host { 0 } else { path }..url.len().min(last + 2)]);
            }
        }
    });
    kernel.call(&shaped(call, "s")?)
}

fn escapes(call: &Call) -> Result<Operand> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    let (encodes, is_form) = (call.name.starts_with("encode"), call.name.contains("Form"));
    let write = move |row: &Row, out: &mut Vec<u8>| {
        if encodes {
            percent_encode(row.bytes(0), ESCAPED)
                .for_each(|piece| out.extend(if is_form && piece == "%20" { "+" } else { piece }.bytes()));
        } else {
            let spaced = Vec::from_iter(
                row.bytes(0).iter().map(|byte| if is_form && *byte == b'+' { b' ' } else { *byte }),
            );
            super::bytes::put_valid(&Cow::from(percent_decode(&spaced)), out);
        }
        Ok(())
    };
    Kernel::writing(call.name, Kind::String, write).call(&shaped(call, "b")?)
}
