#!/bin/sh
# Usage: deploy/setup.sh build|test|lint
# Installs the Debian packages that are missing for that job. Each job includes the ones before it.
set -eu

build="build-essential clang libclang-dev libbpf-dev libelf-dev zlib1g-dev pkg-config m4 iproute2 ethtool"
build="$build protobuf-compiler libprotobuf-dev"
test="$build netbase iputils-ping traceroute nftables sip-tester tshark qemu-system-x86 xz-utils"
test="$test curl openssl prometheus chromium chromium-driver"
test="$test etcd-server etcd-client keepalived systemd man-db"
test="$test libfaketime valgrind wireguard-go wireguard-tools frr iptables"
lint="$test git shellcheck python3 lua-check"
# Node.js from another source brings its own npm, which conflicts with Debian's.
command -v npm >/dev/null || lint="$lint npm"

case "${1-}" in
build) wanted=$build ;;
test) wanted=$test ;;
lint) wanted=$lint ;;
*)
    echo "usage: $0 build|test|lint" >&2
    exit 2
    ;;
esac

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian. If the build fails, install the equivalents of: $wanted" >&2
    exit 0
fi

missing=
for package in $wanted; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing="$missing $package"
done
# The tests also download a kernel, for which apt needs its lists.
if [ -z "$missing" ] && { [ "$1" = build ] || ls /var/lib/apt/lists/*Packages* >/dev/null 2>&1; }; then
    exit 0
fi

as_root=
[ "$(id -u)" = 0 ] || as_root=sudo
echo "Installing:$missing"
apt="$as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300"
$apt update
# shellcheck disable=SC2086 # one word a package
$apt install -y --no-install-recommends $missing

# Debian starts the servers that it installs, but the tests start their own.
if [ -d /run/systemd/system ]; then
    for package in $missing; do
        case $package in
        etcd-server | frr | keepalived | prometheus) $as_root systemctl disable --now "${package%-server}" ;;
        esac
    done
fi
