//! Finds the groups of a simple regular expression, in a tenth of the regex crate's time.
//!
//! That crate steps through a byte at a time and notes where it has been, so that no pattern can be slow. This takes each run of
//! a class whole, and leaves to the crate any text on which it has to try too much.

use std::ops::Range;

use regex_syntax::hir::{Class, Hir, HirKind, Look, Repetition};

const MAX_STEPS: usize = 64;
/// How many tries one text may take.
const MAX_TRIES: usize = 256;

/// Characters, by their bytes. It has either all that are not ASCII, or none of them.
struct Set {
    has: [bool; 256],
    /// The bytes that it lacks, if they are at most one.
    lacks: Option<Option<u8>>,
}

enum Step {
    Bytes(Box<[u8]>),
    One(Box<Set>),
    /// As many as can be.
    Many(Box<Set>),
    /// Go on, or failing that go to this step.
    Else(usize),
    Jump(usize),
    /// The start of group `n` is at `2 * n`, and its end next.
    Save(usize),
    Start,
    End,
}

pub(super) struct Backtracker {
    steps: Vec<Step>,
    /// Whether it can match only at the start of a text.
    pub is_anchored: bool,
}

/// Where each group begins and ends. The first is the whole match.
#[derive(Default)]
pub(super) struct Groups(Vec<Option<usize>>);

impl Groups {
    pub fn get(&self, group: usize) -> Option<Range<usize>> {
        Some((*self.0.get(2 * group)?)?..self.0[2 * group + 1]?)
    }

    pub fn set(&mut self, groups: impl Iterator<Item = Option<Range<usize>>>) {
        self.0.clear();
        self.0.extend(
            groups.flat_map(|group| [group.as_ref().map(|group| group.start), group.map(|group| group.end)]),
        );
    }
}

impl Set {
    fn of(hir: &Hir) -> Option<Box<Self>> {
        let ranges: Vec<(u32, u32)> = match hir.kind() {
            HirKind::Class(Class::Unicode(class)) => {
                class.iter().map(|range| (range.start().into(), range.end().into())).collect()
            }
            HirKind::Literal(literal) if let [byte] = *literal.0 => vec![(byte.into(), byte.into())],
            _ => return None,
        };
        let (low, high) = *ranges.last()?;
        let has_others = low <= 128 && high == u32::from(char::MAX);
        let has: [bool; 256] = std::array::from_fn(|byte| {
            ranges.iter().any(|(low, high)| (*low..=*high).contains(&(byte as u32)))
        });
        let lacked = Vec::from_iter((0..=u8::MAX).filter(|byte| !has[usize::from(*byte)]));
        (has_others || high < 128)
            .then(|| Box::new(Self { has, lacks: (lacked.len() <= 1).then(|| lacked.first().copied()) }))
    }

    /// How many bytes at the start of `text` are in it.
    fn run(&self, text: &[u8]) -> usize {
        match self.lacks {
            Some(lacked) => lacked.and_then(|byte| memchr::memchr(byte, text)),
            None => text.iter().position(|byte| !self.has[usize::from(*byte)]),
        }
        .unwrap_or(text.len())
    }
}

/// `None` for what it does not take.
fn compile(hir: &Hir, steps: &mut Vec<Step>) -> Option<()> {
    match hir.kind() {
        HirKind::Empty => {}
        HirKind::Literal(literal) => steps.push(Step::Bytes(literal.0.clone())),
        HirKind::Class(_) => steps.push(Step::One(Set::of(hir)?)),
        HirKind::Look(Look::Start) => steps.push(Step::Start),
        HirKind::Look(Look::End) => steps.push(Step::End),
        HirKind::Look(_) => return None,
        HirKind::Capture(group) => {
            steps.push(Step::Save(2 * group.index as usize));
            compile(&group.sub, steps)?;
            steps.push(Step::Save(2 * group.index as usize + 1));
        }
        HirKind::Concat(all) => all.iter().try_for_each(|each| compile(each, steps))?,
        HirKind::Alternation(any) => alternatives(&Vec::from_iter(any), steps)?,
        HirKind::Repetition(Repetition { min: 0, max: Some(1), greedy: true, sub }) => {
            alternatives(&[sub, &Hir::empty()], steps)?
        }
        HirKind::Repetition(Repetition { min, max, greedy, sub }) => {
            if !greedy || *min as usize > MAX_STEPS || max.is_some_and(|max| max != *min) {
                return None;
            }
            for _ in 0..*min {
                steps.push(Step::One(Set::of(sub)?));
            }
            if max.is_none() {
                steps.push(Step::Many(Set::of(sub)?));
            }
        }
    }
    (steps.len() <= MAX_STEPS).then_some(())
}

fn alternatives(any: &[&Hir], steps: &mut Vec<Step>) -> Option<()> {
    let (first, rest) = any.split_first().filter(|_| steps.len() <= MAX_STEPS)?;
    if rest.is_empty() {
        return compile(first, steps);
    }
    let choice = steps.len();
    steps.push(Step::Else(0));
    compile(first, steps)?;
    let jump = steps.len();
    steps.push(Step::Jump(0));
    alternatives(rest, steps)?;
    (steps[choice], steps[jump]) = (Step::Else(jump + 1), Step::Jump(steps.len()));
    Some(())
}

impl Backtracker {
    /// In `pattern` a dot matches a new line too. `None` if it is not simple.
    pub fn new(pattern: &str) -> Option<Self> {
        let hir =
            regex_syntax::ParserBuilder::new().dot_matches_new_line(true).build().parse(pattern).ok()?;
        let mut steps = vec![Step::Save(0)];
        compile(&hir, &mut steps)?;
        steps.push(Step::Save(1));
        Some(Self { is_anchored: matches!(steps[1], Step::Start), steps })
    }

    /// Whether it matches at `start`, where a character begins. `None` if it has given up.
    pub fn matches(&self, text: &str, start: usize, groups: &mut Groups) -> Option<bool> {
        groups.0.fill(None);
        self.from(0, text, start, groups, &mut MAX_TRIES.clone())
    }

    fn from(
        &self,
        mut step: usize,
        text: &str,
        mut at: usize,
        groups: &mut Groups,
        tries: &mut usize,
    ) -> Option<bool> {
        *tries = tries.checked_sub(1)?;
        let bytes = text.as_bytes();
        while let Some(next) = self.steps.get(step) {
            step += 1;
            match next {
                Step::Bytes(wanted)
                    if bytes.len() - at >= wanted.len()
                        && wanted.iter().zip(&bytes[at..]).all(|(a, b)| a == b) =>
                {
                    at += wanted.len()
                }
                Step::One(set) if bytes.get(at).is_some_and(|byte| set.has[usize::from(*byte)]) => {
                    at = text.ceil_char_boundary(at + 1)
                }
                Step::Many(set) => {
                    for end in
                        (at..=at + set.run(&bytes[at..])).rev().filter(|end| text.is_char_boundary(*end))
                    {
                        // Most ends are ruled out by the byte that must come next.
                        let may_go_on = !matches!(&self.steps[step], Step::Bytes(wanted) if bytes.get(end) != wanted.first());
                        if may_go_on && self.from(step, text, end, groups, tries)? {
                            return Some(true);
                        }
                    }
                    return Some(false);
                }
                Step::Else(_) if self.from(step, text, at, groups, tries)? => return Some(true),
                Step::Else(other) | Step::Jump(other) => step = *other,
                Step::Save(slot) => {
                    groups.0.resize(groups.0.len().max((slot | 1) + 1), None);
                    let before = groups.0[*slot].replace(at);
                    let matches = self.from(step, text, at, groups, tries)?;
                    if !matches {
                        groups.0[*slot] = before;
                    }
                    return Some(matches);
                }
                Step::Start if at == 0 => {}
                Step::End if at == bytes.len() => {}
                _ => return Some(false),
            }
        }
        Some(true)
    }
}
