#!/bin/bash
# Usage: hosts.sh PACKAGE HOST:SCRIPT...
# Runs each script as root, on a host where the unpacked package is installed. The hosts share a
# network and /media/handover. All of it is in memory, in namespaces that end with this script.
set -euo pipefail
umask 022
top=/run/hosts

isolate() {
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(--map-root-user --map-auto)
    unshare "${as_root[@]}" --mount true || {
        echo "This needs root, or user namespaces and a range in /etc/subuid and /etc/subgid." >&2
        exit 1
    }
    exec unshare "${as_root[@]}" --mount --net --uts --pid --mount-proc --kill-child \
        env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root bash "$0" --isolated "$@"
}

# Whatever is needed is copied first, since it may lie in a directory that a host replaces.
lay_out() {
    mount -n -t tmpfs -o mode=755 tmpfs /run
    mkdir -p $top/media/handover
    cp -r "$1"/{DEBIAN,etc,lib} "$(dirname "$0")"/{hosts,stand-ins}.sh $top
    mount --bind "$1/usr/bin" /usr/local/bin
    # sudo wants its plugins to be root's, which in a user namespace only a copy is.
    cp -r /usr/libexec/sudo $top/plugins
    mount --bind $top/plugins /usr/libexec/sudo
    hostname localhost
    ip link set lo up
}

make_host() {
    mkdir -p "$1"/{etc,var/lib,var/log}
    mkdir -m 700 "$1/root"
    mkdir -m 1777 "$1/tmp"
    cp -r --parents /etc/{alternatives,ld.so.cache,login.defs,pam.d,ssl/certs,ssl/openssl.cnf} \
        /etc/security/{limits,pam_env}.conf "$1"
    cp -r $top/etc "$1"
    echo 'root:*:0:0::/root:/bin/bash' >"$1/etc/passwd"
    echo 'root:*:0:' >"$1/etc/group"
    echo '127.0.0.1 localhost' >"$1/etc/hosts"
    printf '%s\n' "Defaults env_reset, secure_path=\"$PATH\"" 'root ALL=(ALL:ALL) ALL' >"$1/etc/sudoers"
}

enter() {
    local place
    for place in "$1"/{etc,var,root,tmp} $top/media; do mount --bind "$place" "/${place##*/}"; done
    $top/DEBIAN/postinst configure
    cd
    exec bash -eux -o pipefail "$2"
}

case $1 in
--enter) enter "$2" "$3" ;;
--isolated)
    lay_out "$2"
    for step in "${@:3}"; do
        host=$top/${step%%:*}
        [ -d "$host" ] || make_host "$host"
        cat $top/stand-ins.sh "${step#*:}" >$top/script
        unshare --mount bash $top/hosts.sh --enter "$host" $top/script
    done
    ;;
*) isolate "$@" ;;
esac
