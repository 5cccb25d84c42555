//! The combination of a few vectors that comes nearest to another, by modified Gram-Schmidt.

use super::{F4, Isa};

/// A vector is left out if no more than this share of its square is independent of those before it.
const DEPENDENT: f64 = 1e-14;

#[inline(always)]
fn product<I: Isa>(isa: I, a: &[F4], b: &[F4]) -> f64 {
    let mut sum = F4::ZERO;
    for (&a, &b) in a.iter().zip(b) {
        sum = isa.fma(a, b, sum);
    }
    (sum.0[0] + sum.0[1]) + (sum.0[2] + sum.0[3])
}

/// The weights of `count < N` vectors of this `length`, for the one that follows them in `vectors`.
/// All of these are overwritten.
#[inline(always)]
pub fn least_squares<I: Isa, const N: usize>(
    isa: I,
    vectors: &mut [F4],
    [count, length]: [usize; 2],
) -> [f64; N] {
    let (mut shares, mut weights) = ([[0.0; N]; N], [0.0; N]);
    let mut removed = [0.0; N];
    for i in 0..count {
        let (own, later) = vectors[i * length..].split_at_mut(length);
        let square = product(isa, own, own);
        if square <= DEPENDENT * removed[i] + 1e-200 {
            continue;
        }
        for j in i + 1..=count {
            let other = &mut later[(j - i - 1) * length..][..length];
            let share = product(isa, own, other) / square;
            for (other, &own) in other.iter_mut().zip(&*own) {
                *other = isa.fma(F4::splat(-share), own, *other);
            }
            (shares[i][j], removed[j]) = (share, removed[j] + share * share * square);
        }
    }
    for i in (0..count).rev() {
        weights[i] = shares[i][count] - super::dot(&shares[i], &weights);
    }
    weights
}

#[cfg(test)]
mod tests {
    use super::super::{Portable, dot, flat};
    use super::*;

    #[test]
    fn what_is_left_is_orthogonal_to_each_vector_even_with_one_twice() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut vectors: Vec<F4> = (0..6 * 3).map(|_| F4([(); 4].map(|()| rng.f64()))).collect();
        vectors.copy_within(..3, 6);
        let weights: [f64; 8] = least_squares(Portable, &mut vectors.clone(), [5, 3]);
        let rows: Vec<_> = flat(&vectors).chunks(12).collect();
        let entry = |k: usize| rows[5][k] - (0..5).map(|j| weights[j] * rows[j][k]).sum::<f64>();
        let left: Vec<f64> = (0..12).map(entry).collect();
        assert!(rows[..5].iter().all(|row| dot(row, &left).abs() < 1e-12));
        assert_eq!(weights[2], 0.0);
    }
}
