//! The keys of a client's QUIC Initial packets, which follow from public values (RFC 9001,
//! section 5.2, and RFC 9369, section 3.3).

use ring::aead::quic::{AES_128, HeaderProtectionKey};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, KeyType, Prk, Salt};

pub struct Version {
    salt: &'static [u8; 20],
    label: &'static str,
    /// The type bits of an Initial. The next two values are 0-RTT and Handshake.
    pub initial_type: u8,
}

impl Version {
    pub const fn of(number: u32) -> Option<Self> {
        Some(match number {
            0xff00_001d..=0xff00_0020 => Self {
                salt: b"\xaf\xbf\xec\x28\x99\x93\xd2\x4c\x9e\x97\x86\xf1\x9c\x61\x11\xe0\x43\x90\xa8\x99",
                label: "quic",
                initial_type: 0,
            },
            // Drafts 33 and 34 already have the salt of version 1.
            1 | 0xff00_0021 | 0xff00_0022 => Self {
                salt: b"\x38\x76\x2c\xf7\xf5\x59\x34\xb3\x4d\x17\x9a\xe6\xa4\xc8\x0c\xad\xcc\xbb\x7f\x0a",
                label: "quic",
                initial_type: 0,
            },
            0x6b33_43cf => Self {
                salt: b"\x0d\xed\xe3\xde\xf7\x00\xa6\xdb\x81\x93\x81\xbe\x6e\x26\x9d\xcb\xf9\xbd\x2e\xd9",
                label: "quicv2",
                initial_type: 1,
            },
            _ => return None,
        })
    }

    /// The packet key, the IV and the header protection key.
    fn secrets(&self, connection_id: &[u8]) -> Option<([u8; 16], [u8; NONCE_LEN], [u8; 16])> {
        let initial = Salt::new(HKDF_SHA256, self.salt).extract(connection_id);
        let client = Prk::new_less_safe(HKDF_SHA256, &expand::<32>(&initial, "client", "in")?);
        Some((
            expand(&client, self.label, "key")?,
            expand(&client, self.label, "iv")?,
            expand(&client, self.label, "hp")?,
        ))
    }
}

/// HKDF-Expand-Label (RFC 8446, section 7.1), for a label of two words and no context.
fn expand<const N: usize>(secret: &Prk, first: &str, second: &str) -> Option<[u8; N]> {
    struct Length(usize);
    impl KeyType for Length {
        fn len(&self) -> usize {
            self.0
        }
    }
    let lengths = [0, N as u8, (7 + first.len() + second.len()) as u8];
    let info = [&lengths[..], b"tls13 ", first.as_bytes(), b" ", second.as_bytes(), &[0]];
    let mut output = [0; N];
    secret.expand(&info, Length(N)).ok()?.fill(&mut output).ok()?;
    Some(output)
}

pub struct InitialKeys {
    pub packet: LessSafeKey,
    pub header: HeaderProtectionKey,
    iv: [u8; NONCE_LEN],
}

impl InitialKeys {
    pub fn new(version: &Version, connection_id: &[u8]) -> Option<Self> {
        let (key, iv, header) = version.secrets(connection_id)?;
        Some(Self {
            packet: LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &key).ok()?),
            header: HeaderProtectionKey::new(&AES_128, &header).ok()?,
            iv,
        })
    }

    /// A connection's first packet numbers are whole in the header.
    pub fn nonce(&self, packet_number: &[u8]) -> Nonce {
        let mut nonce = self.iv;
        nonce.iter_mut().rev().zip(packet_number.iter().rev()).for_each(|(iv, byte)| *iv ^= byte);
        Nonce::assume_unique_for_key(nonce)
    }

    /// The frames of a packet of `length` bytes, of which `packet` may be only the start.
    pub fn open(&self, packet: &[u8], number_at: usize, length: usize) -> Option<Vec<u8>> {
        let sample = packet.get(number_at + 4..)?.get(..AES_128.sample_len())?;
        let [first_mask, number_mask @ ..] = self.header.new_mask(sample).ok()?;
        let first = packet[0] ^ first_mask & 0x0f;
        let (header, payload) = packet.split_at(number_at + usize::from(first & 3) + 1);
        let (mut header, mut payload) = (header.to_vec(), payload.to_vec());
        header[0] = first;
        header[number_at..].iter_mut().zip(number_mask).for_each(|(byte, mask)| *byte ^= mask);

        let nonce = self.nonce(&header[number_at..]);
        let frame_bytes = length.checked_sub(header.len() + AES_128_GCM.tag_len())?;
        if packet.len() == length {
            self.packet.open_in_place(nonce, Aad::from(header), &mut payload).ok()?;
        } else {
            // The tag is cut off. GCM is a stream cipher, so encrypting again decrypts.
            let tag = self.packet.seal_in_place_separate_tag(nonce, Aad::empty(), &mut payload);
            tag.ok().map(drop)?;
        }
        payload.truncate(frame_bytes);
        Some(payload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_are_those_in_appendix_a_of_each_rfc() {
        let hex = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u128::from(byte));
        let secrets = |number| {
            let id = 0x8394_c8f0_3e51_5708_u64.to_be_bytes();
            let (key, iv, header) = Version::of(number).unwrap().secrets(&id).unwrap();
            format!("{:x} {:x} {:x}", hex(&key), hex(&iv), hex(&header))
        };
        assert_eq!(
            secrets(1),
            "1f369613dd76d5467730efcbe3b1a22d fa044b2f42a3fd3b46fb255c 9f50449e04a0e810283a1e9933adedd2"
        );
        assert_eq!(
            secrets(0x6b33_43cf),
            "8b1a0bc121284290a29e0971b5cd045d 91f73e2351d8fa91660e909f 45b95e15235d6f45a6b19cbcb0294ba9"
        );
    }
}
