#!/bin/sh
# Fetches mini-redis, moves it over to Shunt, and builds it, its tests and our two programs.
# Usage: tests/showcase/prepare.sh FOLDER
set -eu
cargo=${CARGO:-cargo}
here=$(cd "$(dirname "$0")" && pwd)
root=$(cd "$here/../.." && pwd)
mkdir -p "$1"
cd "$1"

fetch() {
    mkdir -p fetch/src
    : >fetch/src/lib.rs
    printf '%s\n' '[workspace]' '[package]' 'name = "fetch"' 'edition = "2024"' \
        '[dependencies]' 'mini-redis = "=0.4.1"' >fetch/Cargo.toml
    manifest=$("$cargo" metadata --format-version 1 --manifest-path fetch/Cargo.toml |
        grep -o '[^"]*/mini-redis-0\.4\.1/Cargo\.toml')
    rm -rf fetch mini-redis
    cp -Rp "$(dirname "$manifest")" mini-redis
}

# These are all of the changes: a dependency, the imports, a line that starts the stack if IFACE is
# set, and an address that other hosts can reach.
move_over() (
    cd mini-redis
    printf '[dependencies.shunt]\npath = "%s"\nfeatures = ["tokio"]\n' "$root/userspace/shunt" >>Cargo.toml
    grep -rl '^use tokio::net::' src tests | xargs sed -i 's/^use tokio::net::/use shunt::tokio::/'
    sed -i -e '/let port = /a\    let _stack = std::env::var("IFACE").ok().map(|name| shunt::Builder::new(name).install()).transpose()?;' \
        -e 's/127\.0\.0\.1/0.0.0.0/' src/bin/server.rs
)

fetch
move_over
cat >Cargo.toml <<MANIFEST
[workspace]
members = ["mini-redis"]

[package]
name = "showcase"
edition = "2024"

[[bin]]
name = "pool"
path = "$here/src/pool.rs"

[[bin]]
name = "grpc"
path = "$here/src/grpc.rs"

[dependencies]
bb8 = { version = "0.9", default-features = false }
mini-redis = { path = "mini-redis" }
shunt = { path = "$root/userspace/shunt", features = ["hyper-util", "tonic"] }
tokio = { version = "1", features = ["full"] }
tonic = "0.14"
tonic-health = "0.14"

[profile.dev]
debug = false
MANIFEST
# What we share with these programs keeps our versions.
[ -e Cargo.lock ] || cp "$root/Cargo.lock" .

"$cargo" build --target-dir target --workspace --bins --tests
"$cargo" test --target-dir target --workspace --tests --no-run --message-format json |
    grep -o '"executable":"[^"]*/deps/\(buffer\|client\|server\)-[^"]*' | cut -d '"' -f 4 >tests.txt
[ "$(wc -l <tests.txt)" -eq 3 ] || {
    echo "error: mini-redis has three test programs, and $PWD/tests.txt lists others" >&2
    exit 1
}
