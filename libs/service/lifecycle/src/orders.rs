//! Drafts officers' orders, and carries out those that they have signed.

use std::path::Path;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_custody::{Action, Brief, Charter, OrderFile};
use muhar_protocol::Standing;
use muhar_protocol::api::Code;
use muhar_terminal::print;

use crate::{Lifecycle, Node, rotation};

pub(crate) async fn draft<S: Lifecycle>(node: &Node, action: Action, out: &Path) -> Result<()> {
    match action {
        Action::Rotate => rotation::check_may_begin::<S>(&node.charter())?,
        Action::Key { .. } => ensure!(
            S::SCHEMA.service == "sam",
            "only the SAM holds subscribers' keys"
        ),
        Action::Amend(_) => {}
    }
    let since = match &action {
        Action::Key {
            account,
            certificate_id,
            standing: Standing::Active,
        } => Some(S::standing_since(node, account, *certificate_id).await?),
        _ => None,
    };
    let brief = Brief::of(&node.charter(), &action);
    let brief = node.key_store.state(&brief).await?;
    let file = OrderFile::draft_about(brief, action, since, Timestamp::now())?;
    muhar_files::write_new_public(out, file.to_text()?)?;
    print(file.lines()?)?;
    let (out, program) = (out.display(), S::PROGRAM);
    eprintln!(
        "\nNothing has changed yet. Take {out} to each officer for `muhar officer sign`, and then run `{program} apply {out}`."
    );
    Ok(())
}

pub(crate) async fn apply<S: Lifecycle>(service: &S, node: &Node, path: &Path) -> Result<()> {
    let file = OrderFile::read(path)?;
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
    match authorised.order().action {
        Action::Key { .. } => return S::obey(node, authorised).await,
        Action::Amend(_) => {
            authorised.amend(&mut charter)?;
            node.seal(charter, [], entry(Event::CharterAmended)).await?;
            eprintln!(
                "The charter is amended. Running nodes follow it within seconds. Make a new backup.\n"
            );
        }
        Action::Rotate => {
            rotation::stage(service, node, entry(Event::MasterKeysMade)).await?;
            eprintln!(
                "The new keys are made. Bring them to any other token with `{0} join`, and then run `{0} rotate`.\n",
                S::PROGRAM
            );
        }
    }
    print(node.charter().transcript())
}
