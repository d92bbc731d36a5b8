//! Drafts officers' orders, and carries out those that they have signed.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_custody::{Action, Aim, Brief, Charter, OrderFile};
use muhar_protocol::Standing;
use muhar_protocol::api::Code;
use muhar_terminal::print;

use crate::{Lifecycle, Node, Step, moving, rotation};

pub(crate) async fn draft<S: Lifecycle>(
    service: &S,
    node: &Node,
    mut action: Action,
    out: &Path,
) -> Result<()> {
    match action {
        Action::Rotate | Action::Replace(_) => {
            drop(rotation::wanted(service, &node.charter(), &action)?)
        }
        Action::Certify(ref purpose, _) => {
            let mut trial = Charter::clone(&node.charter());
            service.extend_charter(node, &action, &mut trial).await?;
            // Officers see the path that was found, in its order and with nothing else.
            let path = trial
                .chains
                .pop()
                .context("no chain was found")?
                .certificates;
            action = Action::Certify(purpose.clone(), path);
        }
        Action::Key { .. } => ensure!(
            S::SCHEMA.service == "sam",
            "only the SAM holds subscribers' keys"
        ),
        _ => {}
    }
    let since = match &action {
        Action::Key {
            account,
            certificate_id,
            standing: Standing::Active,
        } => Some(S::standing_since(node, account, *certificate_id).await?),
        _ => None,
    };
    let brief = match node.device() {
        Some(device) => device.brief(action.clone()).await?,
        None => {
            node.key_store()?
                .state(&Brief::of(&node.charter(), &action))
                .await?
        }
    };
    let file = OrderFile::draft_about(brief, action, since, Timestamp::now())?;
    muhar_files::write_new_public(out, file.to_text()?)?;
    print(file.lines()?)?;
    let (out, program) = (out.display(), S::PROGRAM);
    eprintln!(
        "\nNothing has changed yet. Take {out} to each officer for `muhar officer sign`, and then run `{program} apply {out}`."
    );
    Ok(())
}

pub(crate) async fn apply<S: Lifecycle>(service: &S, path: &Path) -> Result<()> {
    let file = OrderFile::read(path)?;
    let program = S::PROGRAM;
    let is_about_keys = matches!(file.action()?, Action::Replace(_) | Action::Certify(..));
    let advice = match file.action()? {
        Action::Recover {
            aim: Aim::Move { .. },
            ..
        } => return moving::move_in(service, file).await,
        Action::Recover { aim: Aim::Join, .. } => {
            bail!("give this order to `{program} join --order`")
        }
        Action::Recover { .. } => bail!("give this order to `{program} restore --order`"),
        Action::Key { .. } if S::SCHEMA.service == "sam" => {
            return Node::with(service, async |node| S::obey(node, file.0).await).await;
        }
        Action::Rotate | Action::Replace(_) if service.is_resident() => {
            format!("The new keys are made. Now run `{program} rotate`.")
        }
        Action::Rotate | Action::Replace(_) => format!(
            "The new keys are made. Bring them to any other token with `{program} join`, and then run `{program} rotate`."
        ),
        _ => "The charter is amended. Running nodes follow it within seconds. Make a new backup."
            .into(),
    };
    let change = async |node: &Node| {
        match node.device() {
            Some(device) => node.ask(&**device, Step::Obey(file.0)).await?,
            None => change_charter(service, node, file).await?,
        }
        let own = is_about_keys.then(|| service.next_step(node)).flatten();
        eprintln!("{}", own.as_ref().unwrap_or(&advice));
        if let Some(advice) = service.announce(node).await? {
            eprintln!("{advice}");
        }
        eprintln!();
        print(node.charter().transcript())
    };
    Node::with(service, change).await
}

async fn change_charter<S: Lifecycle>(service: &S, node: &Node, file: OrderFile) -> Result<()> {
    let mut charter = Charter::clone(&node.charter());
    let authorised = match file.authorise(&charter, Timestamp::now()) {
        Ok(authorised) => authorised,
        Err(error) => {
            let entry = Entry::by_operator(Event::OrderRefused).refused(Code::NotApproved);
            node.log.record(entry).await?;
            return Err(error);
        }
    };
    let entry = |event| {
        Entry::by_operator(event)
            .order(authorised.order().id)
            .officers(authorised.officers())
    };
    let action = &authorised.order().action;
    match action {
        Action::Amend(_) => {
            authorised.amend(&mut charter)?;
            node.seal(charter, [], entry(Event::CharterAmended)).await
        }
        Action::Rotate | Action::Replace(_) => {
            rotation::stage(service, node, action, entry(Event::MasterKeysMade)).await
        }
        Action::Certify(..) if S::SCHEMA.service == "ca" => {
            service.extend_charter(node, action, &mut charter).await?;
            node.seal(charter, [], entry(Event::KeyCertified)).await
        }
        _ => bail!("this service cannot carry out such an order"),
    }
}
