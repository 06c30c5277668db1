#!/usr/bin/env bash
# Install those of the named Debian packages that are missing: as root, through sudo, or by asking.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "This system has no apt-get. These Debian packages, or their equivalents, are needed:"
    echo "    $*"
    echo "docs/how-to/install.md lists the other ways to install."
    exit 1
fi

missing=()
for package in "$@"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [ "$status" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

echo "Installing system packages (1-2 minutes): ${missing[*]}"
as_root=()
if [ "$(id -u)" -ne 0 ]; then
    if ! command -v sudo >/dev/null || ! sudo -v; then
        echo "That needs root. Ask an administrator for the following, then run your command again:"
        echo "    apt-get install --no-install-recommends ${missing[*]}"
        exit 1
    fi
    as_root=(sudo)
fi
as_root+=(env DEBIAN_FRONTEND=noninteractive)
"${as_root[@]}" dpkg --configure --pending # an interrupted install blocks apt-get until this has run
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
