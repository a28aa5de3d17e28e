//! Network namespaces without names. Nothing pins them, so they go when the process does,
//! however it ends.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Child, Command, Stdio};
use std::thread;

use anyhow::{Context, Result, ensure};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

pub struct Namespace {
    handle: File,
}

impl Namespace {
    pub fn new() -> Result<Self> {
        let handle = on_own_thread(|| -> Result<File> {
            #[allow(unsafe_code, reason = "rustix has no safe form of this call")]
            // SAFETY: only unsharing the descriptor table is unsafe, and that is not asked for.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }
                .context("cannot create a network namespace; run as root")?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let namespace = Self { handle };
        // Neighbour and router discovery would add packets that nobody sent.
        if std::path::Path::new("/proc/sys/net/ipv6").exists() {
            namespace.sysctl("net/ipv6/conf/default/disable_ipv6", "1")?;
        }
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    /// Another handle on the same namespace.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self { handle: self.handle.try_clone()? })
    }

    /// Runs `work` inside. Sockets, threads and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            move_into_link_name_space(self.handle.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        })
    }

    /// Runs a command, split at white space, and returns what it printed.
    pub fn run(&self, command: &str) -> Result<String> {
        let mut words = command.split_whitespace();
        let program = words.next().context("the command is empty")?;
        let output = self.enter(|| {
            let output = Command::new(program).args(words).stdin(Stdio::null()).output();
            output.with_context(|| format!("cannot run `{program}`; is it installed?"))
        })?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`{command}` failed: {}", complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    pub fn spawn(&self, command: &mut Command) -> Result<Process> {
        let program = command.get_program().display().to_string();
        self.enter(|| {
            command.spawn().map(Process).with_context(|| format!("cannot run `{program}`"))
        })
    }

    pub fn sysctl(&self, path: &str, value: &str) -> Result<()> {
        self.enter(|| Ok(std::fs::write(format!("/proc/sys/{path}"), value)?))
    }

    /// Joins two namespaces with a veth pair. Each end is a name and an address with its prefix.
    pub fn connect(&self, near: (&str, &str), other: &Self, far: (&str, &str)) -> Result<()> {
        self.run(&format!(
            "ip link add {} type veth peer name {} netns {}",
            near.0,
            far.0,
            other.path()
        ))?;
        for (namespace, (name, address)) in [(self, near), (other, far)] {
            namespace.run(&format!("ip address add {address} dev {name}"))?;
            namespace.run(&format!("ip link set {name} up"))?;
        }
        Ok(())
    }

    /// A path by which other programs can open the namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.handle.as_raw_fd())
    }

    /// Turns the namespace into a router that can lose packets with [`Self::drop_forwarded`].
    pub fn make_router(&self) -> Result<()> {
        self.sysctl("net/ipv4/ip_forward", "1")?;
        self.run(
            "nft add table inet lab ; add counter inet lab dropped ; \
             add chain inet lab loss { type filter hook forward priority 0 ; }",
        )?;
        Ok(())
    }

    /// Drops the forwarded packets that an nftables expression matches; `None` drops none.
    pub fn drop_forwarded(&self, matching: Option<&str>) -> Result<()> {
        let rule = matching.map(|matching| {
            format!("; add rule inet lab loss {matching} counter name dropped drop")
        });
        self.run(&format!("nft flush chain inet lab loss {}", rule.unwrap_or_default()))?;
        Ok(())
    }

    /// How many packets have been dropped in all.
    pub fn dropped(&self) -> Result<u64> {
        let listing = self.run("nft list counter inet lab dropped")?;
        let count = listing.split_whitespace().skip_while(|&word| word != "packets").nth(1);
        Ok(count.context("nft printed no counter")?.parse()?)
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A child process that ends with its handle.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the process has already been waited for.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
