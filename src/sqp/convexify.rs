//! How the Hessian of a step far from the solution is made convex.

/// The shares of the curvature of the dynamics and the rows to try, from Newton to Gauss-Newton.
const CURVATURES: [f64; 4] = [1.0, 0.7, 0.3, 0.0];
/// The range of the shift that makes a cost convex, relative to each variable's curvature.
const LEAST_SHIFT: f64 = 1e-8;
pub const LARGEST_SHIFT: f64 = 1e8;
/// The steps in a row that the line search must cut short before the other Hessian gets its turn.
const SHORT_STEPS: usize = 3;

/// Which Hessian to try next, from how the last steps went.
///
/// Fading out the curvature mostly takes long steps far from a solution. Where that curvature is
/// what matters, it crawls, and the exact Hessian with a shift does better. So the two take turns.
pub struct Strategy {
    pub shifted: bool,
    short_steps: usize,
    /// The length of the last step, and its Hessian.
    pub alpha: f64,
    pub last: Convexified,
}

impl Strategy {
    pub fn new() -> Self {
        Self {
            shifted: false,
            short_steps: 0,
            alpha: 1.0,
            last: Convexified { curvature: 1.0, shift: 0.0 },
        }
    }

    /// After a short step the multipliers are poor, and with them the exact Hessian.
    pub fn is_cautious(&self) -> bool {
        !self.shifted && self.alpha < 0.1
    }

    /// The shares of the curvature to try without a shift.
    pub fn curvatures(&self) -> &'static [f64] {
        match (self.shifted, self.is_cautious()) {
            (true, _) => &CURVATURES[..1],
            (_, true) => &CURVATURES[3..],
            _ => &CURVATURES,
        }
    }

    /// The least shift of all attempts, and the one to go on with if those fail.
    pub fn shifts(&self) -> [f64; 2] {
        let last = self.last.shift;
        match self.shifted && self.alpha < 0.5 {
            true => [(4.0 * last).clamp(LEAST_SHIFT, LARGEST_SHIFT); 2],
            false => [0.0, LEAST_SHIFT.max(last / 10.0)],
        }
    }

    /// Notes a step's length. Returns whether the Hessians change turns.
    pub fn note(&mut self, alpha: f64) -> bool {
        self.alpha = alpha;
        self.short_steps = if alpha < 0.3 { self.short_steps + 1 } else { 0 };
        let change = self.short_steps >= SHORT_STEPS * (1 + usize::from(self.shifted));
        if change {
            (self.shifted, self.short_steps, self.last.shift) = (!self.shifted, 0, 0.0);
        }
        change
    }
}

/// How far the Hessian of a step was from the exact one.
#[derive(Clone, Copy)]
pub struct Convexified {
    pub curvature: f64,
    pub shift: f64,
}

impl Convexified {
    pub fn is_exact(self) -> bool {
        self.curvature == 1.0 && self.shift == 0.0
    }
}
