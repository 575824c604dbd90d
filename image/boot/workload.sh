# shellcheck shell=dash disable=SC2154
# Runs the workload, for init.sh. Both functions take its folder, variables and command, as arguments for bwrap.

# The workload is "nobody". It sees neither the gate's processes and files, nor a device that makes reports.
run_workload() (
  # If memory runs out, the kernel ends the workload and not the gate.
  echo 1000 >/proc/self/oom_score_adj
  # shellcheck disable=SC2046
  [ -z "$gpus" ] || set -- $(gpu_sandbox) "$@"
  set -- --dev /dev --proc /proc --tmpfs /tmp --tmpfs /sys --ro-bind /sys/devices/system /sys/devices/system "$@"
  if [ -n "$workload_image" ]; then
    set -- --ro-bind /workload / --ro-bind /model /model "$@"
  else
    for folder in bin etc/hosts etc/passwd lib lib64 model usr workload; do set -- --ro-bind /$folder /$folder "$@"; done
  fi
  # --die-with-parent also ends the processes that it leaves behind, which could hold its port or a GPU's memory.
  env -i /bin/setpriv --no-new-privs --bounding-set=-all --reuid=65534 --regid=65534 --clear-groups \
    /bin/bwrap --unshare-user --disable-userns --unshare-pid --unshare-ipc --new-session --die-with-parent "$@"
)

# The host sets the time of day, so this counts the seconds since boot.
now() { cut -d . -f 1 /proc/uptime; }

# A new boot would cost an unlock and a certificate, so a workload that exits is started again instead.
keep_workload_running() {
  local output=/dev/null pause=1 started status
  [ -z "${teegate_show_output:-}" ] || output=/dev/console
  while true; do
    echo 'teegate: starting the workload'
    started=$(now) status=0
    run_workload "$@" >$output 2>&1 || status=$?
    [ $(($(now) - started)) -lt 600 ] || pause=1
    echo "teegate: the workload ended with status $status, and starts again in $pause s"
    sleep $pause
    pause=$((pause < 30 ? pause * 2 : 60))
  done
}
