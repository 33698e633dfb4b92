#!/bin/sh
# Reaches other Debian suites through the archive that apt is already set to, and leaves the
# machine's own sources and lists as they are.
# Usage: deploy/debian.sh sources SUITE...           prints lines for a sources.list
#        deploy/debian.sh lists DIRECTORY SUITE...   fetches package lists, which apt then uses
#                                                    with APT_CONFIG=DIRECTORY/apt.conf
set -eu

fail() {
    echo "error: $*" >&2
    exit 1
}

# The address of the main archive, or of the security archive, which is apart from it.
archive_of() {
    case $1 in
    *-security) ours='^(bookworm|trixie|forky|(old)*stable)-security$' ;;
    *) ours='^(bookworm|trixie|forky|sid|(old)*stable|testing|unstable)$' ;;
    esac
    # The format is apt's, not the shell's.
    # shellcheck disable=SC2016
    apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' |
        awk -v ours="$ours" '$1 ~ ours { print $2; found = 1; exit } END { exit !found }' ||
        fail "apt has no Debian archive that would hold $1: use Debian 12 or later, with its security updates"
}

sources() {
    for suite; do
        archive=$(archive_of "$suite")
        echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $archive $suite main"
    done
}

lists() {
    mkdir -p "$1/lists/partial"
    directory=$(realpath "$1")
    shift
    sources "$@" >"$directory/sources.list"
    cat >"$directory/apt.conf" <<END
Dir::Etc::SourceList "$directory/sources.list";
Dir::Etc::SourceParts "-";
Dir::State::Lists "$directory/lists";
Dir::Cache::pkgcache "";
Dir::Cache::srcpkgcache "";
Acquire::Languages "none";
Acquire::Retries "3";
Acquire::IndexTargets::deb::DEP-11::DefaultEnabled "false";
APT::Sandbox::User "$(id -un)";
END
    APT_CONFIG=$directory/apt.conf apt-get update -qq --error-on=any
}

command -v apt-get >/dev/null || fail "this needs apt: use Debian 12 or later"
case ${1-} in
sources | lists) "$@" ;;
*) fail "choose sources or lists" ;;
esac
