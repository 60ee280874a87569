//! Makes other people's text fit for a message: no passwords, no control characters, a near name.

use std::borrow::Cow;

/// Masks the password of each URL in `text`, whether before the host or in a parameter.
///
/// It errs towards hiding too much, since a password in a malformed URL is a password still.
pub fn without_passwords(text: &str) -> String {
    let lines = text.split_inclusive('\n');
    lines
        .map(|line| mask_parameters(&mask_user(line)))
        .collect()
}

fn mask_user(line: &str) -> String {
    let mut pieces = line.split("://");
    let mut masked = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        masked.push_str("://");
        match (piece.find(':'), piece.rfind('@')) {
            (Some(colon), Some(at)) if colon < at => {
                masked.extend([&piece[..=colon], "***", &piece[at..]]);
            }
            _ => masked.push_str(piece),
        }
    }
    masked
}

fn mask_parameters(line: &str) -> String {
    const KEY: &str = "password=";
    let (mut masked, mut rest) = (String::new(), line);
    while let Some(start) = rest.to_ascii_lowercase().find(KEY) {
        let (before, value) = rest.split_at(start + KEY.len());
        masked.extend([before, "***"]);
        rest = &value[value.find(['&', '\n']).unwrap_or(value.len())..];
    }
    masked + rest
}

/// Spells out the characters that a terminal would obey, or that reorder the text around them.
pub fn printable(text: &str) -> Cow<'_, str> {
    let obeyed =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(obeyed) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::new();
    for c in text.chars() {
        if obeyed(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    Cow::Owned(shown)
}

/// The candidate that `name` is most likely a slip for, if any is close.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    let tolerated = (name.chars().count() / 3).max(1);
    candidates
        .into_iter()
        .map(|known| (strsim::osa_distance(&name, &known.to_lowercase()), known))
        .filter(|(slips, _)| *slips <= tolerated)
        .min()
        .map(|(_, known)| known)
}

/// The end of a message about an unknown name: `; did you mean lakes?`, or nothing.
pub fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    nearest(name, candidates).map_or_else(String::new, |known| format!("; did you mean {known}?"))
}

/// As in `1 row` and `3 boxes`.
pub fn count(number: impl std::fmt::Display, noun: &str) -> String {
    match (number.to_string(), noun.ends_with('x')) {
        (one, _) if one == "1" => format!("1 {noun}"),
        (many, true) => format!("{many} {noun}es"),
        (many, false) => format!("{many} {noun}s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_masked_wherever_a_url_holds_them() {
        for (text, masked) in [
            ("postgres://ann:s3cret@db/gis", "postgres://ann:***@db/gis"),
            (
                "a=mysql://ann:p@ss/w rd@db:1/gis",
                "a=mysql://ann:***@db:1/gis",
            ),
            (
                "postgres://db?Password=s3 cret&user=ann",
                "postgres://db?Password=***&user=ann",
            ),
            (
                "http://db:7471 and postgres://ann@db:1",
                "http://db:7471 and postgres://ann@db:1",
            ),
        ] {
            assert_eq!(without_passwords(text), masked);
        }
    }

    #[test]
    fn a_terminal_is_given_nothing_to_obey() {
        assert_eq!(printable("Zoë\x1b[2J\n\u{202e}"), r"Zoë\u{1b}[2J\n\u{202e}");
    }

    #[test]
    fn only_a_close_name_is_suggested() {
        assert_eq!(nearest("Lkaes", ["rivers", "lakes"]), Some("lakes"));
        assert_eq!(nearest("roads", ["rivers", "lakes"]), None);
    }
}
