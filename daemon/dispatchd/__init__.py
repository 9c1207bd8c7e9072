"""Economic dispatch for power-system control rooms. These names are the whole of the Python interface.

    from dispatchd import commit, dispatch, load_fleet, load_forecast, plan, simulate

    fleet = load_fleet("fleet.toml")
    dispatch(fleet, load_mw=240).setpoints_mw  # one interval
    run = simulate(fleet, load_forecast("day.csv"), look_ahead=6)  # interval after interval, as the service would
    run.total_cost, run.setpoints_mw, run.to_frame()
    plan(fleet, [240, 300, 345]).gap  # every interval in one solve
    commit(fleet, [240, 300, 345]).online  # which units to run

The command line's flags are keywords here, so `--carbon-price 25` is `carbon_price=25`. Bad input raises `InputError`.
"""

from dispatchd.api import commit, dispatch, load_fleet, load_forecast, plan, simulate
from dispatchd.interface.commit_result import CommitResult
from dispatchd.interface.result import RunResult
from dispatchd.model.errors import DispatchError, InputError
from dispatchd.model.fleet import Fleet
from dispatchd.model.forecast import Forecast
from dispatchd.model.result import Dispatch

__all__ = [
    "CommitResult",
    "Dispatch",
    "DispatchError",
    "Fleet",
    "Forecast",
    "InputError",
    "RunResult",
    "commit",
    "dispatch",
    "load_fleet",
    "load_forecast",
    "plan",
    "simulate",
]
