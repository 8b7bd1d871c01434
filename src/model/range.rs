//! A range of ports, which may have gaps.

use std::{fmt, ops::Range, str::FromStr};

/// A list of inclusive `(first, last)` parts, ascending, with a gap between any two. The list is
/// never empty.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct PortRange(Vec<(u16, u16)>);

impl Default for PortRange {
    /// Leaves the lowest hundred ports of the default NodePort range to Services that belong to no
    /// lease.
    fn default() -> Self {
        Self(vec![(30100, 32767)])
    }
}

impl PortRange {
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        self.0.iter().flat_map(|(first, last)| *first..=*last)
    }

    pub fn size(&self) -> usize {
        self.0.iter().map(|(first, last)| (*first..=*last).len()).sum()
    }

    pub fn contains(&self, port: u16) -> bool {
        self.0.iter().any(|(first, last)| (*first..=*last).contains(&port))
    }

    /// The lowest ports of a cluster's range, which people set by number in their Services. The
    /// apiserver chooses this static band last, and it has 86 ports by default. Helm charts also
    /// use 30090 and 30093, so we count a full hundred.
    pub fn lowest_band(&self) -> Range<u16> {
        let first = self.ports().next().unwrap_or(0);
        let length = match self.size() {
            ..=16 => 0,
            size @ ..1000 => (size / 32).max(16),
            size => (size / 32).clamp(100, 128),
        };
        first..first.saturating_add(length as u16)
    }

    /// Whether the port lies between two parts of the range.
    pub fn has_in_a_gap(&self, port: u16) -> bool {
        self.0.windows(2).any(|parts| parts[0].1 < port && port < parts[1].0)
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.ports().all(|port| self.contains(port))
    }
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = |text: &str| text.trim().parse::<u16>().ok().filter(|port| *port > 0);
        let part = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            match (port(first), port(last)) {
                (Some(first), Some(last)) if first <= last => Ok((first, last)),
                (Some(_), Some(_)) => Err("put the lower port first, as in 30100-32767"),
                _ => Err(
                    "write a port from 1 to 65535 or FIRST-LAST, or several such with commas, as in 30100-31049,31051-32767",
                ),
            }
        };
        let mut given = text.split(',').map(part).collect::<Result<Vec<_>, _>>()?;
        given.sort_unstable();
        let mut parts: Vec<(u16, u16)> = Vec::new();
        for (first, last) in given {
            match parts.last_mut() {
                Some((_, end)) if first <= *end => return Err("two of its parts overlap"),
                Some((_, end)) if first - 1 == *end => *end = last,
                _ => parts.push((first, last)),
            }
        }
        Ok(Self(parts))
    }
}

impl TryFrom<String> for PortRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<PortRange> for String {
    fn from(range: PortRange) -> Self {
        range.to_string()
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> = self.0.iter().map(|(first, last)| format!("{first}-{last}")).collect();
        f.write_str(&parts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_sorted_and_joined() {
        for (text, expected) in [
            ("1-3", "1-3"),
            ("7,1-3,4", "1-4,7-7"),
            ("9-9, 1-2,3-4", "1-4,9-9"),
            ("65535-65535,2-2", "2-2,65535-65535"),
        ] {
            let range: PortRange = text.parse().unwrap();
            assert_eq!(range.to_string(), expected);
            assert!(
                (0..=u16::MAX).filter(|port| range.contains(*port)).eq(range.ports()),
                "{text}"
            );
        }
    }

    #[test]
    fn the_lowest_band_grows_with_the_range_within_limits() {
        let band = |text: &str| text.parse::<PortRange>().unwrap().lowest_band();
        let bands = ["1-16", "1-17", "30000-32767", "1-65535"].map(band);
        assert_eq!(bands, [1..1, 1..17, 30000..30100, 1..129]);
    }

    #[test]
    fn a_bad_range_is_refused_with_the_right_form() {
        let refusal = |text: &str| text.parse::<PortRange>().unwrap_err();
        for text in ["", "30000-", "0-5", "1-65536", "a-b", "1-2-3", "1-2,", "1-2;4-5"] {
            assert!(refusal(text).contains("FIRST-LAST"), "{text}");
        }
        assert!(refusal("1-2,4-3").contains("lower port first"));
        assert!(refusal("1-5,5-9").contains("overlap"));
    }
}
