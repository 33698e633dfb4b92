use std::fs;
use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::*;

/// A site with links that stay inside it, and links to a file beside it.
fn site() -> (TempDir, Folder) {
    let outer = TempDir::new().unwrap();
    let root = outer.path().join("site");
    fs::create_dir_all(root.join("sub")).unwrap();
    fs::write(outer.path().join("private"), "private").unwrap();
    fs::write(root.join("sub/page"), "page").unwrap();
    symlink("../sub/page", root.join("sub/inside")).unwrap();
    symlink("sub", root.join("alias")).unwrap();
    symlink("../private", root.join("relative")).unwrap();
    symlink(outer.path().join("private"), root.join("absolute")).unwrap();
    symlink("..", root.join("parent")).unwrap();
    symlink("loop", root.join("loop")).unwrap();
    let fifo = rustix::fs::FileType::Fifo;
    rustix::fs::mknodat(rustix::fs::CWD, root.join("fifo"), fifo, Mode::RUSR, 0).unwrap();
    (outer, Folder::new(&root, None).unwrap())
}

fn look_up(folder: &Folder, path: &str, known: Option<Version>) -> Outcome {
    let path = path.as_bytes().into();
    folder.run(&Job::LookUp { path, known })
}

fn contents(folder: &Folder, path: &str) -> Option<Vec<u8>> {
    match look_up(folder, path, None) {
        Outcome::File { first_block, .. } => Some(first_block.into()),
        Outcome::Missing => None,
        other => panic!("{path}: {other:?}"),
    }
}

fn assert_confined(folder: &Folder) {
    assert_eq!(contents(folder, "sub/page").unwrap(), b"page");
    assert_eq!(look_up(folder, "sub", None), Outcome::Folder);
    let outside = ["relative", "absolute", "parent/private", "../private"];
    for path in outside.into_iter().chain(["loop", "fifo", "sub/page/x"]) {
        assert_eq!(contents(folder, path), None, "{path}");
    }
}

#[test]
fn links_are_followed_only_inside_the_folder() {
    let (_outer, folder) = site();
    assert_confined(&folder);
    for path in ["sub/inside", "alias/page"] {
        assert_eq!(contents(&folder, path).unwrap(), b"page", "{path}");
    }
}

#[test]
fn without_openat2_files_are_served_and_no_link_is_followed() {
    let (_outer, folder) = site();
    let check = || {
        // As systemd's `RestrictSUIDSGID=` does.
        shunt_testbed::fail_system_call(libc::SYS_openat2, libc::ENOSYS).unwrap();
        assert_confined(&folder);
        assert_eq!(contents(&folder, "sub/inside"), None);
        assert_eq!(contents(&folder, "alias/page"), None);
    };
    thread::scope(|scope| scope.spawn(check).join()).unwrap();
}

#[test]
fn a_block_is_read_only_from_the_version_that_was_asked_for() {
    let (outer, folder) = site();
    let (path, other) = (outer.path().join("site/big"), outer.path().join("new"));
    let create = |path: &Path, byte| fs::write(path, vec![byte; BLOCK_BYTES + 3]).unwrap();
    let version = || match look_up(&folder, "big", None) {
        Outcome::File { version, .. } => version,
        other => panic!("{other:?}"),
    };
    let second_block = |version| folder.read(b"big", &version, 1).unwrap();

    create(&path, 1);
    let first = version();
    assert_eq!(look_up(&folder, "big", Some(first)), Outcome::Unchanged);
    create(&other, 2);
    fs::rename(&other, &path).unwrap();
    assert_eq!(second_block(first), Outcome::Block(vec![1; 3].into()));
    folder.open_files().clear();
    assert_eq!(second_block(first), Outcome::Failed);

    let second = version();
    assert_eq!(second_block(second), Outcome::Block(vec![2; 3].into()));
    let file = File::options().write(true).open(&path).unwrap();
    file.write_all_at(&[3], BLOCK_BYTES as u64).unwrap();
    // The write itself may fall in the same tick of the file system's clock.
    file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    assert_eq!(second_block(second), Outcome::Failed);
}
