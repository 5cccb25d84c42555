//! NEON, with a pair of its vectors for each of ours.

use std::arch::aarch64::float64x2_t;

use bytemuck::cast;
use pulp::aarch64::Neon;

use super::{F4, Isa};

#[inline(always)]
fn halves(a: F4) -> [float64x2_t; 2] {
    cast(a)
}

impl Isa for Neon {
    const COMMON: bool = true;
    #[inline(always)]
    fn add(self, a: F4, b: F4) -> F4 {
        let (a, b) = (halves(a), halves(b));
        cast([self.neon.vaddq_f64(a[0], b[0]), self.neon.vaddq_f64(a[1], b[1])])
    }
    #[inline(always)]
    fn sub(self, a: F4, b: F4) -> F4 {
        let (a, b) = (halves(a), halves(b));
        cast([self.neon.vsubq_f64(a[0], b[0]), self.neon.vsubq_f64(a[1], b[1])])
    }
    #[inline(always)]
    fn mul(self, a: F4, b: F4) -> F4 {
        let (a, b) = (halves(a), halves(b));
        cast([self.neon.vmulq_f64(a[0], b[0]), self.neon.vmulq_f64(a[1], b[1])])
    }
    #[inline(always)]
    fn fma(self, a: F4, b: F4, c: F4) -> F4 {
        let (a, b, c) = (halves(a), halves(b), halves(c));
        cast([self.neon.vfmaq_f64(c[0], b[0], a[0]), self.neon.vfmaq_f64(c[1], b[1], a[1])])
    }
    #[inline(always)]
    fn sums(self, [a, b, c, d]: [F4; 4]) -> F4 {
        let pairs = |row: F4| self.neon.vpaddq_f64(halves(row)[0], halves(row)[1]);
        cast([self.neon.vpaddq_f64(pairs(a), pairs(b)), self.neon.vpaddq_f64(pairs(c), pairs(d))])
    }
}
