#!/bin/sh
# Runs a command as root, through sudo unless we are root already.
# With --if-testbed it is cargo's test runner: only packages that make namespaces get root.
set -eu

if [ "${1-}" = --if-testbed ]; then
    shift
    grep -qE 'shunt-(netns|testbed)' "${CARGO_MANIFEST_DIR:-.}/Cargo.toml" || exec "$@"
fi
[ "$(id -u)" -ne 0 ] || exec "$@"
if ! command -v sudo >/dev/null; then
    echo "error: $1 needs root and sudo is not installed: install sudo, or run this as root" >&2
    exit 1
fi
# sudo resets PATH even when it keeps the rest.
exec sudo --preserve-env env "PATH=$PATH:/usr/sbin:/sbin" "$@"
