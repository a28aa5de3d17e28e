//! Finds a flow in a list by its position in the table.
//!
//! A binary search of such a list misses the cache at nearly every step. This takes two bits for
//! each slot of the table, and one look.

/// The positions of a list's items, which ascend.
#[derive(Clone, Debug, Default)]
pub struct Positions {
    /// For each 64 positions: which of them are in the list, and how many items come before.
    blocks: Vec<(u64, u32)>,
    len: u32,
}

impl Positions {
    /// It must be greater than all before.
    pub fn push(&mut self, position: u32) {
        let block = (position / u64::BITS) as usize;
        if self.blocks.len() <= block {
            self.blocks.resize(block + 1, (0, self.len));
        }
        debug_assert!(self.blocks[block].0 >> (position % u64::BITS) == 0);
        self.blocks[block].0 |= 1 << (position % u64::BITS);
        self.len += 1;
    }

    pub fn index_of(&self, position: u32) -> Option<usize> {
        let (bits, before) = *self.blocks.get((position / u64::BITS) as usize)?;
        let bit = 1 << (position % u64::BITS);
        (bits & bit != 0).then(|| (before + (bits & (bit - 1)).count_ones()) as usize)
    }
}

impl FromIterator<u32> for Positions {
    fn from_iter<I: IntoIterator<Item = u32>>(ascending: I) -> Self {
        let mut positions = Self::default();
        ascending.into_iter().for_each(|position| positions.push(position));
        positions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_search() {
        let list = [0, 1, 63, 64, 65, 127, 400, 447, 448];
        let positions = Positions::from_iter(list);
        for position in 0..600 {
            assert_eq!(positions.index_of(position), list.binary_search(&position).ok());
        }
    }
}
