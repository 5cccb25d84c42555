//! Four-lane arithmetic for each instruction set, chosen once at run time.

#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::atomic::{AtomicU8, Ordering};

use bytemuck::{Pod, Zeroable};

/// Four numbers that are processed together.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C, align(32))]
pub struct F4(pub [f64; 4]);

impl F4 {
    pub const ZERO: Self = Self([0.0; 4]);

    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Self([value; 4])
    }

    #[inline(always)]
    pub fn map(self, f: impl Fn(f64) -> f64) -> Self {
        let a = self.0;
        Self([f(a[0]), f(a[1]), f(a[2]), f(a[3])])
    }

    #[inline(always)]
    pub fn zip(self, other: Self, f: impl Fn(f64, f64) -> f64) -> Self {
        let (a, b) = (self.0, other.0);
        Self([f(a[0], b[0]), f(a[1], b[1]), f(a[2], b[2]), f(a[3], b[3])])
    }
}

/// Proof that an instruction set is present, with its arithmetic.
pub trait Isa: Copy {
    /// Whether most processors take this path, so that it is worth compiling for each size.
    const COMMON: bool;
    /// Whether it has registers for pairs of vectors, and 32 of them.
    const PAIRS: bool = false;
    fn add(self, a: F4, b: F4) -> F4;
    fn sub(self, a: F4, b: F4) -> F4;
    fn mul(self, a: F4, b: F4) -> F4;
    /// `a b + c`
    fn fma(self, a: F4, b: F4, c: F4) -> F4;
    /// The sum of the lanes of each of four vectors.
    fn sums(self, rows: [F4; 4]) -> F4;

    /// `a b + c`
    #[inline(always)]
    fn fma_number(self, a: f64, b: f64, c: f64) -> f64 {
        a.mul_add(b, c)
    }

    /// `a b + c`
    #[inline(always)]
    fn fma_pair(self, a: f64, b: [F4; 2], c: [F4; 2]) -> [F4; 2] {
        [self.fma(F4::splat(a), b[0], c[0]), self.fma(F4::splat(a), b[1], c[1])]
    }

    /// `a b + c`
    #[inline(always)]
    fn fma_pairs(self, a: [F4; 2], b: [F4; 2], c: [F4; 2]) -> [F4; 2] {
        [self.fma(a[0], b[0], c[0]), self.fma(a[1], b[1], c[1])]
    }

    #[inline(always)]
    fn transposed(self, [a, b, c, d]: [F4; 4]) -> [F4; 4] {
        let column = |k: usize| F4([a.0[k], b.0[k], c.0[k], d.0[k]]);
        [column(0), column(1), column(2), column(3)]
    }

    /// `yes` in the lanes of `mask` whose bits are all set, and `no` in those with none.
    #[inline(always)]
    fn blend(self, mask: F4, yes: F4, no: F4) -> F4 {
        let [mask, yes, no]: [[u64; 4]; 3] = bytemuck::cast([mask, yes, no]);
        let lane = |k: usize| yes[k] & mask[k] | no[k] & !mask[k];
        bytemuck::cast([lane(0), lane(1), lane(2), lane(3)])
    }
}

/// Plain Rust, without fused products.
#[derive(Clone, Copy)]
pub struct Portable;

impl Isa for Portable {
    const COMMON: bool = !cfg!(target_arch = "x86_64");
    #[inline(always)]
    fn add(self, a: F4, b: F4) -> F4 {
        a.zip(b, |a, b| a + b)
    }
    #[inline(always)]
    fn sub(self, a: F4, b: F4) -> F4 {
        a.zip(b, |a, b| a - b)
    }
    #[inline(always)]
    fn mul(self, a: F4, b: F4) -> F4 {
        a.zip(b, |a, b| a * b)
    }
    #[inline(always)]
    fn fma(self, a: F4, b: F4, c: F4) -> F4 {
        self.add(self.mul(a, b), c)
    }
    #[inline(always)]
    fn fma_number(self, a: f64, b: f64, c: f64) -> f64 {
        a * b + c
    }
    #[inline(always)]
    fn sums(self, rows: [F4; 4]) -> F4 {
        let sum = |F4(r): F4| (r[0] + r[1]) + (r[2] + r[3]);
        F4([sum(rows[0]), sum(rows[1]), sum(rows[2]), sum(rows[3])])
    }
}

/// [`Portable`] in the shapes of AVX-512, so that those are tested on any processor.
#[cfg(test)]
#[derive(Clone, Copy)]
pub struct Paired;

#[cfg(test)]
impl Isa for Paired {
    const COMMON: bool = false;
    const PAIRS: bool = true;
    fn add(self, a: F4, b: F4) -> F4 {
        Portable.add(a, b)
    }
    fn sub(self, a: F4, b: F4) -> F4 {
        Portable.sub(a, b)
    }
    fn mul(self, a: F4, b: F4) -> F4 {
        Portable.mul(a, b)
    }
    fn fma(self, a: F4, b: F4, c: F4) -> F4 {
        Portable.fma(a, b, c)
    }
    fn fma_number(self, a: f64, b: f64, c: f64) -> f64 {
        Portable.fma_number(a, b, c)
    }
    fn sums(self, rows: [F4; 4]) -> F4 {
        Portable.sums(rows)
    }
}

/// Runs a test with each instruction set that this processor has, and in the shapes of the others.
#[cfg(test)]
pub fn on_every_path(test: impl Kernel<Output = ()> + Copy) {
    dispatch(test);
    dispatch_widest(test);
    test.run(Portable);
    test.run(Paired);
}

/// Work that is compiled once per instruction set. `run` must be `#[inline(always)]`, and so must
/// all that it calls with the `isa`: only inlined code gets the wider instructions.
pub trait Kernel {
    type Output;
    fn run<I: Isa>(self, isa: I) -> Self::Output;
}

const PORTABLE: u8 = 1;
const AVX2: u8 = 2;
const ANY: u8 = 3;

/// The most that `DIFFTUNE_MPC_SIMD` allows. It takes no lock, so it is safe after a fork.
#[inline(always)]
fn requested() -> u8 {
    static CHOICE: AtomicU8 = AtomicU8::new(0);
    #[cold]
    fn read() -> u8 {
        let choice = match std::env::var("DIFFTUNE_MPC_SIMD").as_deref() {
            Ok("portable") => PORTABLE,
            Ok("avx2") => AVX2,
            _ => ANY,
        };
        CHOICE.store(choice, Ordering::Relaxed);
        choice
    }
    match CHOICE.load(Ordering::Relaxed) {
        0 => read(),
        choice => choice,
    }
}

/// Runs `kernel` with the best instruction set of this processor.
#[inline(always)]
pub fn dispatch<K: Kernel>(kernel: K) -> K::Output {
    #[inline(never)]
    fn portable<K: Kernel>(kernel: K) -> K::Output {
        kernel.run(Portable)
    }
    if requested() == PORTABLE {
        return portable(kernel);
    }
    #[cfg(target_arch = "x86_64")]
    if let Some(isa) = pulp::x86::V3::try_new() {
        return isa.vectorize(x86::Call(isa, kernel));
    }
    #[cfg(target_arch = "aarch64")]
    if let Some(isa) = pulp::aarch64::Neon::try_new() {
        #[inline(never)]
        fn neon<K: Kernel>(isa: pulp::aarch64::Neon, kernel: K) -> K::Output {
            kernel.run(isa)
        }
        return neon(isa, kernel);
    }
    portable(kernel)
}

/// Whether this process may use AVX-512.
pub fn has_eight_lanes() -> bool {
    #[cfg(target_arch = "x86_64")]
    return requested() == ANY && pulp::x86::V4::is_available();
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// [`dispatch`] for work that is large enough to gain from AVX-512.
#[inline(always)]
pub fn dispatch_widest<K: Kernel>(kernel: K) -> K::Output {
    #[cfg(target_arch = "x86_64")]
    if let Some(isa) = pulp::x86::V4::try_new().filter(|_| has_eight_lanes()) {
        return isa.vectorize(x86::Call(isa, kernel));
    }
    dispatch(kernel)
}

/// Lets the compiler use four lanes for plain loops, which changes no result. The
/// closure must be `#[inline(always)]`.
#[inline(always)]
pub fn wide<T>(work: impl FnOnce() -> T) -> T {
    struct Plain<F>(F);
    impl<T, F: FnOnce() -> T> Kernel for Plain<F> {
        type Output = T;
        #[inline(always)]
        fn run<I: Isa>(self, _: I) -> T {
            self.0()
        }
    }
    dispatch(Plain(work))
}

/// The instruction set that this process computes with: `"avx2"`, `"neon"` or `"portable"`. AVX-512
/// counts as the first.
pub fn isa_name() -> &'static str {
    #[cfg(target_arch = "x86_64")]
    if requested() != PORTABLE && pulp::x86::V3::is_available() {
        return "avx2";
    }
    #[cfg(target_arch = "aarch64")]
    if requested() != PORTABLE && pulp::aarch64::Neon::is_available() {
        return "neon";
    }
    "portable"
}
