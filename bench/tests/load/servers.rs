//! What the generator is aimed at.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, thread};

use shunt_testbed::{Process, Testbed, wait_until};
use tempfile::TempDir;

use crate::harness::{BENCH, TIMEOUT};

const NGINX_CONF: &str = r#"
daemon off; master_process off; pid nginx.pid; error_log stderr crit;
events {}
http {
    client_body_temp_path .; fastcgi_temp_path .; proxy_temp_path .;
    scgi_temp_path .; uwsgi_temp_path .;
    log_format short "$status $request_method $uri $http_x_test $ssl_server_name";
    log_format time $msec;
    access_log access.log short;
    client_max_body_size 8m;
    keepalive_requests 100;
    limit_req_zone $server_port zone=slow:1m rate=50r/s;
    server {
        listen 80;
        MORE
        location = /plaintext { return 200 "Hello, World!"; }
        location = /chunked { ssi on; default_type text/html; return 200 "in chunks"; }
        location = /until-close { chunked_transfer_encoding off; ssi on; default_type text/html; return 200 "all"; }
        location = /dropped { return 444; }
        location = /limited { limit_req zone=slow; limit_req_status 429; empty_gif; }
        location = /queued { limit_req zone=slow burst=1000; empty_gif; }
        location /files/ { alias ./; dav_methods PUT; }
        location / { return 404; }
    }
}"#;

pub struct Nginx {
    pub process: Process,
    directory: TempDir,
}

impl Nginx {
    pub fn start(bed: &Testbed) -> Self {
        Self::start_with(bed, "")
    }

    /// `more` is added to the server's block.
    pub fn start_with(bed: &Testbed, more: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let configuration = NGINX_CONF.replace("MORE", more);
        fs::write(directory.path().join("nginx.conf"), configuration).unwrap();
        let mut command = bed.server.command_line("nginx -c nginx.conf -p");
        command.arg(directory.path());
        let process = spawn_until_listening(bed, command, 80);
        Self { process, directory }
    }

    /// In the directory that `/files/` serves.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Empties the log once it has `expected` lines, and returns them. There must be no more.
    pub fn take_log(&self, expected: u64) -> Vec<String> {
        let path = self.file("access.log");
        let read = || fs::read_to_string(&path).unwrap();
        wait_until(TIMEOUT, || {
            (read().lines().count() as u64 >= expected).then_some(())
        });
        let lines: Vec<_> = read().lines().map(String::from).collect();
        assert_eq!(lines.len() as u64, expected, "requests in the log of nginx");
        fs::write(path, "").unwrap();
        lines
    }
}

fn spawn_until_listening(bed: &Testbed, command: Command, port: u16) -> Process {
    let process = Process::spawn(command).unwrap();
    let connect = || TcpStream::connect((bed.server.ipv4(), port)).ok();
    let ready = bed.client.enter(|| wait_until(TIMEOUT, connect));
    assert!(ready.is_some(), "{}", process.output());
    process
}

/// One of Debian's servers, in an empty directory.
pub fn start_server(bed: &Testbed, line: &str, port: u16) -> (Process, TempDir) {
    let (mut command, directory) = (bed.server.command_line(line), TempDir::new().unwrap());
    command.current_dir(&directory);
    (spawn_until_listening(bed, command, port), directory)
}

pub fn shunt(bed: &Testbed) -> Process {
    let program = Path::new(BENCH).with_file_name("shunt");
    assert!(program.exists(), "first run `cargo build -p shunt-cli`");
    let mut command = bed.server.command(program);
    command.args(["serve", "--listen", "80", "--iface", bed.server.interface()]);
    let process = Process::spawn(command).unwrap();
    process.wait_for_line("ready: ", TIMEOUT).unwrap();
    process
}

/// A kernel server that serves each connection in turn.
pub fn accept_each(bed: &Testbed, port: u16, serve: impl FnMut(TcpStream) + Send + 'static) {
    let bind = || TcpListener::bind((bed.server.ipv4(), port));
    let listener = bed.server.enter(bind).unwrap();
    thread::spawn(move || listener.incoming().flatten().for_each(serve));
}

/// A kernel server that reads one request from each connection in turn, and then calls `answer`.
pub fn scripted(bed: &Testbed, port: u16, mut answer: impl FnMut(TcpStream) + Send + 'static) {
    accept_each(bed, port, move |mut stream| {
        if stream.read(&mut [0; 1024]).is_ok() {
            answer(stream);
        }
    });
}
