//! A controller as plain data, for the exported C: its program, and the functions of its front.

use super::Controller;
use crate::error::Result;
use crate::expr::Listing;
use crate::program::Portable;

#[derive(Default, pyo3::IntoPyObject)]
pub struct PortableFront {
    /// By name, as [`Smooth::listings`](crate::program::smooth::Smooth::listings) gives them.
    pub functions: Vec<(&'static str, Vec<Listing>)>,
    /// For each control, in steps and as a share.
    pub delay: Vec<usize>,
    pub blend: Vec<f64>,
    /// For each step before any control acts: the entries that are forecasts, with their later ones.
    pub forecasts: Vec<Vec<(usize, usize)>>,
    pub times: Vec<f64>,
    /// The wraps of the references.
    pub angles: Vec<usize>,
    pub quaternions: Vec<[usize; 4]>,
    /// What follows the parameters' entries: the disturbances, any Riccati weight, and the period.
    pub supplied: Vec<f64>,
}

impl Controller {
    /// At its control period.
    pub(crate) fn portable(&self) -> Result<(Portable, PortableFront)> {
        let (program, timing) = (self.program(), self.parts().map(|parts| &parts.timing));
        let stages = program.portable(timing.map_or(0.0, |timing| timing.lead_time()))?;
        let mut front = PortableFront {
            times: program.times.clone(),
            angles: program.cost_wraps.angles.clone(),
            quaternions: program.cost_wraps.quaternions.clone(),
            supplied: self.new_engine()?.workspace.stages.supplied().into(),
            ..Default::default()
        };
        if let Some((parts, timing)) = self.parts().zip(timing) {
            let functions = [
                ("step", Some(&timing.step)),
                ("reading", parts.measure.as_ref()),
                ("target", parts.target.as_ref()),
            ];
            for (name, function) in functions.into_iter().filter_map(|(n, f)| Some((n, f?))) {
                front.functions.push((name, function.listings(name == "target")?));
            }
            (front.delay, front.blend) = (timing.delay.clone(), timing.blend.clone());
            let later = |step| program.forecasts_after(step as f64 * timing.seconds).collect();
            front.forecasts = (0..timing.lead()).map(later).collect();
        }
        Ok((stages, front))
    }
}
