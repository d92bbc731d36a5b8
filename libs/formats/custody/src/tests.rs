use jiff::{SignedDuration, Timestamp};
use muhar_pki::{KeyAlgorithm, PrivateKey};
use muhar_protocol::custody::Part;
use muhar_protocol::{CertificateId, Signed, Software, Standing, Unsigned};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn officers(prefix: &str, count: usize) -> Vec<OfficerKey> {
    let officer =
        |number| OfficerKey::generate(format!("{prefix}{number}").parse().unwrap()).unwrap();
    (0..count).map(officer).collect()
}

fn terms(threshold: usize, keys: &[OfficerKey]) -> Terms {
    Terms {
        threshold: threshold as u8,
        officers: keys.iter().map(|key| key.officer.clone()).collect(),
        key_backup: KeyBackup::Officers,
        trust: None,
    }
}

struct Site {
    token: PrivateKey,
    charter: Charter,
    secret: RecoverySecret,
}

impl Site {
    fn new(terms: Terms) -> Self {
        let token = PrivateKey::generate(KeyAlgorithm::P256).unwrap();
        let secret = muhar_pki::random().into();
        let mut charter = Charter::new("kyc", &token.public_key().to_der(), terms, NOW);
        charter.add_escrow(&Software, 1, &secret).unwrap();
        Self {
            token,
            charter,
            secret,
        }
    }

    fn brief(&self, action: &Action) -> Signed<Brief> {
        let unsigned = Unsigned::new(&Brief::of(&self.charter, action));
        let signature = self.token.sign(&unsigned.digest()).unwrap();
        unsigned.finish(signature)
    }

    fn order(&self, action: Action, signers: &[OfficerKey]) -> OrderFile {
        let mut file = OrderFile::draft(self.brief(&action), action, NOW).unwrap();
        signers.iter().for_each(|key| file.sign(key, NOW).unwrap());
        file
    }

    fn refusal(&self, file: OrderFile, now: Timestamp) -> String {
        let error = file.authorise(&self.charter, now).err();
        error.unwrap().to_string()
    }
}

#[test]
fn order_needs_distinct_present_officers_this_charter_and_its_own_time() {
    let keys = officers("a", 3);
    let mut site = Site::new(terms(2, &keys));
    let signed = |site: &Site| site.order(Action::Rotate, &keys[..2]);
    assert_eq!(
        signed(&site)
            .authorise(&site.charter, NOW)
            .unwrap()
            .officers()
            .len(),
        2
    );

    let edited = |edit: &dyn Fn(&mut serde_json::Value)| {
        let mut json = serde_json::json!(signed(&site));
        edit(&mut json);
        site.refusal(serde_json::from_value(json).unwrap(), NOW)
    };
    assert!(
        edited(&|json| json["approvals"][1] = json["approvals"][0].clone()).contains("1 of the 2")
    );
    assert!(edited(&|json| json["approvals"][1]["officer"] = "a2".into()).contains("1 of the 2"));
    assert!(
        edited(&|json| json["order"] = serde_json::json!(signed(&site))["order"].clone())
            .contains("0 of the 2")
    );
    assert!(signed(&site).sign(&officers("a", 1)[0], NOW).is_err());
    assert!(
        site.refusal(signed(&site), NOW + SignedDuration::from_hours(7 * 24))
            .contains("ran out")
    );
    assert!(
        site.refusal(signed(&Site::new(terms(2, &keys))), NOW)
            .contains("another service")
    );

    let key_order = |site: &Site| {
        let action = Action::Key {
            account: "demo".parse().unwrap(),
            certificate_id: CertificateId::random(),
            standing: Standing::Suspended,
        };
        site.order(action, &keys[..1])
    };
    let (stale, before, after) = (signed(&site), key_order(&site), key_order(&site));
    site.charter.revision += 1;
    assert!(site.refusal(stale, NOW).contains("since changed"));
    assert!(before.authorise(&site.charter, NOW).is_ok());
    site.charter.terms.officers.remove(0);
    assert!(site.refusal(after, NOW).contains("0 of the 1"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_quorum_recovers_the_key_after_any_changes_of_officers_and_one_fewer_does_not(
        quorums in prop::collection::vec((2..5usize, 0..3usize, 0..3usize, 0..7usize), 1..4),
    ) {
        let mut keys = officers("first", 3);
        let mut site = Site::new(terms(2, &keys));
        for (round, (threshold, spare, extra_signers, turn)) in quorums.into_iter().enumerate() {
            let next = officers(&format!("round{round}-"), threshold + spare);
            let signers = keys.len().min(usize::from(site.charter.terms.threshold) + extra_signers);
            let order = site.order(Action::Amend(terms(threshold, &next)), &keys[..signers]);
            order.authorise(&site.charter, NOW).unwrap().amend(&mut site.charter).unwrap();
            prop_assert!(recover(&site.charter, &keys).is_err());

            keys = next;
            keys.rotate_left(turn % (threshold + spare));
            prop_assert_eq!(&recover(&site.charter, &keys[..threshold]).unwrap()[0].1, &site.secret);
            prop_assert!(recover(&site.charter, &keys[..threshold - 1]).is_err());
            let fewer: Vec<_> = keys[..threshold - 1].iter().map(|key| key.share(&site.charter, &site.charter.escrows[0]).unwrap()).collect();
            prop_assert_ne!(&Part::interpolate(&fewer), &site.secret);
        }
    }
}
