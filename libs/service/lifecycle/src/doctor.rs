//! `doctor`: tries all that a service needs, and says how to mend what fails.

use anyhow::{Result, anyhow, ensure};
use jiff::Timestamp;
use muhar_custody::{Charter, DEVICE_IDENTITY, SHARE_RECIPIENT};
use muhar_database::Store;
use muhar_hsm::{Device, Settings, Token};
use muhar_protocol::Software;

use crate::clock::in_words;
use crate::node::{master_keys, stored_charter};
use crate::running::first_to_end;
use crate::setback::check_finished;
use crate::token_trials::try_token;
use crate::{Doctor, Lifecycle, Node, Service, rotation};

pub(crate) async fn examine<S: Lifecycle>(service: &S) -> Result<()> {
    let (parts, doctor) = (service.parts(), &mut Doctor::default());
    let mut token = None;
    if let Some(settings) = parts.token {
        let opened = Token::open_to_examine(settings);
        if awaits_ceremony(service, opened.as_ref().ok()).await {
            return examine_token_alone(doctor, service, settings, opened).await;
        }
        token = Some(report_opening(doctor, settings, opened));
    }
    let store = database::<S>(doctor, parts.database).await;
    let mut charter = None;
    if let Some(store) = &store {
        let signed = stored_charter(store).await;
        let stored = signed.and_then(|signed| Charter::self_signed(&Software, &signed));
        charter = doctor.check("charter", stored, "restore the database from a backup");
    }
    let mut verdict = Vec::new();
    if let Some(Some(token)) = &token {
        let backup = charter.as_ref().map(|charter| charter.terms.key_backup);
        verdict = try_token(doctor, service, token, backup).await.lines();
        keys(doctor, service, token, charter.as_ref()).await?;
    }

    let mut node = None;
    if let (Some(store), Some(_), None | Some(Some(_))) = (&store, &charter, &token) {
        let remedy = format!(
            "give it its own token and database; if one was lost or set back on purpose, run `{} restore` with the officers",
            S::PROGRAM
        );
        let assembled = Node::assemble(service, token.flatten(), store).await;
        node = doctor.check("log and charter, against their anchors", assembled, &remedy);
    }
    if let Some(node) = &node {
        let finished = check_finished(node.store()).await;
        doctor.check("the last restore, if any", finished, "as it says");
        history(doctor, service, node).await?;
    }
    for (setting, path) in service.certificates() {
        let remedy = "put a current certificate in that file, take out any old one, and send the service SIGHUP";
        doctor.certificate(setting, first_to_end(path), remedy);
    }
    service.examine(node.as_ref(), doctor).await;
    doctor.conclude(verdict)
}

/// A service that has lost both its token and its database still has the ceremony's files.
async fn awaits_ceremony<S: Lifecycle>(service: &S, token: Option<&Token>) -> bool {
    if let Some(token) = token {
        let labels = token.run(|device| device.labels()).await;
        if !labels.is_ok_and(|labels| labels.is_empty()) {
            return false;
        }
    }
    let lacks_files = service.ceremony_files().iter().any(|path| !path.exists());
    lacks_files && !Store::has_tables(service.parts().database, &S::SCHEMA).await
}

async fn examine_token_alone<S: Service>(
    doctor: &mut Doctor,
    service: &S,
    settings: &Settings,
    opened: Result<Token>,
) -> Result<()> {
    let not_tried = |error| format!("This token could not be tried: {error:#}");
    let mut verdict = Vec::from_iter(opened.as_ref().err().map(not_tried));
    if let Some(token) = report_opening(doctor, settings, opened) {
        doctor.note(format!("the token and the database are blank, so only the token is tried; `{} ceremony` comes next", S::PROGRAM));
        verdict = try_token(doctor, service, &token, None).await.lines();
    }
    doctor.conclude(verdict)
}

fn report_opening(
    doctor: &mut Doctor,
    settings: &Settings,
    opened: Result<Token>,
) -> Option<Token> {
    let remedy = "correct the [token] setting that is named, and see that this user may read the module and its files";
    let what = format!("module and token {:?}", settings.label);
    doctor.check(&what, opened, remedy)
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
    let examined = match store.examine().await {
        Ok((None, clock)) => Ok(clock),
        Ok((Some(fault), _)) => Err(anyhow!(fault)),
        Err(error) => Err(error.into()),
    };
    let remedy = "for SQLite, restore a backup; for PostgreSQL, turn fsync on";
    if let Some(Some(clock)) = doctor.check("database's own checks", examined, remedy) {
        doctor.clock("the database server", clock);
    }
    Some(store)
}

async fn keys<S: Service>(
    doctor: &mut Doctor,
    service: &S,
    token: &Token,
    charter: Option<&Charter>,
) -> Result<()> {
    let mut labels = token.run(|device| device.labels()).await?;
    let doubled = labels.iter().filter(|(_, count)| **count > 1);
    let doubled: Vec<_> = doubled.map(|(label, _)| label).collect();
    let outcome = match doubled.is_empty() {
        true => Ok(()),
        false => Err(anyhow!("more than one key bears {doubled:?}")),
    };
    let remedy = "find out who made the other, and delete it with the vendor's tools";
    doctor.check("each label names one key", outcome, remedy);

    let Some(charter) = charter.filter(|charter| charter.device.is_none()) else {
        return Ok(());
    };
    for (name, key) in master_keys(service, charter)? {
        labels.remove(&name.to_string());
        let check =
            move |device: &Device| anyhow::Ok(device.check_key(name, key.kind, &key.record)?);
        let remedy = format!(
            "`{} join` brings a missing key and mends a loose one, with the officers; first delete a wrong one with the vendor's tools",
            S::PROGRAM
        );
        let outcome = token.run(check).await;
        doctor.check(&format!("{name} and its attributes"), outcome, &remedy);
    }
    for own in [
        muhar_audit_writer::SIGNING,
        DEVICE_IDENTITY,
        SHARE_RECIPIENT,
    ] {
        labels.remove(&own.to_string());
    }
    for own in S::NODES_OWN {
        labels.retain(|label, _| !label.starts_with(&format!("muhar-{}-", own.purpose())));
    }
    for label in labels.keys() {
        doctor.note(format!(
            "{label:?} is in the token and not in the charter; `{} rotate` destroys retired keys",
            S::PROGRAM
        ));
    }
    Ok(())
}

/// What the log and the charter say of the past.
async fn history<S: Service>(doctor: &mut Doctor, service: &S, node: &Node) -> Result<()> {
    let stored_log = service.parts().audit.stored_log(node.store())?;
    let newest = stored_log.newest_time().await?;
    doctor.clock("the log's newest entry", newest.max(Timestamp::now()));

    let (charter, program) = (node.charter(), S::PROGRAM);
    let leap = node.clock.leap();
    let outcome = leap.map_or(Ok(()), |leap| Err(anyhow!(in_words(leap))));
    let what = "clock, against the time that has been watched";
    let remedy = format!(
        "correct the clock; if it is right, as after a long stop, run `{program} confirm-clock` or wait a day"
    );
    doctor.check(what, outcome, &remedy);

    let is_rotating = |&name| charter.versions(name).count() > 1;
    if S::ROTATING.iter().any(is_rotating) {
        let left = rotation::count_old::<S>(node).await?;
        doctor.note(format!("a rotation is under way, with {left} records under retiring keys; `{program} rotate` finishes it"));
    }
    let last = node.last_backup().await?;
    doctor.note(match last.as_second() >= charter.time.as_second() {
        true => format!("the last backup began at {last}"),
        false => format!("no backup holds the present charter; run `{program} backup`"),
    });
    Ok(())
}
