//! PostgreSQL's regular expressions, run by `regex-automata`.
//!
//! The syntax is translated. Back references and lookaround, which no automaton has, are refused.
//! Of the matches that begin first, PostgreSQL takes the longest, or the shortest if the pattern's
//! first quantifier is not greedy.

use std::cell::OnceCell;
use std::ops::Range;

use regex_automata::hybrid::dfa::DFA;
use regex_automata::meta::{self, Builder};
use regex_automata::nfa::thompson::NFA;
use regex_automata::util::syntax;
use regex_automata::{Anchored, Input, MatchKind};

use crate::interrupt::checkpoint;
use crate::types::Letters;
use crate::{Error, Result, SqlState};

pub(super) struct Regex {
    first: meta::Regex,
    /// Finds every end of a match, and the groups of a match that has been given its end. Both are
    /// absent where the first match that is tried is the right one.
    by_length: Option<(meta::Regex, meta::Regex)>,
    prefers_short: bool,
    translated: (String, syntax::Config),
    /// The automaton that tells whether a long text can be searched quickly.
    trial: OnceCell<Option<DFA>>,
}

/// No pattern takes long on a shorter text.
const LONG_TEXT_BYTES: usize = 256;

/// So many steps, each of one state over one byte, take a second or two.
const MOST_STEPS: usize = 1 << 28;

const WORD: &str = "\\p{Alphabetic}0-9_";

/// Where the whole match and each group lie.
pub(super) type Groups = Vec<Option<Range<usize>>>;

fn invalid(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_REGULAR_EXPRESSION.error(format!("invalid regular expression: {cause}"))
}

impl Regex {
    pub(super) fn new(pattern: &str, flags: &str, letters: Letters) -> Result<Self> {
        let embedded = pattern
            .strip_prefix("(?")
            .and_then(|rest| rest.split_once(')'));
        let (own, pattern) = match embedded
            .filter(|(own, _)| !own.is_empty() && own.chars().all(char::is_alphabetic))
        {
            Some(split) => split,
            None => pattern
                .strip_prefix("***=")
                .map_or(("", pattern), |literal| ("q", literal)),
        };
        let mut translation = Translation {
            is_ascii: letters == Letters::Ascii,
            ..Translation::default()
        };
        let (mut config, mut is_literal) =
            (syntax::Config::new().dot_matches_new_line(true), false);
        for flag in flags.chars().chain(own.chars()) {
            match flag {
                'i' | 'c' => {
                    translation.ignores_case = flag == 'i';
                    config = config.case_insensitive(translation.ignores_case);
                }
                'x' | 't' => config = config.ignore_whitespace(flag == 'x'),
                'n' | 'm' | 'p' | 'w' | 's' => {
                    translation.stops_at_lines = matches!(flag, 'n' | 'm' | 'p');
                    config = config
                        .dot_matches_new_line(!translation.stops_at_lines)
                        .multi_line(matches!(flag, 'n' | 'm' | 'w'));
                }
                'q' => is_literal = true,
                'g' => {}
                _ => {
                    return Err(SqlState::INVALID_PARAMETER_VALUE
                        .error(format!("invalid regular expression option: \"{flag}\"")));
                }
            }
        }
        match is_literal {
            true => pattern.chars().for_each(|c| translation.atom(c)),
            false => translation.pattern(pattern)?,
        }
        let build = |pattern: &str, kind| {
            let built = Builder::new()
                .syntax(config)
                .configure(meta::Config::new().match_kind(kind))
                .build(pattern);
            built.map_err(|error| match error.syntax_error() {
                Some(cause) => invalid(
                    cause
                        .to_string()
                        .lines()
                        .last()
                        .unwrap_or_default()
                        .trim_start_matches("error: "),
                ),
                None => invalid("it is too large"),
            })
        };
        let Translation {
            out,
            quantifiers,
            has_branches,
            ..
        } = translation;
        let by_length = || {
            Ok::<_, Error>((
                build(&out, MatchKind::All)?,
                build(&format!("(?:{out})\\z"), MatchKind::LeftmostFirst)?,
            ))
        };
        Ok(Self {
            first: build(&out, MatchKind::LeftmostFirst)?,
            by_length: (has_branches || quantifiers.len() > 1)
                .then(by_length)
                .transpose()?,
            prefers_short: quantifiers.first() == Some(&true) && !translation.has_top_branches,
            translated: (out, config),
            trial: OnceCell::new(),
        })
    }

    /// A search cannot be stopped midway. It is quick while the states of its lazy DFA fit their cache, and
    /// otherwise takes each state of the NFA over each byte. This fails if that would be too many steps.
    pub(super) fn must_be_quick_on(&self, text: &str) -> Result<()> {
        let is_quick = |dfa: &DFA| {
            dfa.get_nfa().states().len().saturating_mul(text.len()) <= MOST_STEPS
                || (dfa.try_search_fwd(&mut dfa.create_cache(), &Input::new(text))).is_ok()
        };
        let trial = || self.trial.get_or_init(|| self.lazy_dfa()).as_ref();
        match text.len() < LONG_TEXT_BYTES || trial().is_some_and(is_quick) {
            true => Ok(()),
            false => Err(Error::limit(format!(
                "the regular expression is too complex for a text of {} bytes",
                text.len()
            ))),
        }
    }

    /// It reads a text to the end, and gives up once it has filled its cache.
    fn lazy_dfa(&self) -> Option<DFA> {
        let (pattern, syntax) = &self.translated;
        let nfa = NFA::compiler().syntax(*syntax).build(pattern).ok()?;
        let config = DFA::config()
            .match_kind(MatchKind::All)
            .unicode_word_boundary(true)
            .skip_cache_capacity_check(true)
            .minimum_cache_clear_count(Some(1));
        DFA::builder().configure(config).build_from_nfa(nfa).ok()
    }

    pub(super) fn is_match(&self, text: &str) -> bool {
        self.first.is_match(text)
    }

    fn find_from(&self, text: &str, start: usize) -> Option<Groups> {
        let mut groups = self.first.create_captures();
        self.first
            .search_captures(&Input::new(text).range(start..), &mut groups);
        let found = groups.get_match()?;
        if let Some((ends, ending)) = &self.by_length {
            let here = |text| {
                Input::new(text)
                    .range(found.start()..)
                    .anchored(Anchored::Yes)
            };
            let end = ends
                .search_half(&here(text).earliest(self.prefers_short))?
                .offset();
            if end != found.end() {
                groups = ending.create_captures();
                ending.search_captures(&here(&text[..end]), &mut groups);
            }
        }
        groups.is_match().then(|| {
            groups
                .iter()
                .map(|group| group.map(|span| span.range()))
                .collect()
        })
    }

    /// After an empty match, the search goes on at the next character.
    pub(super) fn matches<'a>(
        &'a self,
        text: &'a str,
        start: usize,
    ) -> impl Iterator<Item = (Range<usize>, Groups)> + 'a {
        let mut next = Some(start).filter(|start| *start <= text.len());
        std::iter::from_fn(move || {
            checkpoint();
            let groups = self.find_from(text, next?)?;
            let whole = groups.first()?.clone()?;
            let step = if whole.is_empty() {
                text[whole.end..].chars().next().map(char::len_utf8)
            } else {
                Some(0)
            };
            next = step.map(|step| whole.end + step);
            Some((whole, groups))
        })
    }
}

#[derive(Default)]
struct Translation {
    out: String,
    stops_at_lines: bool,
    ignores_case: bool,
    /// Whether only the characters of ASCII have cases and classes.
    is_ascii: bool,
    /// For each, whether it is not greedy.
    quantifiers: Vec<bool>,
    has_branches: bool,
    has_top_branches: bool,
}

impl Translation {
    fn literal(&mut self, c: char) {
        self.out += &format!("\\x{{{:x}}}", u32::from(c));
    }

    /// A character that stands for itself, outside brackets.
    fn atom(&mut self, c: char) {
        let has_no_case = self.is_ascii && !c.is_ascii();
        self.out += if has_no_case { "(?-i:" } else { "" };
        self.literal(c);
        self.out += if has_no_case { ")" } else { "" };
    }

    /// A class, given as its members are written between brackets.
    fn class(&mut self, members: &str, is_negated: bool) {
        let (not, only) = (
            if is_negated { "^" } else { "" },
            if self.is_ascii { "&&[:ascii:]" } else { "" },
        );
        self.out += &format!("[{not}{members}{only}]");
    }

    fn pattern(&mut self, mut rest: &str) -> Result<()> {
        let mut depth = 0;
        while let Some(c) = rest.chars().next() {
            rest = &rest[c.len_utf8()..];
            match c {
                '\\' => rest = self.escape(rest)?,
                '[' => rest = self.bracket(rest)?,
                '(' if rest.starts_with('?') && !rest.starts_with("?:") => {
                    return Err(Error::unsupported(
                        "a regular expression cannot look ahead or behind",
                    ));
                }
                '(' | ')' => {
                    let plain = rest.strip_prefix("?:").filter(|_| c == '(');
                    self.out.push(c);
                    self.out += if plain.is_some() { "?:" } else { "" };
                    (depth, rest) = (depth + if c == '(' { 1 } else { -1 }, plain.unwrap_or(rest));
                }
                '{' if !rest.starts_with(|c: char| c.is_ascii_digit()) => self.literal(c),
                '*' | '+' | '?' | '{' => {
                    let length = if c == '{' {
                        rest.find('}')
                            .ok_or_else(|| invalid("braces are not balanced"))?
                            + 1
                    } else {
                        0
                    };
                    let is_lazy = rest[length..].starts_with('?');
                    let (quantifier, after) = rest.split_at(length + usize::from(is_lazy));
                    if after.starts_with(['*', '+', '?']) || self.out.ends_with(['^', '$']) {
                        return Err(invalid("a quantifier has nothing to repeat"));
                    }
                    if c != '{' || quantifier.contains(',') {
                        self.quantifiers.push(is_lazy);
                    }
                    self.out.push(c);
                    (self.out, rest) = (std::mem::take(&mut self.out) + quantifier, after);
                }
                _ if !c.is_ascii() => self.atom(c),
                _ => {
                    self.has_branches |= c == '|';
                    self.has_top_branches |= c == '|' && depth == 0;
                    self.out.push(c);
                }
            }
        }
        Ok(())
    }

    /// Takes what follows a backslash, and gives the rest.
    fn escape<'a>(&mut self, text: &'a str) -> Result<&'a str> {
        let c = text
            .chars()
            .next()
            .ok_or_else(|| invalid("it ends in a backslash"))?;
        let rest = &text[c.len_utf8()..];
        let translated = match c {
            'd' => "[0-9]",
            'D' => "[^0-9]",
            'w' | 'W' | 's' | 'S' => {
                self.class(
                    if matches!(c, 'w' | 'W') { WORD } else { "\\s" },
                    c.is_uppercase(),
                );
                ""
            }
            'y' | 'Y' | 'm' | 'M' => {
                let edge = match c {
                    'y' => "b",
                    'Y' => "B",
                    'm' => "b{start}",
                    _ => "b{end}",
                };
                self.out += &format!("(?{}:\\{edge})", if self.is_ascii { "-u" } else { "" });
                ""
            }
            'Z' => "\\z",
            'b' => "\\x08",
            'B' => "\\\\",
            'e' => "\\x1b",
            '0'..='9' => {
                return Err(Error::unsupported(
                    "a regular expression cannot refer back to a group",
                ));
            }
            _ if c.is_ascii_alphabetic() => {
                self.out.extend(['\\', c]);
                // The first release took Unicode classes, as in `\p{Greek}`.
                let name = rest
                    .find('}')
                    .filter(|_| matches!(c, 'p' | 'P') && rest.starts_with('{'))
                    .map_or(0, |end| end + 1);
                self.out += &rest[..name];
                return Ok(&rest[name..]);
            }
            _ => {
                self.literal(c);
                ""
            }
        };
        self.out += translated;
        Ok(rest)
    }

    /// Takes what follows an opening bracket, and gives the rest.
    fn bracket<'a>(&mut self, text: &'a str) -> Result<&'a str> {
        let mut rest = text.strip_prefix('^').unwrap_or(text);
        self.out += match (rest.len() < text.len(), self.stops_at_lines) {
            (false, _) => "[",
            (true, false) => "[^",
            (true, true) => "[^\\n",
        };
        let start = rest.len();
        loop {
            let is_first = rest.len() == start;
            let c = rest
                .chars()
                .next()
                .ok_or_else(|| invalid("brackets are not balanced"))?;
            rest = &rest[c.len_utf8()..];
            match (
                c,
                rest.strip_prefix(':')
                    .and_then(|class| class.split_once(":]")),
            ) {
                (']', _) if !is_first => break,
                ('[', Some((class, after))) => {
                    let members = match class {
                        "alpha" => "\\p{Alphabetic}",
                        "alnum" => "\\p{Alphabetic}0-9",
                        "word" => WORD,
                        "upper" | "lower" if self.ignores_case => "\\p{Alphabetic}",
                        "upper" => "\\p{Uppercase}",
                        "lower" => "\\p{Lowercase}",
                        "space" => "\\s",
                        "punct" => "\\p{P}\\p{S}",
                        "print" => "\\P{Cc}",
                        "graph" => "[\\P{Cc}&&\\S]",
                        "digit" | "xdigit" | "blank" | "cntrl" | "ascii" => &format!("[:{class}:]"),
                        _ => return Err(invalid(format!("there is no class {class}"))),
                    };
                    self.class(members, false);
                    rest = after;
                }
                ('\\', _) => rest = self.escape(rest)?,
                ('-', _) if !is_first && !rest.starts_with(']') => self.out.push('-'),
                _ if self.is_ascii && self.ignores_case && !c.is_ascii() => {
                    return Err(Error::unsupported(format!(
                        "with COLLATE \"C\", a regular expression that ignores case cannot have {c} in brackets"
                    )));
                }
                _ => self.literal(c),
            }
        }
        self.out.push(']');
        Ok(rest)
    }
}
