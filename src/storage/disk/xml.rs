//! ClickHouse's configuration files, as one tree.

use std::path::Path;

use quick_xml::Reader;
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};

use crate::error::{Result, bail, error};

#[derive(Clone, Debug, Default)]
pub(crate) struct Element {
    pub name: String,
    pub text: String,
    pub children: Vec<Element>,
    /// What it does to its namesake in an earlier file.
    replaces: bool,
    removes: bool,
}

impl Element {
    /// Everything inside the children called `name`.
    pub fn inside<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name).flat_map(|child| &child.children)
    }

    /// The file at `path`, overridden by those in the `config.d` folder beside it, in order of their names.
    ///
    /// Only `section` takes values from the environment, since the rest of a server's file may want what is not here.
    pub fn read(path: &Path, section: &str) -> Result<Self> {
        let one = |path: &Path| {
            let read = || Self::parse(&std::fs::read_to_string(path)?, section);
            read().map_err(|error| error.at(format_args!("configuration file {}", path.display())))
        };
        let (mut root, folder) = (one(path)?, path.with_file_name("config.d"));
        let mut more = match folder.is_dir() {
            true => folder.read_dir()?.map(|file| Ok(file?.path())).collect::<Result<Vec<_>>>()?,
            false => vec![],
        };
        more.sort();
        for file in more {
            match file.extension().and_then(|end| end.to_str()) {
                Some("xml" | "conf") => root.merge(one(&file)?),
                Some("yaml" | "yml") => {
                    bail!(Unsupported, "configuration file {}: only XML is read", file.display())
                }
                _ => {}
            }
        }
        Ok(root)
    }

    /// A child overrides the first of its name that no other has overridden.
    fn merge(&mut self, later: Self) {
        let mut is_merged = vec![false; self.children.len()];
        self.text = later.text;
        for child in later.children {
            match (0..is_merged.len()).find(|at| !is_merged[*at] && self.children[*at].name == child.name) {
                Some(at) => {
                    is_merged[at] = true;
                    if child.replaces || child.removes {
                        self.children[at] = child
                    } else {
                        self.children[at].merge(child)
                    }
                }
                None => self.children.push(child),
            }
        }
        self.children.retain(|child| !child.removes);
    }

    /// An element that is about to be read. One in the section that is wanted `is_ours`.
    fn opened(tag: &BytesStart, is_ours: bool) -> Result<Self> {
        let mut new = Self { name: tag.name().as_ref().to_string(), ..Self::default() };
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(|cause| error!(Invalid, "<{}>: {cause}", new.name))?;
            match attribute.key.as_ref() {
                "replace" => new.replaces = true,
                "remove" => new.removes = true,
                "from_env" if is_ours => {
                    let unset = |_| {
                        error!(Invalid, "<{}> needs the environment variable {}", new.name, attribute.value)
                    };
                    new.text = std::env::var(&*attribute.value).map_err(unset)?;
                }
                other @ ("incl" | "from_zk") if is_ours => {
                    bail!(Unsupported, "<{}>: {other} is not supported", new.name)
                }
                _ => {}
            }
        }
        Ok(new)
    }

    /// The root element. A bare `<storage_configuration>` is given one.
    fn parse(xml: &str, section: &str) -> Result<Self> {
        const MAX_DEPTH: usize = 64;
        let mut reader = Reader::from_str(xml);
        reader.config_mut().expand_empty_elements = true;
        let (mut parents, mut current, mut is_given) = (Vec::<Self>::new(), Self::default(), false);
        loop {
            let event = reader.read_event().map_err(|cause| {
                let before = xml.bytes().take(reader.error_position() as usize);
                error!(Invalid, "line {}: {cause}", 1 + before.filter(|&byte| byte == b'\n').count())
            })?;
            match event {
                Event::Start(_) if parents.len() == MAX_DEPTH => bail!(Invalid, "elements nest too deeply"),
                Event::Start(tag) => {
                    let name = tag.name();
                    let open = parents.iter().chain([&current]).map(|open| open.name.as_str());
                    // The document and its root come before a section.
                    let is_ours = open.chain([name.as_ref()]).take(3).any(|name| name == section);
                    let child = Self::opened(&tag, is_ours)?;
                    is_given = !child.text.is_empty();
                    parents.push(std::mem::replace(&mut current, child));
                }
                Event::End(_) => {
                    let child = std::mem::replace(&mut current, parents.pop().unwrap_or_default());
                    current.children.push(Self { text: child.text.trim().into(), ..child });
                    is_given = false;
                }
                Event::Eof if parents.is_empty() => break,
                Event::Eof => bail!(Invalid, "<{}> is never closed", current.name),
                _ if is_given => {}
                Event::Text(text) => current.text.push_str(&text),
                Event::CData(text) => current.text.push_str(&text),
                Event::GeneralRef(name) => {
                    match (name.resolve_char_ref(), resolve_predefined_entity(&name)) {
                        (Ok(Some(character)), _) => current.text.push(character),
                        (_, Some(text)) => current.text.push_str(text),
                        _ => bail!(Invalid, "<{}> has an unknown entity", current.name),
                    }
                }
                _ => {}
            }
        }
        match &current.children[..] {
            [only] if only.name == "storage_configuration" => Ok(current),
            [_] => Ok(current.children.remove(0)),
            _ => bail!(Invalid, "expected one root element, such as <clickhouse>"),
        }
    }
}
