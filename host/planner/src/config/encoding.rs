//! Reads text as editors save it.

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, into lines that end in `\n`.
/// Anything else is refused with its line, since one code page cannot be told from another.
pub(super) fn decode(bytes: &[u8]) -> Result<String, (usize, &'static str)> {
    let (text, is_whole) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err((1, "it is saved as UTF-32"));
        }
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if is_whole {
        Ok(text)
    } else {
        Err((text.split('\n').count(), "this line is neither UTF-8 nor UTF-16"))
    }
}

/// The text up to the first error, and whether that is all of it.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, rest) = bytes.as_chunks();
    let text: String =
        char::decode_utf16(pairs.iter().copied().map(unit)).map_while(Result::ok).collect();
    let is_whole = rest.is_empty() && text.encode_utf16().count() == pairs.len();
    (text, is_whole)
}
