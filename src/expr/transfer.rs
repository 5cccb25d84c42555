//! Moves numbers between an array, which has a row for each stage, and a tape's slots, which have a
//! stage in each lane. Neighbours in a row move four at a time, as a transposed block.

use crate::linalg::{F4, Isa};

/// Four neighbours in a row, of which at least two are wanted.
#[derive(Debug)]
struct Block {
    offset: usize,
    slots: [u32; 4],
    /// All bits are set in the lanes that are wanted.
    wanted: F4,
}

/// The slots that are read from, or written to, one array.
#[derive(Debug)]
pub(super) struct Transfer {
    pub array: usize,
    /// `(slot, offset)`, by offset.
    entries: Vec<(usize, usize)>,
    /// The same, as blocks and the rest.
    blocks: Vec<Block>,
    singles: Vec<(usize, usize)>,
    /// One more than the largest offset, and than the largest slot.
    extent: usize,
    slots: usize,
}

impl Transfer {
    /// The unwanted part of a block goes to, or comes from, the `spare` slot.
    pub fn new(array: usize, mut entries: Vec<(usize, usize)>, spare: u32) -> Self {
        entries.sort_by_key(|&(_, offset)| offset);
        let extent = entries.last().map_or(0, |&(_, offset)| offset + 1);
        let slots = entries.iter().map(|e| e.0).fold(spare as usize, usize::max) + 1;
        let (mut blocks, mut singles, mut rest) = (Vec::new(), Vec::new(), &entries[..]);
        while let Some(&(_, first)) = rest.first() {
            let offset = (first / 4 * 4).min(extent.saturating_sub(4));
            let (taken, later) = rest.split_at(rest.partition_point(|e| e.1 < offset + 4));
            rest = later;
            if taken.len() < 2 || extent < 4 {
                singles.extend(taken);
                continue;
            }
            let mut block = Block { offset, slots: [spare; 4], wanted: F4::ZERO };
            for &(slot, at) in taken {
                block.slots[at - offset] = slot as u32;
                block.wanted.0[at - offset] = f64::from_bits(u64::MAX);
            }
            blocks.push(block);
        }
        Self { array, entries, blocks, singles, extent, slots }
    }

    pub fn entries(&self) -> &[(usize, usize)] {
        &self.entries
    }

    pub fn extent(&self) -> usize {
        self.extent
    }

    /// Where the rows of four stages start, having checked them and the slots. Spare lanes repeat
    /// the `last` stage.
    #[inline(always)]
    fn rows(&self, [first, last]: [usize; 2], stride: usize, sizes: [usize; 2]) -> [usize; 4] {
        let end = last.checked_mul(stride).and_then(|start| start.checked_add(self.extent));
        assert!(end.is_some_and(|end| end <= sizes[0]) && self.slots <= sizes[1]);
        let at = |lane: usize| last.min(first + lane) * stride;
        [at(0), at(1), at(2), at(3)]
    }

    /// Fills vector `v` of the slots from the four stages that begin with `stages[0]`.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn gather<I: Isa, const V: usize>(
        &self,
        isa: I,
        (data, stride): (&[f64], usize),
        stages: [usize; 2],
        (slots, v): (&mut [[F4; V]], usize),
    ) {
        let [a, b, c, d] = self.rows(stages, stride, [data.len(), slots.len()]);
        // SAFETY: `new` keeps every offset, and every block, within `extent`, and every slot below
        // `slots`. `rows` has checked both.
        unsafe {
            let data = data.as_ptr();
            for &Block { offset, slots: to, .. } in &self.blocks {
                let row = |at: usize| data.add(at + offset).cast::<F4>().read_unaligned();
                let columns = isa.transposed([row(a), row(b), row(c), row(d)]);
                for k in 0..4 {
                    slots.get_unchecked_mut(to[k] as usize)[v] = columns[k];
                }
            }
            for &(slot, offset) in &self.singles {
                let entry = |at: usize| *data.add(at + offset);
                slots.get_unchecked_mut(slot)[v] = F4([entry(a), entry(b), entry(c), entry(d)]);
            }
        }
    }

    /// The reverse of [`Self::gather`]. It leaves the other numbers of the rows as they are.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn scatter<I: Isa, const V: usize>(
        &self,
        isa: I,
        (data, stride): (&mut [f64], usize),
        stages: [usize; 2],
        (slots, v): (&[[F4; V]], usize),
    ) {
        let rows = self.rows(stages, stride, [data.len(), slots.len()]);
        // SAFETY: as in `gather`.
        unsafe {
            let data = data.as_mut_ptr();
            for &Block { offset, slots: from, wanted } in &self.blocks {
                let column = |k: usize| slots.get_unchecked(from[k] as usize)[v];
                let new = isa.transposed([column(0), column(1), column(2), column(3)]);
                for lane in [3, 2, 1, 0] {
                    let place = data.add(rows[lane] + offset).cast::<F4>();
                    place.write_unaligned(isa.blend(wanted, new[lane], place.read_unaligned()));
                }
            }
            for &(slot, offset) in &self.singles {
                let F4(value) = slots.get_unchecked(slot)[v];
                for lane in [3, 2, 1, 0] {
                    *data.add(rows[lane] + offset) = value[lane];
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{Kernel, Portable, dispatch};

    struct AgainstScalarLoops;

    impl Kernel for AgainstScalarLoops {
        type Output = ();
        fn run<I: Isa>(self, isa: I) {
            let rng = &mut fastrand::Rng::with_seed(5);
            for _ in 0..2000 {
                let (stride, last) = (rng.usize(1..14), rng.usize(..6));
                let offsets: Vec<usize> = (0..stride).filter(|_| rng.bool()).collect();
                let entries: Vec<_> = offsets.into_iter().rev().enumerate().collect();
                let (transfer, first) = (Transfer::new(0, entries.clone(), 14), rng.usize(..=last));
                let data: Vec<f64> =
                    (0..last * stride + transfer.extent).map(|_| rng.f64()).collect();
                let mut slots = [[F4::ZERO]; 15];
                transfer.gather(isa, (&data, stride), [first, last], (&mut slots, 0));
                let (mut written, mut wanted) = (vec![-1.0; data.len()], vec![-1.0; data.len()]);
                transfer.scatter(isa, (&mut written, stride), [first, last], (&slots, 0));
                for (&(slot, offset), lane) in
                    entries.iter().flat_map(|e| (0..4).map(move |l| (e, l)))
                {
                    let at = last.min(first + lane) * stride + offset;
                    assert_eq!(slots[slot][0].0[lane], data[at]);
                    wanted[at] = data[at];
                }
                assert_eq!(written, wanted);
            }
        }
    }

    #[test]
    fn blocks_move_what_scalar_loops_do() {
        dispatch(AgainstScalarLoops);
        AgainstScalarLoops.run(Portable);
    }
}
