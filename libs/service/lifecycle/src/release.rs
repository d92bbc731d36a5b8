//! Officers' shares for a restore, a join or a move, released by an order from their own machines.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use jiff::Timestamp;
use muhar_audit::Entry;
use muhar_custody::{
    Action, Aim, Charter, DEVICE_IDENTITY, KeyKind, OrderFile, Recipient, RecoveryKeys,
    SHARE_RECIPIENT,
};
use muhar_database::Store;
use muhar_hsm::{Device, Token};
use muhar_pki::KeyAlgorithm;
use muhar_protocol::{Blob, OfficerName, OrderId, Signed, Software, TransportKey};
use muhar_terminal::print;

use crate::node::{master_keys, stored_charter};
use crate::{Backup, Lifecycle, Officers, resident};

#[derive(Args)]
pub struct Shares {
    /// The order that the officers have signed, from `order restore` or `order join`.
    #[arg(long, value_name = "FILE", required_unless_present = "keys", conflicts_with_all = ["keys", "passphrase_stdin"])]
    order: Option<PathBuf>,
    /// Instead, an officer's key file on this host. Give as many as the threshold.
    #[arg(long = "officer", value_name = "FILE")]
    keys: Vec<PathBuf>,
    /// Read the passphrases one to a line, in the order of the keys, and ask nothing.
    #[arg(long)]
    passphrase_stdin: bool,
}

/// Who allowed it.
pub(crate) struct Allowed(Vec<OfficerName>, Option<OrderId>);

/// What an order is drafted for.
pub(crate) enum Wanted {
    Restore(Option<PathBuf>),
    Join,
    Move,
}

impl Allowed {
    pub(crate) fn note_in(self, entry: Entry) -> Entry {
        Entry {
            order: self.1,
            ..entry.officers(self.0)
        }
    }
}

impl Shares {
    /// For a device, whose host must never see an officer's key.
    pub(crate) fn order(&self) -> Result<OrderFile> {
        let path = self.order.as_ref();
        OrderFile::read(path.context(
            "--officer: a device takes shares only by an order; draft one with `order restore`",
        )?)
    }

    /// Gives each version's recovery key. An order must be for an aim that `is_meant`.
    pub(crate) async fn recover(
        &self,
        charter: &Charter,
        token: Option<&Token>,
        is_meant: impl Fn(&Aim) -> bool,
    ) -> Result<(Allowed, RecoveryKeys)> {
        if self.order.is_none() {
            let officers = Officers {
                keys: self.keys.clone(),
                passphrase_stdin: self.passphrase_stdin,
            };
            return officers
                .recover(charter)
                .map(|(names, keys)| (Allowed(names, None), keys));
        }
        let order = self.order()?.authorise(charter, Timestamp::now())?;
        let allowed = Allowed(order.officers(), Some(order.order().id));
        let recipient = match &order.order().action {
            Action::Recover { aim, recipient } if is_meant(aim) => {
                recipient.as_ref().and_then(Signed::unverified)
            }
            _ => bail!("the order is for something else, or for another backup"),
        };
        let (Some(token), charter) = (token, charter.clone()) else {
            return Ok((allowed, Vec::new()));
        };
        let open = move |device: &Device| {
            let own = device.public_key(SHARE_RECIPIENT).ok();
            let named =
                recipient.filter(|named| own.is_some_and(|own| *own.bits() == *named.key.point));
            let named = named.context(
                "the order is for another token, or is used, or a later draft has replaced it",
            )?;
            order.recovery_keys(&Software, &charter, &named.key, |share| {
                Ok(device.agree(SHARE_RECIPIENT, share)?)
            })
        };
        Ok((allowed, token.run(open).await?))
    }

    /// Once the work is done. Nothing can then open the shares in the order's file.
    pub(crate) async fn spend(&self, token: Option<&Token>) -> Result<()> {
        if let Some(token) = token.filter(|_| self.order.is_some()) {
            token.run(|device| device.destroy(SHARE_RECIPIENT)).await?;
        }
        Ok(())
    }
}

/// It changes nothing but the token's key for shares, and works with the master keys lost.
pub(crate) async fn draft<S: Lifecycle>(service: &S, wanted: Wanted, out: &Path) -> Result<()> {
    muhar_files::ensure_absent(out)?;
    let (charter, aim, command) = match &wanted {
        Wanted::Restore(Some(path)) => {
            let backup = Backup::check(path)?;
            let as_of = backup.head_time.unwrap_or(backup.time);
            (
                backup.charter,
                Aim::Restore { as_of },
                format!("restore {} --order", path.display()),
            )
        }
        _ => of_database(service, &wanted).await?,
    };
    let recipient = if service.is_resident() {
        ensure!(
            charter.service == S::SCHEMA.service,
            "the backup is another service's"
        );
        ensure!(
            charter.device.is_some() || matches!(aim, Aim::Move { .. }),
            "this is a single-process SAM's; restore it as one, and then `order move` brings it into a device"
        );
        Some(service.offer().await?)
    } else {
        master_keys(service, &charter)?;
        match service.parts().token {
            Some(settings) => Some(Token::open(settings)?.run(offer).await?),
            None => None,
        }
    };
    let how = if recipient.is_some() {
        " --recipient FINGERPRINT"
    } else {
        ""
    };
    let file = OrderFile::draft_recovery(&charter, aim, recipient, Timestamp::now())?;
    muhar_files::write_new_public(out, file.to_text()?)?;
    print(file.lines()?)?;
    let (out, program) = (out.display(), S::PROGRAM);
    eprintln!(
        "\nNothing has changed yet. Take {out} to each officer for `muhar officer sign{how}`, and then run `{program} {command} {out}`."
    );
    Ok(())
}

/// The charter, the aim, and the command that carries it out.
async fn of_database<S: Lifecycle>(service: &S, wanted: &Wanted) -> Result<(Charter, Aim, String)> {
    let store = Store::open(service.parts().database, &S::SCHEMA).await?;
    let charter = Charter::self_signed(&Software, &stored_charter(&store).await?)?;
    let log = service.parts().audit.stored_log(&store)?;
    let (aim, command) = match (wanted, service.is_resident()) {
        (Wanted::Restore(_), true) => (
            Aim::Restore {
                as_of: resident::head_time(&store).await?,
            },
            "restore --order",
        ),
        (Wanted::Restore(_), false) => (
            Aim::Restore {
                as_of: log.newest_time().await?,
            },
            "restore --order",
        ),
        (Wanted::Join, false) => (Aim::Join, "join --order"),
        (Wanted::Join, true) => bail!(ONE_DEVICE),
        (Wanted::Move, true) => {
            ensure!(
                charter.device.is_none(),
                "this SAM is in a device already; `order restore` brings it to another"
            );
            let log_key = log
                .succession()
                .await?
                .lines()
                .nth(1)
                .unwrap_or_default()
                .into();
            (
                Aim::Move {
                    entries: log.size().await?,
                    log_key,
                },
                "apply",
            )
        }
        (Wanted::Move, false) => bail!(
            "only the SAM moves, and with settings that have a [device] table in place of [token]"
        ),
    };
    Ok((charter, aim, command.into()))
}

pub(crate) const ONE_DEVICE: &str =
    "a resident SAM has one device; a standby takes over by `order restore`";

/// A new key for one order's shares, attested by the token's own.
fn offer(device: &Device) -> Result<Signed<Recipient>> {
    if !device.holds(DEVICE_IDENTITY)? {
        device.create_key(DEVICE_IDENTITY, KeyKind::Signing(KeyAlgorithm::P256), None)?;
    }
    device.destroy(SHARE_RECIPIENT)?;
    device.create_key(SHARE_RECIPIENT, KeyKind::Transport, None)?;
    let recipient = Recipient {
        order: OrderId::random(),
        device: Blob(device.public_key(DEVICE_IDENTITY)?.to_der()),
        key: TransportKey {
            service: muhar_protocol::Service::Device,
            version: 1,
            point: Blob(device.public_key(SHARE_RECIPIENT)?.bits().into()),
            expires: Timestamp::now() + muhar_custody::Order::LIFETIME,
            suite: device.suite()?,
        },
        entries: None,
    };
    Ok(device.sign_statement(DEVICE_IDENTITY, &recipient)?)
}
