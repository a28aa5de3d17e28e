//! Which flow a packet belongs to, and how many bytes it counts for.

use serde_json::{Value, json};

use crate::support::agent::{Hook, assert_kernel_agrees};
use crate::support::frames::{
    IPV4, IPV6, Ipv4, Tunnel, UDP, datagram, ethernet, ipv4, ipv6, mpls, pppoe, tag, udp,
};
use crate::support::{analyze, assert_has, flows, pcap, run, stderr};

struct Case {
    name: &'static str,
    frames: Vec<Vec<u8>>,
    /// Heaviest first.
    flows: Vec<Value>,
    unaccounted: Value,
}

/// A datagram of 3,008 bytes in three fragments.
fn ipv4_fragments(id: u16, whole: &[u8]) -> Vec<Vec<u8>> {
    let fragment = |(index, part): (usize, &[u8])| {
        let more = if (index + 1) * 1200 < whole.len() { 0x2000 } else { 0 };
        ethernet(
            IPV4,
            &Ipv4 { host: 1, id, fragment: more | (index as u16 * 150), ..Ipv4::default() }
                .around(UDP, part),
        )
    };
    whole.chunks(1200).enumerate().map(fragment).collect()
}

fn ipv6_fragment(offset_and_more: u16, part: &[u8]) -> Vec<u8> {
    ethernet(
        IPV6,
        &ipv6(44, &[&[UDP, 0][..], &offset_and_more.to_be_bytes(), &[0, 0, 0, 9], part].concat()),
    )
}

fn cases() -> Vec<Case> {
    let case = |name, frames, flows| Case {
        name,
        frames,
        flows,
        unaccounted: json!({"not_ip": 0, "malformed": 0}),
    };
    let packet = |port| ipv4(UDP, &udp(port, 5004, &[0; 100]));
    let large = |port| udp(port, 5004, &[7; 3000]);
    vec![
        Case {
            unaccounted: json!({"not_ip": 2, "malformed": 2}),
            ..case(
                "frames that are not IP have named counters and no flow",
                vec![
                    ethernet(0x0806, &[0; 46]),
                    ethernet(46, &[0x42; 46]),
                    ethernet(IPV4, &[0; 46]),
                    ethernet(IPV6, &[0x45; 46]),
                ],
                vec![],
            )
        },
        case(
            "tags, labels and PPPoE leave the flow the same",
            vec![
                ethernet(IPV4, &packet(1)),
                ethernet(0x8100, &tag(IPV4, &packet(1))),
                ethernet(0x88a8, &tag(0x8100, &tag(IPV4, &packet(1)))),
                ethernet(0x8100, &tag(0x8100, &tag(IPV4, &packet(1)))),
                ethernet(0x88a8, &tag(0x8100, &tag(0x8864, &pppoe(IPV4, &packet(1))))),
                ethernet(0x8847, &mpls(3, &packet(1))),
                ethernet(0x8847, &mpls(2, &[&[0; 4][..], &ethernet(IPV4, &packet(1))].concat())),
                ethernet(136, &[&[0xaa, 0xaa, 3, 0, 0, 0, 8, 0][..], &packet(1)].concat()),
            ],
            vec![json!({"src_port": 1, "packets": 8, "bytes": 8 * 128})],
        ),
        case(
            "padding is not IP",
            vec![[datagram(2, &[]), vec![0; 18]].concat()],
            vec![json!({"bytes": 28})],
        ),
        case(
            "fragments go to the flow of their first",
            ipv4_fragments(1, &large(3)),
            vec![json!({"src_port": 3, "dst_port": 5004, "packets": 3, "bytes": 3008 + 3 * 20})],
        ),
        case(
            "a later fragment's payload is never read as ports",
            ipv4_fragments(2, &large(4))[1..].to_vec(),
            vec![json!({"protocol": 17, "src_port": null, "dst_port": null, "packets": 2})],
        ),
        case(
            "IPv6 fragments go to the flow of their first",
            vec![ipv6_fragment(1, &large(5)[..1600]), ipv6_fragment(1600, &large(5)[1600..])],
            vec![
                json!({"src": "2001:db8::1", "dst": "2001:db8::2", "protocol": 17, "src_port": 5, "packets": 2, "bytes": 3008 + 2 * 48}),
            ],
        ),
        case(
            "port zero is a port, and ICMP has none",
            vec![datagram(0, &[0; 99]), ethernet(IPV4, &ipv4(1, &[8; 40]))],
            vec![
                json!({"src_port": 0}),
                json!({"protocol": 1, "src_port": null, "no_qoe_reason": "not_udp"}),
            ],
        ),
        case(
            "a tunnel counts by its outer header",
            vec![ethernet(IPV4, &ipv4(UDP, &Tunnel::Vxlan.around(IPV4, &packet(6)).1))],
            vec![json!({"dst_port": 4789, "bytes": 128 + 50})],
        ),
    ]
}

#[test]
fn each_case_gives_its_flows() {
    for case in cases() {
        let document = analyze(&pcap::ethernet(&pcap::at_once(case.frames)), "");
        assert_eq!(flows(&document).len(), case.flows.len(), "{}: {document}", case.name);
        flows(&document)
            .iter()
            .zip(&case.flows)
            .for_each(|(flow, expected)| assert_has(flow, expected));
        assert_has(&document["unaccounted_packets"], &case.unaccounted);
    }
}

#[test]
#[ignore = "needs root"]
fn the_kernel_counts_each_case_alike() {
    let frames: Vec<_> = cases().into_iter().flat_map(|case| case.frames).collect();
    assert_kernel_agrees(&frames, &[Hook::Xdp, Hook::Egress], "");
}

#[test]
fn a_fragmented_tunnel_adds_up_to_its_inner_packet() {
    let inner = ipv4(UDP, &udp(7, 5004, &[0; 2000]));
    let frames = ipv4_fragments(3, &Tunnel::GtpU.around(IPV4, &inner).1);
    let document = analyze(&pcap::ethernet(&pcap::at_once(frames)), "--decap");
    assert_eq!(flows(&document).len(), 1);
    assert_has(&flows(&document)[0], &json!({"src_port": 7, "packets": 2, "bytes": inner.len()}));
}

#[test]
fn a_full_table_keeps_its_flows_and_counts_the_rest() {
    let capture = pcap::ethernet(&pcap::at_once((0..300).map(|index| datagram(index % 150, &[]))));
    let output = run("analyze - --format json --max-flows 100", &capture);
    let document = crate::support::json(&output);
    assert_eq!(flows(&document).len(), 100);
    assert!(flows(&document).iter().all(|flow| flow["packets"] == 2));
    assert_eq!(document["unaccounted_packets"]["table_full"], 100);
    assert_eq!(stderr(&output).matches("raise --max-flows").count(), 1);
}
