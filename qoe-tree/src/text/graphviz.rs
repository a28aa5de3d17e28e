//! The tree in Graphviz's DOT language.

use crate::model::Model;

/// In a label, Graphviz acts on backslashes and on HTML entities.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '&' => "&amp;".to_owned(),
        _ if c.is_control() => c.escape_default().to_string().replace('\\', "\\\\"),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

impl Model {
    pub fn to_graphviz(&self) -> String {
        let mut lines = vec!["digraph tree {".to_owned()];
        for (index, node) in self.nodes.iter().enumerate() {
            let Some(split) = &node.split else {
                let label = quoted(&self.leaf_label(node));
                lines.push(format!("  n{index} [shape=box, label={label}];"));
                continue;
            };
            let name = quoted(&self.attributes[split.attribute].name);
            lines.push(format!("  n{index} [label={name}];"));
            for (branch, child) in split.children.iter().enumerate() {
                let label = quoted(&self.outcome(split, branch));
                lines.push(format!("  n{index} -> n{child} [label={label}];"));
            }
        }
        lines.join("\n") + "\n}\n"
    }
}
