//! `qoe-agent tree`

mod goal;
mod layout;
mod predict;
mod remedy;
mod show;
mod train;
mod watch;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Learn a C4.5 tree from a CSV or ARFF table, and cross-validate it
    Train(train::Arguments),
    /// Make a model of the text that Weka's J48 prints
    Import(train::ImportArguments),
    /// Print a model's tree and regions, or Graphviz
    Show(show::Arguments),
    /// Add the class and its confidence to each row of a table
    Predict(predict::Arguments),
    /// List the changes that reach a class, cheapest first
    Remedy(remedy::Arguments),
    /// Predict and suggest remedies as files or database rows arrive
    Watch(watch::Arguments),
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Train(arguments) => train::train(arguments),
        Command::Import(arguments) => train::import(arguments),
        Command::Show(arguments) => show::run(arguments),
        Command::Predict(arguments) => predict::run(arguments),
        Command::Remedy(arguments) => remedy::run(arguments),
        Command::Watch(arguments) => watch::run(arguments),
    }
}
