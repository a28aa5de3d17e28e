//! The payloads that name a server: a client's hello in TLS and in QUIC, and a DNS answer.

use ring::aead::quic::{AES_128, HeaderProtectionKey};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

// The connection id of RFC 9001, appendix A, and the keys that follow from it. The agent works
// them out anew for each packet.
const CONNECTION_ID: u64 = 0x8394_c8f0_3e51_5708;
const KEY: u128 = 0x1f36_9613_dd76_d546_7730_efcb_e3b1_a22d;
const IV: u128 = 0xfa04_4b2f_42a3_fd3b_46fb_255c;
const HEADER_KEY: u128 = 0x9f50_449e_04a0_e810_283a_1e99_33ad_edd2;

const PART_LEN: usize = 1200;

/// Like a browser's, it takes two packets.
pub struct Hello {
    pub tls: Vec<Vec<u8>>,
    pub quic: Vec<Vec<u8>>,
}

impl Hello {
    pub fn new(server_name: &str) -> Self {
        let record = qoe_lab::tls_records::client_hello(server_name);
        let initials = (0..).zip(record[5..].chunks(PART_LEN)).map(|(n, part)| initial(n, part));
        Self { quic: initials.collect(), tls: record.chunks(PART_LEN).map(Vec::from).collect() }
    }
}

fn initial(number: u8, part: &[u8]) -> Vec<u8> {
    const CRYPTO: u8 = 6;
    let varint = |value: usize| (value as u16 | 1 << 14).to_be_bytes();
    let offset = usize::from(number) * PART_LEN;
    let mut frames = [&[CRYPTO][..], &varint(offset), &varint(part.len()), part].concat();
    frames.resize(PART_LEN + 5, 0);
    let mut header = [
        &[0xc0, 0, 0, 0, 1, 8][..],
        &CONNECTION_ID.to_be_bytes(),
        &[0, 0],
        &varint(1 + frames.len() + AES_128_GCM.tag_len()),
        &[number],
    ]
    .concat();
    let nonce = Nonce::try_assume_unique_for_key(&(IV ^ u128::from(number)).to_be_bytes()[4..]);
    let key =
        LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &KEY.to_be_bytes()).expect("16 bytes"));
    key.seal_in_place_append_tag(nonce.expect("12 bytes"), Aad::from(&header), &mut frames)
        .expect("a short packet");
    let mask = HeaderProtectionKey::new(&AES_128, &HEADER_KEY.to_be_bytes())
        .and_then(|key| key.new_mask(&frames[3..19]))
        .expect("16 bytes of each");
    header[0] ^= mask[0] & 0x0f;
    header[18] ^= mask[1];
    [header, frames].concat()
}

/// With one IPv4 address.
pub fn dns_answer(host: u32) -> Vec<u8> {
    let header = [0, 0, 0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0];
    let question = format!("\x08{host:08x}\x07example\x03com\0\0\x01\0\x01");
    let record = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 198, 18, (host >> 8) as u8, host as u8];
    [&header, question.as_bytes(), &record].concat()
}
