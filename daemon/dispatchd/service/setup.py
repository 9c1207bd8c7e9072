"""The fleet and options in force, which a dispatch names so that it can be solved again."""

import logging
from contextlib import suppress
from dataclasses import dataclass

from dispatchd.engine.refusal import refuse_unsupported
from dispatchd.engine.solve import solve
from dispatchd.files.fleet import load_fleet
from dispatchd.files.network import load_networks
from dispatchd.fuel.network import Networks
from dispatchd.model.errors import DispatchError
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import Demand, Inputs, StartingOutputs
from dispatchd.model.options import Options
from dispatchd.protocol.wire import digest_of, encode
from dispatchd.settings.service import Settings

log = logging.getLogger("dispatchd")


@dataclass(frozen=True)
class Setup:
    fleet: Fleet
    options: Options
    networks: Networks | None
    """Left out of `text`: the curves that they give are among a dispatch's inputs."""
    text: str
    digest: str


def load_setup(settings: Settings) -> Setup:
    """Read the files that the settings name, or raise `InputError`."""
    fleet = load_fleet(settings.fleet, grid=settings.grid.from_matpower, warn=lambda text: log.warning("%s", text))
    options = settings.options
    refuse_unsupported(fleet, options, settings.schedule.look_ahead)
    networks = load_networks(settings.fuel.networks) if settings.fuel.networks else None
    text = encode({"fleet": fleet.spec.to_dict(), "options": options.model_dump(mode="json")})
    return Setup(fleet, options, networks, text.decode(), digest_of(text))


def warm_up(setup: Setup, look_ahead: int) -> None:
    """Solvers load their libraries on first use, which must not come out of the first interval's time limit."""
    fleet, solver = setup.fleet, setup.options.solver.model_copy(update={"time_limit_s": 0.2})
    least_mw, most_mw = fleet.nameplate.p_min_mw, fleet.nameplate.p_max_mw
    demand = Demand(float(least_mw.sum() + most_mw.sum()) / 2)
    # A leap in load, so that the ramps bind.
    ahead = (Demand(fleet.capacity_mw),) if look_ahead else ()
    inputs = Inputs(demand, 1 / 60, starting=StartingOutputs((least_mw + most_mw) / 2), ahead=ahead)
    with suppress(DispatchError):
        solve(fleet, inputs, setup.options.model_copy(update={"solver": solver})).to_dict()
    inputs.to_json()
