//! `top`, in a real terminal.

use std::process::{Command, Stdio};

use itertools::Itertools;
use qoe_lab::TwoRoutes;
use rustix::process::Signal;

use crate::routing::{agents, background};
use crate::support::{PROGRAM, eventually, eventually_eq};

#[test]
#[ignore = "needs root and tmux"]
fn top_shows_sorts_and_says_when_the_agent_is_gone() {
    let (network, folder) = (TwoRoutes::new().unwrap(), tempfile::tempdir().unwrap());
    let [head, _peer] = agents(&network, "");
    let _traffic = (background(&network, &head), super::bad_and_good_video(&network));
    let socket = folder.path().join("tmux");
    let mut server = Command::new("tmux");
    server.args(["-D", "-f", "/dev/null", "-S"]).arg(&socket).stdin(Stdio::null());
    let _server = network.edge_a.spawn(&mut server).unwrap();
    eventually_eq(|| socket.exists(), &true);
    let tmux =
        |command: &str| network.edge_a.run(&format!("tmux -S {} {command}", socket.display()));
    tmux(&format!("new-session -d -x 150 -y 40 {PROGRAM} top")).unwrap();
    let await_screen = |is_right: &dyn Fn(&str) -> bool| {
        eventually(|| {
            let screen = tmux("capture-pane -p").unwrap();
            if is_right(&screen) { Ok(()) } else { Err(screen) }
        });
    };
    let ports = |screen: &str| {
        let flows = screen.lines().take_while(|line| !line.starts_with("ROUTE"));
        flows.filter_map(|line| line.split_once("> 198.18.2.2:")?.1.get(..4)).dedup().join(" ")
    };

    await_screen(&|screen| {
        ports(screen).starts_with("5004 5006")
            && ["edge-a", "would give", "HEADROOM", "route2", "REASON"]
                .iter()
                .all(|text| screen.contains(text))
    });
    for order in ["5006 7002 5004 7001", "7001 5004 7002 5006"] {
        tmux("send-keys r").unwrap();
        await_screen(&|screen| ports(screen) == order);
    }
    assert!(
        ports(&network.edge_a.run(&format!("{PROGRAM} top --sort rate")).unwrap())
            .starts_with("5006")
    );
    head.end_with(Signal::TERM);
    await_screen(&|screen| screen.starts_with("Not current"));
    tmux("send-keys q").unwrap();
    eventually_eq(|| tmux("has-session").is_err(), &true);
}
