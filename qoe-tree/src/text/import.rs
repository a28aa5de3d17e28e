//! Reads the tree that J48 prints, alone or within Weka's whole report.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::line::{self, Branch, Leaf, Outcome};
use crate::attribute::Attribute;
use crate::model::{self, EPSILON, Model, Node, Origin, Split};

/// A node as it is read: a leaf, or the branches that have come so far.
#[derive(Default)]
struct Draft<'a> {
    line: usize,
    leaf: Option<Leaf<'a>>,
    attribute: &'a str,
    branches: Vec<(Outcome<'a>, usize)>,
}

impl Model {
    pub fn from_j48(text: &str) -> Result<Self> {
        let drafts = drafts(&tree_lines(text)?)?;
        let mut classes = reported_classes(text);
        for leaf in drafts.iter().flat_map(|draft| &draft.leaf) {
            if !classes.iter().any(|class| class == leaf.class) {
                classes.push(leaf.class.to_owned());
                crate::dataset::check_classes(&classes)?;
            }
        }
        model::check_size(drafts.len(), classes.len())?;
        // Errors cannot be counted without another class to hold them.
        let is_usable = |(_, errors): (f64, f64)| errors == 0.0 || classes.len() > 1;
        let mut leaves = drafts.iter().flat_map(|draft| &draft.leaf);
        let has_counts = leaves.all(|leaf| leaf.counts.is_some_and(is_usable));
        let mut attributes = Attributes::default();
        let nodes = drafts.iter().map(|draft| match &draft.leaf {
            Some(leaf) => Ok(leaf_node(leaf, &classes, has_counts)),
            None => attributes.split_node(draft).with_context(|| format!("line {}", draft.line)),
        });
        let nodes = nodes.collect::<Result<Vec<_>>>()?;
        let model = Self {
            origin: Origin::Imported,
            attributes: attributes.list,
            class_name: "class".to_owned(),
            classes,
            order: None,
            tolerance: if looks_rounded(&nodes) { EPSILON } else { 0.0 },
            has_counts,
            nodes,
        }
        .checked()?;
        let size = text.lines().find_map(|line| line.trim().strip_prefix("Size of the tree"));
        if let Some(size) =
            size.and_then(|rest| rest.split(':').nth(1)?.trim().parse::<usize>().ok())
        {
            let found = model.size();
            ensure!(found == size, "the tree has {found} nodes, but the report says {size}");
        }
        Ok(model)
    }
}

/// The numbered lines of the tree itself.
fn tree_lines(text: &str) -> Result<Vec<(usize, &str)>> {
    let lines: Vec<(usize, &str)> = (1..).zip(text.lines().map(str::trim)).collect();
    let is_title = |line: &str| line.starts_with("J48 ") && line.ends_with("pruned tree");
    let mut titles = lines.iter().filter(|(_, line)| is_title(line)).map(|&(number, _)| number);
    let start = titles.next().unwrap_or(0);
    if let Some(second) = titles.next() {
        bail!("line {second} starts a second tree; keep one in the file");
    }
    let body = lines[start..].iter().take_while(|(_, line)| !line.starts_with("Number of Leaves"));
    let body: Vec<_> = body.filter(|(_, line)| line.contains(|c| c != '-')).copied().collect();
    ensure!(!body.is_empty(), "there is no tree in it");
    Ok(body)
}

fn drafts<'a>(lines: &[(usize, &'a str)]) -> Result<Vec<Draft<'a>>> {
    if let [(number, only)] = *lines
        && let Some(label) = only.strip_prefix(':')
    {
        let leaf = Leaf::parse(label).with_context(|| format!("line {number}"))?;
        return Ok(vec![Draft { leaf: Some(leaf), ..Draft::default() }]);
    }
    let mut drafts = vec![Draft::default()];
    let mut path = vec![0];
    for (index, &(number, text)) in lines.iter().enumerate() {
        let (depth, text) = line::indentation(text);
        let is_leaf = lines.get(index + 1).is_none_or(|next| line::indentation(next.1).0 <= depth);
        let branch = Branch::parse(text, is_leaf).with_context(|| format!("line {number}"))?;
        ensure!(depth < path.len(), "line {number} is indented too far");
        path.truncate(depth + 1);
        let child = drafts.len();
        let parent = &mut drafts[path[depth]];
        if parent.branches.is_empty() {
            (parent.line, parent.attribute) = (number, branch.attribute);
        }
        let expected = parent.attribute;
        ensure!(expected == branch.attribute, "line {number} should test {expected:?}");
        parent.branches.push((branch.outcome, child));
        path.extend((!is_leaf).then_some(child));
        drafts.push(Draft { leaf: branch.leaf, ..Draft::default() });
    }
    Ok(drafts)
}

/// The confusion matrix names every class, in the order that breaks ties.
fn reported_classes(text: &str) -> Vec<String> {
    let rows = text.lines().skip_while(|line| !line.contains("<-- classified as")).skip(1);
    let class = |row: &str| Some(row.split_once('|')?.1.split_once(" = ")?.1.trim().to_owned());
    rows.filter(|row| !row.trim().is_empty()).map_while(class).collect()
}

/// The text does not say of which classes a leaf's errors are, so the others share them evenly.
fn leaf_node(leaf: &Leaf, classes: &[String], has_counts: bool) -> Node {
    let (total, errors) = leaf.counts.filter(|_| has_counts).unwrap_or((1.0, 0.0));
    let class = classes.iter().position(|class| class == leaf.class).unwrap_or_default();
    let mut weights = vec![errors / (classes.len() - 1).max(1) as f64; classes.len()];
    weights[class] = total - errors;
    Node { class, weights, split: None }
}

/// J48 prints six decimals. Where it uses more than four, the row that gave a threshold may lie
/// just above the printed one.
fn looks_rounded(nodes: &[Node]) -> bool {
    let mut thresholds = nodes.iter().filter_map(|node| node.split.as_ref()?.threshold);
    thresholds.any(|x| x.to_string().split_once('.').is_some_and(|(_, part)| part.len() > 4))
}

#[derive(Default)]
struct Attributes<'a> {
    list: Vec<Attribute>,
    by_name: HashMap<&'a str, usize>,
}

impl<'a> Attributes<'a> {
    fn split_node(&mut self, draft: &Draft<'a>) -> Result<Node> {
        let name = draft.attribute;
        let (threshold, values) = match draft.branches[..] {
            [(Outcome::AtMost(low), _), (above, _)] if above == Outcome::Above(low) => {
                (Some(low), None)
            }
            _ => {
                let values = draft.branches.iter().map(|(outcome, _)| match outcome {
                    Outcome::Is(value) => Ok((*value).to_owned()),
                    _ => bail!("{name:?} needs a `<=` and then a `>` branch on one number"),
                });
                let values = values.collect::<Result<Vec<_>>>()?;
                ensure!(values.len() > 1, "{name:?} has only one branch; is the tree cut off?");
                (None, Some(values))
            }
        };
        let found = Attribute { name: name.to_owned(), values };
        let attribute = *self.by_name.entry(name).or_insert(self.list.len());
        match self.list.get(attribute) {
            Some(known) => ensure!(*known == found, "{name:?} has other values in an earlier test"),
            None => self.list.push(found),
        }
        let children = draft.branches.iter().map(|&(_, child)| child).collect();
        Ok(Node { split: Some(Split { attribute, threshold, children }), ..Node::default() })
    }
}
