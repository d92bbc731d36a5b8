//! Turns any bytes into a command that is nearly right, which gets further than noise would.

use muhar_custody::Action;
use muhar_protocol::{BindingSecret, KeyAction, Purpose, Standing};
use muhar_sam_core::Request;
use muhar_sam_core::device::{Command, Task};
use serde_json::{Value, json};

use crate::{Device, Host, Key, PIN, Soft};

/// The first byte picks a sound command, and each four after it spoil one of its values. The core
/// must answer, and must then still take its own database.
pub fn abuse(host: &mut Host<Soft>, key: &Key, input: &[u8]) {
    let Some((&kind, edits)) = input.split_first() else {
        return;
    };
    let command = match sound_command(host, key, kind) {
        Some(command) => {
            let mut command = json!(command);
            edits
                .as_chunks()
                .0
                .iter()
                .take(8)
                .for_each(|&edit| spoil(&mut command, edit));
            command.to_string().into_bytes()
        }
        None => edits.into(),
    };
    host.exchange::<Value>(&command).0.ok();
    assert!(host.open());
    // A restore that an edit has left sound.
    host.carry_out::<u64>(Task::EndRecovery).ok();
    host.device.calls.take();
}

fn sound_command(host: &mut Host<Soft>, key: &Key, kind: u8) -> Option<Command> {
    let (now, charter) = (host.device.time(), host.database.charter.clone()?);
    let ask = |request: Request| Task::Key(request.into());
    let task = match kind % 20 {
        0 => return None,
        1 => return Some(Command::Open(charter)),
        2 => return Some(Command::Brief(Action::Amend(host.parties.terms()).into())),
        3 => return Some(Command::Seal(vec![Default::default()])),
        4 => ask(host.initiation(
            &key.account,
            &host.grant(&key.account, Purpose::Enrol, &BindingSecret::random()),
        )),
        5 => ask(host.begin_enrolment("other", PIN, None, |_| {}).ok()?.1),
        6 | 7 => ask(host.approval(key, PIN)),
        8 => {
            let approval = host.approval(key, PIN);
            ask(key.perform(host.authenticate(approval).ok()?, Some(Default::default())))
        }
        9 => ask(host.key_request(key, None, None, |_, _| {
            KeyAction::ResetPin(PIN.parse().unwrap())
        })),
        10 => ask(host.key_order(key, Standing::Active)),
        11 => ask(Request::DestroyExpired(key.named(), now)),
        12 => ask(Request::Renew(key.named())),
        13 => ask(Request::RestoreStop(
            key.named(),
            Standing::Suspended,
            None,
            now,
        )),
        14 => Task::ForgetGrants(host.database.grants.iter().take(3).copied().collect(), now),
        15 => Task::Note(
            serde_json::from_value(
                json!({ "event": "clock_leapt", "outcome": "ok", "reason": "a", "effective": now }),
            )
            .ok()?,
        ),
        16 => Task::Obey(host.order(Action::Rotate, &[0])),
        17 => Task::Found(host.parties.terms(), "sam/1".into()),
        18 => host.restoration(&host.database.clone(), &[0, 1]),
        _ => Task::Import(key.named()),
    };
    Some(Command::Decide(host.prepare(task).into()))
}

fn spoil(command: &mut Value, [place, how, high, low]: [u8; 4]) {
    let mut all = Vec::new();
    gather(command, &mut all);
    let (count, at) = (
        all.len().max(1),
        usize::from(u16::from_be_bytes([high, low])),
    );
    let Some(value) = all.into_iter().nth(usize::from(place) % count) else {
        return;
    };
    let mut text: Vec<_> = value.as_str().unwrap_or_default().chars().collect();
    let (length, letter) = (
        text.len().max(1),
        b"0123456789abcdefAZ/+"[usize::from(how / 8) % 20].into(),
    );
    *value = match how % 8 {
        0 => [Value::Null, json!([]), json!(""), json!(true)][at % 4].clone(),
        1 => [json!(0), json!(u64::MAX), json!(i64::MIN), json!(at)][at % 4].clone(),
        2 => json!(["9999-12-30T22:00:00Z", "-009999-01-02T01:59:59Z"][at % 2]),
        3 => String::from_iter(&text[..(at % length) & !3]).into(),
        4 => String::from_iter(text).repeat(2).into(),
        _ => {
            text.get_mut(at % length)
                .into_iter()
                .for_each(|old| *old = letter);
            String::from_iter(text).into()
        }
    };
}

fn gather<'a>(value: &'a mut Value, all: &mut Vec<&'a mut Value>) {
    match value {
        Value::Array(parts) => parts.iter_mut().for_each(|part| gather(part, all)),
        Value::Object(parts) => parts.values_mut().for_each(|part| gather(part, all)),
        other => all.push(other),
    }
}
