//! Moves numbers between an array, which has a row for each stage, and a tape's slots, which have a
//! stage in each lane. Neighbours in a row move four at a time, as a transposed block.

use std::ops::Range;

use crate::linalg::{F4, Isa};

/// An array that a tape reads, and the distance between its stages.
pub type Source<'a> = (&'a [f64], usize);
/// An array that a tape writes, and the distance between its stages, which must not overlap.
pub type Target<'a> = (&'a mut [f64], usize);

/// Which stages stand in which lanes. They come in groups of four, and `V` groups share a set of slots.
#[derive(Clone, Copy)]
pub(super) struct Lanes<const V: usize> {
    /// The first stage of the first group and of the last, which may overlap the one before it.
    first: usize,
    last: usize,
    /// From lane to lane: 1, or 0 where there are too few stages and each fills a group alone.
    step: usize,
    groups: usize,
    /// The slots in a set.
    pub size: usize,
}

/// A range of stages in turn, in batches of so many sets.
pub(super) struct Batches<const V: usize> {
    left: Lanes<V>,
    sets: usize,
}

impl<const V: usize> Batches<V> {
    #[inline(always)]
    pub fn new(stages: &Range<usize>, sets: usize, size: usize) -> Self {
        let step = usize::from(stages.len() >= 4);
        let groups = if step == 1 { stages.len().div_ceil(4) } else { stages.len() };
        let last = stages.end.saturating_sub(1 + 3 * step);
        Self { left: Lanes { first: stages.start, last, step, groups, size }, sets }
    }

    /// All that are left, as one.
    pub fn all(&self) -> Lanes<V> {
        self.left
    }
}

impl<const V: usize> Iterator for Batches<V> {
    type Item = Lanes<V>;

    #[inline(always)]
    fn next(&mut self) -> Option<Lanes<V>> {
        let batch = Lanes { groups: self.left.groups.min(self.sets * V), ..self.left };
        self.left.groups -= batch.groups;
        self.left.first += batch.groups * (1 + 3 * batch.step);
        (batch.groups > 0).then_some(batch)
    }
}

impl<const V: usize> Lanes<V> {
    /// The numbers from lane to lane of an array, of which each row is touched up to `extent`.
    /// Panics unless those of all groups lie within its `length`.
    #[inline(always)]
    pub fn apart(self, stride: usize, extent: usize, length: usize) -> usize {
        let last_row = (self.last + 3 * self.step).checked_mul(stride);
        assert!(last_row.and_then(|start| start.checked_add(extent)).is_some_and(|e| e <= length));
        self.step * stride
    }

    pub fn sets(self) -> usize {
        self.groups.div_ceil(V)
    }

    /// The first stage of a group.
    #[inline(always)]
    pub fn stage(self, group: usize) -> usize {
        self.last.min(self.first + group * (1 + 3 * self.step))
    }

    /// The first stage of a group, and the place of its vector in slot 0.
    #[inline(always)]
    fn start(self, group: usize) -> (usize, usize) {
        (self.stage(group), group / V * self.size * V + group % V)
    }

    /// Does the `work` for each item and the start of each of so many groups. The longer loop is the
    /// inner one.
    #[inline(always)]
    fn each<T: Copy>(self, items: &[T], groups: usize, work: impl Fn(T, (usize, usize))) {
        if items.len() > groups {
            // The groups of a set share the cache lines of its slots, so they go together.
            let whole = groups / V * V;
            for first in (0..whole).step_by(V) {
                let starts: [_; V] = std::array::from_fn(|v| self.start(first + v));
                for &item in items {
                    for start in starts {
                        work(item, start);
                    }
                }
            }
            for start in (whole..groups).map(|group| self.start(group)) {
                for &item in items {
                    work(item, start);
                }
            }
        } else {
            for &item in items {
                for group in 0..groups {
                    work(item, self.start(group));
                }
            }
        }
    }
}

/// Four neighbours in a row.
#[derive(Clone, Copy, Debug)]
pub(super) struct Block {
    pub offset: usize,
    pub slots: [u32; 4],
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
    /// With a `spare` slot for the unwanted ones, two neighbours make a block. Writing takes all
    /// four, since AMD's processors are slow at masked stores.
    pub fn new(array: usize, mut entries: Vec<(usize, usize)>, spare: Option<u32>) -> Self {
        let (least, spare) = spare.map_or((4, 0), |spare| (2, spare));
        entries.sort_by_key(|&(_, offset)| offset);
        let extent = entries.last().map_or(0, |&(_, offset)| offset + 1);
        let slots = entries.iter().map(|e| e.0).fold(spare as usize, usize::max) + 1;
        let (mut blocks, mut singles, mut rest) = (Vec::new(), Vec::new(), &entries[..]);
        while let Some(&(_, first)) = rest.first() {
            let offset = (first / 4 * 4).min(extent.saturating_sub(4));
            let (taken, later) = rest.split_at(rest.partition_point(|e| e.1 < offset + 4));
            rest = later;
            if taken.len() < least || extent < 4 {
                singles.extend(taken);
                continue;
            }
            let mut block = Block { offset, slots: [spare; 4] };
            for &(slot, at) in taken {
                block.slots[at - offset] = slot as u32;
            }
            blocks.push(block);
        }
        Self { array, entries, blocks, singles, extent, slots }
    }

    pub fn entries(&self) -> &[(usize, usize)] {
        &self.entries
    }

    /// The entries as blocks and the rest.
    pub fn parts(&self) -> (&[Block], &[(usize, usize)]) {
        (&self.blocks, &self.singles)
    }

    pub fn extent(&self) -> usize {
        self.extent
    }

    /// Returns the numbers from lane to lane.
    #[inline(always)]
    fn check<const V: usize>(&self, lanes: Lanes<V>, stride: usize, sizes: [usize; 2]) -> usize {
        assert!(self.slots <= lanes.size && lanes.sets() * lanes.size * V <= sizes[1]);
        lanes.apart(stride, self.extent, sizes[0])
    }

    /// Fills the slots from the array. Groups to spare repeat the last.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn gather<I: Isa, const V: usize>(
        &self,
        isa: I,
        (data, stride): (&[f64], usize),
        lanes: Lanes<V>,
        slots: &mut [F4],
    ) {
        let apart = self.check(lanes, stride, [data.len(), slots.len()]);
        let (data, slots) = (data.as_ptr(), slots.as_mut_ptr());
        // SAFETY: `new` keeps every offset, and every block, within `extent`, and every slot below
        // `slots`. No group starts after `lanes.last`, and `check` has covered that one.
        unsafe {
            let groups = lanes.sets() * V;
            if apart == 0 {
                return lanes.each(
                    &self.entries,
                    groups,
                    #[inline(always)]
                    |(slot, offset), (stage, base)| {
                        *slots.add(base + slot * V) = F4::splat(*data.add(stage * stride + offset));
                    },
                );
            }
            lanes.each(
                &self.blocks,
                groups,
                #[inline(always)]
                |block, (stage, base)| {
                    let first = data.add(stage * stride + block.offset);
                    let row = |lane: usize| first.add(lane * apart).cast::<F4>().read_unaligned();
                    let columns = isa.transposed([row(0), row(1), row(2), row(3)]);
                    for k in 0..4 {
                        *slots.add(base + block.slots[k] as usize * V) = columns[k];
                    }
                },
            );
            lanes.each(
                &self.singles,
                groups,
                #[inline(always)]
                |(slot, offset), (stage, base)| {
                    let entry = |lane: usize| *data.add(stage * stride + offset + lane * apart);
                    *slots.add(base + slot * V) = F4([entry(0), entry(1), entry(2), entry(3)]);
                },
            );
        }
    }

    /// The reverse of [`Self::gather`], for a transfer without a spare slot.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn scatter<I: Isa, const V: usize>(
        &self,
        isa: I,
        (data, stride): (&mut [f64], usize),
        lanes: Lanes<V>,
        slots: &[F4],
    ) {
        let apart = self.check(lanes, stride, [data.len(), slots.len()]);
        let (data, slots) = (data.as_mut_ptr(), slots.as_ptr());
        // SAFETY: as in `gather`.
        unsafe {
            let groups = lanes.groups;
            if apart == 0 {
                return lanes.each(
                    &self.entries,
                    groups,
                    #[inline(always)]
                    |(slot, offset), (stage, base)| {
                        *data.add(stage * stride + offset) = (*slots.add(base + slot * V)).0[0];
                    },
                );
            }
            lanes.each(
                &self.blocks,
                groups,
                #[inline(always)]
                |block, (stage, base)| {
                    let column = |k: usize| *slots.add(base + block.slots[k] as usize * V);
                    let new = isa.transposed([column(0), column(1), column(2), column(3)]);
                    for lane in 0..4 {
                        let place = data.add(stage * stride + block.offset + lane * apart);
                        place.cast::<F4>().write_unaligned(new[lane]);
                    }
                },
            );
            lanes.each(
                &self.singles,
                groups,
                #[inline(always)]
                |(slot, offset), (stage, base)| {
                    let F4(value) = *slots.add(base + slot * V);
                    for lane in 0..4 {
                        *data.add(stage * stride + offset + lane * apart) = value[lane];
                    }
                },
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{Kernel, on_every_path};

    #[derive(Clone, Copy)]
    struct AgainstScalarLoops;

    /// Copies some columns of some rows by way of the slots.
    fn copy<I: Isa, const V: usize>(isa: I, rng: &mut fastrand::Rng) {
        let (stride, first, sets) = (rng.usize(1..14), rng.usize(..3), rng.usize(1..4));
        let stages = first..first + rng.usize(1..30);
        let offsets: Vec<usize> = (0..stride).filter(|_| rng.u8(..4) > 0).collect();
        let entries: Vec<_> = offsets.into_iter().rev().enumerate().collect();
        let [transfer, back] =
            [Some(14), None].map(|spare| Transfer::new(0, entries.clone(), spare));
        let count = (stages.end - 1) * stride + transfer.extent;
        let data: Vec<f64> = (0..count).map(|_| rng.f64()).collect();
        let (mut written, mut wanted) = (vec![-1.0; count], vec![-1.0; count]);
        for lanes in Batches::<V>::new(&stages, sets, 15) {
            let mut slots = vec![F4::ZERO; sets * 15 * V];
            transfer.gather(isa, (&data, stride), lanes, &mut slots);
            for (stage, base) in (0..lanes.groups).map(|group| lanes.start(group)) {
                for &(slot, offset) in &entries {
                    let entry = |lane: usize| data[(stage + lane * lanes.step) * stride + offset];
                    assert_eq!(slots[base + slot * V].0, [0, 1, 2, 3].map(entry));
                }
            }
            back.scatter(isa, (&mut written, stride), lanes, &slots);
        }
        for at in stages.flat_map(|t| entries.iter().map(move |e| t * stride + e.1)) {
            wanted[at] = data[at];
        }
        assert_eq!(written, wanted);
    }

    impl Kernel for AgainstScalarLoops {
        type Output = ();
        fn run<I: Isa>(self, isa: I) {
            let rng = &mut fastrand::Rng::with_seed(5);
            for _ in 0..700 {
                copy::<I, 1>(isa, rng);
                copy::<I, 2>(isa, rng);
                copy::<I, 3>(isa, rng);
            }
        }
    }

    #[test]
    fn blocks_move_what_scalar_loops_do() {
        on_every_path(AgainstScalarLoops);
    }
}
