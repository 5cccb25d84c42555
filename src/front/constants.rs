//! The front's constants, each with its reason. The exported C gets them from [`TABLE`].

crate::sqp::constants::table! {
    // The filter.

    /// A reading is set aside if its innovation is so many times what is usual. Each that is makes
    /// that much more usual, so a true jump is soon believed.
    WILD: f64 = 30.0;
    /// What is usual is the expected size, or a past innovation that has faded by this in each reading.
    FADING: f64 = 0.95;
    /// After so many wild readings of a signal in a row, it is the estimate that is wrong.
    STRIKES: u8 = 4;
    /// The factor on the states' first covariance, if they are only guessed.
    GUESSED: f64 = 1e4;
    /// The Gauss-Newton steps that a guess may take.
    GUESS_STEPS: usize = 20;
    /// A machine counts as at rest if that explains all but this share of what a guess leaves.
    EXPLAINED: f64 = 1e-6;

    // Its noise.

    /// The states' pace, in radians per step of the model.
    ALL_MEASURED: f64 = 1.5;
    /// It is slower if some are not measured, since their estimates are differences of noisy readings.
    SOME_HIDDEN: f64 = 0.7;
    /// The disturbances' pace, in radians per horizon.
    DRIFT_PACE: f64 = 4.0;
    /// And at most per step of the model.
    FASTEST_DRIFT: f64 = 0.2;
    /// At the start, their covariance is so many times what it settles at.
    FIRST_DOUBT: f64 = 10.0;
    /// A disturbance is judged by its lasting effect: that over so many times its own time constant.
    LASTING: f64 = 10.0;
    /// A machine at rest may hide what it shows in motion. So much counts what it shows then.
    IN_MOTION: f64 = 0.01;
    /// It is in motion after so many steps of the model with other controls.
    PROBE_STEPS: f64 = 3.0;
    /// The share of its size by which a parameter may drift in the time that its pace sets.
    PARAMETER_DRIFT: f64 = 0.1;

    // The target, with each variable in units of its scale.

    /// The compliance of the equations and the bounds. That of an ordinary error is one.
    HARD: f64 = 1e-17;
    /// That of the errors that are to be zero.
    EXACT: f64 = 1e-10;
    /// Holds what no error depends on where it is.
    INERTIA: f64 = 1e-10;
    /// The relative size of the last step. The error that it leaves is about its square.
    TARGET_TOLERANCE: f64 = 1e-7;
    /// A reference that moves by less than this share of itself over the horizon is a set point.
    CREEP: f64 = 1e-4;
    /// Newton's steps from one start.
    TARGET_STEPS: usize = 50;
    /// The linear systems that a step of bounded work solves. The next step goes on from there.
    TARGET_SOLVES: usize = 6;
}
