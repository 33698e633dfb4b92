//! A guest's files: busybox, the kernel's modules, and programs of this machine.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::fd::FromRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use crate::process::output_of;
use crate::sys::check;

/// A program of this workspace, from the build that the running program belongs to.
pub fn built_program(name: &str) -> io::Result<PathBuf> {
    let running = env::current_exe()?;
    let mut places = running
        .ancestors()
        .skip(1)
        .take(2)
        .map(|directory| directory.join(name));
    places.find(|path| path.is_file()).ok_or_else(|| {
        io::Error::other(format!(
            "{name} is not built: run `cargo build --workspace`"
        ))
    })
}

fn installed_program(name: &Path) -> io::Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    let mut places = directories.map(|directory| directory.join(name));
    places.find(|path| path.is_file()).ok_or_else(|| {
        io::Error::other(format!(
            "{} is missing: run `deploy/setup.sh vm`",
            name.display()
        ))
    })
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Contents {
    /// Absolute paths, or names to look for in `PATH`. Each goes to `/usr/bin`.
    pub programs: Vec<PathBuf>,
}

impl Contents {
    /// The archive, as a file with no name.
    pub(super) fn pack(&self, kernel: &Path) -> io::Result<File> {
        let mut programs = BTreeMap::from([(
            "/bin/busybox".into(),
            installed_program("busybox".as_ref())?,
        )]);
        let always = [
            "ip".into(),
            "ethtool".into(),
            built_program("shunt-guest-agent")?,
        ];
        for program in always.iter().chain(&self.programs) {
            let name = program.file_name().unwrap_or_default();
            programs.insert(
                Path::new("/usr/bin").join(name),
                installed_program(program)?,
            );
        }
        let mut files = programs.clone();
        // It fails for a static program, which needs nothing.
        let libraries = Command::new("ldd").args(programs.values()).output()?.stdout;
        let libraries = String::from_utf8_lossy(&libraries);
        let words = libraries
            .lines()
            .filter(|line| line.starts_with('\t'))
            .flat_map(str::split_whitespace);
        files.extend(
            words
                .filter(|word| word.starts_with('/'))
                .map(|path| (path.into(), path.into())),
        );
        let modules = output_of(
            Command::new("find")
                .args(["lib", "-type", "f"])
                .current_dir(kernel),
        )?;
        files.extend(
            modules
                .lines()
                .map(|path| (Path::new("/").join(path), kernel.join(path))),
        );

        // SAFETY: the name is a C string, and the new descriptor has no other owner.
        let file = unsafe {
            File::from_raw_fd(check(libc::memfd_create(
                c"initramfs".as_ptr(),
                libc::MFD_CLOEXEC,
            ))?)
        };
        let mut archive = BufWriter::new(file);
        let directories: BTreeSet<_> = files
            .keys()
            .flat_map(|path| path.ancestors().skip(1))
            .collect();
        for directory in directories {
            append(&mut archive, directory, libc::S_IFDIR, &[])?;
        }
        for (path, source) in &files {
            append(&mut archive, path, libc::S_IFREG, &fs::read(source)?)?;
        }
        append(
            &mut archive,
            "/init".as_ref(),
            libc::S_IFREG,
            include_bytes!("init.sh"),
        )?;
        append(&mut archive, "TRAILER!!!".as_ref(), 0, &[])?;
        Ok(archive.into_inner()?)
    }
}

/// One entry in cpio's "newc" format.
fn append(archive: &mut impl Write, path: &Path, kind: u32, contents: &[u8]) -> io::Result<()> {
    let name = format!("{}\0", path.display());
    let (mode, links) = (kind as usize | 0o755, 1);
    let fields = [
        0,
        mode,
        0,
        0,
        links,
        0,
        contents.len(),
        0,
        0,
        0,
        0,
        name.len(),
        0,
    ];
    let head = format!(
        "070701{}{name}",
        fields.map(|field| format!("{field:08x}")).concat()
    );
    for part in [head.as_bytes(), contents] {
        archive.write_all(part)?;
        archive.write_all(&[0; 3][..part.len().next_multiple_of(4) - part.len()])?;
    }
    Ok(())
}
