//! Internal to Shunt: the hidden `manual` subcommand, which writes man pages and shell completions.

mod page;

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Args {
    /// The directory to write them to
    directory: PathBuf,
}

pub fn run(args: &Args, mut command: clap::Command) -> io::Result<()> {
    let directory = &args.directory;
    let written = fs::create_dir_all(directory).and_then(|()| {
        write_pages(command.clone(), directory)?;
        let name = command.get_name().to_owned();
        [Shell::Bash, Shell::Zsh, Shell::Fish]
            .into_iter()
            .try_for_each(|shell| {
                clap_complete::generate_to(shell, &mut command, &name, directory).map(drop)
            })
    });
    written.map_err(|error| {
        let directory = directory.display();
        io::Error::other(format!(
            "cannot write to {directory} ({error}): name another directory"
        ))
    })
}

fn write_pages(program: clap::Command, directory: &Path) -> io::Result<()> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let shown = program.get_subcommands().filter(|it| !it.is_hide_set());
    shown.chain([&program]).try_for_each(|command| {
        let name = command.get_display_name().unwrap_or(command.get_name());
        fs::write(
            directory.join(format!("{name}.1")),
            page::render(command, &program)?,
        )
    })
}
