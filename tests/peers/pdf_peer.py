"""An ASP on pyHanko: prepares a PDF, and completes and validates it."""

import sys
from pathlib import Path

from pyhanko.keys import load_cert_from_pemder
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.pdf_utils.writer import PageObject, PdfFileWriter
from pyhanko.sign import signers
from pyhanko.sign.signers import cms_embedder
from pyhanko.sign.validation import validate_pdf_signature
from pyhanko_certvalidator import ValidationContext


def sign(file):
    """Prints the hash to sign, and then reads the CMS as a line of hex."""
    writer = PdfFileWriter()
    contents = writer.add_object(
        generic.StreamObject(stream_data=b"72 72 200 200 re S")
    )
    writer.insert_page(PageObject(contents=contents, media_box=(0, 0, 595, 842)))
    steps = cms_embedder.PdfCMSEmbedder().write_cms(field_name="eSign", writer=writer)
    next(steps)
    # In hex digits: the 8,192 bytes that the thriftiest ASPs reserve.
    placeholder = signers.SignatureObject(bytes_reserved=2 * 8192)
    steps.send(cms_embedder.SigObjSetup(sig_placeholder=placeholder))
    digest, output = steps.send(cms_embedder.SigIOSetup(md_algorithm="sha256"))
    print(digest.document_digest.hex(), flush=True)
    digest.fill_with_cms(output, bytes.fromhex(input()))
    Path(file).write_bytes(output.getvalue())


def validate(file, root, evidence):
    """With fetching off and revocation data required, and either the signature's or none."""
    with open(file, "rb") as pdf:
        [signature] = PdfFileReader(pdf).embedded_signatures
        [archive] = [
            attribute["values"][0]
            for attribute in signature.signer_info["signed_attrs"]
            if attribute["type"].dotted == "1.2.840.113583.1.1.8"
        ]
        ocsps, crls = list(archive["ocsp"]), list(archive["crl"])
        context = ValidationContext(
            trust_roots=[load_cert_from_pemder(root)],
            allow_fetching=False,
            revocation_mode="require",
            ocsps=ocsps if evidence == "embedded" else [],
            crls=crls if evidence == "embedded" else [],
        )
        status = validate_pdf_signature(
            signature, context, ts_validation_context=context
        )
    stamp = status.timestamp_validity
    print(
        f"trusted={status.trusted} whole={status.bottom_line}",
        f"stamped={bool(stamp and stamp.trusted)} ocsp={len(ocsps)} crls={len(crls)}",
    )


{"sign": sign, "validate": validate}[sys.argv[1]](*sys.argv[2:])
