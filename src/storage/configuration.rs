//! ClickHouse's `<storage_configuration>`: which disks there are, and which policies use them.

use std::collections::BTreeSet;
use std::path::Path;

use quick_xml::Reader;
use quick_xml::events::Event;

use crate::error::{Result, bail, error};

#[derive(Debug, Default)]
struct Element {
    name: String,
    text: String,
    children: Vec<Element>,
}

impl Element {
    /// Everything inside the children called `name`.
    fn inside<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name).flat_map(|child| &child.children)
    }
}

/// The document, as a nameless element.
fn parse_xml(xml: &str) -> Result<Element> {
    const MAX_DEPTH: usize = 64;
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let (mut parents, mut current) = (vec![], Element::default());
    loop {
        let event = reader.read_event().map_err(|cause| {
            let before = xml.bytes().take(reader.error_position() as usize);
            error!(Invalid, "line {}: {cause}", 1 + before.filter(|&byte| byte == b'\n').count())
        })?;
        match event {
            Event::Start(_) if parents.len() == MAX_DEPTH => bail!(Invalid, "elements nest too deeply"),
            Event::Start(tag) => {
                let child = Element { name: tag.name().as_ref().to_string(), ..Element::default() };
                parents.push(std::mem::replace(&mut current, child));
            }
            Event::End(_) => {
                let child = std::mem::replace(&mut current, parents.pop().unwrap_or_default());
                current.children.push(child);
            }
            Event::Text(text) => current.text.push_str(&text),
            Event::Eof if parents.is_empty() => return Ok(current),
            Event::Eof => bail!(Invalid, "<{}> is never closed", current.name),
            _ => {}
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct StorageConfiguration {
    policies: BTreeSet<String>,
}

impl StorageConfiguration {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || Self::parse(&std::fs::read_to_string(path)?);
        read().map_err(|error| error.at(format_args!("configuration file {}", path.display())))
    }

    fn parse(xml: &str) -> Result<Self> {
        let document = parse_xml(xml)?;
        let [root] = &document.children[..] else {
            bail!(Invalid, "expected one root element, such as <clickhouse>");
        };
        let mut sections = root.children.iter().chain([root]);
        let Some(storage) = sections.find(|element| element.name == "storage_configuration") else {
            return Ok(Self::default());
        };
        let is_disk = |name: &str| name == "default" || storage.inside("disks").any(|disk| disk.name == name);
        for policy in storage.inside("policies") {
            let entries = policy.inside("volumes").flat_map(|volume| &volume.children);
            for disk in entries.filter(|entry| entry.name == "disk").map(|entry| entry.text.trim()) {
                if !is_disk(disk) {
                    bail!(Invalid, "policy {} uses disk '{disk}', which is not under <disks>", policy.name);
                }
                if policy.name == "default" && disk != "default" {
                    bail!(Unsupported, "the default policy cannot be moved to disk '{disk}'");
                }
            }
        }
        Ok(Self { policies: storage.inside("policies").map(|policy| policy.name.clone()).collect() })
    }

    pub fn has_policy(&self, name: &str) -> bool {
        name == "default" || self.policies.contains(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_disk(disk: &str) -> Result<StorageConfiguration> {
        StorageConfiguration::parse(&format!(
            "<clickhouse><storage_configuration><disks><ssd><path>x/</path></ssd></disks><policies>
             <hot><volumes><v><disk> {disk} </disk></v></volumes></hot></policies></storage_configuration></clickhouse>"
        ))
    }

    #[test]
    fn policies_must_use_declared_disks() {
        let configuration = with_disk("ssd").unwrap();
        assert!(configuration.has_policy("hot") && !configuration.has_policy("cold"));
        assert!(with_disk("tape").unwrap_err().to_string().contains("disk 'tape'"));
    }

    #[test]
    fn broken_xml_names_its_line() {
        let error = StorageConfiguration::parse("<a>\n<b>\n</a>").unwrap_err();
        assert!(error.to_string().starts_with("line 3"), "{error}");
    }
}
