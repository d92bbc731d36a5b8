//! The base64 values that browsers carry between an ASP and the ESP (Remote 4.1 and 4.3).

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use muhar_protocol::{ResCode, TxnId};
use url::Url;

use crate::web_url;

/// `txnref`: names a signing transaction.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct TxnRef {
    pub txn: TxnId,
    pub res_code: ResCode,
}

/// `txnreq`: asks for an enrolment.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct TxnReq {
    pub txn: TxnId,
    pub redirect_url: Url,
}

/// `txnrsp`: the username that enrolled, or why none did.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct TxnRsp {
    pub txn: TxnId,
    pub outcome: Result<String, String>,
}

impl FromStr for TxnRef {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = split(text).and_then(|(txn, rest)| Some((txn, rest.parse().ok()?)));
        let (txn, res_code) = parsed.ok_or("txnref must be the base64 of txn|resCode")?;
        Ok(Self { txn, res_code })
    }
}

impl FromStr for TxnReq {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = split(text).and_then(|(txn, rest)| Some((txn, web_url(&rest).ok()?)));
        let rule = "txnreq must be the base64 of txn|URL, with a txn of up to 200 characters and an http or https URL";
        let (txn, redirect_url) = parsed.ok_or(rule)?;
        Ok(Self { txn, redirect_url })
    }
}

impl FromStr for TxnRsp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const RULE: &str = "txnrsp must be the base64 of txn|status|data";
        let (txn, rest) = split(text).ok_or(RULE)?;
        let outcome = match rest.split_once('|') {
            Some(("1", username)) => Ok(username.into()),
            Some(("0", message)) => Err(message.into()),
            _ => return Err(RULE),
        };
        Ok(Self { txn, outcome })
    }
}

impl fmt::Display for TxnRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        join(f, &self.txn, &self.res_code)
    }
}

impl fmt::Display for TxnReq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        join(f, &self.txn, &self.redirect_url)
    }
}

impl fmt::Display for TxnRsp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.outcome {
            Ok(username) => join(f, &self.txn, &format!("1|{username}")),
            Err(message) => join(f, &self.txn, &format!("0|{message}")),
        }
    }
}

fn join(f: &mut fmt::Formatter<'_>, txn: &TxnId, rest: &dyn fmt::Display) -> fmt::Result {
    f.write_str(&joined(txn.as_str(), rest))
}

pub(crate) fn joined(txn: &str, rest: &dyn fmt::Display) -> String {
    BASE64_STANDARD.encode(format!("{txn}|{rest}"))
}

/// A `+` that nobody encoded arrives as a space, and some encoders wrap their lines.
fn split(text: &str) -> Option<(TxnId, String)> {
    let decode = |text: &str| {
        let text = text
            .replace([' ', '-'], "+")
            .replace('_', "/")
            .replace(['\r', '\n', '='], "");
        let text = String::from_utf8(BASE64_STANDARD_NO_PAD.decode(text).ok()?).ok()?;
        let (txn, rest) = text.split_once('|')?;
        Some((txn.parse().ok()?, rest.trim().to_owned()))
    };
    decode(text).or_else(|| decode(text.trim()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn txnreq_survives_a_form_that_did_not_encode_it(txn in "[!-{]([ -{क-ह]{0,198}[!-{])?", query in "[a-z|~?]{0,30}") {
            let redirect_url = web_url(&format!("https://asp.example/?{query}")).unwrap();
            let request = TxnReq { txn: txn.parse().unwrap(), redirect_url };
            prop_assert_eq!(request.to_string().replace('+', " ").parse(), Ok(request));
        }
    }
}
