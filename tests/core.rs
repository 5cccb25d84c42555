//! The crate on its own, through its public interface.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use difftune_mpc::{Controller, Hessian, Loss, Model, Problem, Request, Status, Task, rollout};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A pendulum whose torque and speed limits are both met on the way to `GOAL`.
fn pendulum() -> (Controller, Loss) {
    let model = Model::continuous(2, 1, 0.1, |x, u| vec![x[1].clone(), &u[0] - x[0].sin()]);
    let loss = Loss::tracking(&model, &[0]).unwrap();
    let problem = Problem::tracking(model, 8, &[10.0, 0.5], &[0.1]).unwrap();
    let problem = problem.constrain("torque", |_, u| vec![&u[0] - 2.0, -(&u[0] + 2.0)]);
    (Controller::new(problem.constrain("speed", |x, _| vec![&x[1] - 0.7])).unwrap(), loss)
}

const GOAL: [f64; 2] = [1.2, 0.0];

#[test]
fn the_closed_loop_gradient_matches_central_differences() {
    let ((controller, loss), task) = (pendulum(), Task::new(&[0.0; 2], &GOAL, &[], 40));
    let run = rollout(&controller, &task, &loss, Some(Hessian::Exact)).unwrap();
    for (i, found) in run.gradient.unwrap().into_iter().enumerate() {
        let loss_at = |step: f64| {
            let mut theta = controller.theta().to_vec();
            theta[i] += step;
            rollout(&controller.with_theta(&theta).unwrap(), &task, &loss, None).unwrap().loss
        };
        let wanted = (loss_at(1e-5) - loss_at(-1e-5)) / 2e-5;
        assert!((found - wanted).abs() < 1e-5 * wanted.abs(), "{found} for {wanted}");
    }
}

#[test]
fn the_step_loop_does_not_allocate() {
    let (controller, loss) = pendulum();
    let swinging: Vec<f64> =
        (0..1000).flat_map(|k| [1.2 * (0.08 * f64::from(k)).sin(), 0.0]).collect();
    let allocations = |steps| {
        let (task, before) = (Task::new(&[0.0; 2], &swinging, &[], steps), ALLOCATIONS.get());
        rollout(&controller, &task, &loss, Some(Hessian::Exact)).unwrap();
        ALLOCATIONS.get() - before
    };
    // The first run makes the working memory.
    allocations(1000);
    assert_eq!(allocations(1000), allocations(1));
}

#[test]
fn a_saved_controller_gives_the_same_bits() {
    let controller = pendulum().0.with_theta(&[0.1 + 0.2, 1.0 / 3.0, 2e-2]).unwrap();
    let loaded = Controller::from_json(controller.to_json().as_bytes()).unwrap();
    let request = Request { x0: &[0.3, 0.1], x_ref: Some(&GOAL), ..Request::default() };
    assert_eq!(loaded.solve(&request).unwrap().x(), controller.solve(&request).unwrap().x());
}

#[test]
fn bad_input_is_an_error_and_a_failed_solve_is_a_status() {
    let (controller, _) = pendulum();
    let solve = |x0| controller.solve(&Request { x0, ..Request::default() });
    assert!(solve(&[0.0]).is_err_and(|error| error.to_string().contains("x0 must have 2")));
    let failed = solve(&[0.0, 5.0]).unwrap();
    assert_eq!(*failed.status(), Status::Infeasible { constraint: "speed[0]".into(), stage: 1 });
    assert!(failed.jacobian(Hessian::Exact).is_err());
}
