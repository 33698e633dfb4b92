//! `shunt serve --root`, with a real folder and with curl and wrk as the clients.

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use shunt_testbed::{Host, Testbed, output_of};
use tempfile::TempDir;

use crate::support::http::*;
use crate::support::server::*;

/// Larger than the smallest cache, and than both ends' socket buffers together.
const LARGE: usize = 48 << 20;

struct Site {
    server: Server,
    bed: Testbed,
    target: SocketAddr,
    /// The served folder is `site` in here.
    outer: TempDir,
}

impl Site {
    fn start(flags: &str) -> Outcome<Self> {
        let (bed, outer) = (Testbed::builder().queues(2).build()?, TempDir::new()?);
        let root = outer.path().join("site");
        fs::create_dir(&root)?;
        for folder in [outer.path(), &root] {
            fs::set_permissions(folder, Permissions::from_mode(0o755))?;
        }
        let flags = format!("--root {} --file-cache-bytes 8MiB {flags}", root.display());
        Ok(Self {
            server: Server::start(&bed, &flags)?,
            target: targets(&bed)[0],
            bed,
            outer,
        })
    }

    fn write(&self, path: &str, contents: impl AsRef<[u8]>) -> Outcome {
        let path = self.outer.path().join(path);
        fs::create_dir_all(path.parent().ok_or("no parent")?)?;
        fs::write(&path, contents)?;
        Ok(fs::set_permissions(path, Permissions::from_mode(0o644))?)
    }

    /// The status, a space and the body. curl runs in the outer folder.
    fn curl_from(&self, client: &Host, path: &str, flags: &str) -> Outcome<String> {
        let mut curl = curl(client, self.target, path);
        curl.current_dir(self.outer.path());
        curl.args(["--no-fail", "--path-as-is", "--write-out", "%{http_code}"]);
        let output = output_of(curl.args(flags.split_whitespace()))?;
        let (body, status) = output.split_at(output.len() - 3);
        Ok(format!("{status} {body}"))
    }

    fn curl(&self, path: &str, flags: &str) -> Outcome<String> {
        self.curl_from(&self.bed.client, path, flags)
    }
}

/// Bytes that never repeat.
fn contents(len: usize) -> Vec<u8> {
    let words = (0..len as u64 / 8).map(u64::to_be_bytes);
    words.collect::<Vec<_>>().into_flattened()
}

#[test]
fn curl_browses_a_site() -> Outcome {
    let site = Site::start("")?;
    site.write("site/index.html", "home")?;
    site.write("site/été 2026/index.html", "summer")?;
    site.write("site/json", "a file")?;

    assert_eq!(site.curl("/", "")?, "200 home");
    assert_eq!(site.curl("/%C3%A9t%C3%A9%202026", "-L")?, "200 summer");
    assert_eq!(site.curl("/json", "")?, "200 a file");
    assert_eq!(site.curl("/plaintext", "")?, format!("200 {HELLO}"));
    assert_eq!(site.curl("/", "--range 1-2")?, "206 om");
    let head = site.curl("/", "--head")?;
    assert!(head.contains("Type: text/html\r\n") && head.contains("Length: 4\r\n"));

    site.curl("/", "--etag-save tag --remote-time --output copy")?;
    assert_eq!(site.curl("/", "--etag-compare tag")?, "304 ");
    assert_eq!(site.curl("/", "--time-cond copy")?, "304 ");
    site.write("site/index.html", "HOME")?;
    eventually("the change is noticed", || {
        Ok(site.curl("/", "--etag-compare tag")? == "200 HOME")
    })?;

    // A deployment that swaps the whole folder.
    site.write("next/index.html", "next")?;
    let place = |name| site.outer.path().join(name);
    fs::rename(place("site"), place("old"))?;
    symlink("next", place("site"))?;
    eventually("the new folder is served", || {
        Ok(site.curl("/", "")? == "200 next" && site.curl("/json", "")?.contains(HELLO))
    })?;
    assert_kernel_carried_no_tcp(&site.bed);
    Ok(())
}

#[test]
fn nothing_outside_the_folder_or_closed_to_the_user_is_served() -> Outcome {
    let site = Site::start("--user nobody")?;
    let place = |name| site.outer.path().join(name);
    for path in ["private", "site/public", "site/closed"] {
        site.write(path, "text")?;
    }
    fs::set_permissions(place("site/closed"), Permissions::from_mode(0o600))?;
    symlink("public", place("site/alias"))?;
    symlink("..", place("site/up"))?;
    symlink(place("private"), place("site/link"))?;

    assert_eq!(site.curl("/alias", "")?, "200 text");
    assert!(site.curl("/closed", "")?.starts_with("403 "));
    let absolute = format!("/{}", place("private").display());
    for path in [
        "/../private",
        "/%2e%2e/private",
        "/..%2fprivate",
        "/up/private",
        "/link",
        &absolute,
    ] {
        assert!(site.curl(path, "")?.starts_with("404 "), "{path}");
    }
    Ok(())
}

#[test]
fn a_download_is_whole_resumes_and_reaches_a_local_client() -> Outcome {
    let (site, contents) = (Site::start("")?, contents(10 << 20));
    site.write("site/large", &contents)?;
    site.write("resumed", &contents[..1_000_001])?;
    let bed = &site.bed;
    for (client, flags, file, status) in [
        (&bed.client, "--output whole", "whole", "200 "),
        (&bed.client, "-C - --output resumed", "resumed", "206 "),
        (&bed.server, "--output local", "local", "200 "),
    ] {
        assert_eq!(site.curl_from(client, "/large", flags)?, status);
        assert!(
            fs::read(site.outer.path().join(file))? == contents,
            "{file}"
        );
    }
    Ok(())
}

#[test]
fn a_download_outlasts_a_replaced_file_and_ends_with_a_truncated_one() -> Outcome {
    let (mut site, contents) = (Site::start("")?, contents(LARGE));
    let download_during = |name: &str, change: &dyn Fn(&Path) -> Outcome| -> Outcome<usize> {
        site.write(&format!("site/{name}"), &contents)?;
        let mut stream = connect(&site.bed.client, site.target)?;
        write!(stream, "GET /{name} HTTP/1.0\r\n\r\n")?;
        stream.peek(&mut [0])?;
        change(&site.outer.path().join("site").join(name))?;
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply)?;
        let head = reply.windows(4).position(|four| four == b"\r\n\r\n");
        let body = &reply[head.ok_or("no head")? + 4..];
        assert!(contents.starts_with(body), "{name} has a wrong byte");
        Ok(body.len())
    };
    let replace = |path: &Path| {
        site.write("new", "new")?;
        Ok(fs::rename(site.outer.path().join("new"), path)?)
    };
    assert_eq!(download_during("replaced", &replace)?, LARGE);
    let truncate = |path: &Path| Ok(File::options().write(true).open(path)?.set_len(0)?);
    assert!(download_during("truncated", &truncate)? < LARGE);

    assert_eq!(site.curl("/truncated", "")?, "200 ");
    assert!(site.server.process.is_running());
    Ok(())
}

#[test]
fn wrk_gets_whole_replies_while_the_file_is_replaced() -> Outcome {
    let site = Site::start("")?;
    let page = |letter: &str| letter.repeat(16_000);
    site.write("site/page", page("a"))?;
    // wrk counts a script's error as none of its own, so the script exits.
    let script = "function response(status, headers, body)
        if status ~= 200 or body ~= string.rep(body:sub(1, 1), 16000) then os.exit(1) end
    end";
    site.write("check.lua", script)?;
    let mut wrk = site
        .bed
        .client
        .command_line("wrk -t1 -c50 -d2s --timeout 30s -s check.lua");
    wrk.current_dir(site.outer.path());
    wrk.arg(format!("http://{}/page", site.target));
    let place = |name| site.outer.path().join(name);
    let report = std::thread::scope(|scope| -> Outcome<String> {
        let load = scope.spawn(|| output_of(&mut wrk));
        for letter in ["b", "c"]
            .iter()
            .cycle()
            .take_while(|_| !load.is_finished())
        {
            site.write("new", page(letter))?;
            fs::rename(place("new"), place("site/page"))?;
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        Ok(load.join().unwrap()?)
    })?;
    assert!(
        !report.contains("Socket errors") && !report.contains(" 0 requests in"),
        "{report}"
    );
    Ok(())
}

#[test]
fn a_folder_that_cannot_be_served_is_refused_by_serve_and_doctor() -> Outcome {
    let (bed, closed) = (Testbed::new()?, TempDir::new()?);
    fs::set_permissions(closed.path(), Permissions::from_mode(0o700))?;
    let closed = closed.path().display();
    for (flags, remedy) in [
        (format!("--root {closed}/missing"), "a folder that exists"),
        (format!("--root {SHUNT}"), "a folder that exists"),
        (format!("--root {closed} --user nobody"), "let nobody enter"),
    ] {
        for command in ["serve", "doctor"] {
            let iface = bed.server.interface();
            let line = format!("timeout 60 {SHUNT} {command} --iface {iface} --listen 80 {flags}");
            let output = bed.server.command_line(&line).output()?;
            let said = String::from_utf8([output.stdout, output.stderr].concat())?;
            assert!(
                output.status.code() == Some(1) && said.contains(remedy),
                "{line}: {said}"
            );
        }
    }
    Ok(())
}
