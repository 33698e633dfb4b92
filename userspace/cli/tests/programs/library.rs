//! Where `shunt run` finds the library.

use crate::support::site::{AS_NOBODY, LIBRARY, Outcome, Site};

/// Each command has a mount namespace of its own, so the machine's cache is left alone.
const OWN_CACHE: &str = "mount -t tmpfs -o mode=755 none /var/cache; unset XDG_CACHE_HOME;";
const SHOW: &str = "grep -om1 '/.*libshunt_preload.*' /proc/self/maps";

/// The path from which the last of the programs in `line` has loaded the library.
fn loaded_by(site: &Site, line: &str) -> Outcome<String> {
    let (code, path, errors) = site.attempt(&format!("{OWN_CACHE} {line} {SHOW}"))?;
    assert_eq!((code, &*errors), (Some(0), ""), "{line}");
    Ok(path.trim_end().to_owned())
}

#[test]
fn it_is_found_beside_the_command_or_where_the_package_puts_it() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("")?;
    site.install("usr/bin", Some("usr/lib/shunt"))?;
    site.run("ln -s usr/bin/shunt link")?;
    for (shunt, folder) in [("bin/shunt", "bin"), ("./link", "usr/lib/shunt")] {
        let path = loaded_by(&site, &format!("{shunt} run --iface server0"))?;
        assert_eq!(path, site.path(folder).join(LIBRARY).to_string_lossy());
    }
    Ok(())
}

#[test]
fn it_stays_loadable_after_the_program_changes_its_user() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("")?;
    site.run("chmod 700 bin")?;
    let path = loaded_by(&site, &format!("umask 77; $RUN {AS_NOBODY}"))?;
    assert!(path.starts_with("/var/cache/shunt/"), "{path}");
    Ok(())
}

#[test]
fn a_copy_goes_only_where_no_other_user_can_change_it() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("--group 65534")?;
    // LD_PRELOAD cannot name this folder.
    site.install("two words", Some("two words"))?;
    site.run("install -d -o 65534 home; install -d -o 4242 -m 777 taken taken/shunt-65534")?;
    let run = format!("{AS_NOBODY} 'two words/shunt' run --iface server0");
    for (variables, folder) in [
        ("HOME=$PWD/home", "home/.cache/shunt"),
        ("HOME=/nonexistent TMPDIR=$PWD", "shunt-65534"),
    ] {
        let path = loaded_by(&site, &format!("{variables} {run}"))?;
        assert!(
            path.starts_with(&*site.path(folder).to_string_lossy()),
            "{path}"
        );
        // A damaged copy is replaced.
        site.run(&format!("echo >{path}"))?;
        assert_eq!(loaded_by(&site, &format!("{variables} {run}"))?, path);
    }
    let line = format!("{OWN_CACHE} HOME=/nonexistent TMPDIR=$PWD/taken {run} true");
    let (code, _, errors) = site.attempt(&line)?;
    assert!(
        code == Some(1) && errors.contains("another user could change it"),
        "{errors}"
    );
    Ok(())
}

/// As after `cargo install`. Only an optimised build carries the library.
#[test]
fn a_command_that_is_alone_uses_its_own_copy_or_says_what_to_build() -> Outcome {
    let site = Site::new()?;
    site.install("alone/bin", None)?;
    let line = "alone/bin/shunt run --iface server0";
    if cfg!(debug_assertions) {
        let (code, _, errors) = site.attempt(&format!("{line} true"))?;
        assert!(
            code == Some(1) && errors.contains("-p shunt-preload"),
            "{errors}"
        );
    } else {
        assert!(loaded_by(&site, line)?.starts_with("/var/cache/shunt/"));
    }
    Ok(())
}
