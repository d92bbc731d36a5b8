"""Takes a CMS signature apart with asn1crypto, and saves its parts for openssl to judge."""

import json
import sys
from pathlib import Path

from asn1crypto import cms, core, ocsp, pdf

REVOCATION_VALUES = "1.2.840.113549.1.9.16.2.24"


class BasicResponses(core.SequenceOf):
    _child_spec = ocsp.BasicOCSPResponse


class RevocationValues(core.Sequence):
    _fields = (("ocsp", BasicResponses, {"explicit": 1}),)


def save(kind, items):
    names = [f"{sys.argv[1]}.{kind}{number}" for number, _ in enumerate(items)]
    for name, item in zip(names, items):
        Path(name).write_bytes(item if isinstance(item, bytes) else item.dump())
    return names


def wrap(basic):
    body = {"response_type": "basic_ocsp_response", "response": basic}
    return ocsp.OCSPResponse({"response_status": "successful", "response_bytes": body})


def values(attributes, oid):
    return [
        each["values"][0] for each in attributes or [] if each["type"].dotted == oid
    ]


data = cms.ContentInfo.load(Path(sys.argv[1]).read_bytes(), strict=True)["content"]
[signer] = data["signer_infos"]
signed, unsigned = signer["signed_attrs"], signer["unsigned_attrs"]
archives = [
    pdf.RevocationInfoArchival.load(archive.dump())
    for archive in values(signed, "1.2.840.113583.1.1.8")
]
basics = [
    basic
    for each in values(unsigned, REVOCATION_VALUES)
    for basic in RevocationValues.load(each.dump())["ocsp"]
]
parts = {
    "certificates": data["certificates"],
    "signed_ocsp": [each for archive in archives for each in archive["ocsp"] or []],
    "signed_crls": [each for archive in archives for each in archive["crl"] or []],
    "unsigned_ocsp": [wrap(basic) for basic in basics],
    "unsigned_crls": data["crls"] or [],
    "timestamps": values(unsigned, "1.2.840.113549.1.9.16.2.14"),
    "value": [signer["signature"].native],
}
print(json.dumps({kind: save(kind, items) for kind, items in parts.items()}))
