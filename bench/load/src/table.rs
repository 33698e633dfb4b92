//! Rows and columns, for a terminal or a page.

use std::fmt;

pub struct Table {
    /// The first has the headings.
    pub rows: Vec<Vec<String>>,
    /// These are aligned on the left, and figures on the right.
    text_columns: &'static [usize],
}

impl Table {
    pub fn new<'a>(
        headings: impl Iterator<Item = &'a str>,
        text_columns: &'static [usize],
    ) -> Self {
        let rows = vec![headings.map(String::from).collect()];
        Self { rows, text_columns }
    }

    pub fn is_text(&self, column: usize) -> bool {
        self.text_columns.contains(&column)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// A longer cell pushes the rest of its own row aside, and not that of every row.
        const MAX_WIDTH: usize = 60;
        let width = |column| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            cells
                .map(|it: &String| it.chars().count())
                .max()
                .unwrap_or(0)
                .min(MAX_WIDTH)
        };
        let widths = Vec::from_iter((0..self.rows[0].len()).map(width));
        for row in &self.rows {
            let pad = |(column, (cell, &width)): (_, (_, &usize))| match self.is_text(column) {
                true => format!("{cell:<width$}"),
                false => format!("{cell:>width$}"),
            };
            let cells = Vec::from_iter(row.iter().zip(&widths).enumerate().map(pad));
            writeln!(out, "{}", cells.join("  ").trim_end())?;
        }
        Ok(())
    }
}
