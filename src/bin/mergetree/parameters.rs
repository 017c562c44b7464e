//! The flags that the user names: `--param_name=value` for a query parameter, and `--max_threads=2` for a setting.

use std::ffi::OsString;

use clap::Command;

#[derive(Debug, Default)]
pub struct Named {
    pub parameters: Vec<(String, String)>,
    pub settings: Vec<(String, String)>,
}

/// Nearly all have an underscore, which keeps a misspelt flag from being taken for one.
fn is_setting(name: &str, command: &Command) -> bool {
    let is_flag = command
        .get_arguments()
        .any(|flag| flag.get_all_aliases().into_iter().flatten().any(|alias| alias == name));
    let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_word && !is_flag && (name.contains('_') || ["final", "limit", "offset"].contains(&name))
}

/// The other arguments, and these. `clap` knows no flags that the user names.
pub fn split(args: Vec<OsString>, command: &Command) -> (Vec<OsString>, Named) {
    let takes_settings = args.get(1).is_none_or(|first| command.find_subcommand(first).is_none());
    let (mut args, mut others, mut named) =
        (args.into_iter().peekable(), Vec::<OsString>::new(), Named::default());
    while let Some(arg) = args.next() {
        // A query can begin with a comment.
        let is_query = others.last().is_some_and(|flag| flag == "-q" || flag == "--query");
        let flag =
            arg.to_str().and_then(|arg| arg.strip_prefix("--")).filter(|_| !is_query).unwrap_or_default();
        let (name, value) =
            flag.split_once('=').map_or((flag, None), |(name, value)| (name, Some(value.to_owned())));
        let (list, name) = match name.strip_prefix("param_") {
            Some(name) if value.is_some() || args.peek().is_some() => (&mut named.parameters, name),
            None if takes_settings && is_setting(name, command) => (&mut named.settings, name),
            _ => {
                others.push(arg);
                continue;
            }
        };
        let is_value =
            |next: &OsString| flag.starts_with("param_") || !next.as_encoded_bytes().starts_with(b"-");
        let value = value.or_else(|| args.next_if(is_value)?.into_string().ok());
        list.push((name.to_owned(), value.unwrap_or("1".into())));
    }
    (others, named)
}
