//! What `muhar kms doctor` checks, beyond what it does for every service.

use std::path::Path;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use muhar_archive::Archive;
use muhar_lifecycle::{Doctor, Node};
use muhar_network::link::{Client, ClientIdentity, ClientSettings};
use muhar_pki::Certificate;
use muhar_protocol::CeremonyId;
use muhar_protocol::api::GetNotices;
use muhar_validation::Anchors;

use crate::clients::esp::Esp;
use crate::clients::identities::{ask_kyc, ask_sam};
use crate::clients::validation::Checker;
use crate::records::asps::Registry;
use crate::settings::Settings;

const CORRECT: &str = "correct the setting that is named";

pub(super) async fn examine(settings: &Settings, node: Option<&Node>, doctor: &mut Doctor) {
    let read = settings.tls().and_then(|_| settings.signatures());
    doctor.check("TLS key, CA chain and TSA settings", read, CORRECT);
    if let Some(node) = node {
        let esp = Esp::open(&settings.esp, node, &node.charter());
        doctor.check("ESP's key", esp, CORRECT);
        examine_asps(node, doctor).await;
    }
    if let Some(file) = &settings.callbacks.ca_certificates {
        doctor.authorities("callbacks.ca_certificates", file);
    }
    if let Some((table, place)) = settings.sam_archive() {
        let reached = async { Archive::open(table, &place)?.probe("sam").await };
        let remedy = "let this service read it: archived signings have no receipts until then";
        doctor.check("the SAM's archive", reached.await, remedy);
    }
    let sam = reach("sam", &settings.link, &settings.sam, doctor).await;
    let kyc = reach("kyc", &settings.link, &settings.kyc, doctor).await;
    let ca = reach("ca", &settings.link, &settings.ca, doctor).await;
    if let (Some(sam), Some(kyc), Some(_)) = (sam, kyc, ca) {
        let remedy = "copy the services' identity files to [trust], and take `hosting` from `muhar-sam transcript`";
        let compared = compare_peers(settings, &sam, &kyc).await;
        doctor.check("peers' identities and hosting mode", compared, remedy);
    }
    let remedy = "let this host reach the URLs that the chain's certificates name: nothing is signed without them";
    let fetched = fetch_revocation_data(&settings.trust.ca_chain).await;
    doctor.check("revocation data of trust.ca_chain", fetched, remedy);
}

async fn examine_asps(node: &Node, doctor: &mut Doctor) {
    let all = Registry::new(node.log.clone()).list().await;
    let remedy = "restore the database from a backup";
    let all = doctor.check("ASPs' registrations", all.map_err(Into::into), remedy);
    for asp in all.iter().flatten().filter(|asp| asp.enabled) {
        let (id, name) = (&asp.id, &asp.name);
        doctor.partner(
            &format!("the ASP {id} ({name})"),
            asp.parsed_certificates().collect(),
            &format!(
                "get its next one, and run `muhar asp update {id} --cert PRESENT --cert NEXT`"
            ),
        );
    }
}

/// Gives the service's client if all of its nodes answer.
async fn reach(
    name: &'static str,
    own: &ClientIdentity,
    peer: &ClientSettings,
    doctor: &mut Doctor,
) -> Option<Client> {
    let client = doctor.check(&format!("[{name}]"), Client::new(name, own, peer), CORRECT)?;
    let remedy = format!(
        "start it, and compare [{name}] here with [link] there: the address, both certificates and the secret"
    );
    let mut is_whole = true;
    for (url, clock) in client.probe().await {
        let clock = doctor.check(&format!("peer {name} at {url}"), clock, &remedy);
        is_whole &= clock.map(|clock| doctor.clock(name, clock)).is_some();
    }
    is_whole.then_some(client)
}

async fn compare_peers(settings: &Settings, sam: &Client, kyc: &Client) -> Result<()> {
    let (known, ceremony) = (settings.identities()?, CeremonyId::random());
    ask_kyc(kyc, &known.kyc).await?;
    ask_sam(sam, &known.sam).await?;
    let hosting = sam.call(ceremony, GetNotices {}).await?.hosting;
    let (is_same, mode) = (hosting == settings.hosting, hosting.as_str());
    ensure!(is_same, "the SAM's hosting mode is {mode:?}");
    Ok(())
}

async fn fetch_revocation_data(ca_chain: &Path) -> Result<()> {
    let (anchors, checker, now) = (Anchors::read(ca_chain)?, Checker::new()?, Timestamp::now());
    for der in Certificate::read_all_der(ca_chain)? {
        let chain = anchors.chain(&Certificate::from_der(&der)?, &[], now)?;
        checker.check_where_possible(&chain, now).await?;
    }
    Ok(())
}
