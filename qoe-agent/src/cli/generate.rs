//! `qoe-agent generate`

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command into a folder
    Man { folder: PathBuf },
}

pub fn run(command: &Command) -> Result<()> {
    let mut program = super::Command::command();
    match command {
        Command::Completions { shell } => {
            // Written to a closed pipe, it would panic.
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut program, "qoe-agent", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Man { folder } => std::fs::create_dir_all(folder)
            .and_then(|()| clap_mangen::generate_to(program, folder))
            .with_context(|| format!("cannot write into {}", folder.display())),
    }
}
