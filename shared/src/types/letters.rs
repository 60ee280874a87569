//! Which characters are letters, and what their cases are. That is all that a collation decides here,
//! since text always compares by its bytes.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Letters {
    /// Those of the default collation.
    #[default]
    Unicode,
    /// Those of the collation "C".
    Ascii,
}

impl Letters {
    pub(crate) fn has(self, c: char) -> bool {
        c.is_ascii_alphabetic() || self == Self::Unicode && c.is_alphabetic()
    }

    /// A letter that would become several stays as it is.
    pub(crate) fn upper(self, c: char) -> char {
        match self {
            Self::Unicode => c.to_uppercase().exactly_one().unwrap_or(c),
            Self::Ascii => c.to_ascii_uppercase(),
        }
    }

    pub(crate) fn lower(self, c: char) -> char {
        match self {
            Self::Unicode => c.to_lowercase().next().unwrap_or(c),
            Self::Ascii => c.to_ascii_lowercase(),
        }
    }

    pub(crate) fn upper_text(self, text: &str) -> String {
        if text.is_ascii() {
            text.to_ascii_uppercase()
        } else {
            text.chars().map(|c| self.upper(c)).collect()
        }
    }

    pub(crate) fn lower_text(self, text: &str) -> String {
        if text.is_ascii() {
            text.to_ascii_lowercase()
        } else {
            text.chars().map(|c| self.lower(c)).collect()
        }
    }
}
