//! Imports point down the layout, and no folder imports something that imports it back.
//!
//! A file imports whatever its `use` declarations and its paths name. A name that is exported again counts for the file
//! that defines it, so no `pub use` can hide an import.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Some folders, each with all that is directly in it, from the top down. The folder's own `mod.rs` is above them all.
const LAYOUT: &[(&str, &str)] = &[
    (
        "",
        "server sql distributed setup format catalog engine exec schema functions types process syntax environment storage \
         skip_index repair telemetry members tasks stack error",
    ),
    ("engine", "rules external any buffer log memory null merge_tree provider insert"),
    (
        "engine/merge_tree",
        "rules builder handle storage background open repair check insert shared_commit commit history alter garbage delivery mover merge \
         projection merged_part ttl scan write key_index table skip_index manifest unique fold part prune",
    ),
];

/// The names from the crate's root down to a module.
type Module = Vec<String>;

#[derive(Default)]
struct File {
    /// The path of each name that a `use` at its top level brings in.
    names: BTreeMap<String, Vec<String>>,
    /// Each path in it, with the inline modules around it.
    paths: Vec<(Module, Vec<String>)>,
}

struct Tree(BTreeMap<Module, File>);

fn is_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// The length of the string, character or comment that `text` starts with.
fn skipped(text: &str) -> Option<usize> {
    let through =
        |start: usize, end: &str| text[start..].find(end).map_or(text.len(), |at| start + at + end.len());
    if let Some(rest) = text.strip_prefix("br").or(text.strip_prefix('r')) {
        let hashes = rest.len() - rest.trim_start_matches('#').len();
        let start = text.len() - rest.len() + hashes + 1;
        return rest[hashes..].starts_with('"').then(|| through(start, &format!("\"{}", &rest[..hashes])));
    }
    let mut letters = text.char_indices();
    match (letters.next()?.1, letters.clone().next()) {
        ('/', Some((_, '/'))) => Some(through(2, "\n")),
        ('/', Some((_, '*'))) => Some(through(2, "*/")),
        ('\'', Some((_, '\\'))) => Some(through(3, "'")),
        // A lifetime has no closing quote.
        ('\'', _) => letters.nth(1).filter(|(_, letter)| *letter == '\'').map(|(at, _)| at + 1),
        ('"', _) => loop {
            match letters.next()? {
                (_, '\\') => _ = letters.next(),
                (at, '"') => break Some(at + 1),
                _ => {}
            }
        },
        _ => None,
    }
}

/// Words, `::` and single signs.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = vec![];
    while let Some(first) = text.chars().next() {
        if let Some(length) = skipped(text).or(text.starts_with("r#").then_some(2)) {
            text = &text[length..];
            continue;
        }
        let length = match first {
            _ if is_word(first) => text.find(|letter| !is_word(letter)).unwrap_or(text.len()),
            _ if text.starts_with("::") => 2,
            _ => first.len_utf8(),
        };
        tokens.extend((!first.is_whitespace()).then(|| &text[..length]));
        text = &text[length..];
    }
    tokens
}

/// Reads a path, or a tree such as `a::{b, c as d}`, and gives each name with its whole path.
fn read_paths(tokens: &mut &[&str], mut path: Vec<String>) -> Vec<(String, Vec<String>)> {
    loop {
        match **tokens {
            ["{", ..] => {
                let mut all = vec![];
                while let ["{" | ",", rest @ ..] = *tokens {
                    *tokens = rest;
                    all.extend(read_paths(tokens, path.clone()));
                }
                *tokens = tokens.strip_prefix(&["}"]).unwrap_or(tokens);
                return all;
            }
            ["*", ref rest @ ..] => {
                *tokens = rest;
                return vec![("*".into(), path)];
            }
            [word, ref rest @ ..] if word.starts_with(is_word) => {
                *tokens = rest;
                path.extend((word != "self" || path.is_empty()).then(|| word.into()));
            }
            ["}", ..] => return vec![],
            _ => break,
        }
        let Some(rest) = tokens.strip_prefix(&["::"]) else { break };
        *tokens = rest;
    }
    let mut name = path.last().cloned();
    if let ["as", alias, ref rest @ ..] = **tokens
        && alias.starts_with(is_word)
    {
        (name, *tokens) = (Some(alias.into()), rest);
    }
    Vec::from_iter(name.map(|name| (name, path)))
}

impl File {
    fn parse(text: &str) -> Self {
        let (all, mut file) = (tokens(text), Self::default());
        let (mut tokens, mut blocks) = (&all[..], Vec::<Option<String>>::new());
        while !tokens.is_empty() {
            match *tokens {
                // This limits who may see an item, and names nothing.
                ["pub", "(", ..] => {
                    tokens = &tokens[tokens.iter().position(|token| *token == ")").unwrap()..]
                }
                ["mod", name, "{", ref rest @ ..] => {
                    blocks.push(Some(name.into()));
                    tokens = rest;
                }
                ["use", _, "::", ..] | [_, "::", ..] if tokens[0].starts_with(is_word) => {
                    let is_use = tokens[0] == "use";
                    tokens = &tokens[usize::from(is_use)..];
                    for (name, path) in read_paths(&mut tokens, vec![]) {
                        if is_use && blocks.is_empty() {
                            file.names.insert(name, path.clone());
                        }
                        file.paths.push((blocks.iter().flatten().cloned().collect(), path));
                    }
                }
                _ => {
                    match tokens[0] {
                        "{" => blocks.push(None),
                        "}" => _ = blocks.pop(),
                        _ => {}
                    }
                    tokens = &tokens[1..];
                }
            }
        }
        file
    }
}

fn module_of(path: &str) -> Module {
    let names = path.trim_end_matches(".rs").split('/');
    names.filter(|name| !matches!(*name, "" | "mod" | "lib")).map(String::from).collect()
}

fn inside(module: &[String], name: &str) -> Module {
    [module, &[name.into()]].concat()
}

/// The name of what holds `module` directly in the folder that is `depth` deep.
fn member(module: &[String], depth: usize) -> &str {
    module.get(depth).map_or("mod.rs", String::as_str)
}

impl Tree {
    /// Each file is its path under `src/`, and its text.
    fn new(files: &[(impl AsRef<str>, impl AsRef<str>)]) -> Self {
        Self(
            files.iter().map(|(path, text)| (module_of(path.as_ref()), File::parse(text.as_ref()))).collect(),
        )
    }

    /// The file that defines what `path` names in `module`. `None` if that is in another crate.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<Module> {
        let [first, rest @ ..] = path else { return self.file_of(module) };
        let (child, used) =
            (inside(module, first), self.0.get(module).and_then(|file| file.names.get(first)));
        match first.as_str() {
            "crate" => self.lookup(&[], rest),
            "self" => self.lookup(module, rest),
            "super" => self.lookup(module.split_last()?.1, rest),
            _ if self.0.contains_key(&child) => self.lookup(&child, rest),
            _ => self.resolve(module, &[used.filter(|used| used[0] != *first)?, rest].concat()),
        }
    }

    /// As [`Self::resolve`], for what follows the name of `module` in a path.
    fn lookup(&self, module: &[String], path: &[String]) -> Option<Module> {
        let Some(first) = path.first() else { return self.file_of(module) };
        let is_module = first == "super" || self.0.contains_key(&inside(module, first));
        match self.0.get(module).and_then(|file| file.names.get(first)) {
            // A function or a macro can have the name of a module.
            Some(used) if path.len() == 1 || !is_module => self.resolve(module, &[used, &path[1..]].concat()),
            _ if is_module => self.resolve(module, path),
            _ => self.file_of(module),
        }
    }

    fn file_of(&self, module: &[String]) -> Option<Module> {
        (0..=module.len()).rev().map(|depth| module[..depth].to_vec()).find(|file| self.0.contains_key(file))
    }

    /// Each pair of files of which the first imports the second.
    fn imports(&self) -> BTreeSet<(&Module, Module)> {
        let mut imports = BTreeSet::new();
        for (module, file) in &self.0 {
            for (inner, path) in &file.paths {
                // An inline module may have taken a name from its file with `use super::*`.
                let from = if path[0] == "super" { [&module[..], inner].concat() } else { module.clone() };
                imports.extend(self.resolve(&from, path).filter(|to| to != module).map(|to| (module, to)));
            }
        }
        imports
    }

    fn is_folder(&self, module: &[String]) -> bool {
        self.0.keys().any(|other| other.len() > module.len() && other.starts_with(module))
    }

    fn faults(&self, layout: &[(&str, &str)]) -> Vec<String> {
        // For each folder, the pairs of its members of which one imports the other, each with an example.
        let mut folders = BTreeMap::<Module, BTreeMap<[String; 2], String>>::new();
        for (from, to) in self.imports() {
            let depth = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let pair = [member(from, depth).into(), member(&to, depth).into()];
            let example = format!("/{} imports /{}", from.join("/"), to.join("/"));
            folders.entry(from[..depth].to_vec()).or_default().entry(pair).or_insert(example);
        }
        let mut faults = vec![];
        for (folder, order) in layout {
            let folder = module_of(folder);
            let rank =
                |name: &str| ["mod.rs"].into_iter().chain(order.split_whitespace()).position(|at| at == name);
            for module in
                self.0.keys().filter(|module| module.split_last().is_some_and(|(_, of)| of == folder))
            {
                if rank(member(module, folder.len())).is_none() {
                    faults.push(format!("/{} has no place in the layout", module.join("/")));
                }
            }
            for ([from, to], example) in folders.get(&folder).into_iter().flatten() {
                if rank(from).zip(rank(to)).is_some_and(|(from, to)| from > to) {
                    faults.push(format!("upward: {example}"));
                }
            }
        }
        for (folder, pairs) in &folders {
            let members: BTreeSet<_> = pairs.keys().map(|[from, _]| from).collect();
            for start in members.into_iter().filter(|name| self.is_folder(&inside(folder, name))) {
                faults.extend(circle(pairs, start).map(|steps| format!("circle: {}", steps.join(", "))));
            }
        }
        faults
    }
}

/// The examples along a shortest way from `start` back to it.
fn circle<'a>(pairs: &'a BTreeMap<[String; 2], String>, start: &'a str) -> Option<Vec<&'a str>> {
    let (mut ways, mut next) = (vec![(start, vec![])], 0);
    while let Some((end, way)) = ways.get(next).cloned() {
        for ([_, to], example) in pairs.iter().filter(|([from, _], _)| from == end) {
            let way = [&way[..], &[example.as_str()]].concat();
            if to == start {
                return Some(way);
            }
            if ways.iter().all(|(known, _)| known != to) {
                ways.push((to, way));
            }
        }
        next += 1;
    }
    None
}

fn read_folder(root: &Path, folder: &Path, files: &mut Vec<(String, String)>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.strip_prefix(root).unwrap().to_str().unwrap().replace('\\', "/");
        // The command is a crate of its own.
        if path.is_dir() && name != "bin" {
            read_folder(root, &path, files);
        } else if name.ends_with(".rs") {
            files.push((name, fs::read_to_string(&path).unwrap()));
        }
    }
}

#[test]
fn imports_point_down_and_no_folder_is_in_a_circle() {
    let (root, mut files) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), vec![]);
    read_folder(&root, &root, &mut files);
    let tree = Tree::new(&files);
    assert!(tree.imports().len() > files.len(), "the source was not understood");
    let faults = tree.faults(LAYOUT);
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

/// The faults of a small crate that has none, once `more` is added to its file `path`.
fn faults_with(path: &str, more: &str) -> Vec<String> {
    let mut files = BTreeMap::from([
        ("lib.rs", "mod high; mod low; pub use high::Table; pub use low::{Disk as Place, open};"),
        (
            "high/mod.rs",
            "mod r#final; mod part; pub use part::{Part, Table}; pub fn plan() { r#final::run() }",
        ),
        ("high/final/mod.rs", "mod exec; pub(super) use exec::run;"),
        ("high/final/exec.rs", "use crate::high::Part; pub fn run(_: Part, _: crate::Place) {}"),
        (
            "high/part.rs",
            "use std::fmt; use crate::low::{self, Disk}; pub struct Part(Disk); pub struct Table;",
        ),
        ("low.rs", "pub struct Disk; pub fn open() {}"),
    ])
    .into_iter()
    .map(|(path, text)| (path, text.to_owned()))
    .collect::<BTreeMap<_, _>>();
    files.entry(path).or_default().push_str(more);
    Tree::new(&Vec::from_iter(files)).faults(&[("", "high low")])
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for import in [
        "use crate::high::part::Table;",
        "use crate::{Place, high::{Table as Other}};",
        "use super::Table;",
        "use crate::high::part::*;",
        "fn new<'a>(_: &'a str, quote: char) { if quote == '\"' { crate::Table::new() } }",
        "macro_rules! table { () => { $crate::Table } }",
        "mod tests { use super::super::high::Part; }",
    ] {
        let faults = faults_with("low.rs", import);
        assert_eq!(faults.first().map(String::as_str), Some("upward: /low imports /high/part"), "{import}");
    }
}

#[test]
fn a_circle_through_a_folder_is_found() {
    assert_eq!(
        faults_with("high/part.rs", "use super::r#final; fn read() { r#final::run() }"),
        ["circle: /high/final/exec imports /high/part, /high/part imports /high/final"]
    );
    assert_eq!(
        faults_with("high/final/exec.rs", "use crate::high::plan;"),
        ["circle: /high/final/exec imports /high, /high imports /high/final/exec"]
    );
}

#[test]
fn a_module_that_the_layout_lacks_is_found() {
    assert_eq!(faults_with("middle.rs", ""), ["/middle has no place in the layout"]);
}

#[test]
fn what_only_looks_like_an_import_is_none() {
    for text in [
        "",
        "// use crate::high::Table;",
        "/* crate::high::Table */",
        r##"const TEXTS: [&str; 2] = ["\"crate::Table", r#"" crate::Table"#];"##,
        "pub(in crate::high) struct Cache;",
        "mod tests { use super::*; use crate::open; }",
    ] {
        assert_eq!(faults_with("low.rs", text), [""; 0], "{text}");
    }
}
