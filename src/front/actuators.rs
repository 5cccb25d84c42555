//! What stands between a controller and a machine: in a plant, and in what a controller knows of it.
//!
//! ```text
//! a_k = (1 − blend) a_{k−1} + blend · u_{k−delay}          the machine gets gain · a_k
//! ```

/// An entry for each control.
#[derive(Clone, Copy)]
pub struct Actuators<'a> {
    /// The steps that a control waits.
    pub delay: &'a [usize],
    /// The share of the way to its control that an actuator covers in a step.
    pub blend: &'a [f64],
    pub gain: &'a [f64],
}

#[derive(Clone)]
struct Actuator {
    blend: f64,
    gain: f64,
    queue: Vec<f64>,
    /// Where the oldest control starts in the queue.
    head: usize,
    level: Vec<f64>,
}

/// The memory of the actuators. They are linear, so the same serves for controls, with one number
/// to a control, and for their derivatives, with a row.
#[derive(Clone)]
pub struct Actuation(Vec<Actuator>);

impl Actuation {
    /// At rest at `start`.
    pub fn new(Actuators { delay, blend, gain }: Actuators, start: &[f64]) -> Self {
        let width = start.len() / gain.len();
        let actuator = |j: usize| {
            let level = start[j * width..][..width].to_vec();
            let queue = level.repeat(delay[j]);
            Actuator { blend: blend[j], gain: gain[j], queue, head: 0, level }
        };
        Self((0..gain.len()).map(actuator).collect())
    }

    /// Turns the controls `u` of the next step into what the machine gets.
    #[inline(always)]
    pub fn apply(&mut self, u: &mut [f64]) {
        let width = self.0[0].level.len();
        for (u, a) in u.chunks_exact_mut(width.max(1)).zip(&mut self.0) {
            if !a.queue.is_empty() {
                u.swap_with_slice(&mut a.queue[a.head..][..width]);
                a.head = (a.head + width) % a.queue.len();
            }
            for (u, level) in u.iter_mut().zip(&mut a.level) {
                *level = (1.0 - a.blend) * *level + a.blend * *u;
                *u = a.gain * *level;
            }
        }
    }

    /// All that it remembers, each with the number of its control: the level, then the queue.
    pub fn memory(&mut self) -> impl Iterator<Item = (usize, &mut [f64])> {
        self.0.iter_mut().enumerate().flat_map(|(j, a)| {
            a.queue.rotate_left(std::mem::take(&mut a.head));
            let queue = a.queue.chunks_exact_mut(a.level.len());
            [&mut a.level[..]].into_iter().chain(queue).map(move |row| (j, row))
        })
    }

    pub fn level(&self, j: usize) -> &[f64] {
        &self.0[j].level
    }

    /// What control `j` will act with after so many more `steps`, if it has been given.
    pub fn waiting(&self, j: usize, steps: usize) -> Option<&[f64]> {
        let Actuator { queue, head, level, .. } = &self.0[j];
        let ahead = steps * level.len();
        (ahead < queue.len()).then(|| &queue[(head + ahead) % queue.len()..][..level.len()])
    }
}
