//! The table of settings as command-line flags.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, value_parser};

use super::table::{Arity, GROUPS, Setting, settings};
use super::{Given, Origin};

pub struct Flags {
    pub(super) file: Option<PathBuf>,
    pub(super) given: Vec<Given>,
}

fn flag(setting: &Setting) -> Arg {
    let flag = Arg::new(setting.name)
        .long(setting.name)
        .value_name(setting.value_name)
        .help(setting.help);
    match setting.arity {
        Arity::One => flag.overrides_with(setting.name),
        Arity::Many => flag.action(ArgAction::Append).value_delimiter(','),
        Arity::Switch => flag
            .overrides_with(setting.name)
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
            .help("A TOML file whose keys are the names of these flags. Flags override it");
        let flags = GROUPS.iter().flat_map(|(heading, settings)| {
            settings
                .iter()
                .map(|setting| flag(setting).help_heading(*heading))
        });
        command.arg(file).args(flags)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = settings().filter_map(|setting| {
            Some(Given {
                setting,
                values: matches.get_many(setting.name)?.cloned().collect(),
                origin: Origin::Flag,
            })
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
