//! The commands that every service has.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use jiff::SignedDuration;
use muhar_custody::{Action, read_terms};
use muhar_pki::Certificate;
use muhar_protocol::{Blob, CertificateId, Reason, Standing, Username};
use muhar_terminal::print;

use crate::release::{self, Shares, Wanted};
use crate::restore::Since;
use crate::{
    Lifecycle, Node, backup, ceremony, doctor, join, orders, restore, rotation, second_process,
};

#[derive(Subcommand)]
pub enum Command {
    /// Make the master keys and the database, seal the charter, and print the transcript.
    ///
    /// The ceremony file names the officers' public files, from `muhar officer new`:
    ///
    ///     threshold = 2
    ///     officers = ["first.pub", "second.pub", "third.pub"]
    ///
    ///     [sam]    # only the SAM reads this, so hold its ceremony last
    ///     hosting = "ca"
    ///     kyc_key = "kyc/identity.pem"
    ///     ca_certificate = "ca/issuing.pem"
    ///     kms_certificates = ["kms/link.pem"]
    ///
    /// It refuses a token or a database that is in use.
    #[command(verbatim_doc_comment)]
    Ceremony {
        #[arg(default_value = "ceremony.toml")]
        file: PathBuf,
    },
    /// Print the charter as it stands: officers, trust and key check values.
    Transcript,
    /// Draft an order for officers to sign. This changes nothing.
    ///
    /// Each officer runs `muhar officer sign` on the file, on their own machine. Then `apply`
    /// carries it out. An order lasts a week.
    Order {
        /// Where to write it.
        #[arg(long, global = true, value_name = "FILE", default_value = "order.json")]
        out: PathBuf,
        #[command(subcommand)]
        order: Order,
    },
    /// Check an order's signatures, and carry it out. The service may be running.
    Apply { order: PathBuf },
    /// Put ordered master keys to use, re-wrap every record, and destroy the old keys.
    ///
    /// Signing goes on meanwhile. If it is stopped, run it again.
    Rotate {
        /// Keep the old keys this long after the switch, for signers who were halfway.
        #[arg(long, value_name = "SECONDS", default_value_t = 660)]
        grace: u32,
    },
    /// Write the database and the wrapped master keys to one file, while the service runs.
    ///
    /// It holds no settings, certificate files or link secrets: copy those as well.
    Backup {
        /// A new file.
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Bring back a lost token, a lost database or both, with the officers' shares.
    ///
    /// `order restore` drafts the order by which they release them. Stop the service first. The restore is logged, and auditors will see it.
    Restore {
        /// Loaded into a blank database. Leave it out if the database has survived.
        backup: Option<PathBuf>,
        #[command(flatten)]
        since: Since,
        #[command(flatten)]
        shares: Shares,
    },
    /// Bring the master keys to a further token, with the officers' shares.
    ///
    /// `order join` drafts the order by which they release them. Its settings name the shared database, and an audit.node of their own. Run it again when an
    /// order has made new keys.
    Join(Shares),
    /// Say that this host's clock is right, after a long stop or a large correction.
    ///
    /// Until then, or until the leap has lasted a day, purges and expiry go by the earlier time.
    ConfirmClock,
    /// Try the module, token, keys, database, clock, certificates and peers, and say what to mend.
    ///
    /// Before the ceremony it tries the token alone, and says which settings it needs.
    Doctor {
        /// For the second process that the doctor starts.
        #[arg(long, hide = true)]
        step_mark: Option<u32>,
    },
}

#[derive(Subcommand)]
pub enum Order {
    /// Change the officers, or whom the SAM trusts, to what a ceremony file says. Needs the quorum.
    Amend {
        #[arg(default_value = "ceremony.toml")]
        file: PathBuf,
    },
    /// Make the next generation of master keys. Needs the quorum.
    Rotate {
        /// Also replace this key: identity, for the SAM and the KYC service; root, issuing,
        /// timestamping or registration, for the CA. May be repeated.
        #[arg(long = "key", value_name = "KEY")]
        keys: Vec<String>,
    },
    /// CA only: take a superior's answer to `muhar ca csr`. Needs the quorum.
    Certify {
        /// One of issuing, timestamping and registration.
        #[arg(long, default_value = "issuing")]
        key: String,
        /// The certificate and every one above it, in any order: PEM, DER or a .p7b bundle.
        #[arg(required = true, value_name = "FILE")]
        chain: Vec<PathBuf>,
    },
    /// Release the shares for `restore` to this host's token or device. Needs the quorum.
    Restore {
        /// Leave it out if the database has survived.
        backup: Option<PathBuf>,
    },
    /// Release the shares for `join` to this host's token. Needs the quorum.
    Join,
    /// SAM only: move it, with its keys and its log, into the device that these settings name. Needs the quorum.
    Move,
    /// SAM only: stop a subscriber's key from signing, and hold its certificate. Needs one officer.
    Suspend(Key),
    /// SAM only: end the suspension that a key is under now. Needs one officer.
    Resume(Key),
    /// SAM only: destroy a subscriber's key, and revoke its certificate. Needs one officer.
    Revoke {
        #[command(flatten)]
        key: Key,
        /// One of key-compromise, affiliation-changed, superseded, cessation-of-operation and privilege-withdrawn.
        #[arg(long, default_value = "unspecified")]
        reason: Reason,
    },
}

#[derive(Args)]
pub struct Key {
    username: Username,
    /// As `muhar-sam keys USERNAME` and the audit log show it.
    certificate_id: CertificateId,
}

impl Command {
    pub async fn run<S: Lifecycle>(self, service: &S) -> Result<()> {
        match self {
            Self::Ceremony { file } => ceremony::hold(service, &file).await,
            Self::Restore {
                backup,
                since,
                shares,
            } => restore::restore(service, backup.as_deref(), &since, &shares).await,
            Self::Join(shares) => join::join(service, &shares).await,
            Self::ConfirmClock => {
                let confirm = async |node: &Node| Ok(node.clock.confirm().await?);
                let time = Node::with(service, confirm).await?;
                print([format!(
                    "Confirmed: it is {time:.0}. Purges and expiry now go by this clock."
                )])
            }
            Self::Doctor { step_mark: None } => doctor::examine(service).await,
            Self::Doctor {
                step_mark: Some(number),
            } => second_process::step_mark(service, number).await,
            Self::Transcript => {
                let show = async |node: &Node| ceremony::transcript(service, node).await;
                Node::with(service, show).await
            }
            Self::Order { out, order } => order.draft(service, &out).await,
            Self::Apply { order } => orders::apply(service, &order).await,
            Self::Rotate { grace } => {
                let grace = SignedDuration::from_secs(grace.into());
                let finish = async |node: &Node| rotation::finish(service, node, grace).await;
                Node::with(service, finish).await
            }
            Self::Backup { out } => {
                Node::with(service, async |node| backup::write::<S>(node, &out).await).await
            }
        }
    }
}

impl Order {
    async fn draft<S: Lifecycle>(self, service: &S, out: &Path) -> Result<()> {
        let about = |key: Key, standing| Action::Key {
            account: key.username,
            certificate_id: key.certificate_id,
            standing,
        };
        let action = match self {
            Self::Restore { backup } => {
                return release::draft(service, Wanted::Restore(backup), out).await;
            }
            Self::Join => return release::draft(service, Wanted::Join, out).await,
            Self::Move => return release::draft(service, Wanted::Move, out).await,
            Self::Amend { file } => Action::Amend(read_terms(&file, S::SCHEMA.service)?),
            Self::Rotate { keys } => rotation::action(service, &keys)?,
            Self::Certify { key, chain } => {
                ensure!(
                    S::SCHEMA.service == "ca",
                    "only the CA's keys are certified by an order"
                );
                let purpose = rotation::key_named(service, &key)?.purpose();
                let mut all = Vec::new();
                for file in &chain {
                    all.extend(Certificate::read_all_der(file)?.into_iter().map(Blob));
                }
                Action::Certify(purpose.into(), all)
            }
            Self::Suspend(key) => about(key, Standing::Suspended),
            Self::Resume(key) => about(key, Standing::Active),
            Self::Revoke { key, reason } => about(key, Standing::Revoked(reason)),
        };
        Node::with(service, async |node| {
            orders::draft(service, node, action, out).await
        })
        .await
    }
}
