//! Puts the programs before another kernel's verifier, in an emulated machine without a network.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process::{Run, target_dir};
use crate::{agent, install};

/// The machine's first process. The kernel stops the machine when it ends.
const SCRIPT: &str = "
busybox mount -t proc proc /proc && busybox mount -t sysfs sys /sys &&
/qoe-agent check --iface lo && echo all accepted ||
RUST_LOG=debug /qoe-agent check --iface lo 2>&1 | busybox tail -n 40
";

#[derive(clap::Args)]
pub struct Arguments {
    /// An x86-64 kernel image [default: that of this Debian release]
    image: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    install::emulator()?;
    agent::build(true)?;
    let folder = target_dir().join("kernel");
    let image = arguments.image.clone().map_or_else(|| debian_image(&folder), Ok)?;
    let (root, archive) = (tempfile::tempdir()?, tempfile::NamedTempFile::new()?);
    let program = target_dir().join("debug/qoe-agent");
    let libraries = Command::new("ldd").arg(&program).answer().context("ldd failed")?;
    let files = libraries.split_whitespace().filter(|word| word.starts_with('/'));
    Command::new("cp").arg("--parents").args(files).arg("/bin/busybox").arg(root.path()).run()?;
    Command::new("strip").arg(program).arg("-o").arg(root.path().join("qoe-agent")).run()?;
    fs::write(root.path().join("script"), SCRIPT)?;
    Command::new("sh")
        .args(["-c", "mkdir proc sys && find . | busybox cpio -o -H newc"])
        .current_dir(&root)
        .stdout(archive.reopen()?)
        .run()?;

    let console = Command::new("timeout")
        .args(
            "600 qemu-system-x86_64 -cpu max -smp 2 -m 1024 -nic none -nographic -no-reboot"
                .split(' '),
        )
        .args(["-append", "console=ttyS0 loglevel=0 panic=-1 rdinit=/bin/busybox -- sh /script"])
        .args([Path::new("-kernel"), &image, Path::new("-initrd"), archive.path()])
        .answer()
        .context("qemu failed")?;
    // The firmware's own lines come first.
    println!("{}", console.find("SUBJECT").map_or(&*console, |start| &console[start..]));
    ensure!(console.contains("all accepted"), "{} refused the programs", image.display());
    Ok(())
}

/// Unpacks the package without installing it.
fn debian_image(folder: &Path) -> Result<PathBuf> {
    let first_in = |folder: &Path, start: &str| {
        let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
        Some(entries.find(|entry| entry.file_name().to_string_lossy().starts_with(start))?.path())
    };
    if !folder.join("boot").exists() {
        fs::create_dir_all(folder)?;
        let needs = Command::new("apt-cache")
            .args(["depends", "linux-image-amd64"])
            .answer()
            .unwrap_or_default();
        let name = needs.split_whitespace().skip_while(|&word| word != "Depends:").nth(1);
        Command::new("apt-get")
            .args(["download", name.context("apt knows no kernel")?])
            .current_dir(folder)
            .run()?;
        let package = first_in(folder, "linux-image").context("apt gave no package")?;
        Command::new("dpkg-deb").arg("--extract").args([&package, folder]).run()?;
    }
    first_in(&folder.join("boot"), "vmlinuz").context("the package holds no kernel")
}
