"""Mounts a file system whose every operation is answered over a Unix socket. Usage: bridge.py SOCKET MOUNTPOINT"""

import ctypes
import errno
import json
import os
import socket
import subprocess
import sys
import threading

from fusepy import FUSE, FuseOSError, Operations, fuse_get_context

SOCKET, MOUNTPOINT = sys.argv[1:]


def ask(*call):
    with socket.socket(socket.AF_UNIX) as peer:
        peer.connect(SOCKET)
        peer.sendall(json.dumps(call).encode() + b"\n")
        reply = json.load(peer.makefile())
    if "error" in reply:
        raise FuseOSError(getattr(errno, reply["error"]))
    return reply.get("result")


class Bridge(Operations):
    def init(self, path):
        print("mounted", flush=True)

    def getattr(self, path, fh=None):
        return {"st_mode": ask("mode", path), "st_nlink": 1}

    def readdir(self, path, fh):
        return ask("list", path)

    def mkdir(self, path, mode):
        ask("mkdir", path)

    def rmdir(self, path):
        ask("rmdir", path)

    def read(self, path, size, offset, fh):
        return bytes.fromhex(ask("read", path, size, offset))

    def write(self, path, data, offset, fh):
        ask("write", path, data.hex())
        return len(data)

    def ioctl(self, path, cmd, arg, fh, flags, data):
        caller = fuse_get_context()[2]
        try:
            ask("ioctl", path, cmd & 0xFFFFFFFF, arg, caller)
        finally:
            # FUSE copies `data` back over the argument, even after an error, so it must hold what was written there.
            with open(f"/proc/{caller}/mem", "rb", buffering=0) as memory:
                memory.seek(arg)
                result = memory.read(cmd >> 16 & 0x3FFF)
            ctypes.memmove(data, result, len(result))


def unmount_when_abandoned():
    sys.stdin.read()
    subprocess.run(["fusermount3", "-uz", MOUNTPOINT], check=False)
    os._exit(0)


threading.Thread(target=unmount_when_abandoned).start()
FUSE(Bridge(), MOUNTPOINT, foreground=True, direct_io=True, attr_timeout=0, entry_timeout=0)
