//! Text that fits the terminal.

use console::{Alignment, measure_text_width, pad_str, style};

/// The terminal's width. Output that goes elsewhere is never shortened.
pub fn width() -> usize {
    console::Term::stdout().size_checked().map_or(usize::MAX, |(_, columns)| columns.into())
}

/// Breaks `text` between words, to lines that start with `first` and then with as many blanks.
pub fn wrap(first: &str, text: &str) -> String {
    let (indent, width) = (measure_text_width(first), width());
    let (mut lines, mut used) = (first.to_owned(), indent);
    for word in text.split(' ') {
        let len = measure_text_width(word);
        if used > indent && used + 1 + len > width {
            lines.extend(["\n", &" ".repeat(indent)]);
            used = indent;
        } else if used > indent {
            lines.push(' ');
            used += 1;
        }
        lines.push_str(word);
        used += len;
    }
    lines + "\n"
}

/// The first `text_columns` are set to the left and always shown. The others are set to the right,
/// and left out from the last on if the terminal is too narrow. Then the widest is shortened at its start.
pub fn table(header: &[&str], text_columns: usize, rows: &[Vec<String>]) -> String {
    let header: Vec<String> = header.iter().map(|title| style(title).dim().to_string()).collect();
    let rows: Vec<&Vec<String>> = [&header].into_iter().chain(rows).collect();
    let column = |at: usize| rows.iter().map(|row| measure_text_width(&row[at])).max().unwrap_or(0);
    let mut widths: Vec<usize> = (0..header.len()).map(column).collect();
    let excess =
        |widths: &[usize]| (widths.iter().sum::<usize>() + 2 * (widths.len() - 1)).saturating_sub(width());
    let widest = (0..text_columns).max_by_key(|&at| widths[at]).unwrap_or(0);
    // For the first two figures, the widest gives up more of itself.
    let worth_keeping = |columns: usize| if columns > text_columns + 2 { 24 } else { 10 };
    while excess(&widths) > widths[widest].saturating_sub(worth_keeping(widths.len()))
        && widths.len() > text_columns
    {
        widths.pop();
    }
    widths[widest] = widths[widest].saturating_sub(excess(&widths)).max(widths[widest].min(6));
    let line = |row: &&Vec<String>| {
        let cell = |(at, &width): (usize, &usize)| {
            let mut text = row[at].clone();
            if measure_text_width(&text) > width {
                let plain = console::strip_ansi_codes(&text);
                let mut tails = plain.char_indices().map(|(start, _)| &plain[start..]);
                text = format!("…{}", tails.find(|tail| measure_text_width(tail) < width).unwrap_or(""));
            }
            pad_str(&text, width, if at < text_columns { Alignment::Left } else { Alignment::Right }, None)
                .into_owned()
        };
        widths.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
