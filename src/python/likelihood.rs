//! The likelihood of a logged run, for the Python package's `fit`.

use numpy::prelude::*;
use numpy::{PyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use super::arrays::Prepared;
use super::closed_loop::parse;
use super::errors::{interrupt, released};
use crate::closed_loop::likelihood::{self, Record, Settings, Trace};
use crate::error::ensure;
use crate::linalg::Matrix;
use crate::program::smooth::{Inputs, Smooth};

type Arrays<'py> = Vec<Bound<'py, PyArray1<f64>>>;

/// A step and its sensors, as functions of so many inputs, of which the first are the state.
#[pyclass(frozen, module = "difftune_mpc._core")]
pub struct Predictor(likelihood::Predictor);

fn slopes(matrix: &Matrix, first: usize) -> Vec<f64> {
    (first..matrix.rows()).flat_map(|i| &matrix.row(i)[1..]).copied().collect()
}

#[pymethods]
impl Predictor {
    #[new]
    fn new(
        py: Python,
        step: &str,
        measure: &str,
        inputs: usize,
        turns: Vec<f64>,
    ) -> PyResult<Self> {
        released(py, || {
            let (step, measure) = (parse(step)?, parse(measure)?);
            let (n, ny) = (step.outputs.len(), measure.outputs.len());
            ensure!(n <= inputs && turns.len() == ny, "the step and its sensors don't fit");
            let inputs = Inputs { count: inputs, bent: n, offsets: vec![0], tunable: None };
            Ok(Self(likelihood::Predictor {
                step: Smooth::new(&step, ("model", n), inputs.clone())?,
                measure: Smooth::new(&measure, ("measurement", ny), inputs)?,
                turns,
            }))
        })
    }

    /// The two sums; then the gradients, the information and the parts of the trace, each flat.
    fn run<'py>(
        &self,
        run: (Prepared<'py>, Prepared<'py>, PyReadonlyArray2<'py, bool>),
        settings: [PyReadonlyArray2<'py, f64>; 8],
        delay: Vec<usize>,
        block: usize,
        stretch: Option<usize>,
    ) -> PyResult<([f64; 2], Arrays<'py>)> {
        let (py, readings, controls) = (run.0.py(), run.0.as_slice()?, run.1.as_slice()?);
        let record = Record { readings, controls, ignored: run.2.as_slice()?, block, stretch };
        let [constants, blend, gain, earlier, start, spread, process, sensors] =
            settings.map(|rows| {
                let rows = rows.as_array();
                Matrix::from_fn(rows.nrows(), rows.ncols(), |i, j| rows[(i, j)])
            });
        let settings =
            Settings { constants, delay, blend, gain, earlier, start, spread, process, sensors };
        let found = released(py, || self.0.run(&record, &settings, &mut interrupt(None)))?;
        let Trace { innovations, variances, estimates, free } = found.trace;
        let derivatives = [slopes(&found.gradients, 0), slopes(&found.information, 1)];
        let all = derivatives.into_iter().chain([innovations, variances, estimates, free]);
        Ok((found.sums, all.map(|values| values.into_pyarray(py)).collect()))
    }
}
