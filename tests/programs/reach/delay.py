"""Makes two network interfaces, named by the arguments, that are 10 ms apart."""

import asyncio
import contextlib
import fcntl
import os
import sys

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def deliver(end, packet):
    with contextlib.suppress(OSError):
        os.write(end, packet)


loop, ends = asyncio.new_event_loop(), [os.open("/dev/net/tun", os.O_RDWR) for _ in range(2)]
for name, near, far in zip(sys.argv[1:], ends, reversed(ends)):
    fcntl.ioctl(near, TUNSETIFF, name.encode().ljust(16, b"\0") + TUN_WITHOUT_HEADER.to_bytes(2, sys.byteorder) + bytes(22))
    loop.add_reader(near, lambda near=near, far=far: loop.call_later(0.01, deliver, far, os.read(near, 2000)))
print("ready")
loop.run_forever()
