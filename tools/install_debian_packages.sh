#!/bin/sh
# Installs the missing packages of a list when run as root; otherwise names the command, and their tests skip.
set -eu
command -v dpkg-query >/dev/null || exit 0

missing=""
for package in $(sed 's/#.*//' "$1"); do
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" != 0 ]; then
    echo "Some tests will be skipped. To run them all: sudo apt-get install$missing"
    exit 0
fi
echo "Installing$missing"
apt-get update -qq
# shellcheck disable=SC2086
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq -o DPkg::Lock::Timeout=300 --no-install-recommends $missing >/dev/null
