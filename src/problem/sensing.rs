//! What a controller knows of its actuators and sensors, and its Riccati weight, as plain data.
//!
//! With `d` the disturbances and `v` the controls as the model gets them, each function here reads
//! its inputs as the entries of one vector `x`.

use serde::{Deserialize, Serialize};

use super::Problem;
use crate::error::{Result, ensure, ensure_vector};
use crate::expr::Function;
use crate::limits;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sensing {
    /// For each control, in seconds.
    pub lag: Vec<f64>,
    pub delay: Vec<f64>,
    /// For each control, the stages by which it waits longer than the promptest.
    pub waits: Vec<usize>,
    /// The step that plans obey. Its states are the model's, then the level of each actuator that
    /// lags, then each control's waiting values, the oldest first.
    pub plan: Function,
    /// From `[x; d; v]` to the state one `dt` later.
    pub step: Function,
    pub estimator: Option<Estimator>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Estimator {
    pub signals: Vec<String>,
    pub noise: Vec<f64>,
    /// From `[x; d; v]` to the signals.
    pub measure: Function,
    /// Among the signals.
    pub angles: Vec<usize>,
    pub quaternions: Vec<[usize; 4]>,
    /// The quaternions among the states.
    pub attitudes: Vec<[usize; 4]>,
    pub disturbances: Vec<Disturbance>,
    /// For each state and each disturbance, the entry of `theta` that scales its noise.
    pub settings: Vec<usize>,
    pub target: Option<Target>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Disturbance {
    pub name: String,
    pub on: Place,
    /// Whether results show it. The others only complete those that the user chose.
    pub shown: bool,
}

/// What a disturbance is added to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Place {
    Control(usize),
    Rate(usize),
    Parameter(usize, usize),
}

/// The steady state that the references are moved to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Target {
    /// From `[x; u; d; x_ref; u_ref; the rate of x_ref]` to the `equations`, then the errors of
    /// all that the cost tracks and of the controls, then the rows `g ≤ 0`.
    pub function: Function,
    pub equations: usize,
    /// The errors that are to be zero.
    pub exact: Vec<usize>,
}

/// A terminal weight that is the cost-to-go of the LQR at a point.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Riccati {
    /// `[x; u]`
    pub point: Vec<f64>,
    /// From `[x; u]` to the next state, and the rows of `Q` and of `R`.
    pub function: Function,
}

impl Problem {
    pub(crate) fn estimator(&self) -> Option<&Estimator> {
        self.sensing.as_ref()?.estimator.as_ref()
    }

    pub(crate) fn disturbances(&self) -> &[Disturbance] {
        self.estimator().map_or(&[], |estimator| &estimator.disturbances)
    }

    /// The length of a reading.
    pub(crate) fn signals(&self) -> usize {
        self.estimator().map_or(self.model.nx(), |estimator| estimator.signals.len())
    }

    /// The states of a plan: the model's and the actuators'.
    pub(crate) fn states(&self) -> usize {
        let hidden = |s: &Sensing| {
            s.lag.iter().filter(|&&lag| lag > 0.0).count() + s.waits.iter().sum::<usize>()
        };
        self.model.nx() + self.sensing.as_ref().map_or(0, hidden)
    }

    /// The supplied numbers that depend on `theta`: the disturbances, then the lower triangle of a
    /// Riccati weight. The control period, in steps of the model, follows them.
    pub(crate) fn supplied(&self) -> usize {
        let nx = self.model.nx();
        self.disturbances().len() + self.riccati.as_ref().map_or(0, |_| nx * (nx + 1) / 2)
    }

    /// Where each parameter starts among the entries of all, and at last their number.
    pub(crate) fn offsets(&self) -> Vec<usize> {
        let ends = self.parameters.iter().scan(0, |end, parameter| {
            *end += parameter.value.len();
            Some(*end)
        });
        [0].into_iter().chain(ends).collect()
    }

    pub(crate) fn tunable(&self) -> usize {
        self.parameters.iter().filter(|p| p.tune).map(|p| p.value.len()).sum()
    }

    pub(super) fn validate_sensing(&self) -> Result<()> {
        let (nx, nu) = (self.model.nx(), self.model.nu());
        if let Some(riccati) = &self.riccati {
            ensure_vector("the point of Riccati", &riccati.point, nx + nu)?;
        }
        let Some(sensing) = &self.sensing else { return Ok(()) };
        for (name, times) in [("lag", &sensing.lag), ("delay", &sensing.delay)] {
            ensure_vector(name, times, nu)?;
            ensure!(times.iter().all(|&t| t >= 0.0), "{name} must not be negative");
        }
        let limit = limits::DIMENSION;
        ensure!(
            sensing.waits.len() == nu
                && sensing.waits.iter().all(|&stages| stages <= limit)
                && self.states() + self.disturbances().len() <= limit,
            "with the actuators and disturbances, the states exceed the limit of {limit}"
        );
        let Some(e) = &sensing.estimator else { return Ok(()) };
        let ny = e.signals.len();
        ensure!((1..=limit).contains(&ny), "the signals must number from 1 to {limit}, got {ny}");
        ensure_vector("noise", &e.noise, ny)?;
        ensure!(e.noise.iter().all(|&s| s > 0.0), "noise must be positive");
        let exists = |d: &Disturbance| match d.on {
            Place::Control(j) => j < nu,
            Place::Rate(i) => i < nx,
            Place::Parameter(p, i) => self.parameters.get(p).is_some_and(|p| i < p.value.len()),
        };
        let tracked = if self.outputs > 0 { self.outputs } else { nx };
        let fits = |t: &Target| {
            t.equations.saturating_add(tracked + nu) <= t.function.outputs.len()
                && t.exact.iter().all(|&i| i < tracked)
        };
        ensure!(
            e.angles.iter().chain(e.quaternions.as_flattened()).all(|&i| i < ny)
                && e.attitudes.as_flattened().iter().all(|&i| i < nx)
                && e.disturbances.iter().all(exists)
                && e.settings.len() == nx + e.disturbances.len()
                && e.settings.iter().all(|&j| j < self.tunable())
                && e.target.as_ref().is_none_or(fits),
            "the estimator does not fit the model"
        );
        Ok(())
    }
}
