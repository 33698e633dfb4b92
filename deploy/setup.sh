#!/bin/sh
# Installs the system packages that are missing, and does nothing if none is.
# Usage: deploy/setup.sh [build] [demo] [lint] [test] [bench] [deb] [programs] [root] [showcase] [vm]
# The first four are the default.
set -eu
PATH=$PATH:/usr/sbin:/sbin
deploy=$(dirname "$0")
as_root=$deploy/as-root.sh

# Purpose, a command or header that shows the package is there, and its name for apt and for dnf.
needs='
bench ethtool         ethtool         ethtool
bench h2load          nghttp2-client  nghttp2
bench ip              iproute2        iproute
bench nginx           nginx           nginx
bench taskset         util-linux      util-linux
bench valgrind        valgrind        valgrind
bench wrk             wrk             wrk
build cc              build-essential gcc
build make            make            make
build clang           clang           clang
build linux/bpf.h     linux-libc-dev  kernel-headers
build bpf/bpf.h       libbpf-dev      libbpf-devel
build libelf.h        libelf-dev      elfutils-libelf-devel
build zlib.h          zlib1g-dev      zlib-devel
build m4              m4              m4
build pkg-config      pkg-config      pkgconf-pkg-config
demo  ip              iproute2        iproute
demo  curl            curl            curl
test  ip              iproute2        iproute
test  curl            curl            curl
test  ethtool         ethtool         ethtool
test  fail2ban-server fail2ban        fail2ban-server
test  /bin/kill       procps          util-linux
test  memcached       memcached       memcached
test  nghttpd         nghttp2-server  nghttp2
test  nginx           nginx           nginx
test  openssl         openssl         openssl
test  ping            iputils-ping    iputils
test  redis-server    redis-server    redis
test  setpriv         util-linux      util-linux
test  strace          strace          strace
test  systemd-analyze systemd         systemd
test  tcpdump         tcpdump         tcpdump
test  tmux            tmux            tmux
test  tshark          tshark          wireshark-cli
test  wrk             wrk             wrk
test  xdp-filter      xdp-tools       xdp-tools
deb   dpkg-shlibdeps  dpkg-dev        dpkg-dev
programs apache2      apache2-bin     httpd-core
programs haproxy      haproxy         haproxy
programs javac        default-jdk-headless java-devel
programs lighttpd     lighttpd        lighttpd
programs node         nodejs          nodejs
programs pg_ctlcluster postgresql     postgresql-server
programs /usr/bin/python3 python3     python3
programs socat        socat           socat
programs ssh          openssh-client  openssh-clients
programs sshd         openssh-server  openssh-server
root  mke2fs          e2fsprogs       e2fsprogs
root  mmdebstrap      mmdebstrap      mmdebstrap
showcase ip           iproute2        iproute
showcase redis-cli    redis-tools     redis
showcase setpriv      util-linux      util-linux
vm    busybox         busybox-static  busybox
vm    curl            curl            curl
vm    depmod          kmod            kmod
vm    ethtool         ethtool         ethtool
vm    ip              iproute2        iproute
vm    nginx           nginx           nginx
vm    openssl         openssl         openssl
vm    ping            iputils-ping    iputils
vm    redis-server    redis-server    redis
vm    setpriv         util-linux      util-linux
vm    ss              iproute2        iproute
vm    wrk             wrk             wrk
vm    xdp-filter      xdp-tools       xdp-tools
vm    xz              xz-utils        xz
vm    zstd            zstd            zstd
'

fail() {
    echo "error: $*" >&2
    exit 1
}

is_present() {
    case $1 in
    *.h) [ -e "/usr/include/$1" ] ;;
    *) command -v "$1" >/dev/null ;;
    esac
}

# The missing packages for the purposes in $1, by their names for the package manager in $2.
missing_packages() {
    echo "$needs" | while read -r purpose sign apt dnf; do
        case " $1 " in *" $purpose "*) ;; *) continue ;; esac
        if [ -z "$sign" ] || is_present "$sign"; then continue; fi
        if [ "$2" = dnf ]; then echo "$dnf"; else echo "$apt"; fi
    done | sort -u | xargs
}

install_packages() {
    manager=apt-get
    if ! is_present apt-get && is_present dnf; then manager=dnf; fi
    packages=$(missing_packages "$1" $manager)
    [ -n "$packages" ] || return 0
    is_present $manager || fail "neither apt-get nor dnf is here: install your system's equals of $packages"

    echo "Installing $packages"
    # $packages is a list of words.
    # shellcheck disable=SC2086
    if [ $manager = dnf ]; then
        "$as_root" dnf install -y $packages
    else
        "$as_root" apt-get update -qq || echo "warning: the package lists may be out of date" >&2
        "$as_root" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends $packages
    fi
    # Debian starts a newly installed server. Only its program is wanted.
    for server in fail2ban haproxy lighttpd memcached nginx postgresql redis-server; do
        case " $packages " in
        *" $server "*) "$as_root" systemctl disable --now $server 2>/dev/null || true ;;
        esac
    done
    case " $packages " in
    *" openssh-server "*) "$as_root" systemctl disable --now ssh 2>/dev/null || true ;;
    esac
}

# Debian 12 has promtool only in the package of the Prometheus server, which would start running.
install_promtool() {
    is_present promtool && return
    if ! is_present apt-get; then
        is_present dnf || fail "promtool is missing: install it from Prometheus"
        "$as_root" dnf install -y golang-github-prometheus
        return
    fi
    echo "Installing promtool in /usr/local/bin"
    "$as_root" apt-get update -qq || echo "warning: the package lists may be out of date" >&2
    unpacked=$(mktemp -d)
    (cd "$unpacked" && { apt-get -qq download promtool 2>/dev/null || apt-get -qq download prometheus; })
    dpkg-deb --extract "$unpacked"/*.deb "$unpacked"
    "$as_root" install "$unpacked/usr/bin/promtool" /usr/local/bin/promtool
    rm -rf "$unpacked"
}

# Debian 12's own QEMU has no igb, so there it comes from the backports.
install_qemu() {
    qemu-system-x86_64 -device help 2>/dev/null | grep -q '"igb"' && return
    is_present apt-get || fail "the lab takes its kernels through apt: use Debian 12 or later"
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    suite=$release
    [ "$release" != bookworm ] || suite=bookworm-backports
    echo "Installing QEMU from $suite"
    lists=$(mktemp -d)
    # shellcheck disable=SC2046
    "$deploy/debian.sh" lists "$lists" $(printf '%s\n' "$release" "$release-security" "$suite" | sort -u)
    "$as_root" env DEBIAN_FRONTEND=noninteractive APT_CONFIG="$lists/apt.conf" \
        apt-get install -y -qq --no-install-recommends -t "$suite" qemu-system-x86
    rm -rf "$lists"
}

install_linters() {
    cargo fmt --version >/dev/null 2>&1 && cargo clippy --version >/dev/null 2>&1 && return
    is_present rustup || fail "rustfmt or clippy is missing: install them from where you got Rust"
    rustup component add rustfmt clippy
}

[ "$(uname -s)" = Linux ] || fail "Shunt is built on XDP, which only Linux has: use a Linux machine"
[ $# -gt 0 ] || set -- build demo lint test
for purpose; do
    case $purpose in
    bench | build | deb | demo | programs | root | showcase) ;;
    vm) install_qemu ;;
    test) install_promtool ;;
    lint) install_linters ;;
    *) fail "there is no set-up for '$purpose': choose from bench, build, deb, demo, lint, programs, root, showcase, test and vm" ;;
    esac
done
install_packages "$*"
