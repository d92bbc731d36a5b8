//! The one way in which a device goes back, or takes over keys: a quorum's order, once (R6).

use muhar_portable::api::Code;
use muhar_portable::custody::{
    Action, Aim, Authorised, Charter, DEVICE_IDENTITY, KeyKind, KeyName, MasterKey, Recipient,
    SHARE_RECIPIENT, SignedOrder,
};
use muhar_portable::{
    Blob, Call, Digest, Event, OrderId, Service, Signed, hash_fields, mac_fields,
};

use super::charter::{master_keys, seal, undo_ceremony};
use super::nvram::{busy, identity};
use super::{Decided, Start, task::Next};
use crate::decision::upkeep::{authorise, not_approved};
use crate::decision::{answer, trust::transport_key};
use crate::platform::state;
use crate::state::{Batches, Head, LogHead, Nvram, Quorum, Stage, State, Tree};
use crate::{Journal, Needs, Platform, Result, Trust, Write, keys};

/// The key for one order's shares. It stays the same until a commit spends it.
pub(super) fn offer(platform: &impl Platform) -> Result<Signed<Recipient>> {
    State::exclusively(platform, |nvram| {
        let order = nvram.offer.unwrap_or(OrderId(platform.random_bytes()));
        if nvram.offer.is_none() {
            platform.destroy_key(SHARE_RECIPIENT)?;
            platform.create_key(SHARE_RECIPIENT, KeyKind::Transport, None)?;
            State::amend(platform, |nvram| Nvram {
                offer: Some(order),
                ..nvram
            })?;
        }
        let key = transport_key(
            platform,
            Service::Device,
            1,
            &platform.public_key(SHARE_RECIPIENT)?,
        )?;
        let (device, entries) = (
            Blob(identity(platform)?),
            nvram.head.map(|head| head.log.size),
        );
        state(
            platform,
            DEVICE_IDENTITY,
            &Recipient {
                order,
                device,
                key,
                entries,
            },
        )
    })
}

pub(super) fn recover(
    platform: &impl Platform,
    call: &Call,
    order: SignedOrder,
    signed: &Signed<Charter>,
    start: Start,
) -> Result<Decided> {
    State::exclusively(platform, |nvram| {
        let charter = Charter::self_signed(platform, signed).map_err(not_approved)?;
        // A name that was there twice could pair a known officer with a stranger's signature.
        charter.terms.check("sam").map_err(not_approved)?;
        let mut journal = Journal::new(call, None);
        let order = authorise(platform, &mut journal, order, &charter)?;
        let (Action::Recover { aim, .. }, true) =
            (&order.order().action, nvram.offer == Some(order.order().id))
        else {
            return Err(Code::Expired.because(
                "the order is for another device, or the device has worked since it was drafted",
            ));
        };
        let may_move = nvram.head.is_none() && charter.device.is_none();
        match (aim, &start) {
            (Aim::Restore { .. }, Start::Head(_)) => {}
            (Aim::Move { .. }, Start::Log { .. }) if may_move => {}
            _ => {
                return Err(Code::NotOffered.because(
                    "only a blank device takes a move, and only from a single-process SAM",
                ));
            }
        }
        check_quorum(platform, &nvram, &charter, &order)?;
        if nvram.is_founding {
            State::with(platform, |state| {
                state.begin_again(nvram.offer, Head::default(), Tree::at(Digest::default(), 0))
            })?;
            undo_ceremony(platform, &nvram)?;
        }
        bring_keys(platform, &charter, &order)?;

        let false_start =
            || Code::Tampered.because("the database is not the one that the order was drafted for");
        let (head, tree) = match (aim, start) {
            (Aim::Restore { as_of }, Start::Head(sealed)) => {
                let json = platform.open(keys::LOG_SEALING, &Head::context(), &sealed)?;
                let is_meant =
                    |head: &Head| head.time == *as_of && head.charter.0 == signed.digest();
                let head = serde_json::from_slice(&json)
                    .ok()
                    .filter(is_meant)
                    .ok_or_else(false_start)?;
                (journal.entry.event, journal.entry.backup) = (Event::Restored, Some(*as_of));
                let tree = Tree::at(head.tree, head.number);
                (
                    Head {
                        stage: Stage::CatchingUp,
                        ..head
                    },
                    tree,
                )
            }
            (Aim::Move { entries, log_key }, Start::Log { log, secret, mac })
                if log.size >= *entries && !log_key.contains('\n') =>
            {
                is_own_log(platform, &log, &secret, mac)?
                    .then_some(())
                    .ok_or_else(false_start)?;
                journal.entry.event = Event::MovedToDevice;
                journal
                    .writes
                    .push(Write::Succession(log.succession(platform, Some(log_key))?));
                (
                    Head {
                        log,
                        stage: Stage::Moving,
                        ..Head::default()
                    },
                    Tree::empty(),
                )
            }
            _ => return Err(false_start()),
        };
        let mut next = charter.clone();
        next.device = Some(Digest::of(&identity(platform)?));
        next.follow(&charter, call.now);
        let trust = seal(platform, next, &mut journal)?;
        State::start(platform, nvram.offer, head, tree, trust, journal)
    })
}

impl State {
    /// Gives up all that is not committed, and so was never seen. With no order, the device must be blank.
    pub(super) fn begin_again(
        &mut self,
        order: Option<OrderId>,
        head: Head,
        tree: Tree,
    ) -> Result<()> {
        if order.is_none() && self.nvram.head.is_some() {
            return Err(
                Code::NotOffered.because("the device is in use, and a ceremony never overwrites")
            );
        }
        if self.is_writing || (order.is_some() && order != self.nvram.offer) {
            return Err(busy());
        }
        (self.head, self.tree, self.trust) = (head, tree, None);
        (self.batches, self.epoch) = (Batches::default(), self.epoch + 1);
        Ok(())
    }

    /// Begins again, with this journal first in the open batch.
    pub(super) fn start(
        platform: &impl Platform,
        order: Option<OrderId>,
        head: Head,
        tree: Tree,
        trust: Trust,
        journal: Journal,
    ) -> Result<Decided> {
        Self::with(platform, |state| {
            state.begin_again(order, head, tree)?;
            let next = Next {
                trust: Some(trust),
                stage: None,
            };
            state.add(
                platform,
                journal.hold(answer(Ok(()))),
                &Needs::default(),
                None,
                next,
            )
        })
    }
}

/// An old charter's officers are not enough. A blank device knows the present ones from its keeper.
fn check_quorum(
    platform: &impl Platform,
    nvram: &Nvram,
    charter: &Charter,
    order: &Authorised,
) -> Result<()> {
    let quorum = match nvram.head {
        Some(_) => nvram.quorum.clone(),
        None => platform
            .terms()
            .map(|terms| Quorum::new(terms.threshold, terms.officers.iter()))?,
    };
    let (known, signers) = (quorum.officers(), order.officers());
    let officers = charter.terms.officers.iter();
    let both = officers.filter(|officer| {
        signers.contains(&officer.name) && known.contains(&officer.fingerprint())
    });
    match charter.service == "sam" && both.count() >= quorum.threshold.into() {
        true => Ok(()),
        false => {
            Err(Code::NotApproved
                .because("too few of the officers whom the device knows have signed"))
        }
    }
}

/// The key that signed the charter goes first, so no key of a false one enters a token that is in use.
fn bring_keys(platform: &impl Platform, charter: &Charter, order: &Authorised) -> Result<()> {
    let is_own = |(name, key, _): (_, &MasterKey, _)| {
        name == keys::STANDBY && key.record.witness == charter.key
    };
    let is_of_its_kind =
        |(name, key, _): (KeyName, &MasterKey, _)| keys::ALL.contains(&(name.at(1), key.kind));
    if !master_keys(charter).next().is_some_and(is_own) || !master_keys(charter).all(is_of_its_kind)
    {
        return Err(Code::Tampered.because("the charter does not hold the key that signed it"));
    }
    let recipient = transport_key(
        platform,
        Service::Device,
        1,
        &platform.public_key(SHARE_RECIPIENT)?,
    )?;
    let agree = |share: &_| Ok(platform.agree(SHARE_RECIPIENT, share)?);
    let secrets = order
        .recovery_keys(platform, charter, &recipient, agree)
        .map_err(not_approved)?;
    for (name, key, may_lack) in master_keys(charter) {
        let secret = secrets.iter().find(|(version, _)| *version == key.version);
        if let Some((_, secret)) = secret.filter(|_| key.record.has_copy()) {
            platform.restore_key(name, key.kind, &key.record, secret)?;
        }
        if !may_lack || platform.holds(name)? {
            platform.check_key(name, key.kind, &key.record)?;
        }
    }
    Ok(())
}

/// Whether the single-process SAM made this head, as its HMAC shows.
fn is_own_log(platform: &impl Platform, log: &LogHead, secret: &[u8], mac: Digest) -> Result<bool> {
    let origin = log.origin.as_bytes();
    let secret = platform.open(
        keys::LOG_SEALING,
        &hash_fields(&[b"muhar/1 log secret", origin]),
        secret,
    )?;
    let fields = [
        b"muhar/1 log head",
        origin,
        &log.size.to_be_bytes(),
        &log.root(),
        &log.last.0,
    ];
    Ok(log.size < LogHead::MAX_SIZE
        && log.peaks.len() == 32 * log.size.count_ones() as usize
        && muhar_portable::is_same_secret(&mac_fields(&secret, &fields), &mac.0))
}
