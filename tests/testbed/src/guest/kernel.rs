//! Debian's kernels, unpacked and cut down to what guests need. Nothing is installed.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;
use std::{fmt, io};

use super::cache::{cached, debian_script};
use crate::process::output_of;

const SUITES: [&str; 4] = [
    "bookworm",
    "bookworm-security",
    "trixie",
    "trixie-backports",
];
/// What a guest can load, besides what these depend on. A kernel may have some built in.
const MODULES: &str = "virtio_pci virtio_console virtio_blk virtio_net igb e1000e vmxnet3 \
    bonding 8021q bridge macvlan veth dummy tun ipip sch_netem sch_tbf xsk_diag \
    ext4 crc32c_generic overlay autofs4";

/// A series of Debian's plain amd64 kernels. Exact versions leave the archive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kernel {
    V6_1,
    V6_12,
    V6_18,
    /// The newest in the backports for Debian 13, when the cache was filled.
    Newest,
}

impl fmt::Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::V6_1 => "6.1",
            Self::V6_12 => "6.12",
            Self::V6_18 => "6.18",
            Self::Newest => "newest",
        })
    }
}

impl FromStr for Kernel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        (Self::ALL
            .into_iter()
            .find(|kernel| kernel.to_string() == text))
        .ok_or_else(|| "choose 6.1, 6.12, 6.18 or newest".into())
    }
}

impl Kernel {
    pub const ALL: [Self; 4] = [Self::V6_1, Self::V6_12, Self::V6_18, Self::Newest];

    /// The directory with `vmlinux` and `lib/modules`, which the first call downloads.
    pub(super) fn fetch(self) -> io::Result<PathBuf> {
        cached(&format!("linux-{self}"), MODULES, |directory| {
            let work = directory.join("work");
            let release = self.download(&work)?;
            let files = files_by_name(&work.join("unpacked"))?;
            let image = (files
                .get(&format!("vmlinuz-{release}"))
                .or(files.get("vmlinuz")))
            .ok_or_else(|| io::Error::other(format!("Linux {release} has no image")))?;
            unpack_image(image, &directory.join("vmlinux"))?;

            let modules = directory.join("lib/modules").join(&release);
            fs::create_dir_all(&modules)?;
            for name in MODULES.split_whitespace() {
                unpack_module(name, &files, &modules)?;
            }
            output_of(Command::new("depmod").arg("-b").arg(directory).arg(release))?;
            fs::remove_dir_all(work)
        })
    }

    /// Unpacks the series' latest release into `work/unpacked`, and returns its name.
    fn download(self, work: &Path) -> io::Result<String> {
        output_of(debian_script().arg("lists").arg(work).args(SUITES))?;
        let apt = |program| {
            let mut command = Command::new(program);
            command
                .env("APT_CONFIG", work.join("apt.conf"))
                .current_dir(work);
            command
        };
        let names = output_of(apt("apt-cache").args(["pkgnames", "linux-"]))?;
        let release = self.latest_in(&names).ok_or_else(|| {
            io::Error::other(format!(
                "Linux {self} is no longer in {}",
                SUITES.join(", ")
            ))
        })?;
        // Later kernels come in several packages.
        let packages = ["image", "binary", "modules"].map(|part| format!("linux-{part}-{release}"));
        let offered = packages
            .iter()
            .filter(|package| names.lines().any(|name| name == *package));
        output_of(apt("apt-get").args(["-qq", "download"]).args(offered))?;
        let unpack = r#"for file in *.deb; do dpkg-deb --extract "$file" unpacked; done"#;
        output_of(apt("sh").args(["-ec", unpack]))?;
        Ok(release.to_owned())
    }

    fn latest_in(self, package_names: &str) -> Option<&str> {
        let prefix = if self == Self::Newest {
            String::new()
        } else {
            format!("{self}.")
        };
        let releases = package_names.lines().filter_map(|name| {
            let release = name.strip_prefix("linux-image-")?;
            // Other flavours have a word of their own before the architecture.
            let numbers = release.strip_suffix("-amd64")?.replace("+deb", ".");
            let numbers: Result<Vec<u32>, _> = numbers.split(['.', '-']).map(str::parse).collect();
            let numbers = numbers.ok().filter(|numbers| numbers.len() > 2)?;
            release.starts_with(&prefix).then_some((numbers, release))
        });
        releases.max().map(|(_, release)| release)
    }
}

/// In a module's name, `-` and `_` are the same.
fn files_by_name(directory: &Path) -> io::Result<HashMap<String, PathBuf>> {
    let paths = output_of(Command::new("find").arg(directory).args(["-type", "f"]))?;
    let named = paths.lines().filter_map(|path| {
        let name = path.rsplit('/').next()?;
        let module = name
            .split_once(".ko")
            .map(|(module, _)| module.replace('-', "_") + ".ko");
        Some((module.unwrap_or_else(|| name.into()), path.into()))
    });
    Ok(named.collect())
}

fn unpack_module(name: &str, files: &HashMap<String, PathBuf>, to: &Path) -> io::Result<()> {
    let name = name.replace('-', "_") + ".ko";
    let target = to.join(&name);
    let Some(source) = files.get(&name).filter(|_| !target.exists()) else {
        return Ok(());
    };
    decompress(&fs::read(source)?, &target)?;
    let needs = output_of(Command::new("modinfo").args(["-F", "depends"]).arg(target))?;
    (needs.trim().split_terminator(',')).try_for_each(|name| unpack_module(name, files, to))
}

/// An emulated CPU takes seconds to do this, and QEMU can boot the result directly.
fn unpack_image(image: &Path, to: &Path) -> io::Result<()> {
    // The offsets are those of the x86 boot protocol. The payload ends with its unpacked size.
    let image = fs::read(image)?;
    let word = |at| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let payload = || {
        let start = (usize::from(*image.get(0x1f1)?) + 1) * 512 + word(0x248)?;
        image.get(start..)?.get(..word(0x24c)?.checked_sub(4)?)
    };
    decompress(
        payload().ok_or_else(|| io::Error::other("the kernel is not a bzImage"))?,
        to,
    )
}

fn decompress(bytes: &[u8], to: &Path) -> io::Result<()> {
    let program = match bytes {
        [0xfd, b'7', b'z', ..] => "xz",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "zstd",
        _ => return fs::write(to, bytes),
    };
    let packed = to.with_extension("packed");
    fs::write(&packed, bytes)?;
    output_of(
        Command::new(program)
            .arg("-dc")
            .stdin(File::open(&packed)?)
            .stdout(File::create(to)?),
    )?;
    fs::remove_file(packed)
}

#[cfg(test)]
mod tests {
    use super::Kernel;

    #[test]
    fn a_series_gets_its_latest_plain_kernel() {
        let names = "6.1.0-9-amd64 6.1.0-59-amd64 6.1.0-60-cloud-amd64 6.12-amd64 amd64 \
            6.12.99+deb13-amd64 6.12.121+deb12-amd64 7.3.4+deb13-amd64 7.10.1+deb13-amd64 \
            7.11.1+deb13-rt-amd64 7.11.1+deb13-amd64-unsigned";
        let names: Vec<_> = names
            .split(' ')
            .map(|name| format!("linux-image-{name}"))
            .collect();
        let names = names.join("\n");
        let expected = [
            Some("6.1.0-59-amd64"),
            Some("6.12.121+deb12-amd64"),
            None,
            Some("7.10.1+deb13-amd64"),
        ];
        assert_eq!(Kernel::ALL.map(|kernel| kernel.latest_in(&names)), expected);
    }
}
