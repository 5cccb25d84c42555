//! The opened loop, for the Python package's margins.

use numpy::PyArray1;
use pyo3::prelude::*;

use super::arrays::Prepared;
use super::closed_loop::{SampledTask, Source};
use super::controller::DiffMPC;
use super::errors::released;
use crate::closed_loop::{Conditions, Opened};
use crate::error::{ensure, ensure_vector};

/// One task's loop on one plant. Each call takes that plant's `source` again.
#[pyclass(module = "difftune_mpc._core")]
pub struct OpenedLoop {
    inner: Box<Opened>,
    mpc: Py<DiffMPC>,
}

#[pymethods]
impl OpenedLoop {
    #[new]
    fn new(py: Python, mpc: Py<DiffMPC>, task: SampledTask, source: Source) -> PyResult<Self> {
        let (task, plant, controller) = (source.task(&task)?, source.plant()?, &mpc.get().inner);
        let inner = released(py, || Opened::new(controller, &task, &plant))?.into();
        Ok(Self { inner, mpc })
    }

    /// The state of a loop at rest, from the plant's state, the controls and the disturbances.
    fn resting(&mut self, py: Python, source: Source, point: [Vec<f64>; 3]) -> PyResult<Vec<f64>> {
        let (plant, problem) = (source.plant()?, &self.mpc.get().inner.program().problem);
        let sizes = [plant.dynamics.sizes[0], problem.model.nu(), problem.disturbances().len()];
        released(py, || {
            point
                .iter()
                .zip(sizes)
                .try_for_each(|(part, n)| ensure_vector("the point", part, n))?;
            Ok(self.inner.resting(&plant, point.each_ref().map(Vec::as_slice)))
        })
    }

    /// The matrices of a `cycle` of steps end to end, and whether a constraint was active. The
    /// `arrays` are `s`, the controller's values, `x_ref`, `u_ref` and the plant's parameters.
    fn cycle<'py>(
        &mut self,
        py: Python<'py>,
        source: Source,
        arrays: [Prepared; 5],
        cycle: usize,
    ) -> PyResult<(Bound<'py, PyArray1<f64>>, bool)> {
        let (plant, controller) = (source.plant()?, &self.mpc.get().inner);
        let [s, values, x_ref, u_ref, parameters] = arrays.each_ref().map(|a| a.as_slice());
        let (s, values) = (s?, values?);
        let at = Conditions { x_ref: x_ref?, u_ref: u_ref?, parameters: parameters?, cycle };
        let found = released(py, || {
            let (l, width) =
                (controller.program().layout, controller.program().problem.references());
            let sizes = [
                self.inner.size,
                controller.values().len(),
                l.stages() * width,
                l.horizon * l.nu,
                plant.dynamics.sizes[2],
            ];
            let given = [s, values, at.x_ref, at.u_ref, at.parameters];
            ensure!(given.map(<[f64]>::len) == sizes, "the operating point does not fit the loop");
            self.inner.cycle(&plant, (values, &at), s)
        })?;
        let rows = found.steps.iter().flat_map(|step| (0..step.rows()).map(|i| step.row(i)));
        Ok((PyArray1::from_vec(py, rows.collect::<Vec<_>>().concat()), found.constrained))
    }
}
