//! Moves a single-process SAM into a device.

use anyhow::{Result, ensure};
use jiff::Timestamp;
use muhar_custody::{Charter, OrderFile};
use muhar_database::Store;
use muhar_protocol::Software;

use crate::ceremony::transcript;
use crate::node::stored_charter;
use crate::{Lifecycle, Node, Step};

pub(crate) async fn move_in<S: Lifecycle>(service: &S, order: OrderFile) -> Result<()> {
    ensure!(
        service.is_resident(),
        "a move needs settings with a [device] table in place of [token]"
    );
    let store = Store::open(service.parts().database, &S::SCHEMA).await?;
    let charter = Charter::self_signed(&Software, &stored_charter(&store).await?)?;
    if charter.device.is_none() {
        crate::setback::check_finished(&store).await?;
        order
            .0
            .clone()
            .authorise(&Software, &charter, Timestamp::now())?;
    }
    let device = service.resident(&store)?;
    device.carry_out(Step::Recover(order.0)).await?;
    device.carry_out(Step::EndRecovery).await?;
    let node = Node::assemble(service, None, &store).await?;
    node.log.leave().await;
    transcript(service, &node).await?;
    eprintln!(
        "\nThe SAM is in the device. Make a new backup, and give auditors the log key.\nThe old token can still sign with every key: erase it, with its clones and their backups."
    );
    Ok(())
}
