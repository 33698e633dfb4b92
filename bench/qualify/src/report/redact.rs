//! Takes IP and MAC addresses out of text. It may take out something that only looks like one.

const PLACEHOLDER: &str = "[address]";

pub fn redact(text: &str) -> String {
    let is_part = |character: char| character.is_ascii_hexdigit() || ":.".contains(character);
    let (mut redacted, mut rest) = (String::new(), text);
    while let Some(start) = rest.find(is_part) {
        let (before, from) = rest.split_at(start);
        let (run, after) = from.split_at(from.find(|it| !is_part(it)).unwrap_or(from.len()));
        // The sentence's punctuation stays.
        let mut word = run.trim_end_matches('.');
        if !word.ends_with("::") {
            word = word.trim_end_matches(':');
        }
        let shown = if is_address(word) { PLACEHOLDER } else { word };
        redacted.extend([before, shown, &run[word.len()..]]);
        rest = after;
    }
    redacted + rest
}

fn is_address(word: &str) -> bool {
    let count = |separator| word.matches(separator).count();
    // systemd names a USB NIC after its MAC address, as in enx020000000001.
    let has_bare_mac = word.split([':', '.']).any(|digits| digits.len() >= 12);
    count(':') >= 2 || count('.') >= 3 || has_bare_mac
}
