#!/bin/sh
# shellcheck shell=dash disable=SC2154
# Process 1. Starts the firewall, the network, the gate and the workload, and powers off when either program ends.
set -eu
trap 'poweroff -f' EXIT
# Nothing reads the console.
exec </dev/null
# This also sets "$@" to the workload's folder, variables and command, as arguments for bwrap.
# shellcheck source=/dev/null
. /run/manifest

# From here on the kernel prints nothing, not even a panic, whose registers could hold part of a key or a prompt.
echo 0 >/proc/sys/kernel/printk
ulimit -c 0
ulimit -n 65536
mount -t configfs configfs /sys/kernel/config
mkdir /run/teegate
hostname localhost

/bin/nft --define "ports={ $(echo "$ports" | tr ' ' ,) }" --file /boot/firewall.nft
ip link set lo up
echo 'teegate: waiting for a network card and a DHCP lease'
until [ -e /sys/class/net/eth0 ]; do sleep 1; done
ip link set eth0 up
udhcpc -i eth0 -s /boot/dhcp.sh -O mtu >/dev/null

# configfs gives each report's files to root, so the gate is root, with no capability but that to bind a low port.
gate() {
  set -- TMPDIR=/run/teegate STATE_DIRECTORY=/run/teegate/state
  [ -z "$secret_prefix" ] || set -- "$@" "$secret_prefix$(cat /run/secret)$secret_suffix"
  env -i "$@" /bin/setpriv --no-new-privs --bounding-set=-all,+net_bind_service \
    /bin/node --use-bundled-ca --max-semi-space-size=16 --no-allocation-site-pretenuring \
    /opt/teegate/dist/cli/main.js \
    -c /etc/teegate/config.yaml ${teegate_simulate:+--simulate}
}

# The workload is "nobody". It sees neither the gate's processes and files, nor a device that makes reports.
workload() {
  set -- --dev /dev --proc /proc --tmpfs /tmp --ro-bind /sys/devices/system /sys/devices/system "$@"
  if [ -n "$workload_image" ]; then
    set -- --ro-bind /workload / --ro-bind /model /model "$@"
  else
    for folder in bin etc/hosts etc/passwd lib lib64 model usr workload; do set -- --ro-bind /$folder /$folder "$@"; done
  fi
  env -i /bin/setpriv --no-new-privs --bounding-set=-all --reuid=65534 --regid=65534 --clear-groups \
    /bin/bwrap --unshare-user --disable-userns --unshare-pid --unshare-ipc --new-session "$@"
}

supervise() {
  local status=0
  "$@" || status=$?
  echo "teegate: the $1 ended with status $status" >/dev/console
  poweroff -f
}

supervise gate &
# The workload starts last, so that it cannot take a port that the firewall has opened for the gate.
for port in $ports; do
  until netstat -ltn 2>/dev/null | grep -q ":$port "; do sleep 1; done
done
output=/dev/null
[ -z "${teegate_show_output:-}" ] || output=/dev/console
echo 'teegate: starting the workload'
supervise workload "$@" >$output 2>&1 &
wait
