//! Text for a terminal.

/// Somebody else's text, with nothing left in it that could move the cursor, change colours or
/// turn the line around.
pub fn printable(text: &str) -> String {
    let show = |c: char| match c {
        ' '..='~' => c.to_string(),
        _ if c.is_alphanumeric() => c.to_string(),
        _ => c.escape_default().to_string(),
    };
    text.chars().map(show).collect()
}

/// Columns as kubectl prints them. Any cell may be somebody else's text.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(headings);
    table.add_rows(rows.map(|row| row.map(|cell| printable(&cell))));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt() + "\n"
}

#[cfg(test)]
mod tests {

    #[test]
    fn control_characters_are_shown_and_not_obeyed() {
        let shown = super::printable("é \"a\"\x1b[2J\r\n\u{202e}\u{9b}");
        assert_eq!(shown, r#"é "a"\u{1b}[2J\r\n\u{202e}\u{9b}"#);
    }
}
