//! Numbers with a decimal point or comma, and with or without marks between thousands.

use std::cell::Cell;

use super::excerpt;

/// Reads the numbers of one file. It learns the file's decimal mark from those that leave no
/// doubt, and so can read `2,500`.
#[derive(Clone, Debug)]
pub struct Numbers {
    /// The mark that goes with the file's delimiter.
    usual_mark: char,
    /// Whether a point, and a comma, have stood as the decimal mark.
    seen_marks: Cell<[bool; 2]>,
}

impl Default for Numbers {
    fn default() -> Self {
        Self::in_table(b',')
    }
}

impl Numbers {
    pub(super) const fn in_table(delimiter: u8) -> Self {
        Self {
            usual_mark: if delimiter == b';' { ',' } else { '.' },
            seen_marks: Cell::new([false; 2]),
        }
    }

    /// A finite number, or why the text is none.
    pub fn read(&self, text: &str) -> Result<f64, String> {
        let finite = |text: &str| text.parse().ok().filter(|number: &f64| number.is_finite());
        if let Some(number) = finite(text).filter(|_| !text.contains('.') || !is_grouped(text)) {
            if text.contains('.') {
                self.note_mark('.');
            }
            return Ok(number);
        }
        let not_one = || format!("{} is not a number", excerpt(text));
        let plain = text.replace([' ', '\u{a0}', '\u{202f}', '\'', '’'], "_").replace('−', "-");
        let decimal_mark = self.decimal_mark(&plain)?;
        let (whole, fraction) = plain.split_once(decimal_mark).unwrap_or((&plain, ""));
        if whole.contains(['.', ',', '_']) && !is_grouped(whole) {
            return Err(not_one());
        }
        let whole = whole.replace(['.', ',', '_'], "");
        let has_mark = plain.contains(decimal_mark);
        let number = finite(&if has_mark { format!("{whole}.{fraction}") } else { whole });
        if has_mark && number.is_some() && !is_grouped(&plain) {
            self.note_mark(decimal_mark);
        }
        number.ok_or_else(not_one)
    }

    fn note_mark(&self, mark: char) {
        let [point, comma] = self.seen_marks.get();
        self.seen_marks.set([point || mark == '.', comma || mark == ',']);
    }

    fn decimal_mark(&self, text: &str) -> Result<char, String> {
        let Some(last) = text.chars().rfind(|c| matches!(c, '.' | ',')) else { return Ok('.') };
        if text.matches(last).count() > 1 {
            return Ok(if last == '.' { ',' } else { '.' });
        }
        if text.matches(['.', ',', '_']).count() > 1 || !is_grouped(text) {
            return Ok(last);
        }
        let mark = match self.seen_marks.get() {
            [true, false] => Some('.'),
            [false, true] => Some(','),
            _ => (last == self.usual_mark).then_some(last),
        };
        mark.ok_or_else(|| {
            let (whole, decimal) = (text.replace(last, ""), text.replace(last, "."));
            format!("{text:?} may be {whole} or {decimal}; save numbers without thousands marks, or with a fourth decimal")
        })
    }
}

/// Whether the text reads as a whole number in groups of three digits.
fn is_grouped(text: &str) -> bool {
    let mut groups = text.trim_start_matches(['-', '+']).split(['.', ',', '_']);
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    groups.next().is_some_and(|first| {
        (1..=3).contains(&first.len()) && !first.starts_with('0') && is_digits(first)
    }) && groups.all(|group| group.len() == 3 && is_digits(group))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_spellings_are_read_with_any_delimiter() {
        for text in ["1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5", "1'234.5", "1,2345E3"] {
            for delimiter in *b",;\t" {
                assert_eq!(Numbers::in_table(delimiter).read(text), Ok(1234.5), "{text}");
            }
        }
        assert_eq!(Numbers::default().read("1.234.567"), Ok(1_234_567.0));
        assert_eq!(Numbers::default().read("−0,125"), Ok(-0.125));
        for text in ["", ".", "NaN", "inf", "1e999", "1,2,3", "10.0.0.1", "1 2", "12k", "1.5,2.5"] {
            assert!(Numbers::default().read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn three_digits_after_a_mark_are_read_by_what_the_file_has_shown() {
        let after = |delimiter, first: &str, text| {
            let numbers = Numbers::in_table(delimiter);
            numbers.read(first).unwrap();
            numbers.read(text)
        };
        assert_eq!(after(b',', "7", "2.500"), Ok(2.5));
        assert_eq!(after(b';', "7", "2,500"), Ok(2.5));
        assert_eq!(after(b',', "0.5", "2,500"), Ok(2500.0));
        assert_eq!(after(b';', "0,5", "2.500"), Ok(2500.0));
        assert_eq!(after(b';', "0.5", "2.500"), Ok(2.5));
        assert!(after(b',', "7", "2,500").unwrap_err().contains("may be 2500 or 2.500"));
        assert!(after(b';', "7", "2.500").is_err());
        let mixed = Numbers::in_table(b';');
        assert_eq!(
            ["0,5", "0.5", "2.500"].map(|text| mixed.read(text).is_ok()),
            [true, true, false]
        );
    }
}
