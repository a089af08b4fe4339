import os
import urllib.request
from unittest.mock import patch

import httpx
import pytest
import requests
from servers import free_port
from websockets.sync.client import connect

from polyrate.tracking.proxies import bypass_proxy


@pytest.fixture(autouse=True)
def no_settings():
    others = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    with patch.dict(os.environ, others, clear=True):
        yield


def proxy_for(url):
    """Asks nothing of that address."""
    return requests.utils.select_proxy(url, requests.utils.get_environ_proxies(url))


def assert_reached(prefect):
    for server in (prefect, prefect.replace("127.0.0.1", "localhost")):
        assert httpx.get(f"{server}/health").json() is True
        assert requests.get(f"{server}/health").json() is True
        with connect(f"{server.replace('http', 'ws')}/events/in", subprotocols=["prefect"]) as ws:
            assert ws.response.status_code == 101
    assert proxy_for("http://[::1]:4200") is None


@pytest.mark.parametrize("name", ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "https_proxy"])
def test_loopback_is_reached_and_other_hosts_keep_their_proxy(pages, name):
    proxy, scheme = f"http://127.0.0.1:{free_port()}", "https" if "S" in name.upper() else "http"
    os.environ.update({name: proxy, "NO_PROXY": "inside.invalid"})
    os.environ["MLFLOW_TRACKING_URI"] = "http://127.0.0.2:5000"
    bypass_proxy()
    assert_reached(pages["prefect"])
    assert proxy_for(f"{scheme}://outside.invalid") == proxy
    assert proxy_for(f"{scheme}://inside.invalid") is proxy_for(f"{scheme}://127.0.0.2") is None


@pytest.mark.parametrize("scheme", ["socks", "socks5"])
def test_a_socks_proxy_does_not_stop_the_clients(pages, scheme):
    pytest.importorskip("socksio")
    os.environ["ALL_PROXY"] = f"{scheme}://127.0.0.1:{free_port()}"
    bypass_proxy()
    assert_reached(pages["prefect"])


def test_the_systems_proxy_and_its_exceptions_still_hold(pages, monkeypatch):
    """As on Windows and macOS, where any such variable hides the system's settings."""
    proxy, own = f"http://127.0.0.1:{free_port()}", urllib.request.getproxies_environment

    def bypass(host):
        return urllib.request.proxy_bypass_environment(host) if own() else host == "team.invalid"

    monkeypatch.setattr(urllib.request, "getproxies", lambda: own() or {"https": proxy})
    monkeypatch.setattr(urllib.request, "proxy_bypass", bypass)
    os.environ["MLFLOW_TRACKING_URI"] = "https://team.invalid"
    bypass_proxy()
    assert_reached(pages["prefect"])
    assert proxy_for("https://outside.invalid") == proxy
    assert proxy_for("https://team.invalid") is None


@pytest.mark.parametrize("settings", [{}, {"http_proxy": "http://127.0.0.1:9", "no_proxy": "*"}])
def test_nothing_is_set_where_no_proxy_is_used(settings):
    os.environ.update(settings)
    before = dict(os.environ)
    bypass_proxy()
    assert dict(os.environ) == before
