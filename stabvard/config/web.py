"""The web configuration file of Prometheus exporters: TLS, and users with their passwords."""

import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from stabvard.config.document import Document, read_document
from stabvard.config.section import Section, Text, located_file

_VERSIONS = {"TLS12": ssl.TLSVersion.TLSv1_2, "TLS13": ssl.TLSVersion.TLSv1_3}
_CLIENT_CERTIFICATES = {
    "NoClientCert": ssl.CERT_NONE,
    "VerifyClientCertIfGiven": ssl.CERT_OPTIONAL,
    "RequireAndVerifyClientCert": ssl.CERT_REQUIRED,
}
_BCRYPT = re.compile(r"\$2[aby]\$(0[4-9]|1[0-6])\$[./A-Za-z0-9]{21}[.Oeu][./A-Za-z0-9]{31}")
_TLS = "tls_server_config"


class TlsKeys(Section):
    cert_file: Text
    key_file: Text
    client_auth_type: Literal[
        "NoClientCert", "VerifyClientCertIfGiven", "RequireAndVerifyClientCert"
    ] = "NoClientCert"
    client_ca_file: Text | None = None
    min_version: Literal["TLS12", "TLS13"] = "TLS12"
    max_version: Literal["TLS12", "TLS13"] = "TLS13"


class WebKeys(Section):
    tls_server_config: dict[str, Any] | None = None
    basic_auth_users: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class WebConfig:
    tls: ssl.SSLContext | None = None
    users: Mapping[str, bytes] = field(default_factory=dict, repr=False)
    """The bcrypt hash of each user's password."""

    @property
    def is_guarded(self) -> bool:
        """Whether a client must show a password or a certificate."""
        return bool(self.users or (self.tls and self.tls.verify_mode == ssl.CERT_REQUIRED))


def _context(keys: TlsKeys, document: Document) -> ssl.SSLContext:
    context, folder = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), document.path.parent
    if keys.max_version < keys.min_version:
        raise document.error((_TLS, "max_version"), "it is below min_version")
    if (keys.client_auth_type == "NoClientCert") != (keys.client_ca_file is None):
        problem = "give it and client_ca_file together, or neither"
        raise document.error((_TLS, "client_auth_type"), problem)
    context.minimum_version = _VERSIONS[keys.min_version]
    context.maximum_version = _VERSIONS[keys.max_version]
    context.verify_mode = _CLIENT_CERTIFICATES[keys.client_auth_type]
    certificate, key = (located_file(name, folder) for name in (keys.cert_file, keys.key_file))
    try:
        context.load_cert_chain(certificate, key, password="")  # or it would ask at the terminal
    except OSError as error:
        remedy = "give two PEM files that belong together, the key with no passphrase"
        problem = f"{certificate} with {key}: {error.strerror}; {remedy}"
        raise document.error((_TLS, "cert_file"), problem) from None
    if keys.client_ca_file:
        authority = located_file(keys.client_ca_file, folder)
        try:
            context.load_verify_locations(authority)
        except OSError as error:
            raise document.error(
                (_TLS, "client_ca_file"), f"{authority}: {error.strerror}"
            ) from None
    return context


def load_web_config(path: Path | None) -> WebConfig:
    """Raises ConfigError, also for a key that stabvard does not support."""
    if path is None:
        return WebConfig()
    document = read_document(path)
    keys = WebKeys.read(document.data or {}, document, ())
    for user, hashed in keys.basic_auth_users.items():
        if ":" in user or not (isinstance(hashed, str) and _BCRYPT.fullmatch(hashed)):
            problem = "give a bcrypt hash of cost 4 to 16, as `htpasswd -nBC 10 USER` prints"
            raise document.error(("basic_auth_users", user), f"{problem}, and a name with no colon")
    users = {user: hashed.encode() for user, hashed in keys.basic_auth_users.items()}
    if not keys.tls_server_config:
        return WebConfig(None, users)
    return WebConfig(
        _context(TlsKeys.read(keys.tls_server_config, document, (_TLS,)), document), users
    )
