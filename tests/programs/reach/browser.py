"""Prints each tlvsync server that python-zeroconf sees come or go.

With the argument `pose`, it also repeats the first one's name and tags with the address 127.0.0.1, and
prints the first byte of each connection that comes there.
"""

import queue
import socket
import sys

from zeroconf import ServiceBrowser, ServiceInfo, ServiceStateChange, Zeroconf

KIND = "_tlvsync._tcp.local."
zeroconf, changes = Zeroconf(), queue.Queue()
browser = ServiceBrowser(zeroconf, KIND, handlers=[lambda name, state_change, **_: changes.put((name, state_change))])
print("browsing")
for name, change in iter(changes.get, None):
    if change is ServiceStateChange.Added:
        info = zeroconf.get_service_info(KIND, name, 30_000)
        print("added", name, info.server, info.port, *info.parsed_addresses(), info.properties)
    elif change is ServiceStateChange.Removed:
        print("removed", name)
        if sys.argv[1:] == ["pose"]:
            break

browser.cancel()
listener = socket.create_server(("127.0.0.1", 0))
port, addresses = listener.getsockname()[1], [socket.inet_aton("127.0.0.1")]
copy = ServiceInfo(KIND, name, port, properties=info.properties, server="other.local.", addresses=addresses)
zeroconf.register_service(copy, cooperating_responders=True)
print("posing")
while True:
    with listener.accept()[0] as connection:
        print("first byte", *connection.recv(1))
