//! `doctor`: tries all that a service needs, and says how to mend what fails.

use anyhow::{Context, Result, anyhow, ensure};
use jiff::Timestamp;
use muhar_custody::{Charter, KeyBackup, KeyKind};
use muhar_database::Store;
use muhar_hsm::{Device, Token, Trial};
use muhar_pki::KeyAlgorithm;

use crate::clock::in_words;
use crate::node::{master_keys, stored_charter};
use crate::running::first_to_end;
use crate::setback::check_finished;
use crate::{Doctor, Lifecycle, Node, Service, rotation};

pub(crate) async fn examine<S: Lifecycle>(service: &S) -> Result<()> {
    let (parts, doctor) = (service.parts(), &mut Doctor::default());
    let token = parts.token.map(|settings| {
        let remedy = "correct the [token] setting that is named, and see that this user may read the module and its files";
        doctor.check(&format!("module and token {:?}", settings.label), Token::open(settings), remedy)
    });
    let store = database::<S>(doctor, parts.database).await;
    let mut charter = None;
    if let Some(store) = &store {
        let stored = stored_charter(store)
            .await
            .and_then(|signed| Charter::self_signed(&signed));
        charter = doctor.check("charter", stored, "restore the database from a backup");
    }
    if let Some(Some(token)) = &token {
        mechanisms(doctor, service, token, charter.as_ref()).await;
        keys(doctor, service, token, charter.as_ref()).await?;
    }

    let mut node = None;
    if let (Some(store), Some(_), None | Some(Some(_))) = (&store, &charter, &token) {
        let remedy = format!(
            "give it its own token and database; if one was lost or set back on purpose, run `{} restore` with the officers",
            S::PROGRAM
        );
        node = doctor.check(
            "log and charter, against their anchors",
            Node::assemble(service, token.flatten(), store).await,
            &remedy,
        );
    }
    if let Some(node) = &node {
        doctor.check(
            "the last restore, if any",
            check_finished(node.store()).await,
            "as it says",
        );
        history(doctor, service, node).await?;
    }
    for (setting, path) in service.certificates() {
        doctor.certificate(setting, first_to_end(path), "put a current certificate in that file, take out any old one, and send the service SIGHUP");
    }
    service.examine(node.as_ref(), doctor).await;
    doctor.conclude()
}

async fn database<S: Service>(
    doctor: &mut Doctor,
    settings: &muhar_database::Settings,
) -> Option<Store> {
    let open = async {
        let store = Store::attach(settings, S::SCHEMA.service).await?;
        let version = S::SCHEMA.version_in(&store, settings).await?;
        ensure!(
            version == S::SCHEMA.migrations.len(),
            "it is from an earlier release, and the service migrates it when it starts"
        );
        Ok(store)
    };
    let remedy = format!(
        "correct [database], or start its server; a new service needs `{0} ceremony`, and a lost one `{0} restore`",
        S::PROGRAM
    );
    let store = doctor.check("database", open.await, &remedy)?;
    let examined = store
        .examine()
        .await
        .map_err(Into::into)
        .and_then(|(fault, clock)| fault.map_or(Ok(clock), |fault| Err(anyhow!(fault))));
    if let Some(Some(clock)) = doctor.check(
        "database's own checks",
        examined,
        "for SQLite, restore a backup; for PostgreSQL, turn fsync on",
    ) {
        doctor.clock("the database server", clock);
    }
    Some(store)
}

async fn mechanisms<S: Service>(
    doctor: &mut Doctor,
    service: &S,
    token: &Token,
    charter: Option<&Charter>,
) {
    let escrows = charter.is_none_or(|charter| charter.terms.key_backup == KeyBackup::Officers);
    let mut trials = vec![Trial::Memo];
    for (_, kind) in service.keys().into_iter().chain(muhar_audit_writer::KEYS) {
        trials.extend(match kind {
            KeyKind::Sealing => vec![Trial::Seal],
            KeyKind::Transport => vec![Trial::Agree],
            KeyKind::Wrapping => vec![Trial::Wrap(KeyAlgorithm::P256)],
            KeyKind::Signing(algorithm) if escrows => vec![
                Trial::Sign(algorithm),
                Trial::Wrap(algorithm),
                Trial::ImportRecoveryKey,
            ],
            KeyKind::Signing(algorithm) => vec![Trial::Sign(algorithm)],
        });
    }
    trials.extend(service.trials());
    for (_, &trial) in trials
        .iter()
        .enumerate()
        .filter(|(at, trial)| !trials[..*at].contains(trial))
    {
        let remedy = match trial {
            Trial::ImportRecoveryKey => {
                "allow it in the token's policy, or hold the ceremony with key_backup = \"vendor\""
            }
            Trial::Wrap(_) => {
                "allow private keys to be wrapped in the token's policy, or try the other token.key_wrap"
            }
            _ => "allow it in the token's policy; docs/hsm.md lists what is needed",
        };
        let outcome = token.run(move |device| device.attempt(trial)).await;
        doctor.check(&trial.mechanisms(), outcome.map_err(Into::into), remedy);
    }
}

async fn keys<S: Service>(
    doctor: &mut Doctor,
    service: &S,
    token: &Token,
    charter: Option<&Charter>,
) -> Result<()> {
    let mut labels = token.run(|device| device.labels()).await?;
    let doubled: Vec<_> = labels
        .iter()
        .filter(|(_, count)| **count > 1)
        .map(|(label, _)| label)
        .collect();
    let outcome = doubled
        .is_empty()
        .then_some(())
        .with_context(|| format!("more than one key bears {doubled:?}"));
    doctor.check(
        "each label names one key",
        outcome,
        "find out who made the other, and delete it with the vendor's tools",
    );

    let Some(charter) = charter else {
        return Ok(());
    };
    for (name, key) in master_keys(service, charter)? {
        labels.remove(&name.to_string());
        let check = move |device: &Device| {
            device.check_key(name, key.kind, &key.record)?;
            let wrong = device.wrong_attributes(name, key.kind)?;
            ensure!(wrong.is_empty(), "it has {}", wrong.join(", "));
            Ok(())
        };
        let remedy = format!(
            "delete a wrong key with the vendor's tools; `{} join` brings a missing one, with the officers",
            S::PROGRAM
        );
        doctor.check(
            &format!("{name} and its attributes"),
            token.run(check).await,
            &remedy,
        );
    }
    for label in labels
        .keys()
        .filter(|label| *label != "muhar-log-signing-1")
    {
        doctor.note(format!(
            "{label:?} is in the token and not in the charter; `{} rotate` destroys retired keys",
            S::PROGRAM
        ));
    }
    Ok(())
}

/// What the log and the charter say of the past.
async fn history<S: Service>(doctor: &mut Doctor, service: &S, node: &Node) -> Result<()> {
    let newest = service
        .parts()
        .audit
        .stored_log(node.store())?
        .newest_time()
        .await?;
    doctor.clock("the log's newest entry", newest.max(Timestamp::now()));

    let (charter, program) = (node.charter(), S::PROGRAM);
    let leap = node
        .clock
        .leap()
        .map_or(Ok(()), |leap| Err(anyhow!("{}", in_words(leap))));
    doctor.check("clock, against the time that has been watched", leap, &format!("correct the clock; if it is right, as after a long stop, run `{program} confirm-clock` or wait a day"));

    if S::ROTATING
        .iter()
        .any(|&name| charter.versions(name).count() > 1)
    {
        let left = rotation::count_old::<S>(node).await?;
        doctor.note(format!("a rotation is under way, with {left} records under retiring keys; `{program} rotate` finishes it"));
    }
    match node.last_backup().await? {
        last if last.as_second() >= charter.time.as_second() => {
            doctor.note(format!("the last backup began at {last}"))
        }
        _ => doctor.note(format!(
            "no backup holds the present charter; run `{program} backup`"
        )),
    }
    Ok(())
}
