//! A cursor over text that skips white space and comments.

use super::Problem;

pub(super) struct Scanner<'a> {
    text: &'a str,
    rest: &'a str,
    /// An offset in `text` and its line, from which the next count goes on.
    counted: (usize, usize),
}

impl<'a> Scanner<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            text,
            rest: text,
            counted: (0, 1),
        }
    }

    /// The line of the next token.
    pub(super) fn line(&mut self) -> usize {
        let offset = self.text.len() - self.rest().len();
        let (from, line) = self.counted;
        self.counted = (offset, line + self.text[from..offset].matches('\n').count());
        self.counted.1
    }

    /// The text from the next token on.
    pub(super) fn rest(&mut self) -> &'a str {
        loop {
            self.rest = self.rest.trim_start();
            let end = match self.rest.get(..2) {
                Some("//") => "\n",
                Some("/*") => "*/",
                _ => return self.rest,
            };
            self.rest = self.rest.split_once(end).map_or("", |(_, after)| after);
        }
    }

    pub(super) fn expected(&mut self, what: &str) -> Problem {
        let found = self.rest().split_whitespace().next().unwrap_or("the end");
        Problem::Unsupported(format!("expected {what}, found `{found}`"))
    }

    /// Takes `symbol` if it is next.
    pub(super) fn take(&mut self, symbol: &str) -> bool {
        let after = self.rest().strip_prefix(symbol);
        self.rest = after.unwrap_or(self.rest);
        after.is_some()
    }

    pub(super) fn require(&mut self, symbol: &str) -> Result<(), Problem> {
        if self.take(symbol) {
            Ok(())
        } else {
            Err(self.expected(&format!("`{symbol}`")))
        }
    }

    pub(super) fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken;
        (taken, self.rest) = rest.split_at(rest.find(|c| !wanted(c)).unwrap_or(rest.len()));
        taken
    }

    /// The text up to `end`, comments and all.
    pub(super) fn until(&mut self, end: &str) -> Result<&'a str, Problem> {
        let unclosed = || Problem::Unsupported(format!("no closing `{end}`"));
        let inside;
        (inside, self.rest) = self.rest.split_once(end).ok_or_else(unclosed)?;
        Ok(inside)
    }

    /// Whether another token follows on this line.
    pub(super) fn line_goes_on(&self) -> bool {
        let rest = Scanner::new(self.rest).rest();
        !rest.is_empty() && !self.rest[..self.rest.len() - rest.len()].contains('\n')
    }

    pub(super) fn at_digit(&mut self) -> bool {
        self.rest().starts_with(|c: char| c.is_ascii_digit())
    }

    pub(super) fn word(&mut self) -> Option<&'a str> {
        if self.at_digit() {
            return None;
        }
        Some(self.take_while(is_word)).filter(|word| !word.is_empty())
    }

    /// Takes `keyword` if it is the whole of the next word.
    pub(super) fn keyword(&mut self, keyword: &str) -> bool {
        let after = self.rest().strip_prefix(keyword);
        after.is_some_and(|after| !after.starts_with(is_word)) && self.take(keyword)
    }

    /// A decimal or hexadecimal number that fits `T`.
    pub(super) fn number<T: TryFrom<i64>>(&mut self) -> Result<T, Problem> {
        let start = self.rest();
        let sign = if self.take("-") { -1 } else { 1 };
        let radix = if self.take("0x") { 16 } else { 10 };
        let magnitude = i64::from_str_radix(self.take_while(|c| c.is_digit(radix)), radix).ok();
        let number = magnitude.and_then(|magnitude| T::try_from(sign * magnitude).ok());
        number.ok_or_else(|| {
            self.rest = start;
            self.expected("a number in range")
        })
    }

    /// A number of seconds, as microseconds.
    pub(super) fn seconds(&mut self) -> Result<u64, Problem> {
        const MOST: f64 = 1e7;
        let rest = self.rest();
        let end = rest.find(|c: char| c != '.' && !c.is_ascii_digit());
        let digits = &rest[..end.unwrap_or(rest.len())];
        let digits = digits.split("...").next().unwrap_or_default();
        let seconds = digits.parse::<f64>().ok().filter(|&value| value < MOST);
        let seconds = seconds.ok_or_else(|| self.expected("a time"))?;
        self.rest = &rest[digits.len()..];
        Ok((seconds * 1e6).round() as u64)
    }
}

pub(super) fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}
