//! Getting on and off interfaces without disturbing them.

use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Command;

use aya::programs::{SchedClassifier, TcAttachType, TestRun, TestRunOptions};
use qoe_lab::Namespace;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::agent::{Agent, link, quiet_link, tc_hook, tc_program, xdp_program};
use crate::support::frames::{IPV4, IPV6, UDP, ethernet, ipv4, ipv6, udp};
use crate::support::{PROGRAM, eventually_eq, stderr};

/// Sends five broadcasts from `eth0` to `peer0`.
fn send_five(namespace: &Namespace) {
    let socket = namespace.enter(|| Ok(UdpSocket::bind("198.19.0.1:0")?)).unwrap();
    socket.set_broadcast(true).unwrap();
    for _ in 0..5 {
        socket.send_to(&[0; 10], "198.19.0.255:9").unwrap();
    }
}

fn assert_counts_five(agent: &Agent<'_>) {
    for (interface, direction) in [("eth0", "egress"), ("peer0", "ingress")] {
        agent.flow(&json!({"interface": interface, "direction": direction, "dst_port": 9, "packets": 5, "bytes": 5 * 38}));
    }
}

fn attached_programs(namespace: &Namespace, name: &str) -> usize {
    let tcx = |side| match tc_hook() {
        "tcx" => namespace.enter(|| Ok(SchedClassifier::query_tcx(name, side)?.1.len())).unwrap(),
        _ => 0,
    };
    let clsact = |side| {
        namespace
            .run(&format!("tc filter show dev {name} {side}"))
            .unwrap()
            .matches(" name qoe_")
            .count()
    };
    let xdp = usize::from(link(namespace, name).get("xdp").is_some());
    xdp + tcx(TcAttachType::Ingress)
        + tcx(TcAttachType::Egress)
        + clsact("ingress")
        + clsact("egress")
}

fn refusal(namespace: &Namespace, command: &mut Command) -> String {
    let output = namespace.enter(|| Ok(command.output()?)).unwrap();
    assert_eq!(
        (output.status.code(), stderr(&output).lines().count()),
        (Some(1), 1),
        "{}",
        stderr(&output)
    );
    stderr(&output)
}

#[test]
#[ignore = "needs root"]
fn every_hook_counts_survives_a_kill_and_leaves_on_sigterm() {
    for (flags, hook) in
        [("--mode xdp", "xdp"), ("--mode tc", tc_hook()), ("--mode tc --tc-api clsact", "clsact")]
    {
        let namespace = quiet_link();
        let flags = format!("--iface eth0 --iface peer0 {flags}");
        Agent::start(&namespace, &flags).end_with(Signal::KILL);
        let agent = Agent::start(&namespace, &flags);
        assert_eq!(agent.metric("qoe_hook_info", &["peer0", "ingress", hook]), 1);
        assert_eq!(attached_programs(&namespace, "eth0"), 2);
        send_five(&namespace);
        assert_counts_five(&agent);
        assert!(agent.end_with(Signal::TERM).success());
        assert_eq!(
            attached_programs(&namespace, "eth0") + attached_programs(&namespace, "peer0"),
            0
        );
    }
}

#[test]
#[ignore = "needs root"]
fn programs_that_are_there_stay_and_still_run() {
    let namespace = quiet_link();
    let flags = "--iface eth0 --iface peer0";
    let first = Agent::start(&namespace, flags);
    let forced = refusal(
        &namespace,
        Command::new(PROGRAM).args("run --iface eth0 --mode xdp --listen 127.0.0.1:1".split(' ')),
    );
    assert!(forced.contains("another XDP program is attached"), "{forced}");

    let log = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new(PROGRAM);
    command
        .args(format!("run {flags} --listen 127.0.0.1:1").split(' '))
        .stderr(log.reopen().unwrap());
    let mut second = namespace.spawn(&mut command).unwrap();
    eventually_eq(|| attached_programs(&namespace, "peer0"), &4);
    send_five(&namespace);
    assert_counts_five(&first);
    assert!(
        std::fs::read_to_string(log.path())
            .unwrap()
            .contains("using TC for ingress, not XDP, because another XDP program")
    );
    kill_process(Pid::from_child(&second.0), Signal::TERM).unwrap();
    second.0.wait().unwrap();
    eventually_eq(|| attached_programs(&namespace, "peer0"), &2);
}

#[test]
#[ignore = "needs root"]
fn a_driver_without_xdp_falls_back_and_says_why() {
    let namespace = Namespace::new().unwrap();
    let agent = Agent::start(&namespace, "--iface lo --mode auto");
    assert!(
        agent
            .log()
            .contains("lo: using TC for ingress, not XDP, because the driver has no native XDP"),
        "{}",
        agent.log()
    );
    agent.flow(&json!({"direction": "ingress", "protocol": 6, "dst_port": 9871}));
}

#[test]
#[ignore = "needs root"]
fn a_link_without_ethernet_is_counted_both_ways() {
    let namespace = Namespace::new().unwrap();
    let mut device = namespace
        .enter(|| Ok(tun::create(tun::Configuration::default().tun_name("tun0"))?))
        .unwrap();
    namespace.run("ip address add 198.19.0.1/24 dev tun0").unwrap();
    namespace.run("ip link set tun0 up").unwrap();
    let agent = Agent::start(&namespace, "--iface tun0 --mode auto");
    assert!(agent.log().contains("because the link has no Ethernet header"));
    device.write_all(&ipv4(UDP, &udp(1, 2, &[0; 50]))).unwrap();
    send_five(&namespace);
    agent.flow(&json!({"direction": "ingress", "src": "198.18.0.1", "dst_port": 2, "packets": 1, "bytes": 78}));
    agent.flow(&json!({"direction": "egress", "dst_port": 9, "packets": 5}));
}

/// A test run hands the program what xfrm and vti do: a link header before the network header.
#[test]
#[ignore = "needs root"]
fn on_a_link_without_ethernet_the_outer_link_header_is_skipped() {
    let namespace = Namespace::new().unwrap();
    namespace.run("ip tuntap add tun0 mode tun").unwrap();
    let agent = Agent::start(&namespace, "--iface tun0 --mode auto");
    let (program, index) =
        (tc_program(&namespace, "tun0"), link(&namespace, "tun0")["ifindex"].take());
    // `__sk_buff`, as far as the interface's index.
    let context = [&[0; 40][..], &(index.as_u64().unwrap() as u32).to_ne_bytes()].concat();
    let datagram = udp(1, 2, &[0; 50]);
    for frame in [ethernet(IPV4, &ipv4(UDP, &datagram)), ethernet(IPV6, &ipv6(UDP, &datagram))] {
        let options = TestRunOptions {
            data_in: Some(&frame),
            ctx_in: Some(&context),
            ..TestRunOptions::new()
        };
        namespace.enter(|| Ok(program.test_run(options)?)).unwrap();
    }
    agent.flow(&json!({"src": "198.18.0.1", "dst_port": 2, "packets": 1, "bytes": 78}));
    agent.flow(&json!({"src": "2001:db8::1", "dst_port": 2, "packets": 1, "bytes": 98}));
}

/// How many packets the sender's end drops of an upload to an agent that has these flags.
fn drops_at_peer(flags: &str) -> u64 {
    let (sender, receiver) = (Namespace::new().unwrap(), Namespace::new().unwrap());
    sender.connect(("eth0", "198.18.0.1/24"), &receiver, ("eth0", "198.18.0.2/24")).unwrap();
    // One super-packet then holds more segments than XDP's ring has places.
    sender.run("ip route add 198.18.0.2 dev eth0 mtu 140 initcwnd 500").unwrap();
    let mut command = Command::new(PROGRAM);
    command.args(["run", "--iface", "eth0"]).args(flags.split_whitespace());
    let _agent = Agent::start_by(&receiver, &mut command);
    let listener = receiver.enter(|| Ok(TcpListener::bind("198.18.0.2:80")?)).unwrap();
    let mut upload = sender.enter(|| Ok(TcpStream::connect("198.18.0.2:80")?)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || upload.write_all(&vec![0; 2_000_000]).unwrap());
        let received = std::io::copy(&mut listener.accept().unwrap().0, &mut std::io::sink());
        assert_eq!(received.unwrap(), 2_000_000);
    });
    link(&sender, "eth0")["stats64"]["tx"]["dropped"].as_u64().unwrap()
}

#[test]
#[ignore = "needs root"]
fn by_default_a_veths_peer_drops_nothing() {
    assert_ne!(drops_at_peer("--mode xdp"), 0, "the upload is too gentle to show anything");
    assert_eq!(drops_at_peer(""), 0);
}

#[test]
#[ignore = "needs root"]
fn a_tap_gets_tc_and_its_removal_ends_readiness() {
    let namespace = Namespace::new().unwrap();
    namespace.run("ip tuntap add tap0 mode tap").unwrap();
    let agent = Agent::start(&namespace, "--iface tap0 --mode auto");
    assert_eq!(agent.metric("qoe_hook_info", &["ingress", tc_hook()]), 1);
    namespace.run("ip link delete tap0").unwrap();
    eventually_eq(|| qoe_lab::http::request(&namespace, 9871, "/readyz", "").unwrap().0, &503);
}

#[test]
#[ignore = "needs root"]
fn what_stops_the_agent_gets_one_line_of_advice() {
    let namespace = quiet_link();
    let unknown = refusal(&namespace, Command::new(PROGRAM).args(["run", "--iface", "eth9"]));
    assert!(
        unknown.contains("no interface \"eth9\"; choose from lo, ") && unknown.contains("eth0"),
        "{unknown}"
    );
    let with = |capabilities: &str| {
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set", capabilities, PROGRAM, "run", "--iface", "eth0"]);
        command
    };
    assert!(
        refusal(&namespace, &mut with("-all,+bpf,+perfmon"))
            .starts_with("error: missing CAP_NET_ADMIN: run as root, or")
    );
    let enough = Agent::start_by(&namespace, &mut with("-all,+bpf,+perfmon,+net_admin"));
    let busy = refusal(&namespace, Command::new(PROGRAM).args(["run", "--iface", "peer0"]));
    assert!(busy.contains("cannot listen on 127.0.0.1:9871"), "{busy}");
    drop(enough);
}

#[test]
#[ignore = "needs root"]
fn the_verifier_stays_short_of_its_limit() {
    let namespace = quiet_link();
    let _agent = Agent::start(&namespace, "--iface eth0");
    let infos = [xdp_program(&namespace, "eth0").info(), tc_program(&namespace, "eth0").info()];
    let counts = infos.map(|info| info.unwrap().verified_instruction_count().unwrap());
    // Unlike `eprintln`, this shows when the test passes.
    writeln!(std::io::stderr(), "of a million instructions, the verifier took {counts:?}").unwrap();
    assert!(counts.iter().all(|&count| count < 850_000));
}
