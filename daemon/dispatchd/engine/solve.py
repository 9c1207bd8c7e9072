"""One dispatch, from frozen inputs. The service, `simulate`, `replay` and the demo all come through here."""

from dataclasses import replace
from time import perf_counter

from dispatchd.engine.conclude import conclude, hold
from dispatchd.engine.prepare import attainable, problem_for, situation_for
from dispatchd.engine.refusal import refuse_unsupported
from dispatchd.model.errors import DispatchError
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import Inputs
from dispatchd.model.options import Options
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.solvers.common.budget import USUAL_LIMIT_S, Budget
from dispatchd.solvers.common.problem import Solution, SolverError
from dispatchd.solvers.registry import METHODS


def solve(fleet: Fleet, inputs: Inputs, options: Options, stop_at_step: float | None = None) -> Dispatch:
    """The checked dispatch. If a solver fails, the best checked one stands, else a hold, and a notice says which.

    `stop_at_step` takes the place of the clock in a replay: the recorded `stopped_at_step`, or infinity.
    Raises `InputError` for a method that cannot honour the settings, and `DispatchError` with nothing to hold.
    """
    started_s = perf_counter()
    refuse_unsupported(fleet, options, len(inputs.ahead))
    time_limit_s = options.solver.time_limit_s or min(USUAL_LIMIT_S, inputs.interval_h * 3600 / 5)
    budget = Budget(time_limit_s, stop_at_step, urgent=inputs.reach_h is not None)
    situation = situation_for(fleet, inputs, options)
    dispatch = hold(situation) if inputs.hold or inputs.demand is None else _solve_or_hold(situation, budget)
    if budget.stopped_at_step is not None:
        message = f"the time limit of {time_limit_s:g} s was hit; the best checked dispatch stands"
        dispatch = _with_notice(dispatch, Notice("time_limit", message))
    return replace(dispatch, solve_ms=(perf_counter() - started_s) * 1e3, stopped_at_step=budget.stopped_at_step)


def _solve_or_hold(situation: Situation, budget: Budget) -> Dispatch:
    try:
        dispatch = _single(situation, budget)
    except Exception as error:
        failure = f"method {situation.options.solver.method!r} failed: {_reason(error)}"
        try:
            return _with_notice(hold(situation), Notice("solver_failed", f"{failure}; the last setpoints are held"))
        except DispatchError as nothing:
            raise DispatchError(f"{failure}; {nothing}") from None
    if situation.inputs.ahead or _misses_a_constraint(dispatch):
        return _coupled(situation, dispatch, budget)
    return dispatch


def _single(situation: Situation, budget: Budget) -> Dispatch:
    """Windows and balance alone."""
    asked, options = problem_for(situation), situation.options.solver
    least_mw, most_mw = asked.range_mw
    if least_mw <= asked.load_mw <= most_mw:
        solution = METHODS[options.method].solve(attainable(asked), options, budget)
    else:
        corner_mw = asked.windows.high_mw if asked.load_mw > most_mw else asked.windows.low_mw
        solution = Solution(corner_mw.copy(), "direct" if options.method == "auto" else options.method, 0.0)
    # Reserve that is met by chance costs nothing.
    solution = solution._replace(reserve_price_per_mwh=0.0) if situation.reserve else solution
    return conclude(situation, solution, asked.convex)


def _misses_a_constraint(dispatch: Dispatch) -> bool:
    reserve, cap = dispatch.situation.reserve, dispatch.situation.options.emissions.cap_t_per_h
    short = reserve is not None and reserve.shortfall_mw(dispatch.setpoints_mw) > 0
    return short or (cap is not None and dispatch.co2_t_per_h > cap)


def _coupled(situation: Situation, single: Dispatch, budget: Budget) -> Dispatch:
    """With look-ahead, reserve and the cap. If that fails, give up the look-ahead first."""
    # SciPy and the QP solver take longer to import than a plain dispatch takes to run.
    from dispatchd.engine.horizon import plan

    try:
        return plan(situation, budget)
    except Exception as error:
        reason = _reason(error)
    if not situation.inputs.ahead:
        message = f"reserve and emissions could not be optimised ({reason}); the cheapest balanced dispatch stands"
        return _with_notice(replace(single, reserve_price_per_mwh=None), Notice("solver_failed", message))
    if _misses_a_constraint(single):
        single = _coupled(replace(situation, inputs=replace(situation.inputs, ahead=())), single, budget)
    message = f"the look-ahead failed ({reason}); the single-interval dispatch stands"
    return _with_notice(single, Notice("horizon_failed", message))


def _with_notice(dispatch: Dispatch, notice: Notice) -> Dispatch:
    return replace(dispatch, notices=(*dispatch.notices, notice))


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, SolverError) else f"{type(error).__name__}: {error}"
