//! Super-packets and jumbo frames count as what is on the wire.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};
use qoe_lab::Line;
use serde_json::{Value, json};

use crate::support::agent::{Agent, link};
use crate::support::media::{VIDEO, transport_stream};
use crate::support::{assert_has, eventually, number};

/// Sends `payload` in writes of `batch` segments, and waits for each write to arrive.
fn send_segmented(line: &Line, port: u16, payload: &[u8], segment_len: usize, batch: usize) {
    let receiver = line.viewer.enter(|| Ok(UdpSocket::bind((Line::VIEWER, port))?)).unwrap();
    receiver.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let sender = line.sender.enter(|| Ok(UdpSocket::bind((Line::SENDER, 0))?)).unwrap();
    setsockopt(&sender, UdpGsoSegment, &i32::try_from(segment_len).unwrap()).unwrap();
    for write in payload.chunks(segment_len * batch) {
        sender.send_to(write, (Line::VIEWER, port)).unwrap();
        for segment in write.chunks(segment_len) {
            assert_eq!(receiver.recv(&mut [0; 10_000]).unwrap(), segment.len());
        }
    }
}

/// Of the busiest such flow. A tunnel may give its ARP another source port.
fn wire_count(agent: &Agent<'_>, direction: &str, port: u16) -> Option<(Value, Value)> {
    let flow = agent
        .flows()
        .into_iter()
        .filter(|flow| flow["direction"] == direction && flow["dst_port"] == port)
        .max_by_key(|flow| flow["packets"].as_u64())?;
    Some((flow["packets"].clone(), flow["bytes"].clone()))
}

fn packets_received(namespace: &qoe_lab::Namespace, name: &str) -> f64 {
    number(&link(namespace, name)["stats64"]["rx"]["packets"])
}

#[test]
#[ignore = "needs root"]
fn udp_super_packets_are_their_datagrams_and_no_loss() {
    let line = Line::new().unwrap();
    let at_router = Agent::start(&line.router, "--iface lan0 --iface wan0 --mode tc");
    let at_viewer = Agent::start(&line.viewer, "--iface eth0");
    send_segmented(
        &line,
        5004,
        &(0..1000).flat_map(|index| VIDEO.packet(index)).collect::<Vec<_>>(),
        1212,
        40,
    );
    send_segmented(&line, 5006, &transport_stream(0xe0, 4).concat(), 1472, 40);
    assert!(packets_received(&line.router, "lan0") < 100.0, "the router saw no super-packets");

    for (agent, direction) in
        [(&at_router, "ingress"), (&at_router, "egress"), (&at_viewer, "ingress")]
    {
        agent.await_snapshot();
        let rtp = agent.flow(
            &json!({"direction": direction, "dst_port": 5004, "packets": 1000, "bytes": 1_240_000}),
        );
        assert_has(&rtp["rtp"][0], &json!({"packets": 1000, "lost": 0}));
        let ts = agent.flow(&json!({"direction": direction, "dst_port": 5006, "packets": 895, "bytes": 1_316_000 + 895 * 28}));
        assert_has(&ts["mpegts"], &json!({"packets": 7000, "continuity_errors": 0}));
    }
}

/// Sends 4 MB over TCP to port 80 of `viewer`.
fn transfer(line: &Line, viewer: &str) {
    let listener = line.viewer.enter(|| Ok(TcpListener::bind((viewer, 80))?)).unwrap();
    let mut client = line.sender.enter(|| Ok(TcpStream::connect((viewer, 80))?)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || client.write_all(&vec![1; 4_000_000]).unwrap());
        assert_eq!(listener.accept().unwrap().0.read_to_end(&mut Vec::new()).unwrap(), 4_000_000);
    });
}

/// XDP at the viewer sees single packets, and stands for the wire.
fn assert_tc_equals_xdp(tc: &Agent<'_>, direction: &str, xdp: &Agent<'_>, port: u16) {
    let mut counts = (None, None);
    eventually(|| {
        xdp.await_snapshot();
        // The flows expire while a failure is waited out, and their last counts are what tells.
        if let latest @ (Some(_), Some(_)) =
            (wire_count(tc, direction, port), wire_count(xdp, "ingress", port))
        {
            counts = latest;
        }
        let (merged, single) = &counts;
        let is_whole = single.as_ref().is_some_and(|(_, bytes)| number(bytes) > 4e6);
        if is_whole && merged == single {
            Ok(())
        } else {
            Err(format!("{merged:?} against {single:?}"))
        }
    });
}

/// A slow queue keeps segments from overflowing the small ring of a veth with XDP.
fn paced_line() -> Line {
    let line = Line::new().unwrap();
    line.router.run("tc qdisc add dev wan0 root tbf rate 200mbit burst 100k limit 20m").unwrap();
    line
}

#[test]
#[ignore = "needs root"]
fn tcp_gso_counts_at_tc_as_at_xdp() {
    let line = paced_line();
    let (at_sender, at_viewer) = (
        Agent::start(&line.sender, "--iface eth0 --mode tc"),
        Agent::start(&line.viewer, "--iface eth0"),
    );
    transfer(&line, "198.18.2.2");
    assert!(packets_received(&line.router, "lan0") < 2000.0, "the sender made no super-packets");
    assert_tc_equals_xdp(&at_sender, "egress", &at_viewer, 80);
}

#[test]
#[ignore = "needs root"]
fn tcp_gro_counts_at_tc_as_at_xdp() {
    let line = paced_line();
    line.sender.run("ethtool -K eth0 tso off").unwrap();
    line.router.run("ethtool -K lan0 gro on").unwrap();
    line.router.run("nft add chain inet lab merged { type filter hook forward priority 0 ; } ; add rule inet lab merged meta length > 1500 counter").unwrap();
    let (at_router, at_viewer) = (
        Agent::start(&line.router, "--iface lan0 --mode tc"),
        Agent::start(&line.viewer, "--iface eth0"),
    );
    transfer(&line, "198.18.2.2");
    assert!(
        !line.router.run("nft list chain inet lab merged").unwrap().contains("packets 0 "),
        "the router merged nothing"
    );
    assert_tc_equals_xdp(&at_router, "ingress", &at_viewer, 80);
}

#[test]
#[ignore = "needs root"]
fn super_packets_in_a_tunnel_repeat_both_sets_of_headers() {
    for (flags, port) in [("", 4789), ("--decap", 80)] {
        let line = paced_line();
        for (host, remote, address) in [
            (&line.sender, Line::VIEWER, "198.19.5.1/24"),
            (&line.viewer, Line::SENDER, "198.19.5.2/24"),
        ] {
            host.run(&format!("ip link add vx0 up mtu 1450 type vxlan id 1 remote {remote} dstport 4789 srcport 7000 7001")).unwrap();
            host.run(&format!("ip address add {address} dev vx0")).unwrap();
        }
        let at_sender = Agent::start(&line.sender, &format!("--iface eth0 --mode tc {flags}"));
        let at_viewer = Agent::start(&line.viewer, &format!("--iface eth0 {flags}"));
        transfer(&line, "198.19.5.2");
        assert!(
            packets_received(&line.router, "lan0") < 2000.0,
            "the sender made no super-packets"
        );
        assert_tc_equals_xdp(&at_sender, "egress", &at_viewer, port);
    }
}

#[test]
#[ignore = "needs root"]
fn big_tcp_counts_at_tc_as_at_xdp() {
    let line = paced_line();
    line.router.sysctl("net/ipv6/conf/all/forwarding", "1").unwrap();
    for (host, link, network) in [(&line.sender, "lan0", 1), (&line.viewer, "wan0", 2)] {
        for (namespace, name, number) in [(&line.router, link, 1), (host, "eth0", 2)] {
            namespace.sysctl(&format!("net/ipv6/conf/{name}/accept_dad"), "0").unwrap();
            namespace.sysctl(&format!("net/ipv6/conf/{name}/disable_ipv6"), "0").unwrap();
            let address = format!("2001:db8:{network}::{number}/64");
            namespace.run(&format!("ip address add {address} dev {name} nodad")).unwrap();
        }
        host.run(&format!("ip -6 route add default via 2001:db8:{network}::1")).unwrap();
    }
    line.sender.run("ip link set eth0 gso_max_size 180000").unwrap();
    // TCP would otherwise send so much at once only on a faster path.
    line.sender.sysctl("net/ipv4/tcp_min_tso_segs", "100").unwrap();
    // With no room for the jumbo option in its MTU, the router drops the super-packets.
    line.router.run("ip link set wan0 mtu 1600").unwrap();
    line.router.run("nft add chain inet lab big { type filter hook prerouting priority 0 ; } ; add rule inet lab big meta length > 66000 counter").unwrap();
    let at_sender = Agent::start(&line.sender, "--iface eth0 --mode tc");
    let at_viewer = Agent::start(&line.viewer, "--iface eth0 --mode xdp");
    transfer(&line, "2001:db8:2::2");
    assert!(
        !line.router.run("nft list chain inet lab big").unwrap().contains("packets 0 "),
        "the sender made nothing beyond 64 KiB"
    );
    assert_tc_equals_xdp(&at_sender, "egress", &at_viewer, 80);
}

#[test]
#[ignore = "needs root"]
fn jumbo_frames_count_whole_under_xdp() {
    let line = Line::new().unwrap();
    for (namespace, name) in [
        (&line.sender, "eth0"),
        (&line.router, "lan0"),
        (&line.router, "wan0"),
        (&line.viewer, "eth0"),
    ] {
        namespace.run(&format!("ip link set {name} mtu 9000")).unwrap();
    }
    let agent = Agent::start(&line.viewer, "--iface eth0 --mode xdp");
    send_segmented(&line, 5004, &transport_stream(0xe0, 2)[..47 * 70].concat(), 47 * 188, 1);
    agent.await_snapshot();
    let flow = agent.flow(&json!({"dst_port": 5004, "packets": 70, "bytes": 70 * (47 * 188 + 28)}));
    assert_has(
        &flow["mpegts"],
        &json!({"packets": 47 * 70, "continuity_errors": 0, "unread_datagrams": 0}),
    );
}
