#!/busybox sh
# shellcheck shell=dash disable=SC2154
# Opens the root volume and hands over to init.sh. The kernel passes on the command line's teegate_* words as variables.
set -eu
/busybox mkdir -p /proc /sys /dev /root
/busybox mount -t proc proc /proc
trap 'poweroff -f' EXIT
trap exit USR2
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev

dmsetup() { /ld-linux-x86-64.so.2 --library-path / /dmsetup "$@"; }
# shellcheck source=volumes.sh
. /volumes.sh
open_volume root "$teegate_root" /root

for folder in dev sys proc; do mount --move /$folder /root/$folder; done
exec /busybox switch_root /root /boot/init.sh
