//! The settings as command-line flags.

use std::path::PathBuf;
use std::{env, io};

use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, value_parser};
use shunt::Config;
use shunt::internal::{Arity, GROUPS, set_flag};
use shunt_host::shell_word;

/// The command's own settings: the heading, the name, the name of the value, and the help.
const OWN: [[&str; 4]; 8] = [
    [
        "Monitoring",
        "log-format",
        "FORMAT",
        "text or json [default: text]",
    ],
    [
        "Monitoring",
        "log-level",
        "LEVEL",
        "error, warn, info or debug [default: info]",
    ],
    [
        RESPONDER,
        "root",
        "DIR",
        "Serve the files in this folder. The built-in routes answer where no file has the name",
    ],
    [
        RESPONDER,
        "file-cache-bytes",
        "SIZE",
        "Each worker's cache for those files [default: 64MiB]",
    ],
    [
        RESPONDER,
        "header-timeout",
        "TIME",
        "The time allowed for sending a request's header [default: 10s]",
    ],
    [
        RESPONDER,
        "idle-timeout",
        "TIME",
        "The time allowed between two requests on a connection [default: 60s]",
    ],
    [
        RESPONDER,
        "stall-timeout",
        "TIME",
        "How long a client may make no progress in sending a body or reading a reply [default: 30s]",
    ],
    [
        RESPONDER,
        "linger-timeout",
        "TIME",
        "How long a client has to close after the last reply [default: 2s]",
    ],
];

const RESPONDER: &str = "HTTP";

/// As [`OWN`], for `shunt daemon`.
const DAEMON: [[&str; 4]; 3] = [
    [
        "Services",
        "group",
        "GROUP",
        "Let this group's members attach, besides root and the user who starts the daemon",
    ],
    [
        "Services",
        "max-connections-per-process",
        "N",
        "One process's connections on each worker [default: half of --max-connections]",
    ],
    [
        "Services",
        "max-buffer-bytes-per-process",
        "SIZE",
        "One process's buffers on each worker [default: half of --max-buffer-bytes]",
    ],
];

pub(super) fn responder_keys() -> impl Iterator<Item = &'static str> {
    let settings = OWN
        .into_iter()
        .filter(|[heading, ..]| *heading == RESPONDER);
    settings.map(|[_, name, ..]| name)
}

pub struct Flags {
    file: Option<PathBuf>,
    given: Vec<(&'static str, Vec<String>)>,
}

impl Flags {
    /// The file, if one is named, under the environment, under the flags.
    pub fn config(&self) -> io::Result<Config> {
        let mut config =
            (self.file.as_ref()).map_or_else(|| Ok(Config::from_env()), Config::load)?;
        for (name, values) in &self.given {
            set_flag(&mut config, name, values.clone());
        }
        Ok(config)
    }

    /// Whether the command line has a setting other than `name`. The file does not count.
    pub fn has_any_but(&self, name: &str) -> bool {
        self.given.iter().any(|(given, _)| *given != name)
    }

    /// The line that runs `command` with all that was given, but for `changes`. Leaving out `--allow` or
    /// `--user` would start a server that its operator did not mean to.
    pub fn command_line(&self, command: &str, changes: &[(&str, &str)]) -> String {
        let mut words = vec!["sudo".to_owned()];
        for (name, value) in env::vars_os() {
            let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
            if name.starts_with("SHUNT_") {
                words.push(format!("{}={}", shell_word(&name), shell_word(&value)));
            }
        }
        words.push(command.to_owned());
        let mut add =
            |name: &str, value: &str| words.push(format!("--{name} {}", shell_word(value)));
        self.file
            .iter()
            .for_each(|file| add("config", &file.to_string_lossy()));
        for (name, values) in &self.given {
            if changes.iter().all(|(changed, _)| changed != name) {
                values.iter().for_each(|value| add(name, value));
            }
        }
        changes.iter().for_each(|(name, value)| add(name, value));
        words.join(" ")
    }
}

fn all() -> impl Iterator<Item = ([&'static str; 4], Arity)> {
    let of_library = GROUPS.iter().flat_map(|(heading, settings)| {
        let settings = settings.iter();
        settings.map(|one| ([*heading, one.name, one.value_name, one.help], one.arity))
    });
    of_library.chain(OWN.map(|words| (words, Arity::One)))
}

fn flag(([heading, name, value_name, help], arity): ([&'static str; 4], Arity)) -> Arg {
    let flag = Arg::new(name)
        .long(name)
        .value_name(value_name)
        .help(help)
        .help_heading(heading);
    match arity {
        Arity::One => flag.overrides_with(name),
        Arity::Many { .. } => flag.action(ArgAction::Append),
        Arity::Switch => flag
            .overrides_with(name)
            .num_args(0..=1)
            .default_missing_value("true"),
    }
}

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        let file = Arg::new("config")
            .long("config")
            .value_name("FILE")
            .value_hint(ValueHint::FilePath)
            .value_parser(value_parser!(PathBuf))
            .help(
                "A TOML file whose keys are the names of these flags. Variables such as \
                 SHUNT_CPUS override it, and flags override both",
            );
        command.arg(file).args(all().map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let words = all().map(|(words, _)| words).chain(DAEMON);
        let given = words.filter_map(|[_, name, ..]| {
            Some((name, matches.try_get_many(name).ok()??.cloned().collect()))
        });
        Ok(Self {
            file: matches.get_one("config").cloned(),
            given: given.collect(),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

/// Those that only `shunt serve` takes are hidden here, so that their error can say why.
pub struct DaemonFlags(pub Flags);

impl clap::Args for DaemonFlags {
    fn augment_args(command: Command) -> Command {
        let command = command.args(DAEMON.map(|words| flag((words, Arity::One))));
        Flags::augment_args(command).mut_args(|flag| match flag.get_id().as_str() {
            "shutdown-timeout" => flag.help(
                "How long connections have to finish [default: 30s after SIGTERM, and no limit \
                 after a hot restart]",
            ),
            name if name == "listen" || responder_keys().any(|key| key == name) => flag.hide(true),
            _ => flag,
        })
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for DaemonFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Flags::from_arg_matches(matches).map(Self)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.update_from_arg_matches(matches)
    }
}
