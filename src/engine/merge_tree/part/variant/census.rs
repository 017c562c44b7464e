//! Counts the paths of documents, and chooses those to shred.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::arrow::array::{Array, StringViewArray};

use xxhash_rust::xxh3::xxh3_64;

use super::shredding::{Primitive, Shredding, Typed};
use crate::types::json::{self, JsonType};

const SAMPLE_ROWS: u64 = 4096;
/// A rarer path stays with the others, since each leaf costs every row some time.
const MIN_SHARE: f64 = 0.01;
/// In a small part, a leaf's place in the footer must not outweigh its values.
const MIN_ROWS: f64 = 16.0;
const MAX_DEPTH: usize = 8;

/// For a path, the shares of the rows in which it has a value.
#[derive(Debug, Default)]
pub(crate) struct Census {
    primitives: [f64; 4],
    /// Arrays and the largest integers.
    others: f64,
    members: BTreeMap<String, Self>,
}

impl Census {
    /// Counts some of `documents`, from all over them.
    pub fn sample(&mut self, documents: &[&StringViewArray]) {
        let rows: usize = documents.iter().map(|documents| documents.len()).sum();
        // Every nth row would miss what repeats in step with it.
        let is_chosen = |row: usize| xxh3_64(&(row as u64).to_le_bytes()) % (rows as u64) < SAMPLE_ROWS;
        let all = documents.iter().copied().flatten().enumerate();
        let sample = Vec::from_iter(all.filter(|(row, _)| is_chosen(*row)).map(|(_, document)| document));
        sample.iter().flatten().for_each(|document| self.count(document, 1.0 / sample.len() as f64, 0));
    }

    fn count(&mut self, text: &str, share: f64, depth: usize) {
        match (Primitive::of(text), json::members(text).filter(|_| depth < MAX_DEPTH)) {
            (Some(primitive), _) => self.primitives[primitive as usize] += share,
            (_, Some(members)) => {
                for (key, value) in members {
                    self.members.entry(key.into()).or_default().count(value, share, depth + 1);
                }
            }
            _ => self.others += share,
        }
    }

    /// Counts what a part has shredded. `share_of` gives, for a leaf, the share of all rows that have a value there.
    pub fn inherit(&mut self, shredding: &Shredding, share_of: &impl Fn(usize) -> f64) {
        match &shredding.typed {
            Typed::None => self.others += share_of(shredding.leaves.start),
            Typed::Primitive(primitive) => {
                self.primitives[*primitive as usize] += share_of(shredding.leaves.start + 1)
            }
            Typed::Object(members) => members.iter().for_each(|(key, member)| {
                self.members.entry(key.clone()).or_default().inherit(member, share_of)
            }),
        }
    }

    fn share(&self) -> f64 {
        self.primitives.iter().sum::<f64>() + self.others
    }

    fn paths<'a>(&'a self, path: &[&'a str], found: &mut Vec<(f64, Vec<&'a str>)>) {
        for (key, member) in &self.members {
            let path = [path, &[key.as_str()]].concat();
            member.paths(&path, found);
            found.push((member.share(), path));
        }
    }

    /// For a part of about so many `rows`: the declared paths, and the most frequent of the others.
    pub fn shredding(&self, json: &JsonType, rows: u64) -> Shredding {
        let (mut paths, least) = (vec![], (MIN_ROWS / rows as f64).clamp(MIN_SHARE, 0.5));
        self.paths(&[], &mut paths);
        paths.sort_by(|a, b| b.0.total_cmp(&a.0));
        let (declared, others): (Vec<_>, Vec<_>) =
            paths.into_iter().partition(|(_, path)| json.type_of(&path.join(".")).is_some());
        let frequent =
            others.into_iter().take_while(|(share, _)| *share >= least).take(json.max_dynamic_paths());
        let chosen = declared.into_iter().chain(frequent).map(|(_, path)| path).collect();
        self.shredded(&[], &chosen).unwrap_or(Shredding::new(Typed::None)).into_document()
    }

    fn shredded<'a>(&'a self, path: &[&'a str], chosen: &BTreeSet<Vec<&'a str>>) -> Option<Shredding> {
        // Some readers refuse a field without a name, and two whose names differ only in case.
        let (mut members, mut names) = (vec![], BTreeSet::from([String::new()]));
        for (key, member) in &self.members {
            let shredded = member.shredded(&[path, &[key.as_str()]].concat(), chosen);
            members.extend(
                shredded.filter(|_| names.insert(key.to_lowercase())).map(|member| (key.clone(), member)),
            );
        }
        let as_object = self.members.values().map(Self::most).fold(0.0, f64::max);
        let share = |primitive: &Primitive| self.primitives[*primitive as usize];
        let commonest = Primitive::ALL.into_iter().max_by(|a, b| share(a).total_cmp(&share(b)))?;
        Some(Shredding::new(match chosen.contains(path) {
            is_chosen if !members.is_empty() && (!is_chosen || as_object > self.share()) => {
                Typed::Object(members)
            }
            true if share(&commonest) > 0.0 => Typed::Primitive(commonest),
            true => Typed::None,
            false => return None,
        }))
    }

    /// The share of the most frequent path from here down.
    fn most(&self) -> f64 {
        self.members.values().map(Self::most).fold(self.share(), f64::max)
    }
}
