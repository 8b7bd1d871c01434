//! Reads the values for templates from a file.

use super::{
    decode,
    remark::Remark,
    template::{Values, is_name, unmask},
    tree,
};

impl Values {
    /// Adds the values of a file: `NAME=value` lines, or a YAML or JSON mapping.
    pub fn add_file(&mut self, bytes: &[u8]) -> Result<(), Remark> {
        let text = decode::text(bytes)?;
        let lines =
            text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        if let Some(pairs) = lines.map(assignment).collect::<Option<Vec<_>>>() {
            self.0.extend(pairs);
            return Ok(());
        }
        for (name, value) in tree::parse(&text)?.entries("a values file")? {
            self.0.extend(name.text().map(unmask).zip(value.text().map(unmask)));
        }
        Ok(())
    }
}

fn assignment(line: &str) -> Option<(String, String)> {
    let (name, value) = line.strip_prefix("export ").unwrap_or(line).split_once('=')?;
    let name = name.trim();
    let value = value.trim();
    let quoted = ['"', '\'']
        .into_iter()
        .find_map(|quote| Some(value.strip_prefix(quote)?.rsplit_once(quote)?.0));
    let value = quoted.unwrap_or_else(|| value.split(" #").next().unwrap_or_default().trim_end());
    is_name(name).then(|| (name.to_owned(), value.to_owned()))
}
