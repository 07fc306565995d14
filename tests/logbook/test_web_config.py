"""TLS and passwords, from the web configuration file of Prometheus exporters."""

import base64
import ssl
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import bcrypt
import pytest
import trustme
import yaml

from stabvard.serve.app import Server
from tests.support.daemons import append, following, tagged
from tests.support.processes import Prometheus, eventually

TLS = {"cert_file": "server.pem", "key_file": "server.key"}


def hashed(password, cost=4):
    return bcrypt.hashpw(password.encode(), bcrypt.gensalt(cost)).decode().replace("$2b$", "$2y$")


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "server.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "server.key")
    return authority


def guarded(lab, **web):
    (lab.folder / "web.yml").write_text(yaml.safe_dump(web))
    return following(lab.folder / "log") | {"web_config": "web.yml"}


def status(url, login=None, context=None):
    headers = (
        {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if login else {}
    )
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    try:
        with urllib.request.build_opener(*handlers).open(
            urllib.request.Request(url, headers=headers)
        ) as response:
            return response.status
    except urllib.error.HTTPError as error:
        return error.code


def test_every_route_but_healthz_needs_the_password_and_prometheus_scrapes_over_tls(lab, authority):
    daemon = lab.daemon(
        **guarded(lab, tls_server_config=TLS, basic_auth_users={"prom": hashed("pä:ss")})
    )
    append(lab.folder / "log", tagged(range(100)))
    context = ssl.create_default_context(cafile=lab.folder / "ca.pem")
    routes = [
        each.canonical.replace("{name}", "c")
        for each in Server(None, None, None)._runner.app.router.resources()
    ]
    assert daemon.url.startswith("https://") and len(routes) > 10
    for route in (*routes, "/nowhere", "/healthz/../metrics"):
        for login in (None, "prom:wrong", "nobody:pä:ss", "prom:" + "x" * 200):
            assert status(daemon.url + route, login, context) == (
                200 if route == "/healthz" else 401
            )
    scrape = {
        "scheme": "https",
        "tls_config": {"ca_file": str(lab.folder / "ca.pem")},
        "basic_auth": {"username": "prom", "password": "pä:ss"},
    }
    prometheus = lab.own(Prometheus(lab.folder, [daemon.url], scrape=scrape))
    assert prometheus.query("stabvard_samples_total == 100")

    guarded(lab, tls_server_config=TLS, basic_auth_users={"prom": hashed("new")})
    daemon.reload()
    assert [
        status(f"{daemon.url}/metrics", f"prom:{each}", context) for each in ("pä:ss", "new")
    ] == [401, 200]
    guarded(lab, basic_auth_user={})
    assert "refused" in daemon.reload().log
    assert status(f"{daemon.url}/metrics", None, context) == 401


def test_wrong_guesses_hold_up_neither_samples_nor_a_known_user(lab):
    daemon = lab.daemon(**guarded(lab, basic_auth_users={"prom": hashed("right", 12)}))
    url = f"{daemon.url}/api/v1/channels/c"
    assert status(url, "prom:right") == 200
    with ThreadPoolExecutor(40) as pool:
        guesses = [pool.submit(status, url, f"prom:{k}") for k in range(40)]
        eventually(lambda: any(each.done() and each.result() == 429 for each in guesses))
        append(lab.folder / "log", tagged(range(100)))
        daemon.login = "prom:right"
        daemon.report("c", 100)
        assert not all(each.done() for each in guesses)
    assert {each.result() for each in guesses} == {401, 429}


def test_a_client_certificate(lab, authority):
    tls = TLS | {"client_auth_type": "RequireAndVerifyClientCert", "client_ca_file": "ca.pem"}
    daemon = lab.daemon(**guarded(lab, tls_server_config=tls))
    context, url = ssl.create_default_context(cafile=lab.folder / "ca.pem"), f"{daemon.url}/metrics"
    with pytest.raises(OSError):
        status(url, context=context)
    authority.issue_cert("prometheus").configure_cert(context)
    assert status(url, context=context) == 200


@pytest.mark.parametrize(
    ("web", "problem"),
    [
        ({"http_server_config": {"http2": False}}, "http_server_config: unknown key"),
        ({"tls_server_config": TLS | {"cipher_suites": ["x"]}}, "cipher_suites: unknown key"),
        ({"tls_server_config": TLS | {"min_version": "TLS10"}}, "min_version"),
        ({"tls_server_config": TLS | {"key_file": "ca.pem"}}, "belong together"),
        ({"tls_server_config": TLS | {"client_ca_file": "ca.pem"}}, "client_auth_type"),
        ({"basic_auth_users": {"prom": "plain-secret"}}, "bcrypt hash"),
    ],
)
def test_what_is_not_supported_is_an_error(cli, lab, authority, web, problem):
    assert cli("check", "--config", lab.configure(**guarded(lab, **web))) == 78
    assert problem in cli.err and "plain-secret" not in cli.err


@pytest.mark.parametrize(
    ("listen", "users", "warns"),
    [("0.0.0.0:1", {}, True), ("0.0.0.0:1", {"a": hashed("b")}, False), ("[::1]:1", {}, False)],
    ids=["open", "guarded", "loopback"],
)
def test_listening_beyond_loopback_with_no_password_is_a_warning(cli, lab, listen, users, warns):
    config = lab.configure(**guarded(lab, basic_auth_users=users), listen=listen)
    assert cli("check", "--config", config) == 0
    assert ("there is no password" in cli.err) == warns
