//! The tree of a CRS's well-known text, as in `UNIT["metre",1,AUTHORITY["EPSG","9001"]]`.

/// Real definitions nest about six deep.
const MOST_LEVELS: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Node<'a> {
    pub(super) keyword: &'a str,
    /// Its strings, numbers and bare words, in order.
    values: Vec<&'a str>,
    children: Vec<Node<'a>>,
}

impl<'a> Node<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        Self::first(text, 0).map(|(node, _)| node)
    }

    /// Returns the node that `text` begins with, and the rest.
    fn first(text: &'a str, level: usize) -> Option<(Self, &'a str)> {
        let (keyword, mut rest) = text.split_once('[').filter(|_| level < MOST_LEVELS)?;
        let mut node = Self {
            keyword: keyword.trim(),
            ..Self::default()
        };
        loop {
            let end = rest.find(['"', '[', ']', ','])?;
            let (word, mark) = rest.split_at(end);
            rest = if let Some(quoted) = mark.strip_prefix('"') {
                let (value, after) = quoted.split_once('"')?;
                node.values.push(value);
                after
            } else if mark.starts_with('[') {
                let (child, after) = Self::first(rest, level + 1)?;
                node.children.push(child);
                after
            } else {
                node.values.push(word.trim());
                mark
            }
            .trim_start();
            match rest.strip_prefix(',') {
                Some(more) => rest = more,
                None if rest.starts_with('"') => {}
                None => return Some((node, rest.strip_prefix(']')?)),
            }
        }
    }

    pub(super) fn text(&self, position: usize) -> Option<&'a str> {
        self.values.get(position).copied()
    }

    pub(super) fn number(&self, position: usize) -> Option<f64> {
        self.text(position)?.parse().ok()
    }

    pub(super) fn all(&self, keyword: &str) -> impl Iterator<Item = &Self> {
        let children = self.children.iter();
        children.filter(move |child| child.keyword.eq_ignore_ascii_case(keyword))
    }

    pub(super) fn child(&self, keyword: &str) -> Option<&Self> {
        self.all(keyword).next()
    }
}
