//! Sets of matrices as text: patterns like `T*F**F***`, where `T` is any dimension and `*` is
//! anything at all.

use super::MatrixSet;
use super::matrix::{SYMBOLS, rank};
use super::possible::{Members, POSSIBLE};
use crate::{Error, Result};

type Pattern = [u8; 9];

/// The order in which cells are widened. Boundaries go first, since their cells often follow from
/// those of the interiors, which are what a reader looks for.
const WIDENING: [usize; 9] = [8, 7, 5, 4, 3, 1, 6, 2, 0];

impl MatrixSet {
    pub fn pattern(text: &str) -> Result<Self> {
        Self::from_patterns([text])
    }

    /// The matrices that match any of the patterns.
    pub(crate) fn from_patterns(
        patterns: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self> {
        let add = |all, text: &str| Ok(all | matching(&parse(text)?));
        let members: Result<_> = patterns
            .into_iter()
            .try_fold(Members::NONE, |all, text| add(all, text.as_ref()));
        members.map(Self::new)
    }

    /// A short list of patterns that match just this set. Equal sets give equal lists.
    pub fn patterns(&self) -> Vec<String> {
        let target = *self.members();
        let mut cover: Vec<(Pattern, Members)> = vec![];
        let mut left = target;
        while let Some(seed) = left.iter().next() {
            let pattern = widen(
                POSSIBLE.matrices[seed].0.map(|cell| SYMBOLS[rank(cell)]),
                &target,
            );
            let members = matching(&pattern);
            left = left - members;
            cover.push((pattern, members));
        }
        // A later pattern, with the earlier ones that are kept, can make an earlier one needless.
        let mut later = vec![Members::NONE; cover.len()];
        for at in (1..cover.len()).rev() {
            later[at - 1] = later[at] | cover[at].1;
        }
        let mut kept = Members::NONE;
        let mut patterns = vec![];
        for ((pattern, members), later) in cover.into_iter().zip(later) {
            if !members.is_subset(&(kept | later)) {
                kept = kept | members;
                patterns.push(pattern.map(char::from).iter().collect());
            }
        }
        patterns.reverse();
        patterns
    }
}

fn parse(text: &str) -> Result<Pattern> {
    let pattern = Pattern::try_from(text.as_bytes())
        .ok()
        .map(|p| p.map(|s| s.to_ascii_uppercase()));
    pattern
        .filter(|pattern| pattern.iter().all(|s| b"TF012*".contains(s)))
        .ok_or_else(|| {
            Error::invalid(format!(
                "{text:?} is no DE-9IM pattern: write nine of T, F, 0, 1, 2 and *"
            ))
        })
}

/// The possible matrices that match a well-formed pattern.
pub(super) fn matching(pattern: &Pattern) -> Members {
    let possible = &*POSSIBLE;
    pattern
        .iter()
        .zip(&possible.with_cell)
        .fold(possible.all, |members, (symbol, sets)| {
            match SYMBOLS.iter().position(|known| known == symbol) {
                Some(extent) => members & sets[extent],
                None if *symbol == b'T' => members - sets[0],
                None => members,
            }
        })
}

/// Makes each cell as general as it can be while the pattern stays within `target`.
fn widen(mut pattern: Pattern, target: &Members) -> Pattern {
    for wider in [b'T', b'*'] {
        for cell in WIDENING {
            let mut tried = pattern;
            tried[cell] = wider;
            if (wider == b'*' || pattern[cell] != b'F') && matching(&tried).is_subset(target) {
                pattern = tried;
            }
        }
    }
    pattern
}
