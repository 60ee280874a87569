//! Text in aligned columns, safe for a terminal.

use std::io::{self, Write};

use geofed_shared::serving::printable;
use unicode_width::UnicodeWidthStr;

/// A longer cell overflows its column, rather than pad every other row to its length.
const WIDEST: usize = 80;

pub struct Grid {
    /// Each column's width so far, and whether it is aligned to the right.
    columns: Vec<(usize, bool)>,
    heading: Option<Vec<String>>,
    rows: Vec<Vec<String>>,
}

impl Grid {
    /// Takes each column's title, and whether it holds numbers.
    pub fn new<'a>(columns: impl IntoIterator<Item = (&'a str, bool)>) -> Self {
        let (titles, columns): (Vec<_>, _) = columns
            .into_iter()
            .map(|(title, right)| (title, (0, right)))
            .unzip();
        let mut grid = Self {
            columns,
            heading: None,
            rows: Vec::new(),
        };
        grid.push(titles);
        grid.heading = grid.rows.pop();
        grid
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        let row: Vec<_> = cells
            .into_iter()
            .map(|cell| printable(cell.as_ref()).into_owned())
            .collect();
        for ((width, _), cell) in self.columns.iter_mut().zip(&row) {
            *width = cell.width().min(WIDEST).max(*width);
        }
        self.rows.push(row);
    }

    pub(crate) fn waiting(&self) -> usize {
        self.rows.len()
    }

    /// Writes the rows pushed since the last time, and the first time the heading.
    pub fn flush(&mut self, out: &mut impl Write) -> io::Result<()> {
        if let Some(heading) = self.heading.take() {
            let rule: Vec<_> = self
                .columns
                .iter()
                .map(|(width, _)| "─".repeat(*width))
                .collect();
            self.line(&heading, out)?;
            self.line(&rule, out)?;
        }
        std::mem::take(&mut self.rows)
            .iter()
            .try_for_each(|row| self.line(row, out))
    }

    fn line(&self, cells: &[String], out: &mut impl Write) -> io::Result<()> {
        let mut line = String::new();
        for (cell, (width, right)) in cells.iter().zip(&self.columns) {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            line.extend(if *right {
                [&padding, cell, "  "]
            } else {
                [cell, &padding, "  "]
            });
        }
        writeln!(out, "{}", line.trim_end())
    }
}
