//! Sine and cosine of four lanes at once. Robot models are full of them, and the C library takes
//! one number at a time.

use bytemuck::cast;

use crate::linalg::{F4, Isa};

/// π/2 in three parts. The first two end in enough zero bits for their products with a quadrant
/// number to be exact.
const HALF_PI: [f64; 3] = [1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21];
/// Beyond this the reduction by [`HALF_PI`] is not exact.
const LARGEST: f64 = 1e5;
/// Adding this rounds to an integer, which then stands in the low bits.
const ROUND: f64 = 1.5 * (1u64 << 52) as f64;

/// The Taylor coefficients `(−1)^⌊n/2⌋ / n!`. On `[−π/4, π/4]` the rest is below 1e-18.
const TAYLOR: [f64; 18] = {
    let mut c = [1.0; 18];
    let mut n = 2;
    while n < 18 {
        c[n] = -c[n - 2] / (n * (n - 1)) as f64;
        n += 1;
    }
    c
};

#[inline(always)]
pub fn sine_and_cosine<I: Isa>(isa: I, x: F4) -> [F4; 2] {
    let shifted = isa.fma(x, F4::splat(std::f64::consts::FRAC_2_PI), F4::splat(ROUND));
    let quadrant = isa.sub(shifted, F4::splat(ROUND));
    let mut r = x;
    for part in HALF_PI {
        r = isa.fma(quadrant, F4::splat(-part), r);
    }
    let square = isa.mul(r, r);
    let (mut sin, mut cos) = (F4::splat(TAYLOR[17]), F4::splat(TAYLOR[16]));
    for k in (1..8).rev() {
        sin = isa.fma(sin, square, F4::splat(TAYLOR[2 * k + 1]));
        cos = isa.fma(cos, square, F4::splat(TAYLOR[2 * k]));
    }
    let sin = isa.fma(isa.mul(sin, square), r, r);
    let cos = isa.fma(cos, square, F4::splat(1.0));
    let turns: [u64; 4] = cast(shifted);
    let odd = cast(turns.map(|turns| (turns & 1).wrapping_neg()));
    let mut y = [isa.blend(odd, cos, sin), isa.blend(odd, sin, cos)];
    for (y, ahead) in y.iter_mut().zip([0, 1]) {
        let bits: [u64; 4] = cast(*y);
        let signed = |l: usize| bits[l] ^ (turns[l].wrapping_add(ahead) & 2) << 62;
        *y = cast([signed(0), signed(1), signed(2), signed(3)]);
    }
    // The sine of −0 is −0.
    y[0] = y[0].zip(x, |y, x| if y == 0.0 { x } else { y });
    if x.0.iter().fold(true, |small, x| small & (x.abs() < LARGEST)) { y } else { mended(x, y) }
}

/// Takes the lanes that are too large from the C library. The others must not depend on them.
#[cold]
#[inline(never)]
fn mended(x: F4, [mut sin, mut cos]: [F4; 2]) -> [F4; 2] {
    for l in (0..4).filter(|&l| x.0[l].abs() >= LARGEST || x.0[l].is_nan()) {
        (sin.0[l], cos.0[l]) = x.0[l].sin_cos();
    }
    [sin, cos]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{Kernel, dispatch};

    struct AgainstLibm;

    impl Kernel for AgainstLibm {
        type Output = ();
        fn run<I: Isa>(self, isa: I) {
            let mut rng = fastrand::Rng::with_seed(2);
            for scale in [1e-9, 1.0, 10.0, 1e3, 1e5, 1e12] {
                for _ in 0..5000 {
                    let x = F4([(); 4].map(|()| scale * (2.0 * rng.f64() - 1.0)));
                    for (k, want) in [(0, x.map(f64::sin)), (1, x.map(f64::cos))] {
                        for (got, want) in sine_and_cosine(isa, x)[k].0.into_iter().zip(want.0) {
                            assert!((got - want).abs() <= 5e-16 * want.abs(), "{got} {want}");
                        }
                    }
                }
            }
            assert!(sine_and_cosine(isa, F4::splat(f64::NAN))[0].0[0].is_nan());
        }
    }

    #[test]
    fn matches_the_c_library() {
        dispatch(AgainstLibm);
    }
}
