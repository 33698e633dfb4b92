//! How nginx and redis are started.

use std::fs;
use std::net::TcpStream;

use shunt_testbed::Process;

use super::clients::LARGE;
use super::site::{Outcome, Site, eventually};

/// A binary upgrade needs the program's whole path.
pub const NGINX: &str = "$(command -v nginx) -c nginx.conf -p $PWD -e error.log";
pub const REDIS: &str = "redis-server --protected-mode no --save ''";
pub const REDIS_PORT: u16 = 6379;
pub const UPSTREAM_PORT: u16 = 8000;
const TEMPORARY_PATHS: &str = "client_body_temp_path temp; fastcgi_temp_path temp;
    proxy_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;";

/// The files `/small` and `/large`.
pub fn write_files(site: &Site) -> Outcome {
    site.write("small", "small")?;
    Ok(site.write("large", &*LARGE)?)
}

/// A master and two workers, which serve the site's folder. `/version` gives `version`.
pub fn configure_nginx(site: &Site, version: &str, server: &str) -> Outcome {
    let folder = site.path("");
    let configuration = format!(
        "worker_processes 2;
        pid nginx.pid;
        error_log error.log warn;
        events {{}}
        http {{
            {TEMPORARY_PATHS}
            access_log access.log;
            sendfile on;
            keepalive_requests 1000000;
            server {{
                listen 80;
                listen [::]:80;
                root {};
                location = /version {{ return 200 {version}; }}
                {server}
            }}
        }}",
        folder.display()
    );
    Ok(site.write("nginx.conf", configuration)?)
}

/// nginx daemonises. Returns its master's process ID.
pub fn start_nginx(site: &Site, server: &str) -> Outcome<i32> {
    write_files(site)?;
    configure_nginx(site, "1", server)?;
    site.run(&format!("$RUN {NGINX} 2>>output.log"))?;
    site.wait_for_port(80)?;
    site.pid_in("nginx.pid")
}

/// An nginx on the client's kernel, which serves the same files and takes uploads.
pub fn start_upstream(site: &Site) -> Outcome<Process> {
    write_files(site)?;
    let folder = site.path("upstream");
    fs::create_dir(&folder)?;
    let configuration = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
        http {{
            {TEMPORARY_PATHS} access_log off; client_max_body_size 0;
            server {{
                listen [::]:{UPSTREAM_PORT} ipv6only=off;
                root ..;
                dav_methods PUT;
                location = /peer {{ return 200 $remote_addr; }}
            }}
        }}"
    );
    fs::write(folder.join("nginx.conf"), configuration)?;
    let mut command = site
        .bed
        .client
        .command_line("nginx -c nginx.conf -e stderr -p");
    command.arg(folder);
    let process = Process::spawn(command)?;
    eventually("the upstream server listens", || {
        let connect = || TcpStream::connect(("127.0.0.1", UPSTREAM_PORT));
        Ok(site.bed.client.enter(connect).is_ok())
    })?;
    Ok(process)
}
