//! Turns a file's bytes into text: UTF-8, or UTF-16 if a byte-order mark says so.

use super::remark::Remark;

pub const MAX_BYTES: usize = 1 << 20;

/// Invalid bytes, such as a comment in a legacy code page, become U+FFFD. No code page is guessed,
/// because everything that affects ports is ASCII.
pub fn text(bytes: &[u8]) -> Result<String, Remark> {
    if bytes.len() > MAX_BYTES {
        return Err(Remark::whole("the file is larger than 1 MiB"));
    }
    let (text, _, _) = encoding_rs::UTF_8.decode(bytes);
    // Some tools write a second byte-order mark, or end a file with DOS's Ctrl-Z or with NULs.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    if text.contains('\0') {
        return Err(Remark::whole(
            "the file has NUL characters, so it may be UTF-32, or UTF-16 with no byte-order mark: save it as UTF-8",
        ));
    }
    // A comment in a legacy code page can decode to control characters, which YAML forbids.
    let is_forbidden =
        |c: char| (c.is_control() && !"\t\n\r".contains(c)) || matches!(c, '\u{fffe}' | '\u{ffff}');
    Ok(text.replace(is_forbidden, "\u{fffd}"))
}
