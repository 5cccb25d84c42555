/* The controller's copy of its actuators, and the way from the present to where a plan begins: the
 * time at which the next control starts to act. sent[k] is the control of k + 1 steps ago. */

enum { NS = MPC_NX, ND = MPC_DISTURBANCES, NY = MPC_SIGNALS, NE = NS + ND, NW = NE + NU };

/* Takes in the last control, which `levels` then follow. The first finds the actuators at rest. */
static void move_actuators(mpc_solver *s) {
    memmove(s->sent[1], s->sent[0], MPC_DELAY * sizeof s->sent[0]);
    EACH(j, NU) {
        const real wanted = s->has_previous ? s->previous[j] : s->u_ref ? s->u_ref[j] : 0;
        if (isfinite(wanted)) s->sent[0][j] = wanted;
        EACH(k, s->has_moved ? 0 : MPC_DELAY + 1) s->sent[k][j] = s->levels[j] = s->sent[0][j];
        s->levels[j] += control_blend[j] * (s->sent[control_delay[j]][j] - s->levels[j]);
    }
    s->has_moved = 1;
}

/* What control j will act with after so many more steps. One that is not yet given counts as the last. */
static real waiting(const mpc_solver *s, int j, int steps) {
    return s->sent[steps < control_delay[j] ? control_delay[j] - 1 - steps : 0][j];
}

/* Moves the state in w = [x; d; v] on by a control period. */
static void take_period(mpc_solver *s, real *w, const real *parameters) {
    real next[NS], *const out[] = {next};
    const real *const in[] = {w, parameters};
    write_step(in, out, s->work);
    memcpy(w, next, sizeof next);
}

/* Sets the plan's first state: the model's, each lagging level, and then the controls that wait longer. */
static void look_ahead(mpc_solver *s, const real *x) {
    real w[NW], *const p = s->parameters, now[FORECASTS + 1], *hidden = s->first + NS;
    memcpy(w, x, NS * sizeof(real));
    memcpy(w + NS, p + MPC_PARAMETERS, ND * sizeof(real));
    memcpy(w + NE, s->levels, sizeof s->levels);
    EACH(k, FORECASTS) now[k] = p[forecast_first[k]];
    EACH(step, LEAD) {
        EACH(j, NU) w[NE + j] += control_blend[j] * (waiting(s, j, step) - w[NE + j]);
        EACH(k, FORECASTS) p[forecast_first[k]] = p[forecast_then[step * FORECASTS + k]];
        take_period(s, w, p);
        EACH(k, FORECASTS) p[forecast_first[k]] = now[k];
    }
    memset(s->first, 0, sizeof s->first);
    memcpy(s->first, w, NS * sizeof(real));
    EACH(j, NU) if (control_lags[j]) *hidden++ = w[NE + j];
    EACH(e, WAITS) hidden[wait_state[e]] += wait_share[e] * waiting(s, wait_control[e], LEAD + wait_step[e]);
}

static real rate_at(const real *column, int width, int t) {
    return (column[(t + 1) * width] - column[t * width]) / (stage_time[t + 1] - stage_time[t]);
}

/* Makes the rows those of the plan's own times. Beyond the last, an entry goes on at the lesser of its
 * last two rates. So a ramp continues, and a step does not. */
static void postpone(real *rows, int width, int last) {
    EACH(i, LEAD > 0 ? width : 0) {
        const real end = rows[last * width + i];
        const real near = last >= 2 ? rate_at(rows + i, width, last - 1) : 0;
        const real far = last >= 2 ? rate_at(rows + i, width, last - 2) : 0;
        const real onward = near * far <= 0 ? 0 : absolute(far) < absolute(near) ? far : near;
        EACH(t, last + 1) {
            const int from = later_stage[t] < last ? later_stage[t] : last;
            const real beyond = stage_time[t] - stage_time[from] + REAL(LEAD) * SECONDS;
            rows[t * width + i] = from < last ? rows[from * width + i] + beyond * rate_at(rows + i, width, from)
                                              : end + beyond * onward;
        }
    }
}

/* Replaces the caller's references by the plan's: without jumps at a wrap, later, and less a control's offset. */
static void take_references(mpc_solver *s) {
    EACH(i, (T + 1) * MPC_REFERENCES) s->own_x_ref[i] = s->x_ref ? s->x_ref[i] : 0;
    EACH(i, T * NU) s->own_u_ref[i] = s->u_ref ? s->u_ref[i] : 0;
    s->x_ref = s->own_x_ref, s->u_ref = s->own_u_ref;
    EACH(t, T) {
        real *const before = s->own_x_ref + t * MPC_REFERENCES, *const row = before + MPC_REFERENCES;
        EACH(k, COST_ANGLES) row[cost_angle[k]] += turns(row[cost_angle[k]], before[cost_angle[k]]);
        EACH(k, COST_QUATERNIONS) if (is_opposite(cost_quaternion + 4 * k, before, row))
            EACH(n, 4) row[cost_quaternion[4 * k + n]] *= -1;
    }
    postpone(s->own_x_ref, MPC_REFERENCES, T);
    postpone(s->own_u_ref, NU, T - 1);
    EACH(k, ND) EACH(t, disturbance_control[k] >= 0 ? T : 0)
        s->own_u_ref[t * NU + disturbance_control[k]] -= s->parameters[MPC_PARAMETERS + k];
}
