# shellcheck shell=dash disable=SC2013
# Opens the disk's volumes, for initrd.sh and init.sh.
export DM_DISABLE_UDEV=1

fail() {
  echo "teegate: $*" >&2
  exit 1
}

# Sets $device. The host chooses which device bears a name, so nothing is believed of it until its hash is checked.
find_partition() {
  for _ in $(seq 60); do
    for found in $(grep -lx "PARTNAME=teegate-$1" /sys/class/block/*/uevent 2>/dev/null); do
      device=/dev/$(basename "$(dirname "$found")")
      [ -b "$device" ] && return
    done
    sleep 1
  done
  fail "no disk has a partition named teegate-$1"
}

# Takes a name, ROOT_HASH:BLOCKS, a folder, and a key if the volume is encrypted.
open_volume() {
  echo "teegate: opening the $1 volume"
  find_partition "$1"
  local root="${2%:*}" blocks="${2#*:}" cipher_key
  if [ -n "${4:-}" ]; then
    # This undoes image/encrypt.js. The key goes through pipes, so that no process has it as an argument.
    cipher_key=$(printf %s "$4$root" | sha512sum | cut -c 1-128)
    echo "0 $(blockdev --getsz "$device") crypt aes-xts-plain64 $cipher_key 0 $device 0 2 sector_size:4096 iv_large_sectors" |
      dmsetup create "$1-clear" --readonly
    device=/dev/mapper/$1-clear
  fi
  # A block that is wrong or unreadable stops the kernel: if the read merely failed, the host could make any one file
  # seem to be missing.
  dmsetup create "$1" --readonly --table \
    "0 $((blocks * 8)) verity 1 $device $device 4096 4096 $blocks $blocks sha256 $root - 2 panic_on_corruption panic_on_error"
  # The workload and the model may be huge, so their blocks are checked only as they are read.
  case $1 in root | config) dd if="/dev/mapper/$1" of=/dev/null bs=1M status=none ;; esac
  mount -t erofs -o ro,nosuid,nodev "/dev/mapper/$1" "$3"
}
