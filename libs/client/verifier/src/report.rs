//! One self-contained HTML page about a period.

use std::collections::BTreeMap;

use askama::Template;
use jiff::civil::{Date, DateTime};
use jiff::{Span, ToSpan};
use muhar_esign::time::in_ist;

use crate::{Period, Record, Verdict};

const MAX_ROWS: usize = 500;
const MAX_BARS: usize = 62;

/// Gathers what the page shows, from the entries that verification reads.
pub struct Report {
    period: Period,
    /// By the hour in India.
    hours: BTreeMap<DateTime, Counts>,
    entries: u64,
    enrolments: u64,
    /// Lock-outs, resets, operators' actions, revocations.
    tables: [Table; 4],
}

#[derive(Clone, Copy, Default)]
struct Counts {
    signatures: u64,
    refusals: u64,
}

struct Table {
    title: &'static str,
    rows: Vec<Row>,
    total: u64,
}

struct Row {
    time: String,
    what: String,
    subject: String,
    place: String,
}

struct Bar {
    label: String,
    counts: Counts,
}

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    report: &'a Report,
    verdict: &'a Verdict,
    program: &'a str,
    period: String,
    unit: &'static str,
    bars: Vec<Bar>,
    tallest: u64,
    totals: Counts,
}

impl Report {
    pub fn new(period: Period) -> Self {
        let tables = [
            "Lock-outs",
            "Resets and unlocks",
            "Operator actions",
            "Keys revoked",
        ]
        .map(|title| Table {
            title,
            rows: Vec::new(),
            total: 0,
        });
        Self {
            period,
            hours: BTreeMap::new(),
            entries: 0,
            enrolments: 0,
            tables,
        }
    }

    pub fn add(&mut self, record: &Record) {
        if !self.period.holds(record.time) {
            return;
        }
        let time = in_ist(record.time);
        let hour = time.date().at(time.hour(), 0, 0, 0);
        let counts = self.hours.entry(hour).or_default();
        if record.is("signed", "ok") {
            counts.signatures += record.documents.len() as u64;
        }
        // The KMS's `attempt_failed` repeats what another log has.
        let is_attempt = ["pin_checked", "account_authenticated"].contains(&&*record.event);
        counts.refusals += u64::from(is_attempt && record.outcome != "ok");
        self.enrolments += u64::from(record.is("certificate_enrolled", "ok"));
        self.entries += 1;

        let table = match (record.event.as_str(), record.actor.as_str()) {
            ("key_locked" | "account_paused", _) => &mut self.tables[0],
            ("account_unlocked" | "pin_reset", _) if record.outcome == "ok" => &mut self.tables[1],
            ("key_destroyed", _) if record.outcome == "ok" && record.actor != "sam" => {
                &mut self.tables[3]
            }
            ("records_rewrapped", _) => return,
            (_, "operator") => &mut self.tables[2],
            _ => return,
        };
        table.total += 1;
        if table.rows.len() < MAX_ROWS {
            let named = [&record.account, &record.asp, &record.reason];
            let subject = named.into_iter().flatten().chain(&record.officers);
            table.rows.push(Row {
                time: record.time_in_ist(),
                what: record.event.replace('_', " "),
                subject: subject.cloned().collect::<Vec<_>>().join(", "),
                place: format!("{} #{}", record.log, record.seq),
            });
        }
    }

    /// `program` is what the reader types before `search`.
    pub fn render(&self, verdict: &Verdict, program: &str) -> askama::Result<String> {
        let day = |hour: Option<&DateTime>| hour.map(|hour| hour.date());
        let ends = [
            self.period.from.or(day(self.hours.keys().next())),
            self.period.to.or(day(self.hours.keys().next_back())),
        ];
        let words = |day: Date| day.strftime("%-d %B %Y").to_string();
        let (period, (unit, bars)) = match ends {
            [Some(from), Some(to)] if from == to => (words(from), self.bars(from, to)),
            [Some(from), Some(to)] => (
                format!("{} to {}", words(from), words(to)),
                self.bars(from, to),
            ),
            _ => ("No entries in the period".into(), ("day", Vec::new())),
        };
        let height = |bar: &Bar| bar.counts.signatures + bar.counts.refusals;
        let tallest = bars.iter().map(height).max().unwrap_or(0);
        Page {
            report: self,
            verdict,
            program,
            period,
            unit,
            bars,
            tallest,
            totals: sum(self.hours.values()),
        }
        .render()
    }

    /// In the finest unit that keeps the chart readable.
    fn bars(&self, from: Date, to: Date) -> (&'static str, Vec<Bar>) {
        let units: [(&str, Span, Date, &str); 4] = [
            ("hour", 1.hour(), from, "%-d %b, %H:00"),
            ("day", 1.day(), from, "%-d %b %Y"),
            ("month", 1.month(), from.first_of_month(), "%b %Y"),
            ("year", 1.year(), from.first_of_year(), "%Y"),
        ];
        let starts = |step, first: Date| {
            let series = DateTime::from(first).series(step);
            series.take_while(move |start| start.date() <= to)
        };
        let fitting = units
            .iter()
            .find(|(_, step, first, _)| starts(*step, *first).nth(MAX_BARS).is_none());
        let (unit, step, first, format) = *fitting.unwrap_or(&units[3]);
        let hours = |start: DateTime| self.hours.range(start..start.saturating_add(step));
        let bar = |start: DateTime| Bar {
            label: start.strftime(format).to_string(),
            counts: sum(hours(start).map(|(_, counts)| counts)),
        };
        (unit, starts(step, first).map(bar).collect())
    }
}

impl Page<'_> {
    /// A count's height in the chart, as a percentage.
    fn height(&self, count: &u64) -> f64 {
        (1000.0 * *count as f64 / self.tallest.max(1) as f64).round() / 10.0
    }
}

fn sum<'a>(all: impl Iterator<Item = &'a Counts>) -> Counts {
    all.fold(Counts::default(), |total, counts| Counts {
        signatures: total.signatures + counts.signatures,
        refusals: total.refusals + counts.refusals,
    })
}
