"""`dispatchd run`: the service."""

from pathlib import Path
from typing import Annotated

import typer

ConfigOption = Annotated[Path, typer.Option("--config", "-c", help="The service's settings file.")]


def run(
    config: ConfigOption,
    log_json: Annotated[bool, typer.Option("--log-json", help="Log one JSON object a line.")] = False,
) -> None:
    """Dispatch every interval until stopped. SIGTERM stops it cleanly, and SIGHUP reloads the fleet."""
    from dispatchd.adapters.logs import configure_logs
    from dispatchd.adapters.runtime import run_service
    from dispatchd.settings.service import load_settings

    settings = load_settings(config)
    configure_logs(settings.log.model_copy(update={"format": "json"}) if log_json else settings.log)
    run_service(settings)
