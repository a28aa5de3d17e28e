//! A keyed hash made of the multiplications that BPF has.

/// Random for each run, so that no sender can aim flows at one part of a table.
pub type Seed = [u64; 6];

const ODD_MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A table key: whole words, and up to twelve bits of `kind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Key<const N: usize> {
    pub words: [u64; N],
    pub kind: u32,
}

impl<const N: usize> Key<N> {
    /// [`Self::sum`], mixed so that the high bits depend on all of it.
    #[inline(always)]
    pub fn hash(&self, seed: impl Fn(usize) -> u64) -> u64 {
        remix(self.sum(seed))
    }

    /// The NH sum of RFC 4418, section 5.2.2. A key with one more word has one more [`term`].
    /// Zero addresses add nothing, which lets IPv4 keys skip three multiplications.
    #[inline(always)]
    pub fn sum(&self, seed: impl Fn(usize) -> u64) -> u64 {
        let mut sum = u64::from(self.kind);
        for (position, &word) in self.words.iter().enumerate() {
            if !matches!(position, 2..=4) || word != 0 {
                sum = sum.wrapping_add(term(word, seed(position)));
            }
        }
        sum
    }
}

#[inline(always)]
pub const fn term(word: u64, seed: u64) -> u64 {
    let keyed = word.wrapping_add(seed);
    (keyed >> 32) * (keyed & 0xffff_ffff)
}

/// Another hash from a hash.
#[inline(always)]
pub const fn remix(hash: u64) -> u64 {
    (hash ^ hash >> 32).wrapping_add(1).wrapping_mul(ODD_MIXER)
}

/// Maps a hash onto `0..range` without dividing.
#[inline(always)]
pub const fn reduce(hash: u64, range: u32) -> u32 {
    (((hash >> 32) * range as u64) >> 32) as u32
}
