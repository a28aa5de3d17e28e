//! Tests of the crate as the agent calls it.

mod formats;
mod learning;
mod optimality;
mod remedies;

/// Fits the text of the paper on remedies, whose figure is lost.
const PAPER: &str = "\
Framerate <= 12.5
|   Bitrate <= 32: no
|   Bitrate > 32
|   |   TI <= 87: no
|   |   TI > 87: yes
Framerate > 12.5: yes
";

fn names(names: &str) -> Vec<String> {
    names.split(' ').map(str::to_owned).collect()
}

fn printed(model: &qoe_tree::Model) -> String {
    model.lines().flat_map(|line| [line, "\n".to_owned()]).collect()
}
