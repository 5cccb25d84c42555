//! The constraint rows inside the barrier.
//!
//! Every row reads `g + s − e = 0`, with a slack `s > 0` and an excess `e > 0` that costs
//! `ρ e + ½ q e²`. A hard row has a high price `ρ`, so an equality leaves room for the barrier, and
//! every linearisation is feasible. With the multipliers `ν` of the row and `ω` of the excess:
//!
//! ```text
//! s ν = μ,     e ω = μ,     ρ + q e = ν + ω.
//! ```
//!
//! Newton's method on these leaves `dν = weight · G dz + force`, the form that the Riccati
//! recursion takes.

/// The share of the way to zero that a step may take a positive variable.
const TO_BOUNDARY: f64 = 0.99;

#[derive(Clone, Copy, Default)]
pub struct Row {
    /// `stage · rows + row`
    pub at: usize,
    pub hard: bool,
    pub price: f64,
    pub quadratic: f64,
    /// The least `1 / weight`, which bounds the rounding error of the factorisation.
    pub give: f64,
    pub now: Variables,
    /// Where the step began, and the step.
    pub origin: Variables,
    pub step: Variables,
}

#[derive(Clone, Copy, Default)]
pub struct Variables {
    pub slack: f64,
    pub excess: f64,
    pub nu: f64,
    pub omega: f64,
}

impl Row {
    /// Puts the variables on the central path, for the value `g` and at least the slack `push`.
    /// A hard row pays for a violation only if it is to `absorb` it.
    pub fn centre(&mut self, g: f64, push: f64, mu: f64, absorb: bool) {
        let small = mu / (self.price + (mu * self.quadratic).sqrt()).max(1e-6 * mu / push);
        let slack = if absorb || !self.hard { (-g).max(push) } else { g.abs().max(push) };
        let excess = if absorb || !self.hard { (g + slack).max(0.0) + small } else { small };
        let (nu, price) = (mu / slack, self.price + self.quadratic * excess);
        let nu = if excess > 2.0 * small { nu.max(price - mu / excess) } else { nu };
        self.now = Variables { slack, excess, nu, omega: mu / excess };
    }

    pub fn residual(&self, g: f64) -> f64 {
        g + self.now.slack - self.now.excess
    }

    pub fn barrier(&self, mu: f64) -> f64 {
        let Variables { slack, excess, .. } = self.now;
        excess * (self.price + 0.5 * self.quadratic * excess) - mu * (slack * excess).ln()
    }

    /// The barrier's slope along the step.
    pub fn slope(&self, mu: f64) -> f64 {
        let Variables { slack, excess, .. } = self.origin;
        self.step.excess * (self.price + self.quadratic * excess - mu / excess)
            - self.step.slack * mu / slack
    }

    /// How far the products are from `mu`.
    pub fn off_centre(&self, mu: f64) -> f64 {
        let Variables { slack, excess, nu, omega } = self.now;
        let wanted = self.price + self.quadratic * excess - nu;
        (slack * nu - mu)
            .abs()
            .max((excess * omega - mu).abs())
            .max(excess * (wanted - omega).abs())
    }

    /// `de = (dν + pull) · compliance`
    fn excess_law(&self, mu: f64) -> (f64, f64) {
        let Variables { excess, nu, omega, .. } = self.origin;
        let pull = nu + mu / excess - self.price - self.quadratic * excess;
        (pull, 1.0 / (self.quadratic + omega / excess))
    }

    /// The weight and the force that remove the `residual`.
    pub fn linearised(&self, residual: f64, mu: f64) -> (f64, f64) {
        let (Variables { slack, nu, .. }, (pull, compliance)) = (self.origin, self.excess_law(mu));
        let weight = 1.0 / (slack / nu + compliance + self.give);
        (weight, weight * (residual - slack + mu / nu - pull * compliance))
    }

    /// Completes the step from its multiplier. Returns the longest primal and dual shares of it.
    pub fn set_step(&mut self, dnu: f64, mu: f64) -> [f64; 2] {
        let (o, (pull, compliance)) = (self.origin, self.excess_law(mu));
        let (slack, excess) = ((mu - o.slack * (o.nu + dnu)) / o.nu, (dnu + pull) * compliance);
        let omega = (mu - o.omega * (o.excess + excess)) / o.excess;
        self.step = Variables { slack, excess, nu: dnu, omega };
        let room = |value: f64, step: f64| match step < -TO_BOUNDARY * value {
            true => -TO_BOUNDARY * value / step,
            false => 1.0,
        };
        [
            room(o.slack, slack).min(room(o.excess, excess)),
            room(o.nu, dnu).min(room(o.omega, omega)),
        ]
    }

    pub fn advance(&mut self, [primal, dual]: [f64; 2]) {
        let (o, d) = (self.origin, self.step);
        self.now = Variables {
            slack: o.slack + primal * d.slack,
            excess: o.excess + primal * d.excess,
            nu: o.nu + dual * d.nu,
            omega: o.omega + dual * d.omega,
        };
    }

    /// Whether a hard row would rather pay its price than be met.
    pub fn yields(&self) -> bool {
        self.hard && self.now.omega < 0.01 * self.price
    }
}
