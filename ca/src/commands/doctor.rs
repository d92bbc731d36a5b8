//! What `muhar ca doctor` checks, beyond what it does for every service.

use jiff::Timestamp;
use muhar_lifecycle::{Doctor, Node, YEAR};

use crate::flows::keyring::Keyring;
use crate::flows::registration::Registration;
use crate::rules::authority::setting;
use crate::rules::keys::{CHARTERED, ISSUING, OwnKey, OwnKeys, ROOT, word};
use crate::rules::profile::{Profiles, days};
use crate::settings::Settings;

pub(super) async fn examine(settings: &Settings, node: Option<&Node>, doctor: &mut Doctor) {
    let link = settings
        .link
        .read_clients()
        .and_then(|_| settings.link.check());
    let remedy = "correct the [link] setting that is named";
    doctor.check("link's key, secret and clients", link, remedy);
    let Some(node) = node else { return };
    let remedy =
        "put back the file that the ceremony wrote, or copy the other service's identity_file";
    let Some(ca) = doctor.check(
        "own certificates and trusted keys",
        settings.authority(node),
        remedy,
    ) else {
        return;
    };
    let own = ca.keyring.own.get();
    if let Some(ra) = ca.registration() {
        examine_upstream(ra, doctor).await;
    }
    if own.in_use(ca.purpose()).is_none() {
        let lacking = ca.keyring.usable(ca.purpose(), Timestamp::now()).await;
        doctor.check(
            &format!("the {} key", word(ca.purpose())),
            lacking,
            "give the answer to `muhar ca order certify`",
        );
    }
    for key in serving(&own) {
        examine_chain(&ca.keyring, key, doctor).await;
    }
    for (warning, remedy) in warnings(&own, &ca.profiles, Timestamp::now()) {
        doctor.warn(&warning, &remedy);
    }
    if let Some(step) = super::rollover::next_step(&node.charter(), &own) {
        doctor.note(step);
    }
}

async fn examine_upstream(ra: &Registration, doctor: &mut Doctor) {
    let (register, reached) = (&ra.keyring.register, ra.upstream.get().probe().await);
    doctor.check(
        "the CMP server answers",
        reached,
        "correct cmp.url, or start the other CA",
    );
    let told = async {
        let stuck = register.stuck().await?;
        anyhow::ensure!(stuck.is_empty(), "not of {}", stuck.join(", "));
        Ok(register.open_requests().await?)
    };
    let remedy = "this service's log has the cause; it goes on trying";
    let open = doctor.check(
        "the other CA has heard of each hold and revocation",
        told.await,
        remedy,
    );
    let doubts = open
        .iter()
        .flatten()
        .filter(|it| !it.doubt.is_empty())
        .count();
    if doubts > 0 {
        let text = format!("requests that may have left a certificate at the other CA: {doubts}");
        doctor.warn(&text, "`muhar ca requests` says what to look for there");
    }
}

async fn examine_chain(keyring: &Keyring, key: &OwnKey, doctor: &mut Doctor) {
    let (mut what, remedy) = (setting(key.purpose).to_owned(), remedy(key));
    let unrevoked = keyring.check_unrevoked(&key.chain).await;
    doctor.check(&format!("{what} is not revoked here"), unrevoked, &remedy);
    let own = keyring.own.get();
    let is_checked_apart = |above: &&_| serving(&own).any(|other| other.certificate() == *above);
    let above = key.chain[1..]
        .iter()
        .filter(|above| !is_checked_apart(above));
    for (level, certificate) in [key.certificate()].into_iter().chain(above).enumerate() {
        if level > 0 {
            what = format!(
                "{:?}, above the {} key",
                certificate.common_name(),
                word(key.purpose)
            );
        }
        doctor.certificate(&what, Ok(certificate.clone()), &remedy);
    }
}

/// The keys in use, but for a root that the issuing key has left.
fn serving(own: &OwnKeys) -> impl Iterator<Item = &OwnKey> {
    let is_above_issuing = |root: &OwnKey| {
        own.in_use(ISSUING)
            .is_some_and(|key| key.chain.contains(root.certificate()))
    };
    let all = CHARTERED
        .into_iter()
        .filter_map(|purpose| own.in_use(purpose));
    all.filter(move |key| key.purpose != ROOT || is_above_issuing(key))
}

/// Each with its remedy, from a year before anything would be cut short or stop.
pub(super) fn warnings(
    own: &OwnKeys,
    profiles: &Profiles,
    now: Timestamp,
) -> Vec<(String, String)> {
    let warning = |key: &OwnKey| {
        let (end, word) = (key.end(), word(key.purpose));
        let ends = format!("the {word} key's chain ends at {end}");
        let (trouble, text) = match key.purpose {
            ISSUING => {
                let short = end.checked_sub(days(profiles.validity.max_days)).ok()?;
                (
                    short,
                    format!("{ends}, so certificates may be cut short from {short}"),
                )
            }
            _ => (end, ends),
        };
        (trouble < now + YEAR).then(|| (text, remedy(key)))
    };
    serving(own).filter_map(warning).collect()
}

fn remedy(key: &OwnKey) -> String {
    format!(
        "roll the key over, starting with `muhar ca order rotate --key {}`",
        word(key.purpose)
    )
}
