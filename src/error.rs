//! What can go wrong: bad input, a solve that fails, a plant that fails.

use thiserror::Error;

/// How a solve ended.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Status {
    /// The optimality conditions hold to the tolerance.
    Solved,
    /// No plan meets the constraints. For a nonlinear problem: none near the least violation found.
    Infeasible {
        /// The row that is violated most at the plan of least violation.
        constraint: String,
        /// Its stage.
        stage: usize,
    },
    /// The iterations ran out.
    MaxIterations,
    /// No step makes progress.
    Stalled,
    /// The model, cost or constraints, or a derivative of them, is NaN or infinite.
    NotFinite {
        /// The first stage at which that happens.
        stage: usize,
    },
}

impl Status {
    /// A short name that programs can compare.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Solved => "solved",
            Self::Infeasible { .. } => "infeasible",
            Self::MaxIterations => "max_iterations",
            Self::Stalled => "stalled",
            Self::NotFinite { .. } => "not_finite",
        }
    }

    pub(crate) fn into_result(self, step: Option<usize>) -> Result<()> {
        if self == Self::Solved { Ok(()) } else { Err(Error::Solve { status: self, step }) }
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Solved => write!(f, "solved"),
            Self::Infeasible { constraint, stage } => write!(
                f,
                "the problem is infeasible: the constraint {constraint} cannot be met at stage \
                 {stage}; relax it, or make it soft with soft=Soft(...). For a nonlinear problem \
                 this verdict is local, and a warm start may find a plan elsewhere"
            ),
            Self::MaxIterations => write!(
                f,
                "the solver did not converge within max_iterations; raise that limit, pass a \
                 warm start, or smooth the kinks in the model"
            ),
            Self::Stalled => write!(
                f,
                "the solver stalled before it reached the tolerance; check that the cost is \
                 bounded below, and that the model is smooth and finite near the solution"
            ),
            Self::NotFinite { stage } => write!(
                f,
                "the model, cost or constraints (or a derivative) gave NaN or infinity at stage \
                 {stage}; check for sqrt, log or a division outside its domain"
            ),
        }
    }
}

fn at_step(step: &Option<usize>) -> String {
    step.map_or(String::new(), |k| format!("at step {k}: "))
}

/// The error of every fallible call in this crate.
#[derive(Debug, Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument or a saved file is wrong. The text names the cause.
    #[error("{0}")]
    Invalid(String),
    /// A solve failed, in a closed loop at `step`.
    #[error("{}{status}", at_step(step))]
    Solve {
        /// How the solve ended.
        status: Status,
        /// The closed-loop step, if there is one.
        step: Option<usize>,
    },
    /// The solution has no finite derivative.
    #[error(
        "{}the solution has no finite derivative, because it is not unique or the model is not \
         differentiable there; check that every control has some weight",
        at_step(step)
    )]
    NoDerivative {
        /// The closed-loop step, if there is one.
        step: Option<usize>,
    },
    /// The loss of a trial has passed its ceiling.
    #[error(
        "at step {step}: dropped early, since this run alone had over ten times the best episode's loss"
    )]
    Dropped {
        /// The closed-loop step.
        step: usize,
    },
    /// The closed loop left the finite numbers.
    #[error("at step {step}: the {what} is NaN or infinite, so the run has diverged")]
    Diverged {
        /// The closed-loop step.
        step: usize,
        /// The quantity that is not finite.
        what: &'static str,
    },
    /// A plant or an interrupt check that the caller supplied stopped the work.
    #[error("{0}")]
    External(Box<dyn std::error::Error + Send + Sync>),
}

/// `Result` with this crate's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Returns [`Error::Invalid`] with a formatted message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::Invalid(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;

/// Checks that the argument `name` holds only finite numbers.
pub(crate) fn ensure_finite(name: &str, values: &[f64]) -> Result<()> {
    match values.iter().position(|v| !v.is_finite()) {
        None => Ok(()),
        Some(i) => Err(Error::Invalid(format!(
            "{name} must be finite (no NaN or infinity), but entry {i} is {}",
            values[i]
        ))),
    }
}

/// Checks that the argument `name` holds `size` finite numbers.
pub(crate) fn ensure_vector(name: &str, values: &[f64], size: usize) -> Result<()> {
    ensure!(values.len() == size, "{name} must have {size} entries, got {}", values.len());
    ensure_finite(name, values)
}
