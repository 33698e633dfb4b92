//! What the program inherits from `shunt run`, and what the user is told.

use std::os::unix::process::ExitStatusExt;

use crate::support::site::{AS_NOBODY, LIBRARY, Outcome, Site, TIMEOUT, eventually};

/// What a process can see of how it was started. The shell's children are none but these.
const DESCRIBE: &str = r#"sh -c 'echo "$0 $1"; umask; ls /proc/self/fd; cat /proc/self/limits
    grep -E "^Sig(Ign|Blk|Pnd)" /proc/self/status; cut -d" " -f5-7 /proc/self/stat
    cat; env | grep -vE "^(LD_PRELOAD|SHUNT_RUN_)" | sort' 'a name' --help"#;

#[test]
fn the_program_starts_as_it_would_without_shunt() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("")?;
    for prelude in ["", "trap '' PIPE HUP; umask 27; exec 7</dev/null;"] {
        let both = format!("{prelude} echo in | {DESCRIBE} >a; echo in | $RUN {DESCRIBE} >b");
        assert_eq!(site.attempt(&both)?, (Some(0), "".into(), "".into()));
        // The library has descriptors of its own, far above the program's.
        let lines = |name| {
            let is_visible = |line: &&str| !line.parse().is_ok_and(|number: u32| number > 100);
            Vec::from_iter(site.read(name).lines().filter(is_visible).map(String::from))
        };
        assert!(site.read("a").contains("a name --help"));
        assert_eq!(lines("a"), lines("b"));
    }
    Ok(())
}

#[test]
fn the_process_its_signals_and_its_status_are_the_programs() -> Outcome {
    let site = Site::new()?;
    assert_eq!(site.attempt("$RUN sh -c 'exit 42'")?.0, Some(42));
    let children = site.run("$RUN cat /proc/thread-self/children")?;
    assert_eq!(children, "");
    let mut program = site.spawn("$RUN sh -c 'echo $$ >pid; exec sleep 600'")?;
    assert_eq!(site.pid_in("pid")?, program.id() as i32);
    program.signal(libc::SIGUSR1)?;
    assert_eq!(program.wait(TIMEOUT)?.signal(), Some(libc::SIGUSR1));
    site.wait_until_empty()
}

#[test]
fn ctrl_c_at_the_terminal_reaches_the_program_and_not_its_daemon() -> Outcome {
    let site = Site::new()?;
    site.write(
        "script",
        "trap '$SHUNT stats --iface server0 && echo alive >result; exit' INT
        test -t 0 && test -t 1 && echo $$ >pid
        read line",
    )?;
    let tmux = "tmux -f /dev/null -S tmux";
    site.run(&format!("{tmux} new -d \"exec $RUN sh script\""))?;
    site.pid_in("pid")?;
    site.run(&format!("{tmux} send C-c"))?;
    eventually("the trap runs", || Ok(site.read("result") == "alive\n"))?;
    site.wait_until_empty()
}

#[test]
fn a_mistake_starts_neither_the_program_nor_a_daemon() -> Outcome {
    let site = Site::new()?;
    site.write("text", "")?;
    let touch = "touch started";
    for (line, status, words) in [
        (
            "$RUN no-such-program",
            127,
            "cannot run \"no-such-program\"",
        ),
        ("$RUN ./text", 126, "Permission denied"),
        ("$RUN ./bin", 126, "Permission denied"),
        (&format!("$SHUNT run {touch}"), 1, "--iface eth0"),
        (
            &format!("$SHUNT run --iface none {touch}"),
            1,
            "no interface named",
        ),
        (
            &format!("$SHUNT run --iface server0 --spin 5 {touch}"),
            1,
            "--spin",
        ),
        (
            &format!("$SHUNT run --iface server0 --cpus 999 {touch}"),
            1,
            "999",
        ),
        (&format!("{AS_NOBODY} $RUN {touch}"), 1, "--group"),
    ] {
        let (code, _, errors) = site.attempt(line)?;
        assert!(
            code == Some(status) && errors.contains(words),
            "{line}: {errors}"
        );
        assert!(!site.path("started").exists(), "{line}");
        site.wait_until_empty()?;
    }
    Ok(())
}

#[test]
fn a_user_who_may_not_attach_is_refused_before_the_program_starts() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("--group 4242")?;
    let (code, _, errors) = site.attempt(&format!("{AS_NOBODY} $RUN touch started"))?;
    assert!(code == Some(1) && errors.contains("--group"), "{errors}");
    assert!(!site.path("started").exists());

    site.run("setpriv --reuid=65534 --regid=65534 --groups=4242 $RUN touch started")?;
    assert!(site.path("started").exists());
    Ok(())
}

#[test]
fn settings_that_a_running_daemon_cannot_take_get_a_warning() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("")?;
    let (code, _, errors) = site.attempt("$SHUNT run --iface server0 --deny 192.0.2.1 true")?;
    assert!(
        code == Some(0) && errors.contains("already runs"),
        "{errors}"
    );
    Ok(())
}

#[test]
fn programs_that_cannot_load_the_library_run_with_a_warning() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("")?;
    site.write("main.c", "int main(void) { return 7; }")?;
    site.run(
        "cc main.c -o plain; cc -static main.c -o static
        printf '#! %s/static -x\\n' $PWD >script; chmod +x script
        install -o 65534 -m 4755 plain setuid; install -g 65534 -m 2755 plain setgid
        install -m 4755 plain own-setuid",
    )?;
    for (program, status, warning) in [
        ("./static", 7, "statically linked"),
        ("./script", 7, "statically linked"),
        ("./setuid", 7, "setuid"),
        ("./setgid", 7, "setgid"),
        ("promtool --version", 0, "a Go program"),
    ] {
        let (code, _, errors) = site.attempt(&format!("$RUN {program}"))?;
        let warns = errors.contains(warning) && errors.contains("runs on the kernel");
        assert!(code == Some(status) && warns, "{program}: {errors}");
    }
    for program in ["./plain", "./own-setuid"] {
        let outcome = site.attempt(&format!("$RUN {program}"))?;
        assert_eq!(outcome, (Some(7), "".into(), "".into()), "{program}");
    }
    Ok(())
}

#[test]
fn the_users_own_libraries_stay_and_ours_is_listed_once() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon("")?;
    let line =
        "LD_PRELOAD='libm.so.6 libdl.so.2' $RUN $RUN printenv LD_PRELOAD SHUNT_RUN_INTERFACE";
    let (library, index) = (site.path("bin").join(LIBRARY), site.bed.server.ifindex()?);
    let expected = format!(
        "libm.so.6:libdl.so.2:{}\n{index}:server0\n",
        library.display()
    );
    assert_eq!(site.attempt(line)?, (Some(0), expected, "".into()));
    Ok(())
}
