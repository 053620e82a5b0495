//! Tells the encoding of text that has no byte-order mark.
//!
//! Only Unicode and Windows-1252 are taken without being named. Any bytes can be read as Windows-1252, so it is taken
//! only if nothing speaks against it.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, ISO_2022_JP, MACINTOSH, UTF_16BE, UTF_16LE, WINDOWS_1252};
use kindling_base::error::{Error, ErrorKind, Result};

const SAMPLE_BYTES: usize = 16 << 10;
/// From this many letters beyond ASCII, a guess by their frequencies is reliable.
const ENOUGH_LETTERS: usize = 30;

/// In UTF-16, every other byte of a separator, a digit or a Latin letter is zero.
pub(super) fn utf16_without_bom(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |offset| start.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    let even = zeros(0);
    let odd = zeros(1);
    (even.max(odd) * 8 > start.len() && even.min(odd) * 4 < even.max(odd)).then_some(if odd > even {
        UTF_16LE
    } else {
        UTF_16BE
    })
}

/// Whether the bytes are UTF-8, perhaps with a few errors. Text in a legacy code page is almost never valid UTF-8 by
/// chance, so a small share of valid characters is enough.
pub(super) fn is_mostly_utf8(bytes: &[u8]) -> bool {
    if simdutf8::basic::from_utf8(bytes).is_ok() {
        return true;
    }
    let mut valid = 0;
    let mut invalid = 0;
    for part in bytes.utf8_chunks() {
        valid += if part.valid().is_ascii() { 0 } else { part.valid().chars().filter(|c| !c.is_ascii()).count() };
        invalid += usize::from(!part.invalid().is_empty());
    }
    valid * 4 >= invalid
}

/// Refuses the start of a file that is binary, or in an encoding that would pass for ASCII.
pub(super) fn check_is_text(start: &[u8]) -> Result<()> {
    if memchr::memmem::find(start, b"\x1b$B").is_some() {
        return Err(other_encoding(ISO_2022_JP));
    }
    // Exports pad values with NUL and part them with SOH, and no text has many of the other control characters.
    let controls = start.iter().filter(|byte| matches!(byte, 2..=8 | 0x0e..=0x19)).count();
    let first_line = start.split(|byte| matches!(byte, b'\n' | b'\r')).next().unwrap_or_default();
    let is_binary = (controls * 25 > start.len() && !is_mostly_utf8(start))
        || first_line.starts_with(b"\0\0")
        || (controls > 0 && first_line.contains(&0));
    if is_binary {
        let problem =
            "this file is binary and not text; unpack it or export it again, or name its `encoding` if it is text";
        return Err(ErrorKind::Refused.error(problem));
    }
    Ok(())
}

/// Refuses bytes that are likelier to be in another encoding. It gives a warning if they are too few to tell.
pub(super) fn check_windows_1252(bytes: &[u8]) -> Result<Option<String>> {
    let sample = sample(bytes);
    let guess = guess(&sample);
    let western = WINDOWS_1252.decode_without_bom_handling(&sample).0;
    let differs = guess.decode_without_bom_handling(&sample).0 != western;
    if looks_like_mac_roman(&western) {
        return Err(other_encoding(MACINTOSH));
    }
    let letters = western.chars().filter(|c| !c.is_ascii() && c.is_alphabetic()).count();
    if is_impossible(bytes) || (differs && (letters >= ENOUGH_LETTERS || is_unusual(&western))) {
        return Err(other_encoding(guess));
    }
    Ok(differs.then(|| {
        format!("it is read as Windows-1252, and may be {}; `encoding = \"…\"` says which it is", guess.name())
    }))
}

/// Refuses a later part of a file that began in Windows-1252, if it cannot be in that.
pub(super) fn check_still_windows_1252(bytes: &[u8]) -> Result<()> {
    if is_impossible(bytes) { Err(other_encoding(guess(&sample(bytes)))) } else { Ok(()) }
}

fn other_encoding(guess: &'static Encoding) -> Error {
    let example = if guess == WINDOWS_1252 { "windows-1251".into() } else { guess.name().to_lowercase() };
    ErrorKind::Refused.error(format!(
        "the text is neither UTF-8 nor Windows-1252, as far as can be told; name its encoding, such as `encoding = \"{example}\"`"
    ))
}

/// The first lines that go beyond ASCII.
fn sample(bytes: &[u8]) -> Vec<u8> {
    let parts = bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\r' | b',' | b';' | b'\t'));
    parts.filter(|part| !part.is_ascii()).flatten().take(SAMPLE_BYTES).copied().collect()
}

fn guess(sample: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(sample, sample.len() < SAMPLE_BYTES);
    detector.guess(None, Utf8Detection::Deny)
}

/// Five bytes have no character in Windows-1252. Western words have a few accents, and are not wholly beyond ASCII.
fn is_impossible(bytes: &[u8]) -> bool {
    let runs = || bytes.split(u8::is_ascii).map(<[u8]>::len);
    memchr::memchr3(0x81, 0x8d, 0x8f, bytes).or_else(|| memchr::memchr2(0x90, 0x9d, bytes)).is_some()
        || runs().filter(|&run| run > 3).sum::<usize>() * 3 > runs().sum()
}

/// Mac Roman has `ä`, `å`, `é` and `ü` where Windows-1252 has rare capitals, which then stand within words: `MŸller`, `cafŽ`.
fn looks_like_mac_roman(western: &str) -> bool {
    let letters: Vec<char> = western.chars().chain([' ']).collect();
    letters.windows(3).any(|word| {
        "ŠŒŽŸ".contains(word[1]) && word[0].is_ascii_alphabetic() && (word[0].is_lowercase() || word[2].is_lowercase())
    })
}

/// Whether text has a rare sign, or a word that is made of different accented letters alone.
fn is_unusual(text: &str) -> bool {
    let is_usual = |c: char| c.is_ascii() || ('À'..='ÿ').contains(&c) || "€£°§\u{a0}‘’“”–—…«»®©µ²·".contains(c);
    let is_foreign = |word: &str| word.chars().all(|c| !c.is_ascii()) && word.chars().any(|c| !word.starts_with(c));
    !text.chars().all(is_usual) || text.split(|c: char| !c.is_alphabetic()).any(is_foreign)
}

#[cfg(test)]
mod tests {
    use encoding_rs::{BIG5, EUC_KR, GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251};

    use super::*;

    #[test]
    fn western_text_is_taken_for_windows_1252() {
        for text in
            ["Zoë", "Müller;Straße;Köln", "5 €,£3,20 °C", "São João,coração", "¿Qué año?", "l’été – déjà", "Ørsted,Åse"]
        {
            assert!(check_windows_1252(&WINDOWS_1252.encode(text).0).is_ok(), "{text}");
        }
        assert!(!looks_like_mac_roman("Škoda,CŒUR,MIŠO"));
    }

    #[test]
    fn other_code_pages_are_refused() {
        for (encoding, text) in [
            (SHIFT_JIS, "1,コーヒー"),
            (SHIFT_JIS, "1,テスト"),
            (SHIFT_JIS, "1,山田\n2,田中"),
            (GBK, "1,北京"),
            (BIG5, "1,台北市\n2,高雄"),
            (EUC_KR, "1,서울"),
            (MACINTOSH, "1,Müller"),
            (MACINTOSH, "1,café"),
            (WINDOWS_1251, "1,Да\n2,Нет"),
            (WINDOWS_1250, "1,Łódź\n2,Wrocław"),
        ] {
            let error = check_windows_1252(&encoding.encode(text).0).expect_err(text);
            assert!(error.to_string().contains("`encoding = "), "{error}");
        }
    }

    #[test]
    fn binary_data_is_no_text() {
        assert!(check_is_text(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x02\x10\x08\x06\xff").is_err());
        assert!(check_is_text(b"id\x01name\n1\x01a\0\0\0\n").is_ok());
    }
}
