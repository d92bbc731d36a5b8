"""What becomes of a PDF after it is signed: pyHanko makes the changes, and gives its own verdicts."""

import asyncio
import io
import json
import logging
import sys
from pathlib import Path

from pyhanko.keys import load_certs_from_pemder
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign import fields, signers
from pyhanko.sign.validation import ades, policy_decl, validate_pdf_signature
from pyhanko_certvalidator import ValidationContext
from pyhanko_certvalidator import policy_decl as certificates
from pyhanko_certvalidator.context import CertValidationPolicySpec
from pyhanko_certvalidator.registry import SimpleTrustManager


def parse(writer, text):
    return generic.read_object(
        io.BytesIO(text.encode() + b" "), writer.root.container_ref
    )


def updated(source, name, change):
    writer = IncrementalPdfFileWriter(io.BytesIO(Path(source).read_bytes()))
    change(writer)
    with open(name, "wb") as output:
        writer.write(output)


def sign(source, name, field="Author", **about):
    signer = signers.SimpleSigner.load("other.key", "other.pem")
    writer = IncrementalPdfFileWriter(io.BytesIO(Path(source).read_bytes()))
    about = signers.PdfSignatureMetadata(field_name=field, **about)
    Path(name).write_bytes(signers.sign_pdf(writer, about, signer).getvalue())


def first_page(writer):
    page, _ = writer.find_page_for_modification(0)
    writer.mark_update(page)
    return page.get_object()


def overwrite_text(writer):
    contents = first_page(writer).raw_get("/Contents")
    new = generic.StreamObject(stream_data=b"0 0 500 500 re f")
    writer.objects[(contents.generation, contents.idnum)] = new


def add_content(writer):
    cover = generic.StreamObject(stream_data=b"0 0 500 500 re f")
    writer.add_stream_to_page(0, writer.add_object(cover))


def add_note(writer):
    note = parse(
        writer, "<</Type /Annot /Subtype /FreeText /Rect [9 9 99 99] /Contents (Void)>>"
    )
    page = first_page(writer)
    page["/Annots"] = generic.ArrayObject(
        [*page.get("/Annots", []), writer.add_object(note)]
    )


def drop_page(writer):
    pages = writer.root["/Pages"]
    pages["/Kids"].pop()
    pages["/Count"] = generic.NumberObject(3)
    writer.update_container(pages)


def add_script(writer):
    writer.root["/OpenAction"] = parse(writer, "<</S /JavaScript /JS (1)>>")
    writer.update_root()


def edit_field(at, key, value):
    def change(writer):
        field = writer.root["/AcroForm"]["/Fields"][at].get_object()
        field[key] = parse(writer, value)
        writer.update_container(field)

    return change


def reword_reason(writer):
    signature = writer.root["/AcroForm"]["/Fields"][-1]["/V"]
    signature["/Reason"] = generic.TextStringObject("Under protest")
    writer.update_container(signature)


def retitle(writer):
    writer.set_info(parse(writer, "<</Title (Another)>>"))


def add_field(writer):
    fields.append_signature_field(
        writer, fields.SigFieldSpec("Late", box=(9, 9, 99, 99))
    )


def spoil():
    """Writes sound and spoiled files, beside those of `pdf_kit.py make`."""
    sign("form.pdf", "base.pdf")
    sign(
        "form.pdf",
        "sha512.pdf",
        md_algorithm="sha512",
        subfilter=fields.SigSeedSubFilter.PADES,
    )
    sign(
        "form.pdf",
        "sealed.pdf",
        certify=True,
        docmdp_permissions=fields.MDPPerm.NO_CHANGES,
    )
    sign("base.pdf", "countersigned.pdf", field="Second")
    sign("signed.pdf", "in-field.pdf", field="Landlord")
    fill = edit_field(0, "/V", "(Another tenant)")
    for source, name, change in [
        ("base", "overwritten", overwrite_text),
        ("countersigned", "overlaid", add_content),
        ("base", "annotated", add_note),
        ("base", "shortened", drop_page),
        ("base", "scripted", add_script),
        ("base", "filled", fill),
        ("base", "moved", edit_field(0, "/Rect", "[0 0 595 842]")),
        ("base", "reworded", reword_reason),
        ("base", "retitled", retitle),
        ("sealed", "unsealed", fill),
        ("certified", "widened", add_field),
    ]:
        updated(f"{source}.pdf", f"{name}.pdf", change)


def seeded(name, seeds):
    updated("fields.pdf", name, edit_field(0, "/SV", Path(seeds).read_text()))


def verdicts(root, *files):
    """A line of JSON for each file, in the terms of `muhar pdf verify`."""
    context = ValidationContext(trust_roots=list(load_certs_from_pemder([root])))
    for file in files:
        found = []
        for signature in PdfFileReader(
            io.BytesIO(Path(file).read_bytes())
        ).embedded_signatures:
            status = validate_pdf_signature(signature, context)
            level = status.modification_level
            found.append(
                {
                    "intact": status.intact and status.valid,
                    "trusted": status.trusted,
                    "changes": level.name if level else "OTHER",
                    "is_valid": status.bottom_line,
                }
            )
        print(json.dumps(found))


def policy(root, rule):
    rule = certificates.RevocationCheckingRule[rule]
    checking = certificates.RevocationCheckingPolicy(rule, rule)
    roots = SimpleTrustManager.build(trust_roots=load_certs_from_pemder([root]))
    return CertValidationPolicySpec(roots, certificates.CertRevTrustPolicy(checking))


def lasting(file, root, tsa_rule):
    """ETSI's validation of long-term signatures, with no network. Signers need revocation data."""
    offline = policy_decl.RevinfoOnlineFetchingRule.LOCAL_ONLY
    spec = policy_decl.SignatureValidationSpec(
        cert_validation_policy=policy(root, "CRL_OR_OCSP_REQUIRED"),
        ts_cert_validation_policy=policy(root, tsa_rule),
        revinfo_gathering_policy=policy_decl.RevocationInfoGatheringSpec(offline),
    )
    reader = PdfFileReader(io.BytesIO(Path(file).read_bytes()))
    if reader.encrypted:
        reader.decrypt(Path("password").read_text())
    for signature in reader.embedded_regular_signatures:
        result = asyncio.run(
            ades.ades_lta_validation(
                signature, policy_decl.PdfSignatureValidationSpec(spec)
            )
        )
        print(result.ades_subindic.name)


logging.disable(logging.WARNING)
commands = [spoil, seeded, verdicts, lasting]
{each.__name__: each for each in commands}[sys.argv[1]](*sys.argv[2:])
