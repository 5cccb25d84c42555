//! The solver's constants, each with its reason. The exported C gets them from [`TABLE`].

macro_rules! table {
    ($($(#[$reason:meta])+ $name:ident: $kind:ty = $value:expr;)+) => {
        $($(#[$reason])+ pub const $name: $kind = $value;)+
        #[cfg(feature = "python")]
        pub const TABLE: &[(&str, f64)] = &[$((stringify!($name), $name as f64)),+];
    };
}
pub(crate) use table;

table! {
    // The exit.

    /// Residuals, and steps that no longer shrink, may be this many tolerances: that is rounding.
    ROUNDING: f64 = 100.0;
    /// But no more than this, or a loose tolerance would pass anything.
    MOST_ROUNDING: f64 = 1e-6;
    /// Multipliers that move by less than this share can't have misled the Hessian.
    SETTLED: f64 = 0.01;
    /// Curvature above minus this share of a variable's own is flat. Along a valley, a slope that
    /// passes for zero leaves this much.
    FLAT: f64 = 1e-5;

    // Newton's method.

    /// It converges in a few steps or not at all, but old matrices add some.
    NEWTON_STEPS: usize = 20;
    /// A step that is this share of the last one shows that the solution is not near.
    STUCK: f64 = 0.8;
    /// The rate at which old matrices still pay.
    USEFUL_RATE: f64 = 0.2;
    /// The rate to expect of them, before their second step shows it.
    EXPECTED_RATE: f64 = 0.05;
    /// If the last guess missed by less than this share of the tolerance, one step will do.
    LIKELY_RIGHT: f64 = 0.8;
    /// The least shift that brings a plan to rest in a flat valley.
    FLAT_SHIFT: f64 = 1e-4;
    /// Each shift gets so many steps, since it converges at once or only drifts.
    SETTLING_STEPS: usize = 4;

    // The descent.

    /// After so many steps from a cold start, the interior-point method is the quicker.
    COLD_STEPS: usize = 25;
    /// A warm start gets more, since starting over may end in another minimum.
    WARM_STEPS: usize = 50;
    /// A step below this share of the QP's is short.
    SHORT: f64 = 0.3;
    /// So many of those show a problem that the QP describes badly.
    SHORT_STEPS: usize = 3;
    /// After a step below this share the multipliers are poor, and with them the exact Hessian.
    TINY: f64 = 0.1;
    /// The place in [`HESSIANS`] of the one without curvature, which is convex for least squares.
    GAUSS_NEWTON: usize = 3;
    /// The first step from a cold start overshoots. In real time it is applied, so take this share.
    BLIND: f64 = 2.0 / 3.0;
    /// A step is not worth more halvings.
    HALVINGS: usize = 16;
    /// The share of the predicted decrease that a step must achieve.
    ARMIJO: f64 = 1e-4;

    // Iterations of bounded work.

    /// From a warm start, steps below this size are taken without a line search while they shrink.
    TRUSTED_WARM: f64 = 0.3;
    /// A cold start is further from the solution than its steps show.
    TRUSTED_COLD: f64 = 0.02;
    /// The sweeps' penalty is a row's stiffness. One that is likely idle gets this share, since it
    /// only slows the others.
    IDLE_ROW: f64 = 0.1;
    /// A row that reads a state is so much stiffer than it seems, since the controls must move it.
    STATE_ROW: f64 = 10.0;
    /// The usual over-relaxation of the alternating direction method.
    RELAXATION: f64 = 1.6;

    // The interior-point method. Its `μ` is relative to the cost's scale.

    /// The first `μ` keeps the plan well inside its rows.
    FIRST_MU: f64 = 0.1;
    /// From this `μ` on, the rows may show the active set.
    TELLING_MU: f64 = 2e-4;
    /// From this one on, a plan that Newton's method can't finish is likely in a flat valley.
    LATE_MU: f64 = 1e-6;
    /// Below this `μ`, rounding decides the steps.
    LAST_MU: f64 = 1e-11;
    /// How often the hard rows' price rises a hundredfold before they count as infeasible.
    RAISES: usize = 4;
    /// The iterations at one `μ` after which a row that yields has its price raised in any case.
    PATIENCE: usize = 30;
    /// So many steps in a row that the bounds cut short show that `μ` is too low.
    CRAMPED_STEPS: usize = 5;
    /// It may rise so often, or it would never fall.
    WIDENINGS: usize = 5;
    /// So many tiny steps in a row show that the line search has jammed.
    JAMMED_STEPS: usize = 8;
    /// After so many fresh starts from a jam, the next won't help.
    RESTORATIONS: usize = 12;
    /// So many steps without a record of cost or violation drift along a valley, or hop about a kink.
    IDLE_STEPS: usize = 10;
    /// Kinks are first rounded off over this width, which full steps can follow.
    WIDEST: f64 = 0.1;
    /// And last over this one, whose curvature `f64` still carries.
    NARROWEST: f64 = 1e-7;
    /// The share of its range by which the last cold start keeps a variable from its bounds.
    INSIDE: f64 = 0.1;

    // A loop's guesses, and its escapes from a poor minimum.

    /// A rule that last missed the plan by more than this share could lead into another minimum.
    TRUSTED: f64 = 0.01;
    /// Saturation that lasts for fewer solves is an ordinary transient.
    FIRST_WAIT: u32 = 4;
    /// The share of the cost that a cold start must save, to be more than rounding.
    GAIN: f64 = 1e-3;
    /// A problem that is far from convex gets a cold start when its cost has risen by this share.
    DECAY: f64 = 0.3;
    /// But only once in so many solves, since it is dear.
    RUGGED_PERIOD: u32 = 16;
    /// It may take so many iterations.
    RUGGED_ITERATIONS: usize = 150;
    /// It must save this share, so that the plan doesn't hop between equals.
    RUGGED_GAIN: f64 = 0.01;
    /// A look for the edge of the model's domain costs an evaluation, so it is made this rarely.
    EDGE_PERIOD: u32 = 8;
}

/// The share of the curvature of the dynamics and the rows, and the shift, in the order of trial.
/// The first that is convex keeps the most of Newton's speed.
pub const HESSIANS: [(f64, f64); 9] = [
    (1.0, 0.0),
    (0.7, 0.0),
    (0.3, 0.0),
    (0.0, 0.0),
    (0.0, 1e-4),
    (0.0, 1e-2),
    (0.0, 1.0),
    (0.0, 1e2),
    (0.0, 1e4),
];
