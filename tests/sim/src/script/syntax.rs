//! A parsed script. Times are microseconds.

use shunt_wire::{Flags, IcmpKind};

pub(super) struct Script {
    /// The `--name=value` lines, with their line numbers.
    pub options: Vec<(usize, String, String)>,
    pub events: Vec<ScriptEvent>,
}

pub(super) struct ScriptEvent {
    pub line: usize,
    pub time: Time,
    pub action: Action,
}

#[derive(Clone, Copy)]
pub(super) enum Time {
    Any,
    /// `relative` counts from the end of the event before.
    Between {
        relative: bool,
        from: u64,
        to: u64,
    },
}

pub(super) enum Action {
    Inject(TcpLine),
    Expect(TcpLine),
    Icmp(IcmpLine),
    Call(Call),
    /// The text between `%{` and `}%`.
    Code(String),
    Shell(String),
}

/// A segment, numbered as the script numbers it.
#[derive(Clone, Default)]
pub(super) struct TcpLine {
    pub traffic_class: Option<TrafficClass>,
    pub flags: Flags,
    pub seq: u32,
    pub len: u32,
    pub ack: u32,
    pub window: Option<u16>,
    pub urgent: u16,
    /// `None` for `<...>`.
    pub options: Option<Vec<TcpOption>>,
}

#[derive(Clone, Copy)]
pub(super) enum TrafficClass {
    Ecn(u8),
    /// Either of the two ECT code points.
    Capable,
    Exactly(u8),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TcpOption {
    End,
    Nop,
    Mss(u16),
    WindowScale(u8),
    SackPermitted,
    Sack(Vec<(u32, u32)>),
    Timestamps { value: u32, echo: u32 },
    FastOpen(Vec<u8>),
    Other { kind: u8, body: Vec<u8> },
}

pub(super) struct IcmpLine {
    /// What the error means over IPv4. The scripts use the same names for both families.
    pub kind: IcmpKind,
    /// The sequence number that the error quotes.
    pub seq: u32,
}

#[derive(Clone)]
pub(super) struct Call {
    pub name: String,
    pub arguments: Vec<Value>,
    /// For a call that blocks: when it returns, counted as the event's own time is.
    pub returns_at: Option<u64>,
    pub result: Value,
    pub errno: Option<String>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Value {
    /// `...`
    Any,
    Number(i64),
    Word(String),
    Text(String),
    /// `[a, b]`, `{a, b}` or `a|b`.
    List(Vec<Value>),
    /// `name=value`, `name(...)=value` or `name(value)`.
    Named(String, Box<Value>),
}

impl Value {
    /// Whether this is `word`, or a set of flags with `word` among them.
    pub(super) fn has(&self, word: &str) -> bool {
        self.words().contains(&word)
    }

    pub(super) fn words(&self) -> Vec<&str> {
        match self {
            Value::Word(word) => vec![word],
            Value::List(items) => items.iter().flat_map(Value::words).collect(),
            _ => Vec::new(),
        }
    }

    /// The members of a list, or this value alone.
    pub(super) fn items(&self) -> &[Value] {
        match self {
            Value::List(items) => items,
            single => std::slice::from_ref(single),
        }
    }

    /// A member of a structure.
    pub(super) fn field(&self, wanted: &str) -> Option<&Value> {
        self.items().iter().find_map(|item| match item {
            Value::Named(name, value) if name == wanted => Some(&**value),
            _ => None,
        })
    }

    /// A number, or a pointer to one.
    pub(super) fn number(&self) -> Option<i64> {
        match self.items() {
            [Value::Number(number)] => Some(*number),
            _ => None,
        }
    }
}
