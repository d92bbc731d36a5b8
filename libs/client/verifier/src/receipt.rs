//! Checks a receipt offline: that a signature is the one that a signed log says was made.

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_pki::SignedData;
use muhar_protocol::Digest;
use muhar_protocol::api::Receipt;
use tlog_tiles::{Hash, check_record, record_hash};

use crate::{Checkpoint, Keys, Record};

/// Gives the entry, its checkpoint, and the position in the entry of the signature's document.
///
/// The signature is raw or CMS, in binary, base64 or PEM.
pub fn verify_receipt(
    json: &str,
    keys: &Keys,
    signature: Option<&[u8]>,
) -> Result<(Record, Checkpoint, Option<usize>)> {
    let receipt: Receipt = serde_json::from_str(json).context("it is not a receipt")?;
    let checkpoint = keys.open(receipt.checkpoint.as_bytes());
    let checkpoint = checkpoint.context("the receipt's checkpoint")?;
    let proof = receipt.proof.iter().map(|hash| Hash::parse_hash(hash).ok());
    let proof: Option<Vec<_>> = proof.collect();
    let Checkpoint { size, root, .. } = checkpoint;
    let leaf = record_hash(receipt.entry.as_bytes());
    let is_included =
        proof.is_some_and(|proof| check_record(&proof, size, root, receipt.index, leaf).is_ok());
    ensure!(
        is_included,
        "the entry is not in the log that the checkpoint describes"
    );
    let record: Record = serde_json::from_str(&receipt.entry).context("the entry is malformed")?;

    let position = signature.map(|signature| {
        ensure!(
            record.is("signed", "ok") && record.documents.len() == record.signatures.len(),
            "the entry is not of a signing"
        );
        let hash = Digest::of(&signature_value(signature));
        let position = record.signatures.iter().position(|made| *made == hash);
        position.context("the receipt is sound, but for another signature")
    });
    let position = position.transpose()?;
    Ok((record, checkpoint, position))
}

fn signature_value(file: &[u8]) -> Vec<u8> {
    let unarmoured = muhar_files::decode_text(file).ok().and_then(|text| {
        let lines = text.lines().filter(|line| !line.contains("-----"));
        let base64: String = lines.flat_map(str::split_whitespace).collect();
        BASE64_STANDARD.decode(base64).ok()
    });
    let der = unarmoured.unwrap_or(file.into());
    SignedData::signer_in(&der).map_or(der, |signer| signer.signature.into_bytes())
}
