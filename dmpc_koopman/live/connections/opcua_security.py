"""Certificates, encryption and passwords for OPC UA. No server is trusted by default."""

import os
import socket
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.crypto import cert_gen, security_policies, uacrypto
from asyncua.crypto.truststore import TrustStore
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import ExtendedKeyUsageOID

from dmpc_koopman._common import replacing
from dmpc_koopman.study.file.live_schema import Live

PASSWORD = "DMPC_KOOPMAN_PASSWORD"

_URI, _DAYS = "urn:dmpc-koopman:live", 3650
_MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_POLICIES = (  # in the order of preference; the deprecated ones are left out
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)


async def secure(client: Any, live: Live, home: Path) -> None:
    """Prepare a client as the study says. A fault in that is a ``ValueError``."""
    if live.user is not None:
        if PASSWORD not in os.environ:
            raise ValueError(f"live.user: put the password into the environment as {PASSWORD}")
        client.set_user(live.user)
        client.set_password(os.environ[PASSWORD])
    policy, endpoint = _chosen(await client.connect_and_get_server_endpoints(), live.security)
    if policy is None:
        return
    theirs = _leading_certificate(endpoint.ServerCertificate)
    await _require_trust(theirs, live)
    certificate, key = _own_files(live, home)
    if live.certificate is None and not certificate.exists():
        _make_certificate(certificate, key)
    names = (await _load(certificate, "certificate")).extensions.get_extension_for_class(
        x509.SubjectAlternativeName
    )
    client.application_uri = names.value.get_values_for_type(x509.UniformResourceIdentifier)[0]
    try:
        der = uacrypto.der_from_x509(theirs)
        await client.set_security(policy, certificate, key, None, der, _MODES[live.security])
    except (OSError, ValueError, TypeError):
        raise ValueError(f"live.private_key: {key} is no key without a passphrase") from None


def remedy(error: Exception, live: Live, home: Path) -> str:
    """What a refusal by the server means."""
    name = type(error).__name__
    if name in ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid"):
        return f"the server refuses the login ({name}); check live.user and {PASSWORD}"
    if "Certificate" in name or name == "BadSecurityChecksFailed":
        own = _own_files(live, home)[0]
        return f"the server refuses our certificate ({name}); add {own} to those that it trusts"
    return name if name.startswith("Bad") else str(error)


def _chosen(endpoints: list[Any], security: str) -> tuple[Any, Any]:
    offered = {e.SecurityPolicyUri: e for e in endpoints if e.SecurityMode == _MODES[security]}
    if offered and security == "none":
        return None, None
    for policy in _POLICIES:
        if policy.URI in offered:
            return policy, offered[policy.URI]
    modes = [
        f'"{k}"' for k, mode in _MODES.items() if any(e.SecurityMode == mode for e in endpoints)
    ]
    if offered:
        raise ValueError("live.security: the server's policies are outdated; enable Basic256Sha256")
    raise ValueError(
        f'live.security: the server does not offer "{security}", only {" and ".join(modes)}; '
        "enable it there, or ask for what it offers"
    )


async def _require_trust(theirs: x509.Certificate, live: Live) -> None:
    thumbprint = theirs.fingerprint(hashes.SHA1()).hex()  # as OPC UA's tools show it
    shown = f"{theirs.subject.rfc4514_string()}, thumbprint {thumbprint}"
    if live.server_certificate:
        if await _load(live.server_certificate, "server_certificate") != theirs:
            raise ValueError(
                f"live.server_certificate: the server shows another one ({shown}); if it was "
                "renewed, export it from the server again"
            )
    elif live.trusted:
        store = TrustStore([live.trusted], [live.trusted / "crl"])
        try:
            await store.load()
            found = any(live.trusted.iterdir())  # asyncua 1 loads a missing or empty folder
        except (OSError, ValueError):
            found = False
        if not found:
            raise ValueError(f"live.trusted: {live.trusted} holds no certificates to read")
        if not store.validate(theirs):
            raise ValueError(
                f"live.trusted: the server's certificate ({shown}) is expired, revoked or not "
                f"vouched for; put it or its issuer's into {live.trusted}"
            )
    else:
        raise ValueError(
            f"live.server_certificate: this key is missing; export the server's certificate "
            f"({shown}) and name its file, or name a folder of issuers as live.trusted"
        )


def _leading_certificate(chain: bytes) -> x509.Certificate:
    """A server may append its issuers'. In DER, the third and fourth bytes give the length."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])


async def _load(path: Path, key: str) -> x509.Certificate:
    try:
        return await uacrypto.load_certificate(
            path, "pem" if b"-----" in path.read_bytes() else "der"
        )
    except (OSError, ValueError):
        raise ValueError(
            f"live.{key}: cannot read {path}; give a .der or .pem certificate"
        ) from None


def _own_files(live: Live, home: Path) -> tuple[Path, Path]:
    return live.certificate or home / "client.der", live.private_key or home / "client.pem"


def _make_certificate(certificate: Path, key_file: Path) -> None:
    key = cert_gen.generate_private_key()
    names = [x509.UniformResourceIdentifier(_URI), x509.DNSName(socket.gethostname())]
    made = cert_gen.generate_self_signed_app_certificate(
        key, "dmpc_koopman", {}, names, [ExtendedKeyUsageOID.CLIENT_AUTH], _DAYS
    )
    with replacing(key_file) as scratch:
        scratch.chmod(0o600)
        scratch.write_bytes(cert_gen.dump_private_key_as_pem(key))
    with replacing(certificate) as scratch:
        scratch.write_bytes(uacrypto.der_from_x509(made))
