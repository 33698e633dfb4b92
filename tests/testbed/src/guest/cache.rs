//! What is fetched once and kept outside the checkout.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

/// The directory called `name` in the cache. If it is not there, or was made to another `recipe`,
/// `make` fills it first.
pub fn cached(
    name: &str,
    recipe: impl Hash,
    make: impl FnOnce(&Path) -> io::Result<()>,
) -> io::Result<PathBuf> {
    let cache = env::var_os("SHUNT_LAB_CACHE").unwrap_or_else(|| "/var/cache/shunt-lab".into());
    let cache = std::path::absolute(cache)?;
    let mut hasher = DefaultHasher::new();
    recipe.hash(&mut hasher);
    let entry = cache.join(format!("{name}-{:08x}", hasher.finish() as u32));
    if entry.exists() {
        return Ok(entry);
    }
    let turn = fs::create_dir_all(&cache)
        .and_then(|()| File::create(cache.join(format!(".{name}.lock"))))
        .map_err(|error| {
            let remedy = "run as root, or set SHUNT_LAB_CACHE";
            io::Error::other(format!(
                "cannot write in {} ({error}): {remedy}",
                cache.display()
            ))
        })?;
    turn.lock()?;
    if !entry.exists() {
        let partial = cache.join(format!(".{name}.partial"));
        if partial.exists() {
            fs::remove_dir_all(&partial)?;
        }
        fs::create_dir(&partial)?;
        make(&partial)?;
        fs::rename(partial, &entry)?;
    }
    Ok(entry)
}

/// `deploy/debian.sh`, to which the caller adds arguments.
pub fn debian_script() -> Command {
    let mut command = Command::new("sh");
    command.args([
        "-c",
        include_str!("../../../../deploy/debian.sh"),
        "debian.sh",
    ]);
    command
}
