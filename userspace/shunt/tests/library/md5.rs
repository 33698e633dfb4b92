//! TCP-MD5 against Linux's `TCP_MD5SIG`.

use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::{fs, io, thread};

use shunt::{Builder, Config, Stack, SynCookies};
use shunt_testbed::{Impairment, Testbed};
use socket2::{SockAddr, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const KEY: &str = "a key, for BGP";

/// A socket of the client's kernel. An empty key means none.
fn kernel_socket(bed: &Testbed, peer: IpAddr, key: &str) -> Socket {
    // `struct tcp_md5sig`: an address, two fields of flags, the key's length, an index, and the key.
    let (address, mut option) = (SockAddr::from(SocketAddr::new(peer, 0)), [0u8; 216]);
    let socket = (bed.client).enter(|| Socket::new(address.domain(), Type::STREAM, None).unwrap());
    option[..2].copy_from_slice(&address.family().to_ne_bytes());
    match peer {
        IpAddr::V4(ip) => option[4..8].copy_from_slice(&ip.octets()),
        IpAddr::V6(ip) => option[8..24].copy_from_slice(&ip.octets()),
    }
    option[130..132].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    option[136..][..key.len()].copy_from_slice(key.as_bytes());
    let (fd, value, len) = (socket.as_raw_fd(), option.as_ptr(), option.len() as u32);
    if !key.is_empty() {
        // SAFETY: the pointer and the length describe `option`, which the kernel only reads.
        let set =
            unsafe { libc::setsockopt(fd, libc::SOL_TCP, libc::TCP_MD5SIG, value.cast(), len) };
        assert_eq!(set, 0, "{}", io::Error::last_os_error());
    }
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

fn connect_with(bed: &Testbed, server: IpAddr, key: &str) -> TcpStream {
    let socket = kernel_socket(bed, server, key);
    let server = SocketAddr::new(server, PORT).into();
    socket.connect_timeout(&server, TIMEOUT).unwrap();
    socket.into()
}

fn keyed(bed: &Testbed, key: &str) -> Builder {
    let peers = bed.client.addresses().map(|ip| ip.to_string().parse());
    (peers.into_iter()).fold(builder(bed), |it, peer| it.tcp_md5_key(peer.unwrap(), key))
}

#[track_caller]
fn assert_linux_refused_nothing(bed: &Testbed) {
    for name in ["NotFound", "Unexpected", "Failure"] {
        let refused = bed.client.kernel_counter(&format!("TcpExtTCPMD5{name}"));
        assert_eq!(refused.unwrap(), 0, "{name}");
    }
}

/// Tries to connect until the server has counted a drop, and checks that nothing came of it.
#[track_caller]
fn assert_dropped(bed: &Testbed, stack: &Stack, server: IpAddr, key: &str, counter: &str) {
    let (before, socket) = (
        total(stack, "tcp", counter),
        kernel_socket(bed, server, key),
    );
    socket.set_nonblocking(true).unwrap();
    let started = socket.connect(&SocketAddr::new(server, PORT).into());
    assert_eq!(started.unwrap_err().raw_os_error(), Some(libc::EINPROGRESS));
    eventually(counter, || total(stack, "tcp", counter) > before);
    assert!(socket.peer_addr().is_err() && socket.take_error().unwrap().is_none());
}

#[test]
fn linux_connects_only_with_the_key_whoever_answers_syns() {
    use SynCookies::{Always, Auto};
    let bytes = pattern(1 << 20);
    for (in_workers, in_program) in [(Auto, Auto), (Always, Always)] {
        let bed = testbed(2);
        bed.client.set_offloads("gro on").unwrap();
        let builder = keyed(&bed, KEY).listen(PORT).syn_cookies(in_workers);
        let stack = start(&bed, builder.xdp_cookies(in_program), || Echo);
        eventually("the program is set", || {
            total(&stack, "xdp", "cookies_on") == u64::from(in_program == Always)
        });
        for server in bed.server.addresses() {
            assert!(exchange(&connect_with(&bed, server, KEY), &bytes) == bytes);
            assert_dropped(&bed, &stack, server, "", "drop_md5_missing");
            assert_dropped(&bed, &stack, server, "another", "drop_md5_mismatch");
        }
        assert_eq!(total(&stack, "xdp", "cookies_sent"), 0);
        assert_linux_refused_nothing(&bed);
    }
}

#[test]
fn shunt_connects_to_linux_over_a_lossy_link() {
    let lossy = Impairment {
        loss: 0.01,
        ..Impairment::default()
    };
    let bed = Testbed::builder().impaired(lossy).build().unwrap();
    let bytes = pattern(1 << 20);
    in_runtime(&bed.server, async || {
        let _stack = keyed(&bed, KEY).install().unwrap();
        for (ours, theirs) in bed
            .server
            .addresses()
            .into_iter()
            .zip(bed.client.addresses())
        {
            let (listener, address) = (
                kernel_socket(&bed, ours, KEY),
                SocketAddr::new(theirs, PORT),
            );
            listener.bind(&address.into()).unwrap();
            listener.listen(1).unwrap();
            thread::spawn(move || echo_back(listener.accept().unwrap().0.into()));
            let mut stream = shunt::tokio::TcpStream::connect(address).await.unwrap();
            let ((mut reader, mut writer), mut echoed) = (stream.split(), vec![0; bytes.len()]);
            tokio::try_join!(writer.write_all(&bytes), reader.read_exact(&mut echoed)).unwrap();
            assert!(echoed == bytes);
        }
    });
    assert_linux_refused_nothing(&bed);
}

#[test]
fn linux_accepts_the_reset_for_a_connection_that_is_forgotten() {
    let bed = testbed(1);
    let serve = || start(&bed, keyed(&bed, KEY).listen(PORT), || Echo);
    let (first, mut stream) = (serve(), connect_with(&bed, bed.server.ipv4().into(), KEY));
    assert_echoes(&stream);
    // The reset at the stop is lost.
    bed.server.set_link("down").unwrap();
    drop(first);
    bed.server.set_link("up").unwrap();
    let second = serve();
    // A delayed ACK may have drawn the reset already.
    let outcome = stream.write_all(b"again").and_then(|()| read_all(&stream));
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
    assert!(total(&second, "tcp", "resets_out") > 0);
    assert_linux_refused_nothing(&bed);
}

#[test]
fn a_hot_restart_changes_the_key_only_for_new_connections() {
    let (bed, file) = (testbed(2), tempfile::NamedTempFile::new().unwrap());
    let [server, other_family] = bed.server.addresses();
    let _old = start(&bed, keyed(&bed, KEY).listen(PORT), || Echo);
    let open = connect_with(&bed, server, KEY);
    assert_echoes(&open);

    let settings = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "0.0.0.0/0 next\n").unwrap();
    fs::write(&settings, format!("tcp-md5-key-file = {:?}", file.path())).unwrap();
    let configured = |mode| {
        fs::set_permissions(&file, fs::Permissions::from_mode(mode)).unwrap();
        keyed(&bed, KEY).configure(&Config::load(&settings).unwrap())
    };
    let refusal = configured(0o640).unwrap_err().to_string();
    assert!(refusal.contains("chmod 600"), "{refusal}");
    let builder = configured(0o600).unwrap().listen(PORT).replace(true);
    let new = start(&bed, builder, || Echo);

    assert_echoes(&open);
    assert_echoes(&connect_with(&bed, server, "next"));
    assert_dropped(&bed, &new, server, KEY, "drop_md5_mismatch");
    // The file has replaced the builder's keys.
    assert_echoes(&connect_with(&bed, other_family, ""));
    assert_dropped(&bed, &new, other_family, KEY, "drop_md5_unexpected");
    assert_linux_refused_nothing(&bed);
}
