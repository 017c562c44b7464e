//! `--param_name=value`: the value of a query parameter.

use std::ffi::OsString;

/// The other arguments, and the names and values. `clap` knows no flags that the user names.
pub fn split(args: Vec<OsString>) -> (Vec<OsString>, Vec<(String, String)>) {
    let (mut args, mut others, mut parameters) = (args.into_iter(), vec![], vec![]);
    while let Some(arg) = args.next() {
        let given = arg.to_str().and_then(|arg| arg.strip_prefix("--param_")).and_then(|rest| {
            let (name, value) = match rest.split_once('=') {
                Some((name, value)) => (name, value.to_owned()),
                None => (rest, args.next()?.into_string().ok()?),
            };
            Some((name.to_owned(), value))
        });
        match given {
            Some(parameter) => parameters.push(parameter),
            None => others.push(arg),
        }
    }
    (others, parameters)
}
