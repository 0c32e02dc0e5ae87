"""bacpypes3's layers, put together on a socket that cannot broadcast.

The library's own applications allow broadcasts on their sockets, and listen for them. Without
SO_BROADCAST, the kernel refuses to send one, whatever the layers above may ask.
"""

import contextlib
import logging
import socket
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from bacpypes3.app import Application
from bacpypes3.appservice import ApplicationServiceAccessPoint
from bacpypes3.comm import bind
from bacpypes3.ipv4.link import NormalLinkLayer
from bacpypes3.netservice import NetworkServiceAccessPoint, NetworkServiceElement
from bacpypes3.pdu import IPv4Address

logging.getLogger("bacpypes3").setLevel(logging.CRITICAL)  # failures are reported, and only once


def application(device: Any = None) -> Any:
    """With its network layer, and on no network yet. A client needs no `device` object."""
    made = Application()
    made.asap = ApplicationServiceAccessPoint(device, made.device_info_cache)
    made.nsap = NetworkServiceAccessPoint()
    bind(NetworkServiceElement(), made.nsap)
    bind(made, made.asap, made.nsap)
    if device:
        made.add_object(device)
    return made


def host_and_port(url: str) -> tuple[str, int]:
    """Raises OSError if the host has no IPv4 address, or one that means several hosts."""
    parts = urlsplit(url)
    host = socket.gethostbyname(parts.hostname or "")
    if ip_address(host).is_multicast:
        raise OSError(f"{host} is a multicast address; give the device's own")
    return host, parts.port or 0


@contextlib.contextmanager
def attached(
    to: Any, address: tuple[str, int], *, serves: bool = False, network: int | None = None
) -> Iterator[None]:
    """Puts an application on IP. If it `serves`, it listens at the address.

    Otherwise its socket is connected to the address, so it neither reaches nor hears another.
    """
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as plug:
        (plug.bind if serves else plug.connect)(address)
        own = IPv4Address("{}/32:{}".format(*plug.getsockname()))
        layer = NormalLinkLayer(own, bind_socket=plug)
        to.nsap.bind(layer, net=network, address=own)
        try:
            yield
        finally:
            layer.close()
