"""One dispatch, from frozen inputs. The service, `simulate`, `replay` and the demo all come through here."""

from dataclasses import replace
from time import perf_counter

from dispatchd.engine import reserve_and_cap, shutdowns
from dispatchd.engine.conclude import conclude, hold
from dispatchd.engine.crossing import with_crossings_begun
from dispatchd.engine.fallback import fallback
from dispatchd.engine.prepare import attainable, problem_for, situation_for
from dispatchd.engine.refusal import refuse_unsupported
from dispatchd.model.errors import DispatchError
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import Inputs
from dispatchd.model.options import Options, SolverOptions
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem, Solution, SolverError
from dispatchd.solvers.horizon.constraints import CONSTRAINTS
from dispatchd.solvers.registry import METHODS


def solve(fleet: Fleet, inputs: Inputs, options: Options, stop_at_step: float | None = None) -> Dispatch:
    """The checked dispatch. If a solver fails, the best checked one stands, else a hold, and a notice says which.

    `stop_at_step` takes the place of the clock in a replay: the recorded `stopped_at_step`, or infinity.
    Raises `InputError` for a method that cannot honour the settings, and `DispatchError` with nothing to hold.
    """
    started_s = perf_counter()
    refuse_unsupported(fleet, options, len(inputs.ahead))
    time_limit_s = options.solver.time_limit_for_s(inputs.interval_h * 3600)
    budget = Budget(time_limit_s, stop_at_step, urgent=inputs.reach_h is not None)
    if inputs.ahead and (outages := shutdowns.outages_ahead(fleet, inputs)):
        dispatch = _ready_for_outages(fleet, inputs, options, outages, budget)
    else:
        dispatch = _solve_or_hold(situation_for(fleet, inputs, options), budget)
    if inputs.units and (following := _as_if_following(inputs)):
        dispatch = replace(dispatch, if_following=_solve_or_hold(situation_for(fleet, following, options), budget))
    if budget.stopped_at_step is not None:
        message = f"the time limit of {time_limit_s:g} s was hit; the best checked dispatch stands"
        dispatch = dispatch.with_notices(Notice("time_limit", message))
    # Nobody else has this dispatch yet, and to copy it for two fields would take a tenth of a small solve.
    object.__setattr__(dispatch, "stopped_at_step", budget.stopped_at_step)
    object.__setattr__(dispatch, "solve_ms", (perf_counter() - started_s) * 1e3)
    return dispatch


def _ready_for_outages(
    fleet: Fleet, inputs: Inputs, options: Options, outages: list[shutdowns.Outage], budget: Budget
) -> Dispatch:
    """Slow units are brought down through their minimums in time, unless the load before then needs them."""
    dispatch = _solve_or_hold(situation_for(fleet, shutdowns.with_shutdown_steps(inputs, outages), options), budget)
    imbalances_mw = shutdowns.imbalances_mw(dispatch, outages)
    if any(imbalances_mw) and any(outage.is_slow for outage in outages):
        running_on = _solve_or_hold(situation_for(fleet, inputs, options), budget)
        whole = len(running_on.plan) >= len(dispatch.plan)
        dispatch = running_on if whole and shutdowns.imbalances_mw(running_on, outages) < imbalances_mw else dispatch
    return dispatch.with_notices(*shutdowns.warnings_of(dispatch, outages))


def _as_if_following(inputs: Inputs) -> Inputs | None:
    """The present interval if the stuck units did follow, which gives what to ask of them. None if there are none."""
    stuck = {name: state for name, state in inputs.units.items() if state.output_mw is not None and not state.local}
    freed = {name: replace(state, output_mw=None) for name, state in stuck.items()}
    return replace(inputs, units={**inputs.units, **freed}, ahead=(), later_units={}) if stuck else None


def _solve_or_hold(situation: Situation, budget: Budget) -> Dispatch:
    """First for this interval's load alone, which is all that most dispatches need, and stands if the rest fails."""
    if situation.inputs.hold or situation.inputs.demand is None:
        return hold(situation)
    method = situation.options.solver.method
    try:
        begun = with_crossings_begun(situation)
        problem = problem_for(begun)
        if situation.inputs.fallback:
            return fallback(begun, problem, budget)
        constrained = reserve_and_cap.proved(begun, problem, budget)
        solution = constrained or _for_the_load_alone(problem, situation.options.solver, budget)
        dispatch = conclude(begun, solution, problem.convex)
    except Exception as error:
        failure = f"method {method!r} failed: {_reason(error)}"
        try:
            return hold(situation).with_notices(Notice("solver_failed", f"{failure}; the last setpoints are held"))
        except DispatchError as nothing:
            raise DispatchError(f"{failure}; {nothing}") from None
    if situation.inputs.ahead or _a_constraint_binds(dispatch):
        is_optimum = METHODS[method].coupled and dispatch.status == "ok"
        is_optimum = is_optimum and not (constrained and reserve_and_cap.another_constraint_binds(dispatch))
        return _with_every_constraint(dispatch, solution if is_optimum else None, budget)
    return dispatch


def _for_the_load_alone(problem: Problem, options: SolverOptions, budget: Budget) -> Solution:
    least_mw, most_mw = problem.range_mw
    if least_mw <= problem.load_mw <= most_mw:
        # Within that range, only prohibited zones can keep the load from being met.
        asked = attainable(problem) if problem.windows.zones_mw else problem
        return METHODS[options.method].solve(asked, options, budget)
    # Only one dispatch comes as near to the load, so there is no cheaper one.
    end_mw = problem.windows.high_mw if problem.load_mw > most_mw else problem.windows.low_mw
    return Solution(end_mw.copy(), "direct" if options.method == "auto" else options.method, 0.0)


def _a_constraint_binds(dispatch: Dispatch) -> bool:
    """A method that does not take constraints keeps its own dispatch, unless that really misses one."""
    coupled = METHODS[dispatch.situation.options.solver.method].coupled
    binding = [each for each in CONSTRAINTS if each.binds(dispatch)]
    return bool(binding) and (coupled or any(each.notices(dispatch) for each in binding))


def _with_every_constraint(simpler: Dispatch, alone: Solution | None, budget: Budget) -> Dispatch:
    """Solve with the look-ahead and every constraint. If that fails, give up the look-ahead first."""
    # SciPy and the QP solver take longer to import than a plain dispatch takes to run.
    from dispatchd.engine.plan import plan

    situation = simpler.situation
    try:
        return plan(situation, budget, alone)
    except Exception as error:
        reason = _reason(error)
    if not situation.inputs.ahead:
        message = f"the constraints could not be optimised ({reason}); the cheapest balanced dispatch stands"
        return replace(simpler, reserve_price_per_mwh=None).with_notices(Notice("solver_failed", message))
    if _a_constraint_binds(simpler):
        present = replace(situation, inputs=replace(situation.inputs, ahead=()))
        simpler = _with_every_constraint(replace(simpler, situation=present), alone, budget)
    message = f"the look-ahead failed ({reason}); the single-interval dispatch stands"
    return simpler.with_notices(Notice("horizon_failed", message))


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, SolverError) else f"{type(error).__name__}: {error}"
