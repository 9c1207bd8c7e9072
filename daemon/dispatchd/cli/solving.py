"""The flags that every solving command takes, and the options that they make."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, get_args

import typer

from dispatchd.cli.flags import flag
from dispatchd.model.errors import InputError
from dispatchd.model.options import LossModel, Method, Options
from dispatchd.model.schema import validate
from dispatchd.model.times import parse_interval_s

UNBALANCED_EXIT = 3

_flag = partial(flag, "Solving")


@dataclass(frozen=True)
class SolvingFlags:
    method: Annotated[Method | None, _flag(f"{', '.join(get_args(Method))}. Default: auto.", "NAME")] = None
    seed: Annotated[int | None, _flag("Seed of the searches.", "N")] = None
    time_limit: Annotated[float | None, _flag("Safety net for each solve.", "SECONDS")] = None
    interval: Annotated[str | None, _flag("Length of an interval, such as 5m. Default: 1h.", "TIME")] = None
    no_finish: Annotated[bool | None, _flag("Show a search alone, without its finish.", "", "--no-finish")] = None
    loss_model: Annotated[LossModel | None, _flag("exact, estimated or scaled.", "NAME")] = None
    first_loss: Annotated[float | None, _flag("First loss of the estimated and scaled models.", "MW")] = None
    loss_factor: Annotated[float | None, _flag("Correction factor of the scaled model, 1 to 2.", "X")] = None
    efficiency_weighting: Annotated[bool | None, _flag("Favour efficient units.", "", "--efficiency-weighting")] = None
    reserve: Annotated[float | None, _flag("Spinning reserve to hold.", "MW")] = None
    reserve_share: Annotated[float | None, _flag("Reserve as a share of load, such as 0.05.", "X")] = None
    reserve_largest: Annotated[bool | None, _flag("Reserve to cover the largest output.", "", "--reserve-largest")] = (
        None
    )
    carbon_price: Annotated[float | None, _flag("Price of a tonne of CO2.", "PRICE")] = None
    emission_cap: Annotated[float | None, _flag("Most CO2 that the fleet may emit.", "T_PER_H")] = None
    config: Annotated[
        Path | None, _flag("Take solver, reserve and emissions from settings.", "FILE", "-c", "--config")
    ] = None

    @property
    def interval_s(self) -> int:
        try:
            return parse_interval_s(self.interval or "1h")
        except ValueError as error:
            raise InputError(f"--interval: {error}") from None

    def options(self, usual_time_limit_s: float | None = None) -> Options:
        """Flags win over the settings file."""
        tables: dict[str, dict[str, object]] = {"solver": {}, "reserve": {}, "emissions": {}}
        if usual_time_limit_s:
            tables["solver"]["time_limit_s"] = usual_time_limit_s
        if self.config:
            from dispatchd.service.settings import load_settings

            settings = load_settings(self.config)
            for name, table in tables.items():
                table |= getattr(settings, name).model_dump(exclude_none=True)
        for name, place in _PLACES.items():
            if (value := getattr(self, name)) is not None:
                table_name, key = place.split(".")
                tables[table_name][key] = not value if name == "no_finish" else value
        model = tables["solver"].get("loss_model", "exact")
        if (self.first_loss is not None and model == "exact") or (self.loss_factor is not None and model != "scaled"):
            raise InputError("--first-loss needs --loss-model estimated or scaled, and --loss-factor needs scaled")
        try:
            return validate(Options, tables, "")
        except InputError as error:
            raise InputError(*map(_with_flag_name, error.problems)) from None


_PLACES = {
    "method": "solver.method",
    "seed": "solver.seed",
    "time_limit": "solver.time_limit_s",
    "no_finish": "solver.finish",
    "loss_model": "solver.loss_model",
    "first_loss": "solver.first_loss_mw",
    "loss_factor": "solver.loss_factor",
    "efficiency_weighting": "solver.efficiency_weighting",
    "reserve": "reserve.mw",
    "reserve_share": "reserve.load_share",
    "reserve_largest": "reserve.largest_unit",
    "carbon_price": "emissions.price_per_t",
    "emission_cap": "emissions.cap_t_per_h",
}


def _with_flag_name(problem: str) -> str:
    place, _, cause = problem.partition(": ")
    name = next(name for name, known in _PLACES.items() if known == place)
    return f"--{name.replace('_', '-')}: {cause}"


LoadFlag = Annotated[float, typer.Option("--load", metavar="MW", help="The load to meet, without losses.")]
NetLoadFlag = Annotated[bool, typer.Option("--net-load", help="The load is net of generation, so it may be negative.")]
AvailableFlag = Annotated[
    list[str] | None, typer.Option("--available", metavar="UNIT=MW", help="A unit's ceiling; repeat it for each.")
]


def available_mw(given: list[str] | None) -> dict[str, float]:
    try:
        return {name.strip(): float(mw) for name, mw in (entry.split("=") for entry in given or ())}
    except ValueError:
        raise InputError("--available: must be UNIT=MW, such as WIND1=120") from None
