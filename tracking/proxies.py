"""Keeps web proxies away from loopback, for every library here and in the processes we start."""

import os
import urllib.request
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

LOOPBACK = ["127.0.0.1", "localhost", "::1"]
SERVERS = ["PREFECT_API_URL", "MLFLOW_TRACKING_URI"]


def bypass_proxy() -> None:
    """Adds loopback to no_proxy, the one setting that httpx, requests and websockets all obey."""
    proxies = urllib.request.getproxies()
    listed = [host.strip() for host in proxies.pop("no", "").split(",") if host.strip()]
    if not proxies or listed == ["*"]:
        return
    direct = [*listed, *LOOPBACK, *filter(None, map(_direct_host, SERVERS))]
    for scheme, proxy in proxies.items():
        # Once no_proxy is set, Python no longer asks Windows or macOS for the system's proxies.
        # GNOME writes socks://, with which httpx makes no client at all.
        _set(f"{scheme}_proxy", proxy.replace("socks://", "socks5://"))
    _set("no_proxy", ",".join(dict.fromkeys(direct)))


def _direct_host(variable: str) -> str | None:
    """That server's host, if it is loopback or among the system's exceptions to its proxy."""
    with suppress(ValueError):
        host = urlsplit(os.environ.get(variable, "").strip()).hostname
        if host and (urllib.request.proxy_bypass(host) or ip_address(host).is_loopback):
            return host
    return None


def _set(name: str, value: str) -> None:
    os.environ[name] = value
    if name.upper() in os.environ:
        os.environ[name.upper()] = value
