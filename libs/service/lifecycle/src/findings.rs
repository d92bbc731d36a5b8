//! The doctor's findings: each is printed, and the faults are counted.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_pki::Certificate;
use muhar_terminal::print;

pub const YEAR: SignedDuration = SignedDuration::from_hours(366 * 24);
const NEAR: SignedDuration = SignedDuration::from_hours(30 * 24);
/// Half of what the links allow.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_secs(30);

/// Prints each finding as it comes, since a later check may hang on a dead device.
#[derive(Default)]
pub struct Doctor {
    faults: usize,
}

impl Doctor {
    pub fn check<T>(&mut self, what: &str, outcome: Result<T>, remedy: &str) -> Option<T> {
        let lines = match &outcome {
            Ok(_) => vec![format!("ok     {what}")],
            Err(error) => vec![
                format!("FAULT  {what}: {error:#}"),
                format!("       To mend: {remedy}"),
            ],
        };
        self.faults += usize::from(outcome.is_err());
        // The exit code still tells a reader who has gone.
        let _ = print(lines);
        outcome.ok()
    }

    pub fn clock(&mut self, whose: &str, theirs: Timestamp) {
        let lead = Timestamp::now().duration_since(theirs);
        let is_ahead = lead.is_positive();
        let way = if is_ahead { "ahead" } else { "behind" };
        let outcome = match lead.abs() <= CLOCK_TOLERANCE {
            true => Ok(()),
            false => Err(anyhow!("this host is {} s {way}", lead.as_secs().abs())),
        };
        let remedy = "keep both hosts in time with NTP";
        self.check(&format!("clock, against {whose}"), outcome, remedy);
    }

    pub fn certificate(&mut self, what: &str, certificate: Result<Certificate>, remedy: &str) {
        let now = Timestamp::now();
        let until = match &certificate {
            Ok(found) => format!(", until {}", found.not_after()),
            Err(_) => String::new(),
        };
        let is_ending = certificate
            .as_ref()
            .is_ok_and(|it| is_in_last_year(it, now));
        let outcome = certificate.and_then(|certificate| {
            let (start, end) = (certificate.not_before(), certificate.not_after());
            ensure!(start <= now, "it starts at {start}; is the clock right?");
            ensure!(now < end, "it has expired");
            ensure!(now + NEAR < end, "it ends within 30 days");
            Ok(())
        });
        if self
            .check(&format!("{what}{until}"), outcome, remedy)
            .is_some()
            && is_ending
        {
            self.warn(&format!("{what} ends within a year"), remedy);
        }
    }

    /// Another party's certificates, of which any one will do. So one may end if it has a successor.
    pub fn partner(&mut self, who: &str, mut certificates: Vec<Certificate>, remedy: &str) {
        let now = Timestamp::now();
        certificates.sort_by_key(Certificate::not_before);
        let mut end = now;
        for next in &certificates {
            if next.not_before() <= end {
                end = end.max(next.not_after());
            }
        }
        let outcome = match end {
            _ if end == now => Err(anyhow!("it has expired, or has not begun")),
            _ if end <= now + NEAR => Err(anyhow!("it ends within 30 days")),
            _ => Ok(()),
        };
        let what = match end == now {
            true => format!("certificate of {who}"),
            false => format!("certificate of {who}, until {end}"),
        };
        self.check(&what, outcome, remedy);
    }

    /// A file of the CAs that may vouch for a server. It may be a whole system's bundle.
    pub fn authorities(&mut self, setting: &str, file: &Path) {
        let remedy = "put that server's present CA in the file, and restart the service";
        let all = match Certificate::read_all_der(file) {
            Ok(all) => all,
            unread => return drop(self.check(setting, unread, remedy)),
        };
        // TLS takes kinds of key that Muhar does not read.
        let known = all.iter().map(|der| Certificate::from_der(der));
        if let Ok(known) = known.collect() {
            self.partner(setting, known, remedy);
        }
    }

    /// Of what will become a fault. It does not change the exit code.
    pub fn warn(&self, text: &str, remedy: &str) {
        let _ = print([
            format!("WARN   {text}"),
            format!("       To mend: {remedy}"),
        ]);
    }

    pub fn note(&self, text: String) {
        let _ = print([format!("note   {text}")]);
    }

    pub(crate) fn conclude(&self, verdict: Vec<String>) -> Result<()> {
        let all_clear = (self.faults == 0).then(|| "No fault was found.".into());
        let printed = print(all_clear.into_iter().chain(verdict));
        ensure!(self.faults == 0, "faults found: {}", self.faults);
        printed
    }
}

/// Not of one that was made to last under two years, whose renewal is routine.
pub(crate) fn is_in_last_year(certificate: &Certificate, now: Timestamp) -> bool {
    let end = certificate.not_after();
    end.duration_since(now) < YEAR && end.duration_since(certificate.not_before()) > 2 * YEAR
}
