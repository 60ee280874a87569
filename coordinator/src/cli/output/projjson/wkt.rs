//! The tree of a CRS's well-known text, as in `UNIT["metre",1,AUTHORITY["EPSG","9001"]]`.

#[derive(Debug, Default)]
pub(super) struct Node<'a> {
    pub(super) keyword: &'a str,
    /// Its strings, numbers and bare words, in order.
    values: Vec<&'a str>,
    children: Vec<Node<'a>>,
}

impl<'a> Node<'a> {
    /// Returns the node that `text` begins with, and the rest.
    pub(super) fn parse(text: &'a str) -> Option<(Self, &'a str)> {
        let (keyword, mut rest) = text.split_once('[')?;
        let mut node = Self {
            keyword,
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
                let (child, after) = Self::parse(rest)?;
                node.children.push(child);
                after
            } else {
                node.values.push(word);
                mark
            };
            match rest.strip_prefix(',') {
                Some(more) => rest = more,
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
        self.children
            .iter()
            .filter(move |child| child.keyword == keyword)
    }

    pub(super) fn child(&self, keyword: &str) -> Option<&Self> {
        self.all(keyword).next()
    }
}
