//! Names the real cause where a file cannot be read because it is not an SDL file yet: a template,
//! or a quotation in Markdown.

use super::{remark::Remark, template::is_name};

/// Describes the placeholder on this line, if there is one.
fn placeholder(line: &str) -> Option<&'static str> {
    let line = line.split(" #").next().unwrap_or_default().trim();
    let pieces = line
        .split(": ")
        .flat_map(|piece| piece.split(", "))
        .map(|piece| piece.trim_start_matches("- "));
    let values: Vec<_> = pieces.map(|piece| piece.trim_matches(['"', '\''])).collect();
    let is_wrapped = |(open, close): (&str, &str)| {
        let inside = |value: &&str| {
            Some(value.strip_prefix(open)?.split_once(close)?.0.replace(['-', ' '], "_"))
        };
        values.iter().filter_map(inside).any(|inside| !inside.is_empty() && is_name(&inside))
    };
    if line.starts_with('#') {
        None
    } else if line.starts_with("```") || line.starts_with("~~~") {
        Some(
            "this line is a Markdown fence: remove it, the one that closes it, and any text around them",
        )
    } else if ["{{", "{%", "<%"].iter().any(|open| line.contains(open))
        || [("<", ">"), ("%", "%"), ("__", "__"), ("@", "@"), ("{", "}")]
            .into_iter()
            .any(is_wrapped)
    {
        Some(
            "this is a template that has not been filled in: render it first, or write ${NAME} for a value and use --set",
        )
    } else if line.trim_start_matches("- ").starts_with('$')
        && !line.contains(": ")
        && !line.ends_with(':')
    {
        Some(
            "this is a template that has not been filled in: --set fills in values and names, not whole lines, so render it first",
        )
    } else if values.iter().any(|value| value.strip_prefix('$').is_some_and(is_name)) {
        Some("this is a template that has not been filled in: write ${NAME}, and use --set")
    } else {
        None
    }
}

/// Blames a placeholder for `error` if one is the likely cause. The parser may have failed on the
/// placeholder's line or some lines after it.
pub fn explain(text: &str, error: Remark, is_syntax: bool) -> Remark {
    let lines: Vec<_> = text.lines().zip(1..).collect();
    let cause = |(line, number): &(&str, u64)| Some(Remark::new(Some(*number), placeholder(line)?));
    // A placeholder for whole lines breaks the YAML's structure. Any other is plain text, and is
    // blamed only if the error is on its line.
    let is_whole =
        |(line, _): &&(&str, u64)| line.trim_start().starts_with(['{', '<', '$', '`', '~']);
    let at_fault = lines.iter().filter(|(_, number)| Some(*number) == error.line).find_map(cause);
    let fence = lines
        .iter()
        .filter(|(line, _)| line.starts_with("```") || line.starts_with("~~~"))
        .find_map(cause);
    let is_near = |(_, number): &&(&str, u64)| {
        is_syntax && error.line.is_some_and(|line| line.abs_diff(*number) <= 2)
    };
    let near = lines.iter().filter(is_whole).filter(is_near).find_map(cause);
    fence.or(at_fault).or(near).filter(|_| !error.names_a_missing_value).unwrap_or(error)
}
