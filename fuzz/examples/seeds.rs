//! Writes a signer's certificate, and valid inputs for each target to start from.

use std::error::Error;
use std::fs;

use der::Any;
use muhar_esign::XmlDraft;
use muhar_esign::redirect::TxnReq;
use muhar_fuzz::{HASH, NOW, SIGNER_FILE, request};
use muhar_pki::{
    CertificateDraft, CmsDraft, KeyAlgorithm, PrivateKey, RevocationArchive, Role, SignedChoices,
    attribute,
};
use muhar_protocol::Blob;

fn main() -> Result<(), Box<dyn Error>> {
    let key = PrivateKey::generate(KeyAlgorithm::Rsa2048)?;
    let subject = muhar_pki::name(&[(attribute::CN, "Example")])?;
    let draft = CertificateDraft::new(Role::Subscriber, subject, key.public_key(), None, NOW, NOW)?;
    let signature = key.sign(&draft.digest()?)?;
    let signer = draft.finish(&signature)?;

    let xml = XmlDraft::sign(request().to_xml(), &key, None)?;
    let exclusive = r#"</Transform><Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"><InclusiveNamespaces xmlns="http://www.w3.org/2001/10/xml-exc-c14n#" PrefixList="a #default"/></Transform>"#;
    write(
        "xml_signature",
        [
            xml.replace("</Transform>", exclusive),
            xml.replace(
                "</SignatureValue>",
                "</SignatureValue><KeyInfo><X509Data/></KeyInfo>",
            ),
            xml.replace("5a</InputHash>", "<!--a--><![CDATA[5]]>&#97;</InputHash>"),
            xml.replace(
                "<Docs>",
                r#"<?a b?><Docs xmlns:a="urn:a" a:b="c" xml:lang="hi">"#,
            ),
            xml.clone(),
        ],
    )?;

    let encoded: String = xml.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let txnreq = TxnReq {
        txn: request().txn,
        redirect_url: "https://asp.example/".parse()?,
    };
    write("request_decoder", [
        format!("\u{feff}{xml}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        xml.replace("UTF-8", "windows-1252").into(),
        format!("msg={encoded}").into(),
        format!("--edge\r\nContent-Disposition: form-data; name=\"msg\"\r\n\r\n{xml}\r\n--edge--\r\n").into(),
        format!("field={txnreq}").into(),
        "field=2027-01-15T13:30:00.5%2B05:30".into(),
        "field=0000012345@Mobile.esp".into(),
    ])?;

    let vectors: serde_json::Value =
        serde_json::from_str(include_str!("../../schemas/vectors.json"))?;
    let cases = ["kyc_logins", "new_pins", "pin_proofs"].map(|kind| &vectors[kind][0]);
    let values = cases
        .iter()
        .flat_map(|case| [&case["plaintext"], &case["envelope"]]);
    write(
        "envelope",
        values.map(|value| serde_json::from_value::<Blob>(value.clone()).unwrap().0),
    )?;

    let archive = RevocationArchive {
        crls: Some(vec![Any::null()]),
        ocsp: Some(vec![Any::null(); 2]),
    };
    let attributes = |archive| {
        CmsDraft::detached(&signer, &HASH.0, &SignedChoices { time: NOW, archive })?
            .signed_attributes()
    };
    write(
        "signed_attributes",
        [attributes(None)?, attributes(Some(archive))?],
    )?;
    Ok(fs::write(SIGNER_FILE, signer.to_pem())?)
}

fn write(target: &str, seeds: impl IntoIterator<Item: AsRef<[u8]>>) -> std::io::Result<()> {
    fs::create_dir_all(format!("corpus/{target}"))?;
    seeds
        .into_iter()
        .zip(1..)
        .try_for_each(|(seed, number)| fs::write(format!("corpus/{target}/seed-{number}"), seed))
}
