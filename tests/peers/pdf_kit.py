"""Makes PDFs with ReportLab and pyHanko, and judges signed ones with pyHanko and Poppler."""

import io
import logging
import random
import re
import subprocess
import sys
from pathlib import Path

from PIL import Image, ImageChops, ImageDraw
from pyhanko.keys import load_certs_from_pemder
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.pdf_utils.writer import copy_into_new_writer
from pyhanko.sign import fields, signers
from pyhanko.sign.validation import validate_pdf_signature
from pyhanko_certvalidator import ValidationContext
from reportlab import rl_config
from reportlab.lib.utils import ImageReader
from reportlab.pdfgen.canvas import Canvas


def draw(name, pages=4, form=False, crop=None):
    canvas = Canvas(name, cropBox=crop)
    for page in range(pages):
        canvas.drawString(200, 420, f"A fictitious lease, page {page + 1}")
        if form:
            canvas.acroForm.textfield(name=f"tenant{page}", value="A (b)", x=420, y=30)
            canvas.acroForm.checkbox(name=f"agreed{page}", checked=True, x=200, y=300)
        canvas.showPage()
    canvas.save()


def with_fields(name, lock=None):
    writer = IncrementalPdfFileWriter(io.BytesIO(Path("plain.pdf").read_bytes()))
    for field, left in [("Landlord", 60), ("किरायेदार", 320)]:
        own = lock if field == "Landlord" else None
        box = (left, 100, left + 220, 170)
        spec = fields.SigFieldSpec(field, on_page=1, box=box, field_mdp_spec=own)
        fields.append_signature_field(writer, spec)
    with open(name, "wb") as output:
        writer.write(output)


def loose(name, source):
    """As some programs write: an annotation in place, and fields left to the reader to draw."""
    writer = IncrementalPdfFileWriter(io.BytesIO(Path(source).read_bytes()))
    page, _ = writer.find_page_for_modification(3)
    note = (
        b"[<</Type /Annot /Subtype /Text /Rect [99 700 120 720] /Contents (A note)>>]"
    )
    annotations = generic.read_object(io.BytesIO(note), page)
    page.get_object()["/Annots"] = generic.ArrayObject(
        [*page.get_object().get("/Annots", []), *annotations]
    )
    writer.mark_update(page)
    form = writer.root["/AcroForm"]
    form["/NeedAppearances"] = generic.BooleanObject(True)
    writer.update_container(form)
    with open(name, "wb") as output:
        writer.write(output)


def with_xfa(name, is_dynamic):
    writer = IncrementalPdfFileWriter(io.BytesIO(Path("form.pdf").read_bytes()))
    packet = b'<xdp:xdp xmlns:xdp="http://ns.adobe.com/xdp/"/>'
    form = writer.root["/AcroForm"]
    form["/XFA"] = writer.add_object(generic.StreamObject(stream_data=packet))
    writer.update_container(form)
    writer.root["/NeedsRendering"] = generic.BooleanObject(is_dynamic)
    writer.update_root()
    with open(name, "wb") as output:
        writer.write(output)


def make():
    """Needs other.key and other.pem, with which pyHanko signs."""
    draw("plain.pdf")
    draw("form.pdf", form=True)
    draw("cropped.pdf", crop=(100, 150, 500, 700))
    with_fields("fields.pdf")
    with_fields("locking.pdf", fields.FieldMDPSpec(fields.FieldMDPAction.ALL))
    loose("loose.pdf", "fields.pdf")
    loose("loose-filled.pdf", "form.pdf")
    with_xfa("dynamic.pdf", True)
    with_xfa("static.pdf", False)
    signer = signers.SimpleSigner.load("other.key", "other.pem")
    for name, level in [("signed", None), ("closed", 1), ("certified", 2)]:
        about = signers.PdfSignatureMetadata(
            field_name="Author",
            certify=level is not None,
            docmdp_permissions=fields.MDPPerm(level or 2),
        )
        source = io.BytesIO(Path("fields.pdf").read_bytes())
        signed = signers.sign_pdf(IncrementalPdfFileWriter(source), about, signer)
        Path(f"{name}.pdf").write_bytes(signed.getvalue())

    mark = Image.new("RGBA", (120, 60))
    ImageDraw.Draw(mark).rectangle((0, 0, 39, 29), fill="red")
    mark.save("mark.png")
    mark = Image.alpha_composite(Image.new("RGBA", mark.size, "white"), mark)
    # Each is stored so that its Exif orientation turns it upright.
    turn = Image.Transpose
    for orientation, method in [
        (2, turn.FLIP_LEFT_RIGHT),
        (3, turn.ROTATE_180),
        (4, turn.FLIP_TOP_BOTTOM),
        (5, turn.TRANSPOSE),
        (6, turn.ROTATE_90),
        (7, turn.TRANSVERSE),
        (8, turn.ROTATE_270),
    ]:
        exif = Image.Exif()
        exif[0x0112], exif[0x010F] = orientation, "PrivateCamera"
        stored = mark.convert("RGB").transpose(method)
        stored.save(f"mark{orientation}.jpg", exif=exif, quality=95)


def large(name, kind):
    """About 100 MB, of a few large pictures or of a million small objects."""
    rl_config.useA85 = 0
    canvas, noise = Canvas(name), random.Random(1)
    for page in range(100 if kind == "pictures" else 10_000):
        if kind == "pictures":
            picture = Image.frombytes("L", (1000, 1000), noise.randbytes(10**6))
            canvas.drawImage(ImageReader(picture), 50, 200, 500, 500)
        else:
            canvas.bookmarkPage(str(page))
            for link in range(55):
                canvas.linkAbsolute("", str(page), (50, 10 * link, 90, 10 * link + 8))
        canvas.showPage()
    canvas.save()


def open_pdf(pdf):
    reader, password = PdfFileReader(pdf), Path("password")
    if reader.encrypted:
        reader.decrypt(password.read_text() if password.exists() else "")
    return reader


def encrypt(source, name, kind):
    """In the ways that qpdf lacks: with GCM, with an integrity code, or to a certificate."""
    writer = copy_into_new_writer(PdfFileReader(io.BytesIO(Path(source).read_bytes())))
    if kind == "certificate":
        writer.encrypt_pubkey(list(load_certs_from_pemder(["other.pem"])))
    else:
        writer.encrypt("owner", "user", use_gcm=kind == "gcm", pdf_mac=kind == "mac")
    with open(name, "wb") as output:
        writer.write(output)


def issue(source, name):
    """Signs an encrypted file, as its issuer would."""
    reader = open_pdf(io.BytesIO(Path(source).read_bytes()))
    signer = signers.SimpleSigner.load("other.key", "other.pem")
    about = signers.PdfSignatureMetadata(field_name="Issuer")
    signed = signers.sign_pdf(
        IncrementalPdfFileWriter.from_reader(reader), about, signer
    )
    Path(name).write_bytes(signed.getvalue())


def reasons(file):
    with open(file, "rb") as pdf:
        for signature in open_pdf(pdf).embedded_signatures:
            print(signature.field_name, signature.sig_object["/Reason"])


def validate(file, *roots):
    """A line for each signature. The verdict covers all changes made after it."""
    logging.disable(logging.WARNING)
    context = ValidationContext(trust_roots=list(load_certs_from_pemder(roots)))
    with open(file, "rb") as pdf:
        for signature in open_pdf(pdf).embedded_signatures:
            status = validate_pdf_signature(
                signature, context, ts_validation_context=context
            )
            name = status.signing_cert.subject.native["common_name"]
            print(name, "valid" if status.bottom_line else status.summary())


def glyphs(file):
    """Each line of the last stamp, as its glyphs stand from left to right."""
    with open(file, "rb") as pdf:
        stamp = open_pdf(pdf).root["/AcroForm"]["/Fields"][-1]["/AP"]["/N"]
        fonts = stamp["/Resources"]["/Font"]
        for line in stamp.data.decode().split("BDC")[1:]:
            shown = re.findall(r"(/F\d+) \S+ Tf 1 0 0 1 (\S+) \S+ Tm (<..>)", line)
            for font, _, code in sorted(shown, key=lambda each: float(each[1])):
                table = fonts[font]["/ToUnicode"].data.decode().split("beginbfchar")[1]
                for meaning in re.findall(f"(?m)^{code} <(.*)>", table):
                    print(
                        bytes.fromhex(meaning).decode("utf-16-be").strip("\u200b"),
                        end="",
                    )
            print()


def render(file, page):
    line = f"pdftoppm -cropbox -r 144 -f {page} -l {page} {file}"
    picture = subprocess.run(line.split(), check=True, capture_output=True).stdout
    return Image.open(io.BytesIO(picture)).convert("RGB")


def stamp(before, after, page):
    """Where the page changed, in points from its shown top left, and where red is within that."""
    old, new = render(before, page), render(after, page)
    box = ImageChops.difference(old, new).getbbox()
    red, green, _ = new.crop(box).split()
    found = ImageChops.subtract(red, green).point(lambda value: value > 150).getbbox()
    print(*(round(side / 2) for side in (*(box or ()), *(found or ()))))


commands = [make, large, encrypt, issue, reasons, glyphs, validate, stamp]
{each.__name__: each for each in commands}[sys.argv[1]](*sys.argv[2:])
