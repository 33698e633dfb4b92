//! Where results go, and the exit status.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tempfile::NamedTempFile;

use super::results::Results;

/// Exit statuses beside 1, which any error has.
const WRONG_FLAGS: u8 = 2;
const GATE_MISSED: u8 = 3;

#[derive(clap::Args)]
pub struct OutputArgs {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    /// Write the latency histogram in HdrHistogram's text format, in milliseconds
    #[arg(long, value_name = "FILE")]
    hgrm: Option<PathBuf>,

    /// Write the result as one self-contained page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub struct Outputs {
    json: bool,
    hgrm: Option<OutputFile>,
    html: Option<OutputFile>,
}

impl OutputArgs {
    pub fn has_hgrm(&self) -> bool {
        self.hgrm.is_some()
    }

    /// Checks before a run that its files can be written, and changes none of them.
    pub fn prepare(&self) -> io::Result<Outputs> {
        let file = |path: &Option<PathBuf>| path.as_deref().map(OutputFile::prepare).transpose();
        Ok(Outputs {
            json: self.json,
            hgrm: file(&self.hgrm)?,
            html: file(&self.html)?,
        })
    }
}

impl Outputs {
    pub fn write(self, results: &Results) -> io::Result<()> {
        let text = match self.json {
            true => results.to_json()? + "\n",
            false => results.to_string(),
        };
        let hgrm = |file: OutputFile| {
            let mut bytes = Vec::new();
            results.steps[0].write_hgrm(&mut bytes)?;
            file.replace(&bytes)
        };
        // None of these is lost because another cannot be written.
        let written = [
            print(&text),
            self.hgrm.map_or(Ok(()), hgrm),
            (self.html).map_or(Ok(()), |file| file.replace(results.to_html().as_bytes())),
        ];
        written.into_iter().collect()
    }
}

/// A reader that has gone, as `head` does, does not change the exit status.
pub fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

/// Nobody reading standard error is no reason to stop.
pub fn log(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn wrong_flags(problem: &str) -> ExitCode {
    log(&format!("error: {problem}"));
    WRONG_FLAGS.into()
}

pub fn exit_status(missed: Option<Vec<String>>) -> ExitCode {
    let Some(verdicts) = missed else {
        return ExitCode::SUCCESS;
    };
    verdicts.iter().for_each(|it| log(&format!("missed: {it}")));
    GATE_MISSED.into()
}

/// A file that is replaced only by a whole new one.
pub struct OutputFile {
    path: PathBuf,
    /// A pipe or a device, which cannot be replaced.
    stream: Option<File>,
}

impl OutputFile {
    pub fn prepare(path: &Path) -> io::Result<Self> {
        let is_descriptor = ["/dev/stdout", "/dev/stderr", "/dev/fd"]
            .iter()
            .any(|it| path.starts_with(it));
        let mut file = Self {
            // A symbolic link stays, and its target is replaced.
            path: fs::canonicalize(path).unwrap_or_else(|_| path.into()),
            stream: None,
        };
        let checked = match OpenOptions::new().append(true).open(path) {
            Ok(stream) if is_descriptor || !stream.metadata()?.is_file() => {
                file.stream = Some(stream);
                Ok(())
            }
            Ok(_) => Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                match path.as_os_str().as_encoded_bytes() {
                    [] | [.., b'/'] => Err(error),
                    _ => file.temporary().map(drop),
                }
            }
            Err(error) => Err(error),
        };
        checked
            .map(|()| file)
            .map_err(|error| explain(path, &error))
    }

    fn temporary(&self) -> io::Result<NamedTempFile> {
        let directory = self.path.parent().filter(|it| !it.as_os_str().is_empty());
        let mut builder = tempfile::Builder::new();
        builder.permissions(Permissions::from_mode(0o666));
        builder.tempfile_in(directory.unwrap_or(Path::new(".")))
    }

    pub fn replace(mut self, bytes: &[u8]) -> io::Result<()> {
        let written = match &mut self.stream {
            Some(stream) => stream.write_all(bytes),
            None => self.rename_over(bytes).or_else(|error| match error.kind() {
                // The folder is not ours, or the file is mounted on its own, as in a container.
                ErrorKind::PermissionDenied
                | ErrorKind::ReadOnlyFilesystem
                | ErrorKind::ResourceBusy => fs::write(&self.path, bytes),
                _ => Err(error),
            }),
        };
        written.map_err(|error| explain(&self.path, &error))
    }

    fn rename_over(&self, bytes: &[u8]) -> io::Result<()> {
        let mut temporary = self.temporary()?;
        if let Ok(old) = fs::metadata(&self.path) {
            temporary.as_file().set_permissions(old.permissions())?;
            // Only root can give a file away, and others need not.
            let _ = fchown(temporary.as_file(), Some(old.uid()), Some(old.gid()));
        }
        temporary.write_all(bytes)?;
        temporary.as_file().sync_all()?;
        temporary
            .persist(&self.path)
            .map(drop)
            .map_err(|it| it.error)
    }
}

fn explain(path: &Path, error: &io::Error) -> io::Error {
    let message = format!("cannot write {}: {error}: choose another", path.display());
    io::Error::new(error.kind(), message)
}
