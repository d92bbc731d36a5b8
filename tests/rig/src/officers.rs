//! Orders, as officers sign them. Each is named by their place among the parties'.

use muhar_custody::{Action, Aim, OrderFile, Recipient, SignedOrder};
use muhar_protocol::api::Code;
use muhar_protocol::{Signed, Standing};
use muhar_sam_core::Request;
use muhar_sam_core::device::{Command, Start, Task};

use crate::{Database, Device, Host, Key};

impl<D: Device> Host<D> {
    pub fn order(&mut self, action: Action, officers: &[usize]) -> SignedOrder {
        let brief = self.call(&Command::Brief(action.clone().into())).unwrap();
        let mut file = OrderFile::draft(brief, action, self.device.time()).unwrap();
        for &officer in officers {
            file.sign(&self.parties.officers[officer], self.device.time())
                .unwrap();
        }
        file.0
    }

    pub fn key_order(&mut self, key: &Key, standing: Standing) -> Request {
        let (account, certificate_id) = key.named();
        Request::Obey(
            key.named(),
            self.order(
                Action::Key {
                    account,
                    certificate_id,
                    standing,
                },
                &[0],
            ),
        )
    }

    /// The task that has this device go on from a backup.
    pub fn restoration(&mut self, backup: &Database, officers: &[usize]) -> Task {
        let (offer, signed): (Signed<Recipient>, _) = (
            self.call(&Command::Offer).unwrap(),
            backup.charter.clone().unwrap(),
        );
        let (fingerprint, now) = (
            offer.unverified().unwrap().fingerprint(),
            self.device.time(),
        );
        let aim = Aim::Restore {
            as_of: backup.head.2,
        };
        let mut file =
            OrderFile::draft_recovery(&signed.unverified().unwrap(), aim, Some(offer), now)
                .unwrap();
        for &officer in officers {
            file.sign_for(&self.parties.officers[officer], Some(fingerprint), now)
                .unwrap();
        }
        Task::Recover(file.0, signed, Start::Head(backup.head.3.clone()))
    }

    /// If the device refuses, the database stays as it was.
    pub fn restore(&mut self, backup: &Database, task: Task) -> Result<(), Code> {
        let present = std::mem::replace(&mut self.database, backup.clone());
        self.carry_out(task)
            .inspect_err(|_| self.database = present)
    }
}
