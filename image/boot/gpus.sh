# shellcheck shell=dash
# Starts NVIDIA's driver, for init.sh. A confidential GPU allows one secure session for each reset, and is lost if its
# first user exits. So nothing may open a GPU before the daemon, which then holds it.

# Prints the sysfs folder of each of NVIDIA's PCI devices whose class begins with $1.
nvidia_devices() {
  for folder in /sys/bus/pci/devices/*; do
    case $(cat "$folder/vendor"):$(cat "$folder/class") in 0x10de:"$1"*) realpath "$folder" ;; esac
  done
}

# Takes a node's name, its driver's name and its minor number.
make_node() {
  mknod -m 0666 "/dev/$1" c "$(awk -v name="$2" '$2 == name { print $1; exit }' /proc/devices)" "$3"
}

load_driver() {
  local present=0 options=
  # Azure offers a GPU some time after the kernel has started.
  for _ in $(seq 15); do [ -n "$(nvidia_devices 0x03)" ] || sleep 1; done
  [ -z "$(nvidia_devices 0x0680)" ] || fail 'this VM has NVSwitches, which the image cannot run: give it one GPU'
  for gpu in $(nvidia_devices 0x03); do
    # A B200 does not start without this. Where the host offers no reset, the file is absent.
    [ ! -e "$gpu/reset" ] || echo 1 >"$gpu/reset"
    present=$((present + 1))
  done
  [ $present -gt 1 ] || options=NVreg_NvLinkDisable=1

  echo 'teegate: loading the GPU driver'
  printf /opt/nvidia/firmware >/sys/module/firmware_class/parameters/path
  insmod /opt/nvidia/modules/nvidia.ko $options || fail "NVIDIA's driver did not start, and this image needs a GPU"
  insmod /opt/nvidia/modules/nvidia-uvm.ko
  for _ in $(seq 60); do
    listed=$(find /proc/driver/nvidia/gpus -name information | wc -l)
    [ "$listed" -eq 0 ] || [ "$listed" -lt $present ] || return 0
    sleep 1
  done
  fail "NVIDIA's driver lists $listed of $present GPUs"
}

start_gpus() {
  load_driver
  make_node nvidiactl nvidiactl 255
  # shellcheck disable=SC2013
  for minor in $(awk '/^Device Minor:/ { print $3 }' /proc/driver/nvidia/gpus/*/information); do
    make_node "nvidia$minor" nvidia "$minor"
  done
  make_node nvidia-uvm nvidia-uvm 0
  make_node nvidia-uvm-tools nvidia-uvm 1

  echo "teegate: starting NVIDIA's persistence daemon"
  env -i LD_LIBRARY_PATH=/opt/nvidia/daemon /opt/nvidia/daemon/nvidia-persistenced --uvm-persistence-mode
  local state=/run/nvidia-persistenced daemon
  for _ in $(seq 120); do [ -S $state/socket ] || sleep 1; done
  [ -S $state/socket ] || fail "NVIDIA's persistence daemon did not start"
  daemon=$(cat $state/nvidia-persistenced.pid)
  {
    while kill -0 "$daemon" 2>/dev/null; do sleep 1; done
    echo "teegate: NVIDIA's persistence daemon has ended, and only a new boot can bring the GPUs back"
    poweroff
  } &
}

# Prints bwrap's arguments for what CUDA needs.
gpu_sandbox() {
  echo --ro-bind /opt/nvidia/lib /nvidia
  for node in /dev/nvidia*; do echo --dev-bind "$node" "$node"; done
  for folder in /sys/module/nvidia*; do echo --ro-bind "$folder" "$folder"; done
  for gpu in $(nvidia_devices 0x03); do
    echo --ro-bind "$gpu" "$gpu" --symlink "$gpu" "/sys/bus/pci/devices/${gpu##*/}"
  done
}
