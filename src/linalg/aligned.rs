//! Vectors that start on a cache line, so that no pair of them straddles two.

use std::ops::{Deref, DerefMut};

use bytemuck::{Pod, Zeroable};

use super::F4;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([F4; 2]);

/// Its length is even.
pub struct Aligned(Vec<Line>);

impl From<Vec<F4>> for Aligned {
    fn from(vectors: Vec<F4>) -> Self {
        let mut this = Self(vec![Line::zeroed(); vectors.len().div_ceil(2)]);
        this[..vectors.len()].copy_from_slice(&vectors);
        this
    }
}

impl Deref for Aligned {
    type Target = [F4];

    #[inline(always)]
    fn deref(&self) -> &[F4] {
        bytemuck::cast_slice(&self.0)
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [F4] {
        bytemuck::cast_slice_mut(&mut self.0)
    }
}
