//! From a file's bytes to its text, however an editor saved it.

use super::remark::Remark;

pub const MAX_BYTES: usize = 1 << 20;

/// Bytes that are not UTF-8, as in a comment in a legacy code page, become U+FFFD. No code page is
/// guessed: all that bears on ports is ASCII.
pub fn text(bytes: &[u8]) -> Result<String, Remark> {
    if bytes.len() > MAX_BYTES {
        return Err(Remark::whole("the file is larger than 1 MiB"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let character =
            |bytes: &[u8; 4]| char::from_u32(unit(*bytes)).unwrap_or(char::REPLACEMENT_CHARACTER);
        bytes.as_chunks().0.iter().map(character).collect()
    };
    // YAML's own rule: a byte-order mark, or else the zeros around the first character.
    let text: String = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // DOS ends a file with Ctrl-Z. Other code pages can decode to controls, which YAML forbids.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    let is_forbidden =
        |c: char| (c.is_control() && !"\t\n\r".contains(c)) || matches!(c, '\u{fffe}' | '\u{ffff}');
    Ok(text.replace(is_forbidden, "\u{fffd}"))
}
