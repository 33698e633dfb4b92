//! From text to a [`Script`].

mod packet;

use super::scanner::Scanner;
use super::syntax::{Action, Call, Script, ScriptEvent, Time, Value};
use super::{Located, Problem};

const MAX_NESTING: usize = 32;

pub(super) fn parse(text: &str) -> Result<Script, Located> {
    let mut scanner = Scanner::new(text);
    let mut script = Script {
        options: Vec::new(),
        events: Vec::new(),
    };
    while !scanner.rest().is_empty() {
        let line = scanner.line();
        if scanner.take("--") {
            let option = scanner.take_while(|c| !c.is_whitespace());
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let value = value.trim_matches('"');
            script.options.push((line, name.into(), value.into()));
        } else {
            let (time, action) = event(&mut scanner).map_err(|problem| problem.at(line))?;
            script.events.push(ScriptEvent { line, time, action });
        }
    }
    Ok(script)
}

fn event(scanner: &mut Scanner<'_>) -> Result<(Time, Action), Problem> {
    // The commands that set up and clean up have no time.
    let untimed = scanner.rest().starts_with('`') || scanner.take("*");
    let time = if untimed { Time::Any } else { time(scanner)? };
    let action = if scanner.take("`") {
        Action::Shell(scanner.until("`")?.into())
    } else if scanner.take("%{") {
        Action::Code(scanner.until("}%")?.into())
    } else if scanner.take("<") {
        packet::inbound(scanner)?
    } else if scanner.take(">") {
        packet::outbound(scanner)?
    } else {
        Action::Call(call(scanner)?)
    };
    Ok((time, action))
}

fn time(scanner: &mut Scanner<'_>) -> Result<Time, Problem> {
    let relative = scanner.take("+");
    let from = scanner.seconds()?;
    let mut to = from;
    if scanner.take("~") {
        if relative {
            scanner.require("+")?;
        }
        to = scanner.seconds()?;
    }
    Ok(Time::Between { relative, from, to })
}

fn call(scanner: &mut Scanner<'_>) -> Result<Call, Problem> {
    let returns_at = scanner.take("...").then(|| scanner.seconds()).transpose()?;
    let name = scanner.word();
    let name = name.ok_or_else(|| scanner.expected("a packet or a call"))?;
    scanner.require("(")?;
    let arguments = values(scanner, ")", 0)?;
    scanner.require("=")?;
    let result = atom(scanner, 0)?;
    let errno = scanner.line_goes_on().then(|| scanner.word()).flatten();
    if scanner.line_goes_on() && scanner.take("(") {
        scanner.until(")")?;
    }
    Ok(Call {
        name: name.into(),
        arguments,
        returns_at,
        result,
        errno: errno.map(String::from),
    })
}

fn values(scanner: &mut Scanner<'_>, close: &str, depth: usize) -> Result<Vec<Value>, Problem> {
    let mut values = Vec::new();
    while !scanner.take(close) {
        if !values.is_empty() {
            scanner.require(",")?;
        }
        values.push(value(scanner, depth + 1)?);
    }
    Ok(values)
}

fn value(scanner: &mut Scanner<'_>, depth: usize) -> Result<Value, Problem> {
    if depth > MAX_NESTING {
        return Err(scanner.expected("less nesting"));
    }
    let first = atom(scanner, depth)?;
    if let Value::Word(name) = &first {
        let arguments = scanner.take("(").then(|| values(scanner, ")", depth));
        let arguments = arguments.transpose()?.map(Value::List);
        let assigned = scanner.take("=").then(|| value(scanner, depth + 1));
        if let Some(inner) = assigned.transpose()?.or(arguments) {
            return Ok(Value::Named(name.clone(), Box::new(inner)));
        }
    }
    let mut flags = vec![first];
    while scanner.take("|") {
        flags.push(atom(scanner, depth)?);
    }
    Ok(match flags.len() {
        1 => flags.remove(0),
        _ => Value::List(flags),
    })
}

fn atom(scanner: &mut Scanner<'_>, depth: usize) -> Result<Value, Problem> {
    Ok(if scanner.take("...") {
        Value::Any
    } else if scanner.take("[") {
        Value::List(values(scanner, "]", depth)?)
    } else if scanner.take("{") {
        Value::List(values(scanner, "}", depth)?)
    } else if scanner.take("\"") {
        let text = scanner.until("\"")?;
        scanner.take("...");
        Value::Text(text.into())
    } else if let Some(word) = scanner.word() {
        Value::Word(word.into())
    } else {
        Value::Number(scanner.number()?)
    })
}
