//! AVX2 with FMA, and AVX-512 on top of it.

use bytemuck::cast;
use pulp::x86::{V3, V4};

use super::{F4, Isa, Kernel};

impl Isa for V3 {
    const COMMON: bool = true;
    #[inline(always)]
    fn add(self, a: F4, b: F4) -> F4 {
        cast(self.avx._mm256_add_pd(cast(a), cast(b)))
    }
    #[inline(always)]
    fn sub(self, a: F4, b: F4) -> F4 {
        cast(self.avx._mm256_sub_pd(cast(a), cast(b)))
    }
    #[inline(always)]
    fn mul(self, a: F4, b: F4) -> F4 {
        cast(self.avx._mm256_mul_pd(cast(a), cast(b)))
    }
    #[inline(always)]
    fn fma(self, a: F4, b: F4, c: F4) -> F4 {
        cast(self.fma._mm256_fmadd_pd(cast(a), cast(b), cast(c)))
    }
    #[inline(always)]
    fn sums(self, [a, b, c, d]: [F4; 4]) -> F4 {
        let ab = self.avx._mm256_hadd_pd(cast(a), cast(b));
        let cd = self.avx._mm256_hadd_pd(cast(c), cast(d));
        let crossed = self.avx._mm256_permute2f128_pd::<0x21>(ab, cd);
        let straight = self.avx._mm256_blend_pd::<0b1100>(ab, cd);
        cast(self.avx._mm256_add_pd(crossed, straight))
    }
    #[inline(always)]
    fn transposed(self, rows: [F4; 4]) -> [F4; 4] {
        let (avx, [a, b, c, d]) = (self.avx, cast(rows));
        let (ac, bd) =
            (avx._mm256_permute2f128_pd::<0x20>(a, c), avx._mm256_permute2f128_pd::<0x20>(b, d));
        let (ca, db) =
            (avx._mm256_permute2f128_pd::<0x31>(a, c), avx._mm256_permute2f128_pd::<0x31>(b, d));
        cast([
            avx._mm256_unpacklo_pd(ac, bd),
            avx._mm256_unpackhi_pd(ac, bd),
            avx._mm256_unpacklo_pd(ca, db),
            avx._mm256_unpackhi_pd(ca, db),
        ])
    }
    #[inline(always)]
    fn blend(self, mask: F4, yes: F4, no: F4) -> F4 {
        cast(self.avx._mm256_blendv_pd(cast(no), cast(yes), cast(mask)))
    }
}

impl Isa for V4 {
    const COMMON: bool = true;
    const PAIRS: bool = true;
    #[inline(always)]
    fn add(self, a: F4, b: F4) -> F4 {
        Isa::add(*self, a, b)
    }
    #[inline(always)]
    fn sub(self, a: F4, b: F4) -> F4 {
        Isa::sub(*self, a, b)
    }
    #[inline(always)]
    fn mul(self, a: F4, b: F4) -> F4 {
        Isa::mul(*self, a, b)
    }
    #[inline(always)]
    fn fma(self, a: F4, b: F4, c: F4) -> F4 {
        Isa::fma(*self, a, b, c)
    }
    #[inline(always)]
    fn sums(self, rows: [F4; 4]) -> F4 {
        Isa::sums(*self, rows)
    }
    #[inline(always)]
    fn transposed(self, rows: [F4; 4]) -> [F4; 4] {
        Isa::transposed(*self, rows)
    }
    #[inline(always)]
    fn blend(self, mask: F4, yes: F4, no: F4) -> F4 {
        Isa::blend(*self, mask, yes, no)
    }
    #[inline(always)]
    fn fma_pairs(self, a: [F4; 2], b: [F4; 2], c: [F4; 2]) -> [F4; 2] {
        cast(self.avx512f._mm512_fmadd_pd(cast(a), cast(b), cast(c)))
    }
    #[inline(always)]
    fn fma_pair(self, a: f64, b: [F4; 2], c: [F4; 2]) -> [F4; 2] {
        cast(self.avx512f._mm512_fmadd_pd(self.avx512f._mm512_set1_pd(a), cast(b), cast(c)))
    }
}

pub struct Call<I, K>(pub I, pub K);

impl<I: Isa, K: Kernel> pulp::NullaryFnOnce for Call<I, K> {
    type Output = K::Output;
    #[inline(always)]
    fn call(self) -> K::Output {
        self.1.run(self.0)
    }
}
