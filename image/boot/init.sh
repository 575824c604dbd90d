#!/bin/sh
# shellcheck shell=dash disable=SC2154,SC2317 source-path=SCRIPTDIR/..
# Process 1. Starts the GPUs, the network, the gate and the workload, and powers off when the gate ends.
set -eu
trap 'poweroff -f' EXIT
# The power button sends SIGUSR2, and so does "poweroff" without -f, which the kernel runs at Azure's request.
trap exit USR2
echo /bin/busybox poweroff >/proc/sys/kernel/poweroff_cmd
# Nothing reads the console.
exec </dev/null
. /boot/volumes.sh
. /boot/gpus.sh
. /boot/workload.sh

mount -t tmpfs -o mode=0700,nosuid,nodev,noexec tmpfs /run
mount -t securityfs securityfs /sys/kernel/security
mount -t configfs configfs /sys/kernel/config

find_partition manifest
head -c 65536 "$device" | tr -d '\0' >/run/manifest
[ "$(sha256sum </run/manifest)" = "$teegate_manifest  -" ] || fail 'the manifest is not the one that the command line names'
# This also sets "$@" to the workload's folder, variables and command.
# shellcheck source=/dev/null
. /run/manifest
open_volume config "$config_volume" /etc/teegate
open_volume workload "$workload_volume" /workload
[ -z "$model_volume" ] || [ -n "$model_key_sha256" ] || open_volume model "$model_volume" /model

gpus=
if [ -d /opt/nvidia ]; then
  gpus=1
  start_gpus
fi

# Lockdown would have refused NVIDIA's modules, which are not signed.
echo 1 >/proc/sys/kernel/modules_disabled
echo confidentiality >/sys/kernel/security/lockdown
echo "teegate: the kernel's lockdown is $(grep -o '\[.*\]' /sys/kernel/security/lockdown)"
# From here on the kernel prints nothing, not even a panic, whose registers could hold part of a key or a prompt.
echo 0 >/proc/sys/kernel/printk
ulimit -n 65536
hostname localhost

/bin/nft --define "ports={ $ports }" --file /boot/firewall.nft
ip link set lo up
echo 'teegate: waiting for a network card and a DHCP lease'
until [ -e /sys/class/net/eth0 ]; do sleep 1; done
ip link set eth0 up
# Only "wait" can be interrupted by the power button.
udhcpc -i eth0 -s /boot/dhcp.sh -O mtu >/dev/null &
wait $!

# configfs gives each report's files to root, so the gate is root. It may only bind a low port, and set GPUs ready.
mkdir /run/teegate
mkfifo /run/ready
env -i TMPDIR=/run/teegate STATE_DIRECTORY=/run/teegate/state ${gpus:+LD_LIBRARY_PATH=/opt/nvidia/lib} \
  /bin/setpriv --no-new-privs --bounding-set="-all,+net_bind_service${gpus:+,+sys_admin}" \
  /bin/node --use-bundled-ca --max-semi-space-size=16 --no-allocation-site-pretenuring \
  /opt/teegate/dist/cli/main.js -c /etc/teegate/config.yaml --ready-file /run/ready \
  ${model_key_sha256:+--model-key-sha256 "$model_key_sha256"} ${teegate_simulate:+--simulate} &
gate=$!

# The gate writes one line once it is unlocked, has verified the GPUs, and holds the ports that the firewall opens.
# That line is the model's key, which the gate has checked against its hash, or empty.
(
  trap poweroff EXIT
  read -r key </run/ready
  [ -z "$model_key_sha256" ] || open_volume model "$model_volume" /model "$key"
  keep_workload_running "$@"
) &

await_gate() {
  local status=0
  wait "$gate" || status=$?
  echo "teegate: the gate ended with status $status"
  exit
}

# The workload runs on while the gate finishes its streams and sends its usage records.
drain() {
  trap '' USR2
  echo 'teegate: draining the gate, to power off'
  kill "$gate"
  await_gate
}

trap drain USR2
await_gate
