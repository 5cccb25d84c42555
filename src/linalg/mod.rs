//! Small dense kernels on rows of four-lane vectors, and the choice of instruction set.

mod aligned;
mod isa;
#[allow(unsafe_code)]
mod kernels;
mod lu;
mod matrix;
mod matvec;
pub mod symmetric;

pub use aligned::Aligned;
pub use isa::{F4, Isa, Kernel, dispatch, dispatch_widest, has_eight_lanes, isa_name, wide};
#[cfg(test)]
pub use isa::{Paired, on_every_path};
pub use kernels::{Onto, Strided, gemm, sparse_gemm, transpose, vecmat};
pub use lu::Lu;
pub use matrix::{Matrix, Recursion, product, riccati};
pub use matvec::matvecs;

/// The number of vectors that hold `n` numbers.
pub const fn vectors(n: usize) -> usize {
    n.div_ceil(4)
}

#[inline(always)]
pub fn flat(v: &[F4]) -> &[f64] {
    bytemuck::cast_slice(v)
}

#[inline(always)]
pub fn flat_mut(v: &mut [F4]) -> &mut [f64] {
    bytemuck::cast_slice_mut(v)
}

pub fn zeros(count: usize) -> Vec<F4> {
    vec![F4::ZERO; count]
}

#[cfg(test)]
fn random(rng: &mut fastrand::Rng, count: usize) -> Vec<F4> {
    (0..count).map(|_| F4([(); 4].map(|()| rng.f64() - 0.5))).collect()
}

/// The largest magnitude, or NaN if there is one.
pub fn max_abs(values: &[f64]) -> f64 {
    let bits = wide(
        #[inline(always)]
        || values.iter().fold(0, |m, v| m.max(v.abs().to_bits().cast_signed())),
    );
    f64::from_bits(bits.cast_unsigned())
}

/// `max(largest, |value|)`, passing over a NaN.
#[inline(always)]
pub fn larger(largest: f64, value: f64) -> f64 {
    if value.abs() > largest { value.abs() } else { largest }
}

pub fn all_finite(values: &[f64]) -> bool {
    // Only an exponent of all ones carries into the sign.
    let carries = wide(
        #[inline(always)]
        || values.iter().fold(0, |any, v| any | (v.abs().to_bits() + (1 << 52))),
    );
    carries >> 63 == 0
}

/// Visits the position of each value that passes the `test`, which few should.
#[inline(always)]
pub fn for_each_where(values: &[f64], test: impl Fn(f64) -> bool, mut visit: impl FnMut(usize)) {
    let (fours, mut first) = (values.as_chunks::<4>().0, 0);
    let has_one = |four: &[f64; 4]| four.iter().fold(false, |any, &value| any | test(value));
    while first < values.len() {
        first += 4 * fours[first / 4..].iter().take_while(|four| !has_one(four)).count();
        (first..values.len().min(first + 4)).filter(|&i| test(values[i])).for_each(&mut visit);
        first += 4;
    }
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// `y += alpha x`
#[inline(always)]
pub fn axpy(y: &mut [f64], alpha: f64, x: &[f64]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += alpha * x;
    }
}

/// Whether the symmetric matrix with the lower triangle `entry(i, j)` is positive semidefinite, up
/// to rounding: a Cholesky factorisation with the diagonal raised by a relative 1e-10.
pub fn is_semidefinite(n: usize, entry: impl Fn(usize, usize) -> f64) -> bool {
    let mut factor = vec![0.0; n * n];
    for i in 0..n {
        for j in 0..=i {
            let own = if i == j { entry(i, i) * (1.0 + 1e-10) + 1e-300 } else { entry(i, j) };
            let rest = own - dot(&factor[i * n..][..j], &factor[j * n..][..j]);
            factor[i * n + j] = if i == j { rest.sqrt() } else { rest / factor[j * n + j] };
        }
    }
    all_finite(&factor)
}
