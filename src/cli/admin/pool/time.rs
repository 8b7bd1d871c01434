//! Reads a time as an abuse report or a log gives it.

use jiff::{Timestamp, fmt::rfc2822};

const FORMATS: [&str; 3] =
    ["%Y-%m-%d %H:%M:%S%.f %z", "%Y-%m-%d %H:%M:%S%.f %:z", "%d/%b/%Y:%H:%M:%S %z"];
const NAMES_OF_UTC: [&str; 4] = ["UTC", "GMT", "UT", "Z"];

/// For the flag `--at`.
pub fn past(text: &str) -> Result<Timestamp, String> {
    let time = read(text)?;
    if time > Timestamp::now() {
        return Err(format!("{time} is in the future: look at its zone"));
    }
    Ok(time)
}

fn read(text: &str) -> Result<Timestamp, String> {
    let text = text.trim().trim_matches(['[', ']']);
    // jiff reads an unknown zone abbreviation as UTC, and some abbreviations are ambiguous.
    let text = match text.rsplit_once(' ') {
        Some((time, zone)) if NAMES_OF_UTC.contains(&zone) => format!("{time} +0000"),
        Some((_, zone)) if zone.chars().all(|letter| letter.is_ascii_uppercase()) => {
            return Err(format!("write the zone as its offset, as in +0100, in place of {zone}"));
        }
        _ => text.to_owned(),
    };
    parse(&text).ok_or_else(|| {
        let lacks_only_a_zone = ["Z", " +0000"].iter().any(|zone| parse(&format!("{text}{zone}")).is_some());
        match lacks_only_a_zone {
            true => "it has no zone, and the wrong one would name the wrong tenant: add its offset, as in +0000".into(),
            false => "write a date, a time and its offset, as in 2026-01-31T14:05:00Z, or seconds since the epoch".into(),
        }
    })
}

fn parse(text: &str) -> Option<Timestamp> {
    // Fewer digits are a date with no separators, or a time long before Akash.
    let is_epoch = text.split('.').next().is_some_and(|seconds| seconds.len() == 10);
    let by_format = |format| Timestamp::strptime(format, text).ok();
    (text.parse().ok())
        .or_else(|| rfc2822::DateTimeParser::new().parse_timestamp(text).ok())
        .or_else(|| FORMATS.into_iter().find_map(by_format))
        .or_else(|| by_format("%s%.f").filter(|_| is_epoch))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_as_mails_and_logs_give_it_and_only_with_its_zone() {
        for text in [
            "2026-12-31T05:40:42Z",
            "2026-12-31T06:40:42+01:00",
            "Thu, 31 Dec 2026 05:40:42 +0000",
            "Thu, 31 Dec 2026 05:40:42 GMT",
            "Thu, 31 Dec 2026 06:40:42 +0100 (CET)",
            "2026-12-31 05:40:42 UTC",
            "2026-12-31 05:40:42.250 UTC",
            "2026-12-31 05:40:42 +0000",
            "2026-12-30 21:40:42 -08:00",
            "31/Dec/2026:05:40:42 +0000",
            "[31/Dec/2026:05:40:42 +0000]",
            "1798695642",
        ] {
            assert_eq!(read(text).map(|time| time.as_second()), Ok(1_798_695_642), "{text}");
        }
        for (text, why) in [
            ("2026-12-31 05:40:42", "no zone"),
            ("2026-12-31T05:40:42", "no zone"),
            ("31/Dec/2026:05:40:42", "no zone"),
            ("Thu, 31 Dec 2026 05:40:42", "no zone"),
            ("Thu, 31 Dec 2026 05:40:42 CEST", "in place of CEST"),
            ("20261231", "write a date"),
            ("9000-01-01T00:00Z", "in the future"),
        ] {
            assert!(past(text).unwrap_err().contains(why), "{text}: {:?}", past(text));
        }
    }
}
