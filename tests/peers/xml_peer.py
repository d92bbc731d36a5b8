"""An ASP on signxml. It takes the same jobs as XmlPeer.java."""

import sys
from pathlib import Path

from lxml import etree
from signxml import InvalidSignature, XMLSigner, XMLVerifier, namespaces


class LegacySigner(XMLSigner):
    def check_deprecated_methods(self):
        """Allows SHA-1, as old SDKs do."""


def sign(file, key, certificate, c14n, method, digest, style):
    signer = LegacySigner(
        signature_algorithm=method, digest_algorithm=digest, c14n_algorithm=c14n
    )
    if style == "plain":
        signer.namespaces = {None: namespaces.ds}
        signer.excise_empty_xmlns_declarations = True
    signed = signer.sign(
        etree.parse(file).getroot(),
        key=Path(key).read_bytes(),
        cert=Path(certificate).read_text(),
    )
    Path(file).write_bytes(etree.tostring(signed, encoding="UTF-8"))


def verify(file, certificate):
    verifier = XMLVerifier()
    verifier.excise_empty_xmlns_declarations = True
    try:
        verifier.verify(
            Path(file).read_bytes(), x509_cert=Path(certificate).read_text()
        )
    except InvalidSignature:
        print("false")
    else:
        print("true")


for line in sys.stdin:
    verb, *arguments = line.split()
    {"sign": sign, "verify": verify}[verb](*arguments)
