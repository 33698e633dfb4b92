//! The part of Python that `%{ ... }%` blocks need: integers, variables and `assert`.

use std::collections::HashMap;

use super::Problem;
use super::scanner::Scanner;

pub(super) type Variables = HashMap<String, i64>;

type Operator = (&'static str, fn(i64, i64) -> i64);

/// Loosest first. Comparisons, which chain, come before them all.
const ARITHMETIC: &[&[Operator]] = &[
    &[("|", |a, b| a | b)],
    &[("&", |a, b| a & b)],
    &[("+", i64::wrapping_add), ("-", i64::wrapping_sub)],
    &[("*", i64::wrapping_mul)],
];

const COMPARISONS: &[Operator] = &[
    ("==", |a, b| (a == b).into()),
    ("!=", |a, b| (a != b).into()),
    ("<=", |a, b| (a <= b).into()),
    (">=", |a, b| (a >= b).into()),
    ("<", |a, b| (a < b).into()),
    (">", |a, b| (a > b).into()),
];

/// The statements of a block, each with the number of lines before it.
pub(super) fn statements(code: &str) -> impl Iterator<Item = (usize, &str)> {
    code.lines().enumerate().flat_map(|(index, line)| {
        let line = line.split('#').next().unwrap_or_default();
        let statements = line.trim_end().trim_end_matches('\\').split(';');
        let statements = statements.map(str::trim).filter(|text| !text.is_empty());
        statements.map(move |statement| (index, statement))
    })
}

pub(super) fn execute(statement: &str, variables: &mut Variables) -> Result<(), Problem> {
    const MAX_LEN: usize = 1000;
    // The scanner would take Python's floor division for a comment.
    if statement.len() > MAX_LEN || statement.contains("//") {
        return Err(Problem::Unsupported(format!("the code `{statement}`")));
    }
    let mut evaluator = Evaluator {
        scanner: Scanner::new(statement),
        variables,
        used: Vec::new(),
    };
    match evaluator.scanner.word() {
        Some("print") => Ok(()),
        Some("assert") => evaluator.assertion(statement),
        Some(name) => evaluator.assignment(name),
        None => Err(evaluator.scanner.expected("a statement")),
    }
}

struct Evaluator<'a> {
    scanner: Scanner<'a>,
    variables: &'a mut Variables,
    /// The variables read, for the report of a false assertion.
    used: Vec<String>,
}

impl Evaluator<'_> {
    fn assertion(&mut self, statement: &str) -> Result<(), Problem> {
        let holds = self.disjunction()? != 0;
        let condition = &statement[..statement.len() - self.scanner.rest().len()];
        if !self.scanner.take(",") {
            self.end()?;
        }
        if holds {
            return Ok(());
        }
        let values = self.used.join(", ");
        Err(Problem::Failed(format!("`{condition}` fails: {values}")))
    }

    fn assignment(&mut self, name: &str) -> Result<(), Problem> {
        let base = if self.scanner.take("+=") {
            self.variable(name)?
        } else {
            self.scanner.require("=")?;
            0
        };
        let value = base.wrapping_add(self.disjunction()?);
        self.end()?;
        self.variables.insert(name.into(), value);
        Ok(())
    }

    fn end(&mut self) -> Result<(), Problem> {
        match self.scanner.rest() {
            "" => Ok(()),
            _ => Err(self.scanner.expected("the end of the statement")),
        }
    }

    fn disjunction(&mut self) -> Result<i64, Problem> {
        let mut value = self.conjunction()?;
        while self.scanner.keyword("or") {
            let right = self.conjunction()?;
            value = if value == 0 { right } else { value };
        }
        Ok(value)
    }

    fn conjunction(&mut self) -> Result<i64, Problem> {
        let mut value = self.comparison()?;
        while self.scanner.keyword("and") {
            let right = self.comparison()?;
            value = if value == 0 { value } else { right };
        }
        Ok(value)
    }

    fn comparison(&mut self) -> Result<i64, Problem> {
        if self.scanner.keyword("not") {
            return Ok((self.comparison()? == 0).into());
        }
        let mut left = self.arithmetic(ARITHMETIC)?;
        let mut chain = None;
        while let Some(compare) = self.operator(COMPARISONS) {
            let right = self.arithmetic(ARITHMETIC)?;
            chain = Some(chain.unwrap_or(1) & compare(left, right));
            left = right;
        }
        Ok(chain.unwrap_or(left))
    }

    fn arithmetic(&mut self, levels: &[&[Operator]]) -> Result<i64, Problem> {
        let Some((operators, tighter)) = levels.split_first() else {
            return self.atom();
        };
        let mut value = self.arithmetic(tighter)?;
        while let Some(apply) = self.operator(operators) {
            value = apply(value, self.arithmetic(tighter)?);
        }
        Ok(value)
    }

    fn operator(&mut self, operators: &[Operator]) -> Option<fn(i64, i64) -> i64> {
        let found = operators
            .iter()
            .find(|(symbol, _)| self.scanner.take(symbol));
        found.map(|(_, apply)| *apply)
    }

    fn atom(&mut self) -> Result<i64, Problem> {
        if self.scanner.take("(") {
            let value = self.disjunction()?;
            self.scanner.require(")")?;
            return Ok(value);
        }
        match self.scanner.word() {
            Some(name) => self.variable(name),
            None => self.scanner.number(),
        }
    }

    fn variable(&mut self, name: &str) -> Result<i64, Problem> {
        let unknown = || Problem::Unsupported(format!("the engine has no `{name}`"));
        let value = *self.variables.get(name).ok_or_else(unknown)?;
        self.used.push(format!("{name} is {value}"));
        Ok(value)
    }
}
