//! A regular expression whose matches are wanted with their groups.

use regex::{Regex, RegexBuilder};

use super::backtrack::{Backtracker, Groups};

pub(super) struct Pattern {
    pub regex: Regex,
    simple: Option<Backtracker>,
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self, regex::Error> {
        Ok(Self {
            regex: RegexBuilder::new(text).dot_matches_new_line(true).build()?,
            simple: Backtracker::new(text),
        })
    }

    /// Calls `visit` with each match in turn, for as long as that gives true. `groups` is only room to work in.
    pub fn for_matches(&self, text: &str, groups: &mut Groups, mut visit: impl FnMut(&Groups) -> bool) {
        let simple = self.simple.as_ref();
        if let Some(matches) =
            simple.filter(|simple| simple.is_anchored).and_then(|simple| simple.matches(text, 0, groups))
        {
            _ = matches && visit(groups);
            return;
        }
        for found in self.regex.find_iter(text) {
            if self.regex.captures_len() == 1 {
                groups.set([Some(found.range())].into_iter());
            } else if simple.and_then(|simple| simple.matches(text, found.start(), groups)) != Some(true) {
                let captures = self.regex.captures_at(text, found.start());
                groups.set(
                    captures.iter().flat_map(|all| all.iter()).map(|group| group.map(|group| group.range())),
                );
            }
            if !visit(groups) {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn drawn(random: &mut StdRng, depth: u32) -> String {
        let atoms = ["a", "b", "/", "é", "ab", ".", "[^/]", "[ab]", "[^a/]", "[aé]", "^", "$"];
        let piece = |random: &mut StdRng| {
            let atom = match random.random_range(0..if depth == 0 { 1 } else { 5 }) {
                0 | 1 => atoms.choose(random).unwrap().to_string(),
                2 | 3 => format!("({})", drawn(random, depth - 1)),
                _ => format!("(?:{}|{})", drawn(random, depth - 1), drawn(random, depth - 1)),
            };
            atom + ["", "", "", "", "?", "*", "+", "{2}"].choose(random).unwrap()
        };
        (0..random.random_range(1..4)).map(|_| piece(random)).collect()
    }

    #[test]
    fn its_groups_are_those_of_the_regex_crate() {
        let (random, mut simple) = (&mut StdRng::seed_from_u64(1), 0);
        for _ in 0..1200 {
            let text = ["", "^"].choose(random).unwrap().to_string() + &drawn(random, 1);
            let (pattern, mut groups) = (Pattern::new(&text).unwrap(), Groups::default());
            simple += usize::from(pattern.simple.is_some());
            for length in (0..12).chain([400]) {
                let subject: String =
                    (0..length).map(|_| *['a', 'a', 'b', '/', 'é', '\n'].choose(random).unwrap()).collect();
                let mut found = vec![];
                pattern.for_matches(&subject, &mut groups, |groups| {
                    found.push(Vec::from_iter(
                        (0..pattern.regex.captures_len()).map(|group| groups.get(group)),
                    ));
                    true
                });
                let expected = pattern
                    .regex
                    .captures_iter(&subject)
                    .map(|all| Vec::from_iter(all.iter().map(|group| Some(group?.range()))));
                assert_eq!(found, Vec::from_iter(expected), "{text} in {subject:?}");
            }
        }
        assert!(simple > 300, "{simple}");
    }
}
