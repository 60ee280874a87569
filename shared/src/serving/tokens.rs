//! Bearer tokens: the list that a server accepts, and the header that presents one.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use subtle::ConstantTimeEq;

use crate::{Error, Result};

/// A shorter token could be guessed over the network.
const SHORTEST_TOKEN: usize = 16;

/// Lines of `name:token`. A name may have several tokens, so that one can replace another.
pub(super) struct Tokens(Vec<(String, String)>);

impl Tokens {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let mut tokens: Vec<(String, String)> = Vec::new();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let refuse = |cause: &str| Err(Error::invalid(format_args!("line {number}: {cause}")));
            let (name, token) = line.split_once(':').unwrap_or_default();
            let (name, token) = (name.trim(), token.trim());
            if name.is_empty() {
                return refuse("expected `name:token`");
            }
            if token.len() < SHORTEST_TOKEN || !token.bytes().all(|b| b.is_ascii_graphic()) {
                return refuse(&format!(
                    "a token is at least {SHORTEST_TOKEN} ASCII characters, without spaces"
                ));
            }
            if tokens.iter().any(|(_, other)| other == token) {
                return refuse("this token is on an earlier line too");
            }
            tokens.push((name.to_owned(), token.to_owned()));
        }
        Ok(Self(tokens))
    }

    /// Compares with every token in constant time, so that timing tells nothing but their lengths.
    pub(super) fn owner(&self, presented: &Presented) -> Option<&str> {
        let mut owner = None;
        for (name, token) in &self.0 {
            if token.as_bytes().ct_eq(presented.token.as_bytes()).into() {
                owner = Some(name.as_str());
            }
        }
        owner.filter(|name| presented.user.as_ref().is_none_or(|user| user == name))
    }
}

/// What an `authorization` header says: a token, or a user with a token for a password.
#[derive(Default)]
pub struct Presented {
    pub user: Option<String>,
    pub token: String,
}

impl Presented {
    pub fn parse(header: &[u8]) -> Option<Self> {
        let (scheme, value) = std::str::from_utf8(header).ok()?.split_once(' ')?;
        let value = value.trim();
        if scheme.eq_ignore_ascii_case("bearer") {
            return Some(Self {
                user: None,
                token: value.to_owned(),
            });
        }
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        // Go's Flight client leaves the padding off.
        let pair = BASE64_STANDARD_NO_PAD
            .decode(value.trim_end_matches('='))
            .ok()?;
        let (user, token) = std::str::from_utf8(&pair).ok()?.split_once(':')?;
        Some(Self {
            user: Some(user.to_owned()),
            token: token.to_owned(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_names_its_owner_and_nobody_else() {
        let tokens =
            Tokens::parse("# staff\nann: aaaaaaaaaaaaaaaa\n\nbo:bbbbbbbbbbbbbbbb\n").unwrap();
        let basic = |pair: &str| format!("Basic {}", BASE64_STANDARD_NO_PAD.encode(pair));
        for (header, owner) in [
            ("Bearer aaaaaaaaaaaaaaaa".to_owned(), Some("ann")),
            ("bearer bbbbbbbbbbbbbbbb".to_owned(), Some("bo")),
            ("Bearer aaaaaaaaaaaaaaa".to_owned(), None),
            ("Bearer ".to_owned(), None),
            (basic("ann:aaaaaaaaaaaaaaaa"), Some("ann")),
            (basic("bo:bbbbbbbbbbbbbbbb") + "==", Some("bo")),
            (basic("bo:aaaaaaaaaaaaaaaa"), None),
        ] {
            let presented = Presented::parse(header.as_bytes()).unwrap();
            assert_eq!(tokens.owner(&presented), owner, "{header}");
        }
    }

    #[test]
    fn a_faulty_line_is_refused_without_showing_it() {
        for text in [
            "s3cret-s3cret-s3cret",
            "ann:s3cret",
            "a:s3cret-s3cret-s3cret\nb:s3cret-s3cret-s3cret",
        ] {
            let message = Tokens::parse(text).err().unwrap().message;
            assert!(
                message.starts_with("line ") && !message.contains("s3cret"),
                "{message}"
            );
        }
    }
}
