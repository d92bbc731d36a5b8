//! Times on the wire, which are in Indian Standard Time unless they say otherwise.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

fn ist() -> Offset {
    Offset::from_seconds(5 * 3600 + 1800).expect("5:30 is a valid offset")
}

/// Reads ISO 8601, with or without a fraction, an offset or `Z`.
pub fn parse(text: &str) -> Option<Timestamp> {
    // A date alone would be read as midnight.
    if !text.contains(':') {
        return None;
    }
    let local = || ist().to_timestamp(text.parse().ok()?).ok();
    text.parse().ok().or_else(local)
}

pub fn in_ist(time: Timestamp) -> DateTime {
    ist().to_datetime(time)
}

/// As the specifications' own examples have it: IST, whole seconds, no zone.
pub fn format(time: Timestamp) -> String {
    in_ist(time).strftime("%Y-%m-%dT%H:%M:%S").to_string()
}

pub(crate) fn format_with_milliseconds(time: Timestamp) -> String {
    format!("{}.{:03}", format(time), in_ist(time).millisecond())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_one_instant_agrees() {
        let instant: Timestamp = "2027-03-01T18:45:00Z".parse().unwrap();
        assert_eq!(format(instant), "2027-03-02T00:15:00");
        for text in [
            "2027-03-02T00:15:00",
            "2027-03-02T00:15:00.0000000",
            "2027-03-02T00:15:00+05:30",
            "2027-03-02T00:15:00.000+0530",
            "2027-03-01T18:45:00Z",
        ] {
            assert_eq!(parse(text), Some(instant), "{text}");
        }
        for text in ["", "2027-03-02", "02/03/2027 00:15", "2027-03-02T25:00:00"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
