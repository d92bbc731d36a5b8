//! Gives the CA's keys their certificates, and puts them to use.
//!
//! A key is made by an order, and certified by the CA itself or by a further order. Its chain is then
//! staged: it is published, and others can come to trust it. `rotate` switches to it. The old key
//! answers for its certificates until its own has ended.

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_custody::{Action, Charter, KeyName, MasterKey};
use muhar_lifecycle::Node;
use muhar_pki::Certificate;
use muhar_protocol::{Blob, Chain};

use crate::flows::keyring::Keyring;
use crate::rules::keys::{
    CHARTERED, ISSUING, OwnKey, OwnKeys, REGISTRATION, ROOT, TIMESTAMPING, is_same_holder,
    version_of, word,
};
use crate::rules::superior;
use crate::settings::Settings;

/// An issuer's key outlasts its certificate by this, in case a clock is wrong.
const GRACE: SignedDuration = SignedDuration::from_hours(24);

/// The ceremony of a root. Each key is certified by the one before.
pub(super) async fn found(settings: &Settings, node: &Node) -> Result<()> {
    let mut charter = Charter::clone(&node.charter());
    let keyring = Keyring::blank(node)?;
    let mut above = None;
    for (purpose, _, file) in settings.authority.files() {
        let chain = certify(settings, &keyring, (&charter, purpose), above.as_ref()).await?;
        muhar_files::write_new_public(file, chain[0].to_pem())?;
        charter.chains.push(stored(purpose, &chain, false));
        above = OwnKeys::new(&charter.chains, &charter)?.0.pop();
    }
    Ok(())
}

pub(super) async fn extend_charter(
    settings: &Settings,
    node: &Node,
    action: &Action,
    next: &mut Charter,
) -> Result<()> {
    next.chains = settings.chains(&node.charter())?;
    match action {
        Action::Certify(purpose, given) => {
            let purpose = CHARTERED.into_iter().find(|key| key.purpose() == purpose);
            let given = given.iter().map(|der| Certificate::from_der(der));
            let given = given.collect::<Result<_, _>>()?;
            install(
                settings,
                node,
                next,
                purpose.context("the CA has no such key")?,
                given,
            )
            .await
        }
        Action::Replace(purposes) => {
            for purpose in CHARTERED {
                if purposes.iter().any(|named| named == purpose.purpose()) {
                    renew(settings, node, next, purpose).await?;
                }
            }
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Takes a superior's answer. The new chain is the charter's last.
async fn install(
    settings: &Settings,
    node: &Node,
    next: &mut Charter,
    purpose: KeyName,
    given: Vec<Certificate>,
) -> Result<()> {
    let chain = superior::path(next, purpose, given, Timestamp::now())?;
    let keyring = settings.keyring(node, &node.charter())?;
    keyring.check_unrevoked(&chain).await?;
    let (own, key) = (keyring.own.get(), version_of(next, purpose, &chain[0]));
    ensure!(
        own.0.iter().all(|held| held.chain != chain),
        "the charter has this chain already"
    );
    let present = own.in_use(purpose);
    ensure!(
        key == Some(newest(next, purpose)?) || key == present.and_then(|present| present.held),
        "the certificate is for a key that has been replaced; `muhar ca csr` prints a request for the newest"
    );
    // Nobody need be told of a new certificate for a name and a key that they know.
    let is_staged = match present {
        Some(present) => !is_same_holder(present.certificate(), &chain[0]),
        None => key.is_some_and(|key| key.version() > next.generation),
    };
    if is_staged {
        drop_staged(next, purpose);
    }
    if purpose == ISSUING {
        for earlier in own.of(purpose).filter(|earlier| !earlier.is_staged) {
            superior::check_key_identifier(earlier.certificate(), &chain[0])?;
        }
    }
    next.chains.push(stored(purpose, &chain, is_staged));
    Ok(())
}

/// Certifies a new key, if one of the CA's own keys certified the last.
async fn renew(
    settings: &Settings,
    node: &Node,
    next: &mut Charter,
    purpose: KeyName,
) -> Result<()> {
    drop_staged(next, purpose);
    let keyring = Keyring::blank(node)?;
    keyring.own.set(OwnKeys::new(&next.chains, next)?);
    let own = keyring.own.get();
    let last = own.in_use(purpose).map(OwnKey::certificate);
    let above = match last.and_then(|last| own.issuer_of(last)) {
        _ if purpose == ROOT => {
            ensure!(last.is_some(), "this CA was not made as a root");
            None
        }
        Some(issuer) => {
            let staged = own.of(issuer.purpose).find(|key| key.is_staged);
            staged.or(own.in_use(issuer.purpose))
        }
        None => return Ok(()),
    };
    if let Some(above) = above {
        let usable = keyring
            .check_unrevoked(&above.chain)
            .await
            .and(above.check_valid_at(Timestamp::now()));
        usable.with_context(|| {
            format!(
                "replace the key above it too, with --key {}",
                word(above.purpose)
            )
        })?;
    }
    let chain = certify(settings, &keyring, (next, purpose), above).await?;
    next.chains.push(stored(purpose, &chain, true));
    Ok(())
}

/// The chain of the newest key for a purpose. With nothing above, it signs its own certificate.
async fn certify(
    settings: &Settings,
    keyring: &Keyring,
    (charter, purpose): (&Charter, KeyName),
    above: Option<&OwnKey>,
) -> Result<Vec<Certificate>> {
    let (name, now) = (newest(charter, purpose)?, Timestamp::now());
    let key = keyring
        .token
        .run(move |device| device.public_key(name))
        .await?;
    let particulars = settings.profiles()?.own(name)?;
    let Some(above) = above else {
        return Ok(vec![
            keyring
                .finish(name, particulars.draft(&key, &[], now)?)
                .await?,
        ]);
    };
    let url = settings
        .authority
        .url()
        .context("authority.url is needed")?;
    keyring.register.remember_url(url).await?;
    let own = keyring
        .certify(above, url, (&particulars, &key), now)
        .await?;
    Ok([&[own], &above.chain[..]].concat())
}

/// Gives what the operator must be told, if anything was staged.
pub(super) async fn activate(
    settings: &Settings,
    node: &Node,
    next: &mut Charter,
) -> Result<Option<String>> {
    let keyring = settings.keyring(node, next)?;
    let own = keyring.own.get();
    let staged: Vec<_> = own.0.iter().filter(|key| key.is_staged).collect();
    if staged.is_empty() {
        next_step(next, &own).inspect(|step| eprintln!("{step}"));
        return Ok(None);
    }
    for key in &staged {
        key.check_valid_at(Timestamp::now())?;
        keyring.check_unrevoked(&key.chain).await?;
        next.generation = next.generation.max(key.name()?.version());
    }
    // Without the key, a restored CA could say nothing of the certificates that it had issued.
    let is_backed_up = node.last_backup().await?.as_second() >= next.time.as_second();
    ensure!(
        is_backed_up || staged.iter().all(|key| key.purpose != ISSUING),
        "no backup has the new issuing key and its chain; run `muhar ca backup`, and then this again"
    );
    next.chains.sort_by_key(|chain| chain.is_staged);
    next.chains
        .iter_mut()
        .for_each(|chain| chain.is_staged = false);
    let names: Vec<_> = staged
        .iter()
        .map(|key| format!("{:?}", key.certificate().common_name()))
        .collect();
    Ok(Some(format!("Now in use: {}.", names.join(", "))))
}

/// By the guarded clock (I11). A key whose chains cannot be read stays too.
pub(super) fn keeps(settings: &Settings, node: &Node, key: &MasterKey) -> bool {
    let is_it = |own: &&OwnKey| {
        own.held
            .is_some_and(|it| (it.purpose(), it.version()) == (&key.purpose, key.version))
    };
    settings.own_keys(&node.charter()).map_or(true, |all| {
        all.0.iter().filter(is_it).any(|own| {
            let is_in_use = all
                .in_use(own.purpose)
                .is_some_and(|present| present.held == own.held);
            let may_have_issued = own.certificate().is_ca()
                && node.clock.now() - GRACE < own.certificate().not_after();
            is_in_use || own.is_staged || may_have_issued
        })
    })
}

/// What the operator has still to do about the keys, if anything.
pub(super) fn next_step(charter: &Charter, own: &OwnKeys) -> Option<String> {
    let mut steps = Vec::new();
    for purpose in CHARTERED {
        let (word, key) = (word(purpose), newest(charter, purpose).ok());
        if key.is_some() && own.of(purpose).all(|own| own.held != key) {
            let needless = if purpose == TIMESTAMPING {
                ", unless the KMS uses another TSA"
            } else {
                ""
            };
            steps.push(format!("The newest {word} key needs a certificate{needless}: give your superior what `muhar ca csr --key {word}` prints, and its answer to `muhar ca order certify --key {word}`."));
        }
    }
    let staged = || own.0.iter().filter(|key| key.is_staged);
    for key in staged() {
        steps.extend(match key.purpose {
            ISSUING => Some("A new issuing CA is staged: have the SAM and the KMS trust what `muhar ca chain` prints.".into()),
            REGISTRATION => Some("A new RA is staged: have the SAM and the other CA trust what `muhar ca chain --key registration` prints.".into()),
            _ => None,
        });
    }
    if staged().next().is_some() {
        steps.push("Bring the keys to any other token with `muhar ca join`, back up, and then run `muhar ca rotate`.".into());
    }
    (!steps.is_empty()).then(|| steps.join(" "))
}

pub(super) fn newest(charter: &Charter, purpose: KeyName) -> Result<KeyName> {
    let (newest, word) = (charter.versions(purpose).last(), word(purpose));
    let newest = newest.with_context(|| format!("the CA has no {word} key; `muhar ca order rotate --key {word}` drafts the order for one"));
    Ok(newest?.0)
}

/// With any staged chain that leads through it.
fn drop_staged(charter: &mut Charter, purpose: KeyName) {
    let staged = charter
        .chains
        .iter()
        .find(|chain| chain.is_staged && chain.purpose == purpose.purpose());
    if let Some(own) = staged.and_then(|chain| chain.certificates.first()).cloned() {
        charter
            .chains
            .retain(|chain| !(chain.is_staged && chain.certificates.contains(&own)));
    }
}

fn stored(purpose: KeyName, chain: &[Certificate], is_staged: bool) -> Chain {
    Chain {
        purpose: purpose.purpose().into(),
        certificates: chain.iter().map(|it| Blob(it.der().into())).collect(),
        is_staged,
    }
}
