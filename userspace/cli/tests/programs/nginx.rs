//! nginx, with a master and two workers.

use libc::{SIGHUP, SIGQUIT, SIGUSR2};

use crate::support::clients::{CURL, Connection, assert_is_large, curl};
use crate::support::servers::{UPSTREAM_PORT, configure_nginx, start_nginx, start_upstream};
use crate::support::site::{Outcome, Site, eventually, signal};

fn assert_logged_no_trouble(site: &Site) {
    let log = site.read("error.log") + &site.read("output.log");
    assert!(log.lines().all(|line| line.contains("[notice]")), "{log}");
}

#[test]
fn it_serves_files_and_tls_on_both_families_and_logs_the_client() -> Outcome {
    let site = Site::new()?;
    site.run(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
         -keyout key.pem -out certificate.pem",
    )?;
    let tls = "listen 443 ssl; listen [::]:443 ssl;
        ssl_certificate certificate.pem; ssl_certificate_key key.pem;";
    let master = start_nginx(&site, tls)?;
    for (scheme, port) in [("http", 80), ("https", 443)] {
        for address in site.addresses(port) {
            assert_is_large(&curl(&site, &format!("-k {scheme}://{address}/large"))?);
        }
    }
    site.assert_accelerated();
    for client in site.bed.client.addresses() {
        eventually("the log names the client", || {
            Ok(site
                .read("access.log")
                .matches(&format!("{client} - "))
                .count()
                == 2)
        })?;
    }
    for local in ["127.0.0.1", "[::1]", "198.18.0.1"] {
        assert_eq!(site.run(&format!("{CURL} http://{local}/small"))?, "small");
    }
    signal(master, SIGQUIT)?;
    site.wait_until_empty()?;
    assert_logged_no_trouble(&site);
    Ok(())
}

#[test]
fn it_proxies_to_another_host_and_to_its_own() -> Outcome {
    let site = Site::new()?;
    let _upstream = start_upstream(&site)?;
    let locations = format!(
        "proxy_buffering off; proxy_request_buffering off; client_max_body_size 0;
        location /4/ {{ proxy_pass http://198.18.0.2:{UPSTREAM_PORT}/; }}
        location /6/ {{ proxy_pass http://[2001:db8::2]:{UPSTREAM_PORT}/; }}
        location /local/ {{ proxy_pass http://127.0.0.1/; }}"
    );
    start_nginx(&site, &locations)?;
    let server = site.addresses(80)[0];
    let get = |path| curl(&site, &format!("http://{server}/{path}"));
    assert_eq!(get("4/peer")?, "::ffff:198.18.0.1");
    assert_eq!(get("6/peer")?, "2001:db8::1");
    assert_is_large(&get("4/large")?);
    curl(&site, &format!("-T large http://{server}/6/uploaded"))?;
    assert_is_large(&site.read("uploaded"));
    site.assert_accelerated();
    assert_eq!(get("local/small")?, "small");
    assert_logged_no_trouble(&site);
    Ok(())
}

/// A download whose client has read only the header.
fn begin_download(site: &Site) -> Outcome<impl FnOnce() -> Outcome> {
    let mut connection = Connection::open(site, site.addresses(80)[0])?;
    let length = connection.begin_get("/large")?;
    Ok(move || connection.take(length).map(|body| assert_is_large(&body)))
}

/// No request may fail meanwhile.
fn wait_for_version(site: &Site, version: &str) -> Outcome {
    eventually(&format!("version {version} answers"), || {
        let mut answers = Vec::new();
        for address in site.addresses(80) {
            answers.push(curl(site, &format!("http://{address}/version"))?);
        }
        Ok(answers == [version; 2])
    })
}

#[test]
fn it_reloads_during_downloads() -> Outcome {
    let site = Site::new()?;
    let master = start_nginx(&site, "")?;
    let mut downloads = Vec::new();
    for version in ["2", "3", "4"] {
        downloads.push(begin_download(&site)?);
        configure_nginx(&site, version, "")?;
        signal(master, SIGHUP)?;
        wait_for_version(&site, version)?;
    }
    downloads.into_iter().try_for_each(|finish| finish())?;
    site.assert_accelerated();
    signal(master, SIGQUIT)?;
    site.wait_until_empty()?;
    assert_logged_no_trouble(&site);
    Ok(())
}

#[test]
fn it_upgrades_its_binary_during_a_download() -> Outcome {
    let site = Site::new()?;
    let old = start_nginx(&site, "")?;
    let finish_download = begin_download(&site)?;
    configure_nginx(&site, "2", "")?;
    signal(old, SIGUSR2)?;
    site.pid_in("nginx.pid.oldbin")?;
    let new = site.pid_in("nginx.pid")?;
    signal(old, SIGQUIT)?;
    wait_for_version(&site, "2")?;
    finish_download()?;
    eventually("the old master ends", || {
        Ok(!site.processes()?.contains(&old))
    })?;
    wait_for_version(&site, "2")?;
    begin_download(&site)?()?;
    site.assert_accelerated();
    signal(new, SIGQUIT)?;
    site.wait_until_empty()?;
    assert_logged_no_trouble(&site);
    Ok(())
}
