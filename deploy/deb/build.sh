#!/bin/bash
# Builds the Debian package from binaries that are already built.
# Usage: deploy/deb/build.sh BINARIES OUTPUT     (two directories)
# MAINTAINER and VERSION_SUFFIX, as in +1, may be set.
set -euo pipefail
umask 022

binaries=$(realpath "$1") output=$2
deploy=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/shunt
share=$root/usr/share

for program in shunt shunt-bench; do
    install -D --strip "$binaries/$program" "$root/usr/bin/$program"
    "$binaries/$program" manual "$work/manual"
    install -Dm644 "$work/manual/$program.bash" "$share/bash-completion/completions/$program"
    install -Dm644 "$work/manual/_$program" -t "$share/zsh/vendor-completions"
    install -Dm644 "$work/manual/$program.fish" -t "$share/fish/vendor_completions.d"
done
install -Dm644 --strip "$binaries/libshunt_preload.so" -t "$root/usr/lib/shunt"
install -Dm644 "$work"/manual/*.1 -t "$share/man/man1"
gzip -9n "$share"/man/man1/*
install -Dm644 "$deploy"/{shunt,daemon}.toml -t "$root/etc/shunt"
install -Dm644 "$deploy/fail2ban/shunt.conf" -t "$root/etc/fail2ban/action.d"
install -Dm644 "$deploy"/shunt{,-daemon}.service -t "$root/lib/systemd/system"
install -Dm644 "$deploy/deb/sysusers.conf" "$root/usr/lib/sysusers.d/shunt.conf"
install -Dm644 "$deploy"/../docs/*.* -t "$share/doc/shunt"
install -Dm644 "$deploy"/../docs/performance/* -t "$share/doc/shunt/performance"
cat "$deploy"/../LICENSE-{MIT,APACHE} >"$share/doc/shunt/copyright"

install -D "$deploy"/deb/{postinst,prerm,postrm} -t "$root/DEBIAN"
printf '%s\n' /etc/shunt/{shunt,daemon}.toml /etc/fail2ban/action.d/shunt.conf >"$root/DEBIAN/conffiles"
# dpkg-shlibdeps wants to be in a source package.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/* "$root"/usr/lib/shunt/*)
cat >"$root/DEBIAN/control" <<END
Package: shunt
Version: $("$binaries/shunt" --version | cut -d' ' -f2)${VERSION_SUFFIX-}
Architecture: $(dpkg --print-architecture)
Maintainer: ${MAINTAINER:-Shunt developers <shunt@example.invalid>}
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, iproute2
Recommends: curl, ethtool, procps
Section: net
Priority: optional
Description: kernel-bypass TCP stack on XDP and AF_XDP
 An HTTP server and a load generator that run their own TCP on pinned workers,
 while the kernel keeps the interface and all of its other traffic.
END

mkdir -p "$output"
dpkg-deb --root-owner-group --build "$root" "$output"
