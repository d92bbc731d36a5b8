"""Has veraPDF judge PDF/A and PDF/UA files before and after `muhar pdf` signs them.

Usage: pdf_standards.py MUHAR VERAPDF. Each file is the least that its standard allows. None has an
output intent but those that say so, since without one no device colour is allowed at all.
"""

import contextlib
import json
import re
import subprocess
import sys
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from PIL import Image, ImageCms

PEERS = Path(__file__).resolve().parent
FLAVOURS = [
    "1a",
    "1b",
    "2a",
    "2b",
    "2u",
    "3a",
    "3b",
    "3u",
    "4",
    "4e",
    "4f",
    "ua1",
    "ua2",
]
NAME = ["--name", "श्रीमती कीर्ति", "--reason", "رقم 25000 روپے"]
OPTIONS = {
    "invisible": NAME,
    "stamp": ["--stamp", *NAME],
    "tick": ["--pages", "all", "--mark", "tick"],
    "clear": ["--mark", "mark.png", "--at", "top-left", "--size", "300x90"],
    "grey": ["--mark", "grey.png"],
    "photo": ["--mark", "mark6.jpg"],
    "field": ["--field", "Landlord", *NAME],
}


def metadata(flavour):
    part = re.search(r"\d", flavour)[0]
    if flavour.startswith("ua"):
        claim = f"<pdfuaid:part>{part}</pdfuaid:part>"
        claim += "<pdfuaid:rev>2024</pdfuaid:rev>" * (part == "2")
    else:
        claim = f"<pdfaid:part>{part}</pdfaid:part>"
        claim += "<pdfaid:rev>2020</pdfaid:rev>" * (part == "4")
        if level := flavour[1:].upper():
            claim += f"<pdfaid:conformance>{level}</pdfaid:conformance>"
    return f"""<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?>
<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/"
 xmlns:pdfaid="http://www.aiim.org/pdfa/ns/id/" xmlns:pdfuaid="http://www.aiim.org/pdfua/ns/id/">
{claim}<dc:title><rdf:Alt><rdf:li xml:lang="en">A fictitious lease</rdf:li></rdf:Alt></dc:title>
</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>""".encode()


def stream(data, entries=""):
    return (
        f"<<{entries}/Length {len(data)}>>\nstream\n".encode() + data + b"\nendstream"
    )


def write(name, flavour, has_intent=False):
    """Two pages. The second has a tagged figure and an empty signature field."""
    is_new = flavour in ("4", "4e", "4f", "ua2")
    extra = "/OutputIntents [16 0 R]" * has_intent
    extra += "/Names <</EmbeddedFiles <</Names [(note) 18 0 R]>>>>" * (flavour == "4f")
    grey = (
        "/Resources <</ColorSpace <</G [/CalGray <</WhitePoint [0.9505 1 1.089]>>]>>>>"
    )
    page = "/Type /Page /Parent 2 0 R /MediaBox [-10 -10 595 842]"
    namespace = "/NS 15 0 R" * is_new
    objects = [
        f"""<</Type /Catalog /Pages 2 0 R /Metadata 5 0 R /StructTreeRoot 7 0 R /Lang (en)
        /MarkInfo <</Marked true>> /ViewerPreferences <</DisplayDocTitle true>>
        /AcroForm <</Fields [12 0 R]>> {extra}>>""",
        "<</Type /Pages /Kids [3 0 R 4 0 R] /Count 2>>",
        f"<<{page} /Resources <<>>>>",
        f"<<{page} {grey} /Contents 6 0 R /StructParents 0 /Annots [12 0 R] /Tabs /S>>",
        stream(metadata(flavour), "/Type /Metadata /Subtype /XML "),
        stream(b"/Figure <</MCID 0>> BDC /G cs 0.5 sc 200 400 90 90 re f EMC"),
        f"""<</Type /StructTreeRoot /K 8 0 R /ParentTree <</Kids [10 0 R 11 0 R]>>
        {"/Namespaces [15 0 R]" * is_new}>>""",
        f"<</Type /StructElem /S /Document {namespace} /P 7 0 R /K [9 0 R 13 0 R]>>",
        "<</Type /StructElem /S /Figure /P 8 0 R /Pg 4 0 R /Alt (A square) /K 0>>",
        "<</Limits [0 0] /Nums [0 [9 0 R]]>>",
        "<</Limits [1 1] /Nums [1 13 0 R]>>",
        """<</FT /Sig /T (Landlord) /TU (Landlord) /Contents (Landlord) /Type /Annot /Subtype /Widget
        /F 4 /P 4 0 R /Rect [60 100 280 170] /StructParent 1 /AP <</N 14 0 R>>>>""",
        "<</Type /StructElem /S /Form /P 8 0 R /Pg 4 0 R /K <</Type /OBJR /Obj 12 0 R>>>>",
        stream(
            b"", "/Type /XObject /Subtype /Form /BBox [0 0 220 70] /Resources <<>> "
        ),
        "<</Type /Namespace /NS (http://iso.org/pdf2/ssn)>>",
        "<</Type /OutputIntent /S /GTS_PDFA1 /OutputConditionIdentifier (sRGB) /DestOutputProfile 17 0 R>>",
        stream(
            ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), "/N 3 "
        ),
        "<</Type /Filespec /F (note) /UF (note) /AFRelationship /Data /EF <</F 19 0 R>>>>",
        stream(b"A note", "/Type /EmbeddedFile /Subtype /text#2Fplain "),
    ]
    if flavour != "4f":
        objects = objects[: 17 if has_intent else 15]
    body = b"%PDF-" + (b"2.0" if is_new else b"1.4") + b"\n%\xe2\xe3\xcf\xd3\n"
    table = f"xref\n0 {len(objects) + 1}\n0000000000 65535 f \n"
    for number, each in enumerate(objects, 1):
        table += f"{len(body):010} 00000 n \n"
        each = each if isinstance(each, bytes) else each.encode()
        body += f"{number} 0 obj\n".encode() + each + b"\nendobj\n"
    trailer = f"<</Size {len(objects) + 1} /Root 1 0 R /ID [<0123> <4567>]>>"
    end = f"{table}trailer\n{trailer}\nstartxref\n{len(body)}\n%%EOF\n"
    Path(name).write_bytes(body + end.encode())


def run(*words, given=None):
    return subprocess.run(words, input=given, check=True, capture_output=True)


def sign(source, name, options):
    """Gives what the command said."""
    said = run(MUHAR, "pdf", "prepare", source, "--out", f"{name}.prepared", *options)
    prepared = Path(f"{name}.prepared").read_bytes()
    start, end = map(int, re.findall(rb"/ByteRange \[0 (\d+) (\d+)", prepared)[-1])
    line = f"openssl cms -sign -binary -signer other.pem -inkey other.key -outform DER -out {name}.cms"
    run(*line.split(), given=prepared[:start] + prepared[end:])
    run(
        MUHAR,
        "pdf",
        "embed",
        f"{name}.prepared",
        "--signature",
        f"{name}.cms",
        "--out",
        name,
    )
    return said.stderr.decode()


class Tsa(BaseHTTPRequestHandler):
    def do_POST(self):
        query = self.rfile.read(int(self.headers["Content-Length"]))
        line = "openssl ts -reply -config tsa.conf -queryfile /dev/stdin"
        reply = run(*line.split(), given=query).stdout
        self.send_response(200)
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *_):
        pass


def start_tsa():
    """Gives its URL."""
    line = "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=TSA -addext extendedKeyUsage=critical,timeStamping -keyout tsa.key -out tsa.pem"
    run(*line.split())
    settings = "serial=serial signer_cert=tsa.pem signer_key=tsa.key signer_digest=sha256 digests=sha256 default_policy=1.2.3.4.1"
    Path("tsa.conf").write_text(
        "\n".join(["[tsa]", "default_tsa=own", "[own]", *settings.split()])
    )
    server = HTTPServer(("127.0.0.1", 0), Tsa)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


def cases(flavour, tsa):
    """Each file's name, and whether it should conform."""
    sources = [f"{flavour}.pdf"]
    write(sources[0], flavour)
    if flavour == "1b":
        sources.append("1b-linear.pdf")
        run("qpdf", "--linearize", "--newline-before-endstream", *sources)
    elif flavour == "2b":
        write("2b-intent.pdf", flavour, has_intent=True)
        sources.append("2b-packed.pdf")
        run(
            "qpdf",
            "--object-streams=generate",
            "--newline-before-endstream",
            "2b-intent.pdf",
            sources[1],
        )
    for source in sources:
        yield source, True
        for kind, options in OPTIONS.items():
            name = source.replace(".pdf", f"-{kind}.pdf")
            assert sign(source, name, options) == "", name
            yield name, True
    for kind in ("invisible", "field", "stamp"):
        name = f"{flavour}-second-{kind}.pdf"
        said = sign(f"{flavour}-stamp.pdf", name, OPTIONS[kind])
        assert bool(said) == (flavour.startswith("ua") and kind == "stamp"), (
            name,
            said,
        )
        # veraPDF asks nothing of an untagged widget in PDF/UA-2, but the standard does.
        if not (said and flavour == "ua2"):
            yield name, "no longer be PDF/UA" not in said
    name = f"{flavour}-extended.pdf"
    line = f"pdf extend {flavour}-stamp.pdf --out {name} --roots other.pem --roots tsa.pem --timestamp-url {tsa}"
    assert run(MUHAR, *line.split()).stderr == b"", name
    yield name, True
    for reserve in ("32767", "40000", "70000"):
        name = f"{flavour}-{reserve}.pdf"
        yield (
            name,
            "no longer be PDF/A" not in sign(sources[0], name, ["--reserve", reserve]),
        )


def judge(expected):
    """veraPDF takes each file's flavour from its metadata."""
    ran = subprocess.run(
        [VERAPDF, "--format", "json", *expected], capture_output=True, check=False
    )
    jobs, faults = json.loads(ran.stdout)["report"]["jobs"], []
    assert len(jobs) == len(expected)
    for job in jobs:
        name, (result,) = Path(job["itemDetails"]["name"]).name, job["validationResult"]
        flavour = (
            re.search(r"PDF/(\S+)", result["profileName"])[1].lower().replace("-", "")
        )
        assert name.replace(".", "-").startswith(f"{flavour.removeprefix('a')}-"), (
            name,
            flavour,
        )
        if result["compliant"] != expected[name]:
            rules = [
                (rule["clause"], rule["checks"][0]["errorMessage"])
                for rule in result["details"]["ruleSummaries"]
            ]
            faults.append(
                f"{name}: {rules or 'it conforms, and the command said otherwise'}"
            )
    return faults


def main():
    line = "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=Other -addext keyUsage=nonRepudiation -keyout other.key -out other.pem"
    run(*line.split())
    run(sys.executable, PEERS / "pdf_kit.py", "make")
    Image.open("mark.png").convert("LA").save("grey.png")
    tsa = start_tsa()
    expected = dict(case for flavour in FLAVOURS for case in cases(flavour, tsa))
    faults = judge(expected)
    for kind in ("invisible", "field", "stamp"):
        twice = run(
            sys.executable,
            PEERS / "pdf_kit.py",
            "validate",
            f"ua1-second-{kind}.pdf",
            "other.pem",
        )
        assert twice.stdout == b"Other valid\n" * 2, twice
    print(
        *faults,
        f"veraPDF agrees on {len(expected) - len(faults)} of {len(expected)} files",
        sep="\n",
    )
    return bool(faults)


MUHAR, VERAPDF = (Path(name).resolve() for name in sys.argv[1:])
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    sys.exit(main())
