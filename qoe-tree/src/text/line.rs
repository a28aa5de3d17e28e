//! One line of a tree that J48 printed.

use anyhow::{Context, Result, bail, ensure};

const OPERATORS: [&str; 4] = [" <= ", " > ", " = ", " != "];

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome<'a> {
    AtMost(f64),
    Above(f64),
    Is(&'a str),
}

pub struct Leaf<'a> {
    pub class: &'a str,
    /// The weight of its rows, and of those among them of another class.
    pub counts: Option<(f64, f64)>,
}

pub struct Branch<'a> {
    pub attribute: &'a str,
    pub outcome: Outcome<'a>,
    pub leaf: Option<Leaf<'a>>,
}

/// The depth that the bars show, and the rest of the line.
pub fn indentation(line: &str) -> (usize, &str) {
    let rest = line.trim_start_matches(|c: char| c == '|' || c.is_whitespace());
    (line[..line.len() - rest.len()].matches('|').count(), rest.trim_end())
}

/// Weka writes a decimal comma under some locales, and never a thousands separator.
fn number(text: &str) -> Option<f64> {
    text.trim().replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}

impl<'a> Branch<'a> {
    /// Values may hold colons, so only the next line can tell whether this one ends in a leaf.
    pub fn parse(text: &'a str, is_leaf: bool) -> Result<Self> {
        let found = OPERATORS.iter().filter_map(|&operator| Some((text.find(operator)?, operator)));
        let (at, operator) = found.min().context("there is no test like `bitrate <= 32`")?;
        let (mut value, mut leaf) = (&text[at + operator.len()..], None);
        if is_leaf {
            let label;
            (value, label) = (value.split_once(": ").filter(|_| operator != " = "))
                .or_else(|| value.rsplit_once(": "))
                .context("the branch has neither a class nor a subtree; is the tree cut off?")?;
            leaf = Some(Leaf::parse(label)?);
        }
        let threshold = || number(value).with_context(|| format!("{value:?} is not a number"));
        let outcome = match operator {
            " <= " => Outcome::AtMost(threshold()?),
            " > " => Outcome::Above(threshold()?),
            " = " => Outcome::Is(value.trim()),
            _ => bail!("binary splits on nominal attributes are not read; run J48 without -B"),
        };
        Ok(Self { attribute: text[..at].trim_end(), outcome, leaf })
    }
}

impl<'a> Leaf<'a> {
    pub fn parse(label: &'a str) -> Result<Self> {
        let label = label.trim();
        let is_cut_off = label.rsplit_once(" (").is_some_and(|(_, rest)| !rest.contains(')'));
        ensure!(!is_cut_off, "the leaf's counts are cut off");
        let counted = || {
            let (class, counts) = label.strip_suffix(')')?.rsplit_once(" (")?;
            let (total, errors) = counts.split_once('/').unwrap_or((counts, "0"));
            Some(Self { class: class.trim_end(), counts: Some((number(total)?, number(errors)?)) })
        };
        let leaf = counted().unwrap_or(Self { class: label, counts: None });
        let is_possible = |(total, errors)| (0.0..=total).contains(&errors);
        ensure!(leaf.counts.is_none_or(is_possible), "the leaf has more errors than rows");
        Ok(leaf)
    }
}
